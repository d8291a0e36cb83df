"""Write a log and read it back."""

import numpy as np

from cellgauge.config.logs import LogReading
from cellgauge.drivers.files.logs import read_log
from cellgauge.drivers.samples import Sample


def read_items(folder, content, notes=None, **reading):
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    note = ([] if notes is None else notes).append
    return list(read_log(folder / "log", LogReading.model_validate(reading), note=note))


def read_array(folder, content, notes=None, **reading):
    """Columns of time, current, voltage and temperature. No row may be rejected."""
    items = read_items(folder, content, notes, **reading)
    assert [item for item in items if not isinstance(item, Sample)] == []
    return np.array([item[:4] for item in items], dtype=float).T


def table(header, rows, delimiter=","):
    return "".join(f"{line}\n" for line in [header, *(delimiter.join(map(str, r)) for r in rows)])
