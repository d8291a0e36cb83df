"""Tell a gap in the samples from a slower rate of logging."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from statistics import median
from typing import Any

import numpy as np

from cellgauge.drivers.samples import Sample
from cellgauge.estimators.kernels import Array

_SHORTEST_GAP_S = 10.0
_GAP_IN_INTERVALS = 10
_FIRST_INTERVAL_S = 60.0
"""Taken as usual until there are two, since a cycler's first rows come in a burst."""
_RECENT = 6
_STEADY = 1.1
_UNSEEN_CURRENT_C = 0.1
"""The least that may have flowed during a gap, however quiet both of its ends are."""


class Gaps:
    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT)
        """Times and currents."""
        self._slowest_s = 0.0
        """The longest interval that has come three times running: a rate, and no accident."""

    def measure(self, sample: Sample) -> tuple[float, float]:
        """The interval before `sample`, and if that is a gap, how far SOC may be out after it."""
        recent, unseen_soc = self._recent, 0.0
        dt_s = sample.time_s - recent[-1][0] if recent else 0.0
        if dt_s > _SHORTEST_GAP_S and dt_s > _STEADY * self._slowest_s:
            intervals_s = [late[0] - early[0] for early, late in pairwise(recent)]
            usual_s = median(intervals_s) if len(intervals_s) > 1 else _FIRST_INTERVAL_S
            last_s = [*intervals_s[-2:], dt_s]
            if len(last_s) == 3 and max(last_s) < _STEADY * min(last_s):
                self._slowest_s = dt_s
            elif dt_s > _GAP_IN_INTERVALS * usual_s:
                unseen_soc = self._unseen_soc(sample.current_a, dt_s)
        recent.append((sample.time_s, sample.current_a))
        return dt_s, unseen_soc

    def measure_many(self, samples: Sequence[Sample], times_s: Array) -> Array:
        """A row of what `measure` gives for each."""
        dt_s = np.diff(times_s, prepend=self._recent[-1][0] if self._recent else times_s[0])
        if dt_s.max() > max(_SHORTEST_GAP_S, _STEADY * self._slowest_s):
            return np.fromiter(chain.from_iterable(map(self.measure, samples)), float).reshape(
                -1, 2
            )
        self._recent.extend((each.time_s, each.current_a) for each in samples[-_RECENT:])
        return np.column_stack([dt_s, np.zeros(len(dt_s))])

    def _unseen_soc(self, current_a: float, dt_s: float) -> float:
        """Going by how the current has been varying."""
        currents_a = [current_a, *(each for _, each in self._recent)]
        swing_c = (max(currents_a) - min(currents_a)) / (2 * self._capacity_ah)
        return min(max(swing_c, _UNSEEN_CURRENT_C) * dt_s / 3600, 1.0)

    def save(self) -> dict[str, Any]:
        return {"recent": list(self._recent), "slowest_s": self._slowest_s}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._recent.extend((time_s, current_a) for time_s, current_a in saved["recent"])
        self._slowest_s = saved["slowest_s"]
