"""A row's fields as numbers in our units. The current still has the file's sign."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from statistics import median
from typing import Any, NamedTuple

from cellgauge.config.logs import LogReading
from cellgauge.config.quantities import UNITS
from cellgauge.drivers.files.tables.fields import NO_VALUE, Numbers, last_digit
from cellgauge.drivers.files.tables.headings import unit_alone
from cellgauge.drivers.files.tables.layout import NEEDED, Layout
from cellgauge.drivers.files.tables.sign import mode_of
from cellgauge.drivers.files.tables.times import Times
from cellgauge.drivers.files.tables.vendors import NEWARE, OTHER, PLAIN

_MOST_VOLTS = 1500.0
"""No battery is above this, and nearly every cell is above it in millivolts."""
_ZERO_C = {"k": 273.15, "kelvin": 273.15, "f": 32.0, "degf": 32.0, "fahrenheit": 32.0}


class Row(NamedTuple):
    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float | None
    line: int
    mode: int
    is_new_step: bool | None
    counts: tuple[float, ...]
    """In coulombs; empty if there are none."""
    digit: float


class Rows:
    """`opening` is the first rows. Raises ValueError if they leave a unit in doubt."""

    def __init__(
        self,
        layout: Layout,
        reading: LogReading,
        opening: Sequence[list[str]],
        note: Callable[[str], None],
        anchor: list[Any] | None,
    ) -> None:
        self.layout, self._note = layout, note
        self._columns = columns = layout.columns
        self.counters = _counters(layout)
        roles = [role for role in (*NEEDED, "temperature", *self.counters) if role in columns]
        places = [columns[role].place for role in roles]
        self.numbers = Numbers(row[k] for row in opening for k in places if k < len(row))
        self.times = Times(layout, reading, self.numbers, opening, note, anchor)
        self._least_width = 1 + max(columns[role].place for role in NEEDED if role in columns)
        self._is_strict = layout.vendor in (PLAIN, OTHER)

        units = self._units(reading, opening)
        self._per = {role: 1 / (UNITS[role][units[role]] * reading.factor(role)) for role in units}
        self._zero_c = _ZERO_C.get(units["temperature"], 0.0)
        for role in (*self.counters, "increment"):
            if role in columns:
                unit = columns[role].unit or unit_alone(columns[role].title)
                size = UNITS["charge"].get(unit or "") or 3600 * UNITS["current"][units["current"]]
                self._per[role] = 1 / (size * reading.factor("current"))

        # Neware's layered export indents its records under lines for each cycle and step.
        is_layered = layout.vendor.name == NEWARE.name and not layout.titles[0]
        self._indent = next(k for k, t in enumerate(layout.titles) if t) if is_layered else 0
        self._step: str | None = None
        self._outer_step = self._outer_mode = 0
        self._digit = math.inf
        self._last: Row | None = None

    def are_as_written(self) -> bool:
        """True if the fields are a sample as they stand."""
        is_scaled = self._zero_c or set(self._per.values()) != {1.0}
        return self.times.are_as_written() and not is_scaled

    def read(self, fields: list[str], line: int) -> Row | None:
        """None for a line that holds no reading by design. Raises ValueError for a bad one."""
        if self._indent and any(fields[: self._indent]):
            self._outer_step += 1
            self._outer_mode = next(filter(None, map(mode_of, fields)), 0)
            return None
        width = len(self.layout.titles)
        if len(fields) < self._least_width or (self._is_strict and any(fields[width:])):
            raise ValueError(f"{len(fields)} fields where the header has {width}")
        if self.times.are_as_written():  # So that a bad row is blamed on its first bad field.
            self.times.seconds(fields, False)
        current_a = self._value(fields, "current") if "current" in self._columns else None
        voltage_v = self._value(fields, "voltage")
        temperature_c = self._temperature_c(fields)

        step = self._text(fields, "step") or (str(self._outer_step) if self._indent else None)
        is_new_step = None if step is None else step != self._step
        time_s = self.times.seconds(fields, bool(is_new_step))
        self._step = step
        if current_a is None:
            current_a = self._current_from_charge(fields, time_s)
        mode = mode_of(self._text(fields, "mode")) or self._outer_mode
        counts = self._counts(fields)
        self._last = Row(
            time_s, current_a, voltage_v, temperature_c, line, mode, is_new_step, *counts
        )
        return self._last

    def _text(self, fields: list[str], role: str) -> str:
        column = self._columns.get(role)
        return fields[column.place] if column and column.place < len(fields) else ""

    def _value(self, fields: list[str], role: str) -> float:
        value = self.numbers.read(self._text(fields, role), self._columns[role].title)
        return value / self._per[role]

    def _temperature_c(self, fields: list[str]) -> float | None:
        if self._text(fields, "temperature").lower() in NO_VALUE:
            return None
        try:
            return self._value(fields, "temperature") - self._zero_c / self._per["temperature"]
        except ValueError:
            if self.layout.vendor is PLAIN:
                raise
            return None

    def _counts(self, fields: list[str]) -> tuple[tuple[float, ...], float]:
        try:
            counts = tuple(self._value(fields, role) for role in self.counters)
        except ValueError:
            return (), self._digit
        if self._last is None or counts != self._last.counts:
            for role in self.counters:
                digit = last_digit(self._text(fields, role)) / self._per[role]
                self._digit = min(self._digit, digit)
        return counts if math.isfinite(sum(counts)) else (), self._digit

    def _current_from_charge(self, fields: list[str], time_s: float) -> float:
        if self._last is None or "increment" not in self._columns:
            return 0.0
        dt_s = time_s - self._last.time_s
        return self._value(fields, "increment") / dt_s if dt_s > 0 else self._last.current_a

    def _units(self, reading: LogReading, opening: Sequence[list[str]]) -> dict[str, str]:
        units = {"voltage": "v", "current": "a", "temperature": "c"}
        is_millivolts = False
        for role in units:
            column = self._columns.get(role)
            if column is None:
                continue
            stated = reading.unit(role) or column.unit
            implied = unit_alone(column.title)
            implied = implied if implied in UNITS[role] else None
            units[role] = stated or implied or units[role]
            if stated or reading.factor(role) != 1:
                continue
            usual = self._usual(opening, column.place)
            if role == "voltage" and usual > _MOST_VOLTS and UNITS[role][units[role]] == 1:
                units[role], is_millivolts = "mv", True
                self._note(f"{column.title!r} is about {usual:.0f}, so it is taken as mV")
            elif role == "temperature" and 200 < usual < 400:
                units[role] = "k"
                self._note(f"{column.title!r} is about {usual:.0f}, so it is taken as K")
            elif role == "current" and is_millivolts and not implied:
                raise ValueError(f"{column.title!r} may be in A or mA; give --current-unit")
            elif self.layout.vendor is OTHER and not implied:
                unit = units[role].upper()
                self._note(f"{column.title!r} has no unit and is taken as {unit} (--{role}-unit)")
        return units

    def _usual(self, rows: Sequence[list[str]], place: int) -> float:
        values = []
        for row in rows:
            with suppress(ValueError, IndexError):
                values.append(self.numbers.read(row[place], ""))
        return median(values or [0.0])


def _counters(layout: Layout) -> tuple[str, ...]:
    """The roles of the best charge counter that there is."""
    columns = layout.columns
    for roles in (("net",), ("charged", "discharged"), ("unsigned",)):
        if all(r in columns and (columns[r].unit or layout.vendor is not OTHER) for r in roles):
            return roles
    return ()
