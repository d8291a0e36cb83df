"""A table's time column, as seconds that run on through the test."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any

from cellgauge.config.logs import LogReading
from cellgauge.config.quantities import UNITS
from cellgauge.drivers.files.tables.clock import (
    DAY_S,
    Clock,
    Moment,
    is_moment,
    moment,
    spreadsheet_moment,
)
from cellgauge.drivers.files.tables.fields import Numbers, is_number
from cellgauge.drivers.files.tables.headings import unit_alone
from cellgauge.drivers.files.tables.layout import Layout
from cellgauge.drivers.files.tables.vendors import OTHER, PLAIN

_SPREADSHEET_DATES = (30_000, 70_000)
"""1982 to 2091."""


class Times:
    """`opening` is the first rows. Raises ValueError if they show that the times are unusable."""

    def __init__(
        self,
        layout: Layout,
        reading: LogReading,
        numbers: Numbers,
        opening: Sequence[list[str]],
        note: Callable[[str], None],
        anchor: list[Any] | None = None,
    ) -> None:
        self._column = column = layout.columns["time"]
        self._numbers, self._note = numbers, note
        self._unit = reading.unit("time") or column.unit or unit_alone(column.title)
        self._of_step, self._is_total = layout.time_is("step"), layout.time_is("total")
        self._is_plain = layout.vendor is PLAIN
        self._clock = Clock()
        self._base_s = self._last_s = self._last_own_s = 0.0
        self._has_restarted = False
        self.is_joined = False
        """Set where the header comes again: the times after it may start afresh."""

        texts = [row[column.place] for row in opening if column.place < len(row)]
        self._is_text = 2 * sum(map(is_moment, texts)) > len(texts)
        self._is_serial = False
        self._date_place: int | None = None
        stamp = layout.columns.get("stamp")
        if self._is_text:
            if stamp and _are_bare_dates(opening, stamp.place) and not self._is_total:
                self._date_place = stamp.place
            self._check_resolution(opening)
        elif self._unit not in UNITS["time"]:
            self._find_unit(layout, opening, texts)
        self.scale = UNITS["time"].get(self._unit or "s", 1.0) * reading.factor("time")
        if anchor and not self._is_total and not self._of_step:
            day, seconds, last_s = anchor
            self._clock = Clock(Moment(day and tuple(day), seconds), last_s)

    def are_as_written(self) -> bool:
        return self._is_plain and self.scale == 1 and not self._is_text

    def anchor(self) -> list[Any] | None:
        """What lets the next file's dates count on from this one's. JSON types."""
        last = self._clock.last
        return last and [last.day and list(last.day), last.seconds, self._clock.last_s]

    def seconds(self, fields: list[str], is_new_step: bool) -> float:
        own_s = self._own_seconds(fields)
        if self._is_plain or own_s != own_s:
            return own_s
        is_back = own_s < self._last_own_s
        if self._of_step:
            restarts = is_back or (is_new_step and self._has_restarted)
            restarts = restarts and not (self._clock.last and self._clock.last.day)
        else:
            restarts = is_back and (self.is_joined or (is_new_step and not self._is_total))
        if restarts:
            self._base_s, self._has_restarted = self._last_s, True
            if self.is_joined and not self._of_step:
                self._base_s -= own_s
                self._note("the time starts again under a second header; it is counted on")
        self.is_joined = False
        self._last_own_s = own_s
        self._last_s = round(self._base_s + own_s, 9) if self._base_s else own_s
        return self._last_s

    def _own_seconds(self, fields: list[str]) -> float:
        if not self._is_text:
            value = self._numbers.read(fields[self._column.place], self._column.title)
            if not self._is_serial:
                return value if self.scale == 1 else round(value * self.scale, 9)
        try:
            now = self._moment(fields) if self._is_text else spreadsheet_moment(value)
        except ValueError as error:
            raise ValueError(f"{self._column.title} {error}") from None
        changes = self._clock.changes
        seconds = self._clock.seconds(now, bool(now.day) or not (self._of_step or self._is_total))
        if self._clock.changes > changes:
            self._note("the clock jumps by an hour; that is taken as a change of summer time")
        return seconds

    def _moment(self, fields: list[str]) -> Moment:
        text = fields[self._column.place]
        if self._date_place is not None and self._date_place < len(fields):
            with suppress(ValueError):
                return moment(f"{fields[self._date_place]} {text}")
        return moment(text, self._unit)

    def _check_resolution(self, opening: Sequence[list[str]]) -> None:
        moments = []
        for row in opening:
            with suppress(ValueError, IndexError):
                moments.append(self._moment(row))
        repeats = sum(a == b and a.resolution_s > 1 for a, b in pairwise(moments))
        if 2 * repeats >= len(moments) > 0:
            raise ValueError(
                f"{self._column.title!r} has no seconds, and most rows share their time with "
                "another; export the times with seconds, or name another column with --time"
            )

    def _find_unit(self, layout: Layout, opening: Sequence[list[str]], texts: list[str]) -> None:
        values = []
        for text in texts:
            with suppress(ValueError):
                values.append(self._numbers.read(text, ""))
        first = values[0] if values else 0.0
        step = median([b - a for a, b in pairwise(values) if b > a] or [1.0])
        is_stamp = layout.time_is("stamp")
        if _SPREADSHEET_DATES[0] < first < _SPREADSHEET_DATES[1] and (
            step < 0.0009 or (is_stamp and step < 0.05)
        ):
            self._is_serial, how = True, "a spreadsheet's dates"
        elif first > 1e11:
            self._unit = "ms" if first < 1e14 else "us" if first < 1e17 else "ns"
            how = f"{self._unit} since 1970"
        elif ratios := seconds_per_unit(layout, self._numbers, opening):
            ratio = median(ratios)
            near = (u for u in ("ms", "min", "h", "d") if 0.7 < ratio / UNITS["time"][u] < 1.4)
            self._unit = next(near, "s")
            how = f"{self._unit}, going by the dates beside it"
        else:
            how = "s"
        if layout.vendor is OTHER or self._unit not in (None, "s"):
            self._note(f"{self._column.title!r} has no unit and is taken as {how} (--time-unit)")


def seconds_per_unit(layout: Layout, numbers: Numbers, rows: Sequence[list[str]]) -> list[float]:
    """The wall clock's steps over the time column's. Maccor writes minutes without saying so."""
    if "stamp" not in layout.columns:
        return []
    clock = Clock()
    ticks: list[tuple[float, float]] = []
    for row in rows:
        with suppress(ValueError, IndexError):
            text = row[layout.columns["stamp"].place]
            if is_number(text):
                wall_s = numbers.read(text, "")
                wall_s *= DAY_S if wall_s < _SPREADSHEET_DATES[1] else 1e-3 if wall_s > 1e11 else 1
            else:
                wall_s = clock.seconds(moment(text))
            if not ticks or wall_s != ticks[-1][0]:
                ticks.append((wall_s, numbers.read(row[layout.columns["time"].place], "")))
    # The first row comes part of the way through its second, so it is no tick of the clock.
    return [(b[0] - a[0]) / (b[1] - a[1]) for a, b in pairwise(ticks[1:]) if b[1] > a[1]]


def _are_bare_dates(rows: Sequence[list[str]], place: int) -> bool:
    return any(place < len(row) and is_moment(f"{row[place]} 00:00:00") for row in rows[:5])
