"""From the current at an instant to its mean over the interval, by the cycler's own counter."""

import math
from collections.abc import Callable, Sequence
from itertools import product

_SKEW_S = 2.0
"""A cycler may read its counter this long before or after its clock."""
_TRIM = 0.02
"""How far a mean may lie outside the readings at its two ends, to make up for such skew."""
_TERM_S = 30.0


class Meter:
    """Follows the counter's total, but not its noise.

    Dividing each step of a counter by its interval would turn three printed digits, or a late
    update, into spikes of current. So the reading stands while it agrees with the counter to the
    last digit, and what the two differ by is carried until a plausible current can settle it.
    Charges are in coulombs.
    """

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._time_s = math.nan
        self._reading_a = self._peak_a = self._owed = 0.0
        self._counts: Sequence[float] = ()
        self._was_behind = self._has_moved = self._is_distrusted = False
        self._steady = [0.0, 0.0, 0.0, 0.0]

    def mean_a(
        self,
        time_s: float,
        reading_a: float,
        is_new_step: bool | None,
        counts: Sequence[float],
        signs: Sequence[int] | None,
        digit: float,
    ) -> float:
        """`signs` make each count discharge-positive; with None, the reading gives the direction.

        `is_new_step` is None if the file has no steps. `digit` is the counters' resolution.
        """
        dt_s = time_s - self._time_s
        if not math.isfinite(time_s + reading_a) or (dt_s < 0 and not self._was_behind):
            self._was_behind = dt_s < 0  # The screen drops this row, so the next must cover it.
            return reading_a
        before_a, before = self._reading_a, self._counts
        self._time_s, self._reading_a, self._counts = time_s, reading_a, counts
        self._was_behind = False
        self._peak_a = max(self._peak_a, abs(reading_a))
        if not dt_s >= 0:
            return reading_a

        is_smooth = before_a * reading_a > 0 if is_new_step is None else not is_new_step
        guess_a = (before_a + reading_a) / 2 if is_smooth else reading_a
        if not counts or not before or self._is_distrusted:
            return guess_a
        if signs is None:
            signs = (1 if (reading_a or before_a) > 0 else -1,)
            goes_on = is_smooth and counts[0] > before[0] / 2
            if goes_on and (before_a * reading_a < 0 or counts[0] < before[0]):
                return guess_a  # An unsigned count cannot say how much went each way.
        charge = _counted(before, counts, signs, guess_a * dt_s, bool(is_new_step))
        if self._peak_a and abs(charge) > 20 * self._peak_a * (dt_s + _SKEW_S) + 2 * digit:
            return guess_a  # The counter was set, as where two files were joined.

        unread, skew = charge - reading_a * dt_s, _SKEW_S * self._peak_a
        self._owed += unread
        self._has_moved = self._has_moved or charge != 0
        if not self._has_moved:  # It may be a dead column, which must not run up a debt.
            self._owed = min(max(self._owed, -digit - skew), digit + skew)
        if not self._has_moved or dt_s == 0:
            return reading_a
        if not is_new_step and abs(reading_a - before_a) < 0.05 * abs(reading_a):
            self._audit(dt_s, charge, guess_a * dt_s, digit)

        # Many cyclers keep the count in 32 bits, however many digits they print.
        slack = 0.55 * digit + 2e-7 * max(map(abs, counts))
        due = math.copysign(max(abs(self._owed) - slack, 0.0), self._owed)
        ends_a = [before_a, reading_a]
        if dt_s > _SKEW_S and abs(unread) > skew + 2 * slack:  # Something happened between rows.
            ends_a.append(charge / dt_s)
        # A debt that skew cannot explain is paid off gently, not in one spike.
        term_s = max(dt_s, _TERM_S, digit / self._peak_a if self._peak_a else 0.0)
        trim_a = max(_TRIM * abs(before_a), _TRIM * abs(reading_a), (abs(due) - skew) / term_s)
        mean_a = min(max(reading_a + due / dt_s, min(ends_a) - trim_a), max(ends_a) + trim_a)
        self._owed -= (mean_a - reading_a) * dt_s
        return mean_a

    def _audit(self, dt_s: float, charge: float, expected: float, digit: float) -> None:
        """At a steady current the two must agree. If they keep differing, the unit is wrong."""
        is_off = abs(charge - expected) > 0.5 * abs(expected)
        adding = (1, dt_s, abs(charge), abs(expected))
        self._steady = [(a + b) * is_off for a, b in zip(self._steady, adding, strict=True)]
        rows, span_s, counted, flowed = self._steady
        if rows >= 10 and span_s >= 60 and flowed > 20 * digit and not 0.5 < counted / flowed < 2:
            self._is_distrusted = True
            self._note("the charge counter disagrees with the current, and is no longer used")


def _counted(
    before: Sequence[float],
    counts: Sequence[float],
    signs: Sequence[int],
    expected: float,
    is_new_step: bool,
) -> float:
    """Counters restart at a step, a cycle or never, as set up. The current tells which."""
    choices = [
        (sign * (now - old), sign * now)
        if is_new_step or abs(now) < abs(old) / 2 or now * old < 0
        else (sign * (now - old),)
        for old, now, sign in zip(before, counts, signs, strict=True)
    ]
    return min(map(math.fsum, product(*choices)), key=lambda charge: abs(charge - expected))
