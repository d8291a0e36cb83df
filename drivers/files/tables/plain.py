"""The fast way through a plain log: a block of clean lines at a time."""

from itertools import count, repeat
from typing import cast

from cellgauge.drivers.files.tables.layout import NEEDED, Layout
from cellgauge.drivers.samples import Item, Sample

_AFTER_LINE = Sample(0, 0, 0, None, 0)[5:]
"""The defaults of the fields that a table does not fill."""


def read_clean(
    lines: list[str], first_line: int, layout: Layout, decimal_mark: str | None
) -> list[Item] | None:
    """None if any line needs a closer look. Otherwise the same as reading them one by one."""
    delimiter, width = layout.delimiter, len(layout.titles)
    if delimiter == " " or set(map(str.count, lines, repeat(delimiter))) != {width - 1}:
        return None
    text = delimiter.join(lines)
    if '"' in text or "#" in text or (decimal_mark != "." and "." in text):
        return None
    if decimal_mark == "," != delimiter:
        text = text.replace(",", ".")
    fields = text.split(delimiter)
    temperatures: list[float | None] = [None] * len(lines)
    try:
        columns = [list(map(float, fields[layout.columns[r].place :: width])) for r in NEEDED]
        if column := layout.columns.get("temperature"):
            temperatures = [float(each) if each else None for each in fields[column.place :: width]]
    except ValueError:
        return None
    # This is `Sample._make` less its Python frame, which would take as long as all the rest.
    rows = zip(*columns, temperatures, count(first_line), *map(repeat, _AFTER_LINE), strict=False)
    return cast(list[Item], list(map(tuple.__new__, repeat(Sample), rows)))
