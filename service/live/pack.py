"""What is published of a pack, beside the estimate of its average cell."""

from typing import Any

from cellgauge.estimators.pack.cells import Pack
from cellgauge.estimators.pack.summary import PackSummary


def pack_fields(pack: Pack) -> dict[str, Any]:
    """Each is None unless the device gives cell voltages."""
    return pack.summary._asdict() if pack.summary else dict.fromkeys(PackSummary._fields)


def cell_fields(pack: Pack) -> list[dict[str, Any]]:
    return [{"cell": number, **cell._asdict()} for number, cell in enumerate(pack.cells, 1)]
