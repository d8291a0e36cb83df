"""Rows to samples: settle the current's sign, then make it the mean over its interval."""

from collections.abc import Callable
from itertools import pairwise

from cellgauge.config.quantities import UNITS
from cellgauge.drivers.files import limits
from cellgauge.drivers.files.tables.counter import Meter
from cellgauge.drivers.files.tables.headings import heading
from cellgauge.drivers.files.tables.layout import NEEDED, Layout
from cellgauge.drivers.files.tables.rows import Row
from cellgauge.drivers.files.tables.sign import Direction, sign_from_modes, sign_from_voltage
from cellgauge.drivers.files.tables.vendors import OTHER, PLAIN, PYBAMM
from cellgauge.drivers.samples import Item, Rejected, Sample

_JUDGED_ROWS = 4000
_MEANING = {1: "discharge", -1: "charge"}


class Currents:
    """Holds rows back until the sign is known. Raises ValueError if it cannot be."""

    def __init__(
        self,
        layout: Layout,
        counters: tuple[str, ...],
        given: int | None,
        earlier: int | None,
        note: Callable[[str], None],
    ) -> None:
        """`given` is the user's sign, and `earlier` one that was worked out for this log before."""
        self._layout, self._counters, self._note = layout, counters, note
        sign = given or layout.vendor.sign or earlier
        self._direction = Direction(sign, bool(given)) if sign else None
        is_instant = layout.vendor not in (PLAIN, OTHER)
        self._meter = Meter(note) if counters or is_instant else None
        self._held: list[Row | Rejected] = []
        self._rest: list[Row] = []
        """The last rows before those held, which had no current and so needed no sign."""
        self._judge_at = _JUDGED_ROWS
        self._watched: list[Sample] | None = None

    @property
    def sign(self) -> int | None:
        return self._direction.sign if self._direction else None

    def feed(self, rows: list[Row | Rejected]) -> list[Item]:
        self._held += rows
        if self._direction is None and len(self._held) >= self._judge_at:
            self._judge(is_last=len(self._held) >= limits.SIGN_WITHIN_ROWS)
            self._judge_at = min(2 * len(self._held), limits.SIGN_WITHIN_ROWS)
        return self._release()

    def pause(self) -> list[Item]:
        """No more rows have been written yet."""
        if self._direction is None and self._held:
            self._judge(is_last=_is_nearly_plain(self._layout), is_growing=True)
            if self._direction is None and any(_flows(row) for row in self._held):
                self._note("waiting for the voltage to show the current's sign (--current-sign)")
        return self._release()

    def finish(self) -> list[Item]:
        if self._direction is None:
            self._judge(is_last=True)
        return self._release()

    def _judge(self, is_last: bool, is_growing: bool = False) -> None:
        rows = self._rest + [row for row in self._held if isinstance(row, Row)]
        if not any(map(_flows, rows)):
            return
        currents_a = [row.current_a for row in rows]
        if sign := sign_from_modes(currents_a, [row.mode for row in rows]):
            self._note(f"{self._layout.columns['mode'].title!r} gives the current's direction")
        elif len(self._counters) == 2 and (sign := sign_from_modes(currents_a, _counted(rows))):
            self._note(f"positive current is {_MEANING[sign]}, going by the charge counters")
        elif sign := sign_from_voltage(
            currents_a, [row.voltage_v for row in rows], is_growing or is_last, is_growing
        ):
            self._note(f"positive current is {_MEANING[sign]}, going by how the voltage responds")
            self._watched = []
        elif is_last and _is_nearly_plain(self._layout):
            sign, self._watched = 1, []
            self._note("positive current is taken as discharge, as in a plain log (--current-sign)")
        elif is_last:
            raise ValueError(
                "the voltage does not show which way the current flows; give --current-sign 1 "
                "if positive is discharge, or --current-sign -1 if it is charge"
            )
        self._direction = Direction(sign, False) if sign else None

    def _release(self) -> list[Item]:
        if self._direction is None:
            if any(map(_flows, self._held)):
                return []
            self._rest = (self._rest + [row for row in self._held if isinstance(row, Row)])[-20:]
        rows, self._held = self._held, []
        items = [self._sample(row) if isinstance(row, Row) else row for row in rows]
        if self._watched is not None:
            self._watch([item for item in items if isinstance(item, Sample)])
        return items

    def _sample(self, row: Row) -> Sample:
        direction, counts = self._direction, row.counts
        current_a = direction.discharge_a(row.current_a, row.mode) if direction else row.current_a
        if self._meter:
            signs: tuple[int, ...] | None = (-1, 1) if len(counts) == 2 else (self.sign or 1,)
            if self._counters != ("net",):
                counts = tuple(map(abs, counts))
                signs = signs if len(counts) == 2 else None
            current_a = self._meter.mean_a(
                row.time_s, current_a, row.is_new_step, counts, signs, row.digit
            )
        return Sample(row.time_s, current_a, row.voltage_v, row.temperature_c, row.line)

    def _watch(self, samples: list[Sample]) -> None:
        """An unsigned current looks signed until the first step of the other kind."""
        assert self._watched is not None
        self._watched += samples
        if len(self._watched) >= _JUDGED_ROWS:
            _, currents_a, voltages_v, _, lines, *_ = zip(*self._watched, strict=True)
            self._watched = self._watched[-1:]
            if sign_from_voltage(currents_a, voltages_v, by_drift=False) == -1:
                self._watched = None
                self._note(
                    f"after line {lines[0]} the voltage responds the other way: if the current "
                    "is unsigned, the file needs a column that says charge or discharge"
                )


def _flows(row: Row | Rejected) -> bool:
    return isinstance(row, Row) and abs(row.current_a) > 0


def _counted(rows: list[Row]) -> list[int]:
    """For each row, which of the two counters rose: a mode column in all but name."""
    modes = [0]
    for last, row in pairwise(rows):
        rose = [abs(b) > abs(a) for a, b in zip(last.counts, row.counts, strict=False)]
        modes.append(rose[1] - rose[0] if rose else 0)
    return modes


def _is_nearly_plain(layout: Layout) -> bool:
    """As `Time (s),Current (A),Voltage (V)` is. Such a log's sign is ours unless it shows not."""
    columns = layout.columns
    if layout.vendor is PYBAMM or columns["current"].title.lower() == "current_a":
        return True
    return all(
        name == role and UNITS[role].get(unit or "") == 1
        for role in NEEDED
        for name, unit in [heading(columns[role].title)]
    )
