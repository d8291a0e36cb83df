"""A table's lines to samples, the same whether they come at once or as they are written."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from cellgauge.config.errors import InputError
from cellgauge.config.logs import LogReading
from cellgauge.drivers.files.tables.clock import is_moment
from cellgauge.drivers.files.tables.currents import Currents
from cellgauge.drivers.files.tables.fields import Numbers, is_cut_off, is_number, split
from cellgauge.drivers.files.tables.header import HeaderSearch, header_in
from cellgauge.drivers.files.tables.plain import read_clean
from cellgauge.drivers.files.tables.rows import Row, Rows
from cellgauge.drivers.files.tables.times import seconds_per_unit
from cellgauge.drivers.files.tables.vendors import OTHER, PLAIN
from cellgauge.drivers.samples import Item, Rejected, garbled

_OPENING_ROWS = 200
"""These show the decimal mark, and any unit that the header leaves out."""

Habits = dict[str, Any]
"""What one file shows that the next may not: its header, sign and date. JSON types."""


class _Body(NamedTuple):
    rows: Rows
    currents: Currents


class Table:
    """`note` is told each thing that was decided, once.

    `references` is filled with soc_ref by line. It never travels with a sample.
    """

    def __init__(
        self,
        path: Path,
        reading: LogReading,
        note: Callable[[str], None],
        references: dict[int, float] | None = None,
        habits: Habits | None = None,
    ) -> None:
        self._path, self._reading, self._tell = path, reading, note
        self._references, self._habits = references, habits or {}
        self._noted: set[str] = set()
        self._count = 0
        self._recent: list[str] = []
        self._body: _Body | None = None
        self._search = HeaderSearch(reading, self._habits.get("header", ()))

    def feed(self, lines: list[str]) -> list[Item]:
        first = self._count + 1
        self._count += len(lines)
        self._recent = (self._recent + lines[-_OPENING_ROWS:])[-_OPENING_ROWS:]
        with self._as_input_error():
            return self._take(first, lines)

    def pause(self) -> list[Item]:
        """No more has been written yet. Give what can be given."""
        with self._as_input_error():
            if self._search.layout is None and self._search.rows_of_numbers > 10:
                raise ValueError(self._search.failure())
            items = self._begin() if self._body is None and self._can_begin_early() else []
            return items + (self._body.currents.pause() if self._body else [])

    def finish(self, last_line: str = "") -> list[Item]:
        """`last_line` is what follows the last line end."""
        is_cut = self._is_cut_off(last_line)
        items = self.feed([last_line]) if last_line and not is_cut else []
        with self._as_input_error():
            while self._body is None:
                items += self._begin()
            items += self._body.currents.finish()
        if is_cut:
            items.append(garbled(last_line, "the last line is cut off", self._count + 1))
        return items

    def habits(self) -> Habits:
        if self._body is None:
            return self._habits
        anchor = self._body.rows.times.anchor()
        return {"header": self._search.lines, "sign": self._body.currents.sign, "anchor": anchor}

    def _take(self, first: int, lines: list[str]) -> list[Item]:
        items: list[Item] = []
        done = 0
        while self._body is None and done < len(lines):
            search = self._search
            search.feed(first + done, lines[done])
            done += 1
            if (search.has_data and len(search.below) >= _OPENING_ROWS) or search.is_exhausted():
                items += self._begin()
        if self._body is None or done == len(lines):
            return items
        rows, currents = self._body
        if self._references is None and currents.sign == 1 and rows.are_as_written():
            clean = read_clean(lines[done:], first + done, rows.layout, rows.numbers.mark)
            if clean is not None:
                return items + clean
        return items + self._read(enumerate(lines[done:], first + done))

    def _can_begin_early(self) -> bool:
        layout, opening = self._search.layout, self._opening()
        if layout is None or not opening:
            return False
        time = layout.columns["time"]
        if time.unit or self._reading.time_unit or is_moment("".join(opening[0][time.place :][:1])):
            return True
        numbers = Numbers(field for row in opening for field in row)
        if "stamp" in layout.columns and len(seconds_per_unit(layout, numbers, opening)) < 3:
            return len(opening) >= 20
        return len(opening) >= 2

    def _opening(self) -> list[list[str]]:
        layout = self._search.layout
        if layout is None:
            return []
        rows = (split(line, layout.delimiter) for _, line in self._search.below)
        return list(filter(layout.is_data, rows))

    def _begin(self) -> list[Item]:
        search, layout = self._search, self._search.layout
        if layout is None or layout.problem:
            raise ValueError(layout.problem if layout else search.failure())
        earlier = self._habits if self._habits.get("header") == search.lines else {}
        rows = Rows(layout, self._reading, self._opening(), self._note, earlier.get("anchor"))
        given = self._reading.current_sign()
        currents = Currents(layout, rows.counters, given, earlier.get("sign"), self._note)
        self._body = _Body(rows, currents)

        counters = " and ".join(repr(layout.columns[role].title) for role in rows.counters)
        counted = f", with the charge from {counters}" if counters else ""
        if layout.vendor is OTHER:
            roles = [
                r for r in ("time", "current", "voltage", "temperature") if r in layout.columns
            ]
            found = ", ".join(f"{role} from {layout.columns[role].title!r}" for role in roles)
            self._note(f"read {found}{counted}")
        elif layout.vendor is not PLAIN:
            self._note(f"read as {layout.vendor.name}{counted}")
        below, search.below = search.below, []
        return self._read(below)

    def _read(self, lines: Iterable[tuple[int, str]]) -> list[Item]:
        assert self._body is not None
        rows, currents = self._body
        layout = rows.layout
        reference = layout.columns.get("reference")
        found: list[Row | Rejected] = []
        remaining = iter(lines)
        for number, line in remaining:
            fields = split(line, layout.delimiter)
            if not any(fields) or fields[0].startswith("#"):
                continue
            try:
                row = rows.read(fields, number)
            except ValueError as error:
                # A cycler's file may have its header block again, which is no fault.
                again = header_in(line, number, self._reading)
                if again and again.titles != layout.titles and again.delimiter != " ":
                    return currents.feed(found) + self._start_again([(number, line), *remaining])
                if again or line in self._search.lines:  # Two logs were joined here.
                    rows.times.is_joined = True
                elif layout.vendor in (PLAIN, OTHER) or any(map(is_number, fields)):
                    found.append(garbled(line, str(error), number))
                continue
            if row is not None:
                found.append(row)
                if self._references is not None and reference:
                    with suppress(ValueError, IndexError):
                        self._references[number] = rows.numbers.read(fields[reference.place], "")
        return currents.feed(found)

    def _start_again(self, lines: list[tuple[int, str]]) -> list[Item]:
        """A header with other columns follows, so nothing known about this one holds."""
        assert self._body is not None
        items = self._body.currents.finish()
        self._body, self._search = None, HeaderSearch(self._reading)
        for number, line in lines:
            items += self._take(number, [line])
        return items

    def _is_cut_off(self, line: str) -> bool:
        layout = self._search.layout
        if layout is None or not line.strip(" \t,;") or line.startswith("#"):
            return False
        rows = (split(each, layout.delimiter) for each in self._recent)
        used = [column.place for role, column in layout.columns.items() if role != "reference"]
        return line.count('"') % 2 == 1 or is_cut_off(
            split(line, layout.delimiter), list(filter(layout.is_data, rows)), used
        )

    def _note(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            self._tell(text)

    @contextmanager
    def _as_input_error(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise InputError(f"{self._path}: {error}") from error
