"""XLSX and XLS: the sheets that hold one test's records, as a table's lines."""

import re
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

from cellgauge.config.errors import InputError
from cellgauge.config.logs import LogReading
from cellgauge.drivers.files import limits
from cellgauge.drivers.files.binary import Block, blocks, library
from cellgauge.drivers.files.tables.clock import Clock, moment
from cellgauge.drivers.files.tables.header import HeaderSearch
from cellgauge.drivers.files.tables.layout import Layout

_RECORDS = re.compile(r"channel[-_ ]?\d|record|detail_|rawdata", re.I)
_SUMMARIES = re.compile(r"statis|acim|(cycle|step)s?($|_)", re.I)
"""Arbin's and Neware's summaries have a time, a current and a voltage too."""
_FILLED_CELL = re.compile(rb"""\br=["']([A-Z]+)(\d+)["'][^>/]*>""")


def workbook_lines(path: Path, reading: LogReading, file: Path) -> Iterator[Block]:
    """`file` is `path` under the suffix of its format."""
    calamine = library(path, "python_calamine")
    if file.suffix == ".xlsx":
        _check_extents(path, file)
    with calamine.CalamineWorkbook.from_path(str(file)) as book:
        kind = calamine.SheetTypeEnum.WorkSheet
        names = _candidates(path, [s.name for s in book.sheets_metadata if s.typ == kind], reading)
        first: tuple[str, Layout] | None = None
        failure, last_line = "", ""
        for index, name in enumerate(names):
            sheet = book.get_sheet_by_name(name)
            lines = map(_line, sheet.iter_rows() if sheet.height else ())
            top, search = list(islice(lines, 300)), HeaderSearch(reading)
            for number, line in enumerate(top, start=1):
                search.feed(number, line)
            if first is None and search.layout and search.has_data:
                first = (name, search.layout)
            elif first is None:
                why = "holds no samples" if search.layout else search.failure()
                if not failure or "no column" in why:
                    failure = f"sheet {name!r}: {why}"
                continue
            else:
                top = _continuation(path, first, name, search, top, last_line)
                if not top:
                    continue
            for block, done in blocks(chain(top, lines), sheet.height):
                last_line = next((line for line in reversed(block) if line.strip()), last_line)
                yield block, (index + done) / len(names)
    if first is None:
        raise InputError(f"{path}: {failure or 'has no sheets'}")


def _candidates(path: Path, names: list[str], reading: LogReading) -> list[str]:
    """A named sheet comes with those that carry it on, as Channel_1_1 does Channel_1."""
    if reading.sheet is None:
        records = [name for name in names if _RECORDS.match(name)]
        return records or [name for name in names if not _SUMMARIES.match(name)] or names
    pattern = rf"{re.escape(reading.sheet)}(_+\d+)?"
    if chosen := [name for name in names if re.fullmatch(pattern, name, re.I)]:
        return chosen
    raise InputError(f"{path}: has no sheet {reading.sheet!r}; its sheets are {', '.join(names)}")


def _continuation(
    path: Path,
    first: tuple[str, Layout],
    name: str,
    search: HeaderSearch,
    top: list[str],
    last_line: str,
) -> list[str]:
    """The top of a later sheet less its header, or nothing if the sheet holds no records."""
    first_name, layout = first
    if search.layout is None:
        fields = top[0].split("\t") if top else []
        return top if len(fields) == len(layout.titles) and layout.is_data(fields) else []
    if not search.has_data:
        return []
    top = top[search.below[0][0] - 1 :]
    if search.layout.titles != layout.titles or _goes_back(layout, last_line, top[0]):
        raise InputError(
            f"{path}: sheet {name!r} does not go on from {first_name!r}; choose one with --sheet"
        )
    return top


def _goes_back(layout: Layout, before: str, after: str) -> bool:
    column = layout.columns.get("stamp") if layout.time_is("step") else layout.columns["time"]
    if column is None:
        return False
    old, new = ("".join(line.split("\t")[column.place :][:1]) for line in (before, after))
    try:
        return float(new) < float(old)
    except ValueError:
        pass
    try:
        clock = Clock()
        return clock.seconds(moment(old)) > clock.seconds(moment(new), may_wrap=False)
    except ValueError:
        return False


def _line(cells: list[Any]) -> str:
    return "\t".join([repr(cell) if type(cell) is float else _text(cell) for cell in cells])


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).replace('"', "").split())


def _check_extents(path: Path, file: Path) -> None:
    """Before the library makes room for every cell between the first and the farthest."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if "worksheets/" not in member.filename:
                continue
            rows = columns = 0
            with archive.open(member) as stream:
                data = b""
                while more := stream.read(1 << 20):
                    data = data[-200:] + more
                    cells = _FILLED_CELL.findall(data)
                    rows = max(rows, *(int(row[:12]) for row in {c[1] for c in cells}), 0)
                    columns = max(columns, *map(_column_number, {c[0] for c in cells}), 0)
                    if rows * columns > limits.SHEET_CELLS:
                        raise InputError(
                            f"{path}: a sheet spans {rows:,} rows by {columns:,} columns, over "
                            f"the limit of {limits.SHEET_CELLS:,} cells; save it as CSV"
                        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters[:6])))
