"""The plain log: CSV with time_s, current_a, voltage_v and, if there is one, temperature_c."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

from cellgauge.config.errors import InputError
from cellgauge.config.quantities import COLUMNS
from cellgauge.drivers.samples import Item, Sample, garbled

_HEADER_WITHIN_LINES = 100
_LONGEST_LINE = 1 << 20
_NEEDED = ("time_s", "current_a", "voltage_v")
_NO_VALUE = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_UNITS = ({"s", "sec", "seconds"}, {"a"}, {"v"}, {"c", "°c", "degc"})
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}([, '\u2019\xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}([. '\u2019\xa0\u202f]\d{3})+(,\d*)?"),
}
"""A number with thousands separators, by its decimal mark."""


class _Layout(NamedTuple):
    delimiter: str
    positions: list[int]
    """Of time, current, voltage and perhaps temperature."""
    width: int
    reference: int | None
    """Of soc_ref."""


def read_plain(
    path: Path, text: IO[str], references: dict[int, float] | None = None
) -> Iterator[Item]:
    """`references` is filled with soc_ref by line. It never travels with a sample."""
    lines = enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), start=1)
    layout = _find_header(path, lines)
    opening = list(islice(lines, 200))
    rows = [_split(line, layout.delimiter) for _, line in opening]
    decimal = _decimal_mark([row[k] for row in rows for k in layout.positions if k < len(row)])

    has_sample = False
    for number, line in chain(opening, lines):
        fields = _split(line, layout.delimiter)
        if not any(fields) or fields[0].startswith("#"):
            continue
        try:
            sample = _sample(fields, layout, decimal, number)
        except ValueError as error:
            if _names(fields)[layout.positions[0] :][:1] == ["time_s"]:
                continue  # The header again, where two logs were joined.
            if has_sample or not _is_units_row(path, fields, layout, number):
                yield garbled(line, str(error), number)
        else:
            has_sample = True
            if references is not None and layout.reference is not None:
                with suppress(ValueError, IndexError):
                    references[number] = _number(fields[layout.reference], decimal, "soc_ref")
            yield sample


def _split(line: str, delimiter: str) -> list[str]:
    """Line by line, so that one stray quote cannot swallow the rows after it."""
    if '"' not in line:
        return [field.strip() for field in line.split(None if delimiter == " " else delimiter)] or [
            ""
        ]
    try:
        fields = next(csv.reader([line.strip("\r\n")], delimiter=delimiter, skipinitialspace=True))
        if len(fields) == 1:  # The whole line was wrapped in quotes.
            fields = next(csv.reader(fields, delimiter=delimiter), [""])
    except csv.Error:
        return [line]
    return [field.strip() for field in fields]


def _names(fields: list[str]) -> list[str]:
    """`Time (s)`, `time [s]` and `TIME_S` are all time_s."""
    return ["_".join(re.findall(r"[a-z0-9µμ]+", field.lower())) for field in fields]


def _find_header(path: Path, lines: Iterator[tuple[int, str]]) -> _Layout:
    closest: tuple[int, int, str, list[str]] | None = None
    for number, line in islice(lines, _HEADER_WITHIN_LINES):
        for delimiter in ",;\t| ":
            names = _names(_split(line.lstrip("# "), delimiter))
            missing = [name for name in _NEEDED if name not in names]
            if not missing:
                wanted = [name for name in COLUMNS.values() if name in names]
                if twice := [name for name in wanted if names.count(name) > 1]:
                    raise InputError(f"{path}: line {number}: has two {twice[0]} columns")
                reference = names.index("soc_ref") if "soc_ref" in names else None
                return _Layout(delimiter, list(map(names.index, wanted)), len(names), reference)
            if line.strip() and (closest is None or len(missing) < closest[0]):
                closest = (len(missing), number, line.strip(), missing)
    if closest is None:
        raise InputError(f"{path}: is empty")
    _, number, line, missing = closest
    raise InputError(
        f"{path}: line {number}: no column {', '.join(missing)} in {line[:80]!r}; "
        f"a plain log has the header {','.join(_NEEDED)}"
    )


def _decimal_mark(values: list[str]) -> str:
    """In 1.234,5 and in 1,234.5 alike, the last mark is the decimal one. Most values decide."""
    commas = sum(value.rfind(",") > value.rfind(".") for value in values)
    points = sum(value.rfind(".") > value.rfind(",") for value in values)
    return "," if commas > points else "."


def _number(text: str, decimal: str, name: str) -> float:
    plain = text.replace("\u2212", "-")
    if _GROUPED[decimal].fullmatch(plain):
        plain = re.sub(rf"[^-+\d{decimal}]", "", plain)
    try:
        return float(plain.replace(decimal, "."))
    except ValueError:
        raise ValueError(f"{name} is not a number") from None


def _sample(fields: list[str], layout: _Layout, decimal: str, line: int) -> Sample:
    if len(fields) <= max(layout.positions[:3]) or any(fields[layout.width :]):
        raise ValueError(f"{len(fields)} fields where the header has {layout.width}")
    time_s, current_a, voltage_v = (
        _number(fields[k], decimal, name)
        for k, name in zip(layout.positions, _NEEDED, strict=False)
    )
    temperature_c = None
    for k in layout.positions[3:]:
        if k < len(fields) and fields[k].lower() not in _NO_VALUE:
            temperature_c = _number(fields[k], decimal, "temperature_c")
    return Sample(time_s, current_a, voltage_v, temperature_c, line)


def _is_units_row(path: Path, fields: list[str], layout: _Layout, line: int) -> bool:
    units = [fields[k].strip("[]()").lower() if k < len(fields) else "" for k in layout.positions]
    matches = [unit in known or not unit for unit, known in zip(units, _UNITS, strict=False)]
    if not all(matches) and {"ms", "min", "h", "ma", "mv", "k", "°f"} & set(units):
        raise InputError(
            f"{path}: line {line}: the units must be s, A, V and °C, as the header says"
        )
    return all(matches)
