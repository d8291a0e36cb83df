"""Which way the current flows. 1 is discharge, and -1 is charge."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

_DISCHARGE = re.compile(r"^(d|dis|dsg|ela)$|disch|dch|entlad|放电")
_CHARGE = re.compile(r"^(c|cha|lad|laden)$|(?<!not )ch(ar)?g|充电")
_QUIETEST_V = 2e-4
_QUIETEST_SO_FAR_V = 4e-3
"""A few rows say little about the noise, and asking after each one gives chance many tries."""


@lru_cache(maxsize=256)
def mode_of(text: str) -> int:
    """What a mode column says: 0 for a rest, a drive cycle or anything else."""
    text = text.lower()
    return 1 if _DISCHARGE.search(text) else -1 if _CHARGE.search(text) else 0


class Direction:
    """Applies the file's sign, or the mode column for as long as the current may be unsigned."""

    def __init__(self, sign: int, is_given: bool) -> None:
        self.sign, self._is_given = sign, is_given
        self._signs_seen: set[bool] = set()
        self._peak_a = self._agreement = self._total = 0.0

    def discharge_a(self, current_a: float, mode: int) -> float:
        size_a = abs(current_a)
        if mode and size_a < np.inf:
            self._peak_a = max(self._peak_a, size_a)
            if size_a > 0.02 * self._peak_a:
                self._signs_seen.add(current_a > 0)
                self._agreement += mode * current_a
                self._total += size_a
            if len(self._signs_seen) < 2 and not (self._is_given and current_a < 0):
                return mode * size_a + 0.0
            if not self._is_given and abs(self._agreement) > 0.9 * self._total:
                return (current_a if self._agreement > 0 else -current_a) + 0.0
        return self.sign * current_a + 0.0  # Adding zero turns -0.0 into 0.0.


def sign_from_modes(currents_a: Sequence[float], modes: Sequence[int]) -> int | None:
    votes = np.nan_to_num(np.array(currents_a), posinf=0, neginf=0) * modes
    is_unsigned = not np.less(currents_a, 0)[votes != 0].any()
    if votes.any() and (is_unsigned or abs(votes.sum()) > 0.9 * np.abs(votes).sum()):
        return 1 if votes.sum() >= 0 else -1
    return None


def sign_from_voltage(
    currents_a: Sequence[float],
    voltages_v: Sequence[float],
    by_drift: bool,
    is_growing: bool = False,
) -> int | None:
    """A step towards discharge lowers the voltage at once. None unless that shows clearly.

    `by_drift` also accepts a steady current under which the voltage goes far, and one way.
    """
    pairs = np.array([currents_a, voltages_v])
    current_a, voltage_v = pairs[:, (np.abs(pairs) < 1e9).all(axis=0)]
    if len(current_a) < 2:
        return None
    step_a, step_v = np.diff(current_a), np.diff(voltage_v)
    is_step = np.abs(step_a) > 0.1 * np.abs(current_a).max()
    if is_step.any():
        quiet_v = np.abs(step_v[~is_step])
        least_v = _QUIETEST_SO_FAR_V if is_growing and len(current_a) < 200 else _QUIETEST_V
        noise_v = max(1.5 * float(np.median(quiet_v)) if len(quiet_v) else 0.0, least_v)
        responses = (step_a * step_v)[is_step]
        total = abs(responses.sum())
        is_consistent = total > 0.6 * np.abs(responses).sum()
        if is_consistent and total > 5 * noise_v * np.linalg.norm(step_a[is_step]):
            return 1 if responses.sum() < 0 else -1
    elif by_drift and len(current_a) >= 10 and np.ptp(current_a) < 0.2 * abs(current_a.mean()):
        levels_v = [float(np.median(part)) for part in np.array_split(voltage_v, 5)]
        drifts = np.diff(levels_v) * np.sign(current_a.mean())
        if abs(drifts.sum()) > 0.01 * abs(levels_v[0]) and abs(np.sign(drifts).sum()) == 4:
            return 1 if drifts.sum() < 0 else -1
    return None
