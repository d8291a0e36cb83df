"""Read any log that we know."""

import os
from collections.abc import Callable, Generator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from cellgauge.config.errors import InputError
from cellgauge.config.logs import LogReading
from cellgauge.config.text import as_text, open_bytes
from cellgauge.drivers.can.formats import can_format
from cellgauge.drivers.files.plain import read_plain
from cellgauge.drivers.samples import Item, Rejected


def read_log(
    path: Path,
    reading: LogReading,
    progress: Callable[[float], None] = lambda fraction: None,
    references: dict[int, float] | None = None,
) -> Generator[Item, None, None]:
    """Stream a log's samples and its bad lines. A log with no sample at all is an error."""
    with open_bytes(path) as (content, raw), ExitStack() as stack:
        size = max(os.fstat(raw.fileno()).st_size, 1)
        kind = can_format(path, content)
        if kind is None:
            _check_is_text(path, content)
            items = read_plain(path, stack.enter_context(as_text(content)), references)
        else:
            from cellgauge.drivers.can.logs import read_can_log

            items = read_can_log(path, kind, content, reading)

        has_sample = False
        early: list[Rejected] = []  # Held back, so that a wholly bad log gives one message.
        for count, item in enumerate(items):
            if count % 200 == 0 and not raw.closed:
                progress(raw.tell() / size)
            if isinstance(item, Rejected) and not has_sample and len(early) < 10_000:
                early.append(item)
                continue
            if not has_sample and not isinstance(item, Rejected):
                has_sample = True
                yield from early
            yield item

    if not has_sample:
        first = early[0] if early else None
        where = f"line {first.line}: " if first and first.line else ""
        raise InputError(
            f"{path}: holds no samples" + (f"; {where}{first.detail}" if first else "")
        )


def _check_is_text(path: Path, content: IO[bytes]) -> None:
    text = as_text(content)
    start = text.read(512)
    text.detach()
    content.seek(0)
    if not start:
        raise InputError(f"{path}: is empty")
    if start.count("\0") > 4:
        raise InputError(f"{path}: is neither a text log nor a CAN log; save it as CSV")
