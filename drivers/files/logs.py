"""Read any log that we know."""

import os
import re
from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from cellgauge.config.errors import InputError
from cellgauge.config.logs import LogReading
from cellgauge.config.text import open_bytes, text_decoder
from cellgauge.drivers.can.formats import can_format
from cellgauge.drivers.files.binary import binary_format, binary_lines
from cellgauge.drivers.files.lines import Lines, chunks
from cellgauge.drivers.files.tables.table import Table
from cellgauge.drivers.files.workbooks import workbook_lines
from cellgauge.drivers.samples import Item, Rejected

_MOST_HELD = 10_000


def read_log(
    path: Path,
    reading: LogReading,
    progress: Callable[[float], None] = lambda fraction: None,
    references: dict[int, float] | None = None,
    note: Callable[[str], None] = lambda text: None,
) -> Generator[Item, None, None]:
    """Stream a log's samples and its bad lines. A log with no sample at all is an error.

    `note` is told what was decided about the file. `references` is filled with soc_ref by line.
    """
    has_sample = False
    early: list[Item] = []  # Held back, so that a wholly bad log gives one message.
    with open_bytes(path) as (content, raw):
        table = Table(path, reading, note, references)
        for items in _batches(path, reading, table, content, raw, progress):
            if has_sample:
                yield from items
            elif has_sample := not all(isinstance(item, Rejected) for item in items):
                yield from early + items
            elif len(early) < _MOST_HELD:
                early += items
            else:
                yield from items

    if not has_sample:
        first = early[0] if early else None
        where = f"line {first.line}: " if first and first.line else ""
        why = f"; {where}{first.detail}" if isinstance(first, Rejected) else ""
        raise InputError(f"{path}: holds no samples{why}")


def _batches(
    path: Path,
    reading: LogReading,
    table: Table,
    content: IO[bytes],
    raw: IO[bytes],
    progress: Callable[[float], None],
) -> Iterator[list[Item]]:
    size = max(os.fstat(raw.fileno()).st_size, 1)
    if kind := binary_format(content):
        sheets = partial(workbook_lines, path, reading)
        for block, done in binary_lines(path, kind, content, raw, sheets):
            progress(done)
            yield table.feed(block)
        yield table.finish()
    elif kind := can_format(path, content):
        from cellgauge.drivers.can.logs import read_can_log

        items = read_can_log(path, kind, content, reading)
        while batch := list(islice(items, 200)):
            if not raw.closed:
                progress(raw.tell() / size)
            yield batch
    else:
        check_is_text(path, content)
        lines = Lines(path)
        for data in chunks(path, content, raw):
            progress(raw.tell() / size)
            yield table.feed(lines.feed(data))
        whole, last = lines.finish()
        yield table.feed(whole) + table.finish(last)


def check_is_text(path: Path, content: IO[bytes]) -> None:
    """Leaves `content` at its start."""
    head = content.read(512)
    content.seek(0)
    if head[4:19] in (b"Standard Jet DB", b"Standard ACE DB"):
        raise InputError(f"{path}: is a database, as Arbin's .res is; export it as CSV or XLSX")
    # Maccor pads a line of its header with zeros, so only the first line has to be free of them.
    start = text_decoder(head).decode(head)
    if start.count("\0") > 4 and not re.match(r"[^\0-\x08\x0e-\x1f]{8,}\n", start):
        raise InputError(f"{path}: is neither a text log nor a CAN log; save it as CSV")
