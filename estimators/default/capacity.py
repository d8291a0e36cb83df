"""The slow loop: capacity from pairs of well-known SOC points and the charge counted between.

For a pair, counted charge = capacity * SOC change + sensor bias * time. Both sides are noisy, so
this is weighted total least squares; it is solved recursively, as a Kalman update whose variance
carries both errors. The points come from the voltage alone. The fast filter's SOC would not do:
it is itself counted with the believed capacity, and would only confirm it.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cellgauge.estimators.circuit import Array
from cellgauge.estimators.default.ekf import BIAS_STD_C

_PRIOR_STD = 0.1
_FADE_PER_CYCLE = 0.008
"""Capacity's random walk over one capacity's worth of charge."""
_FADE_PER_YEAR = 0.03
_BIAS_DRIFT_C_PER_YEAR = 0.005
_COUNT_ERROR = 0.003
_LEAST_OBSERVABILITY = 12.0
"""A pair's SOC change over its uncertainty. Below this, the voltage says too little of capacity."""
_TURN = 0.1
"""The share of capacity by which the count must come back before a pair is closed."""
_OLDEST_PAIR_H = 24.0
_HOURS_A_YEAR = 8766.0


class Point(NamedTuple):
    time_h: float
    counted_ah: float
    """Net discharge so far."""
    throughput_ah: float
    soc: float
    soc_std: float


class CapacityTracker:
    def __init__(self, capacity_ah: float) -> None:
        self._start_ah = capacity_ah
        self._mean = np.array([capacity_ah, 0.0])  # Capacity and bias.
        self._covariance = np.diag((capacity_ah * np.array([_PRIOR_STD, BIAS_STD_C])) ** 2)
        self._last: Point | None = None
        self._anchor: Point | None = None
        self._partner: Point | None = None

    def estimate(self) -> tuple[float, float]:
        """Capacity and its standard deviation, counting the pair that is still open."""
        mean, covariance = self._with_open_pair()
        return float(mean[0]), math.sqrt(covariance[0, 0])

    def add(self, point: Point) -> bool:
        """Take a point. Return whether it closed a pair."""
        self._age(point)
        closed = self._partner is not None and self._is_past(self._partner, point)
        if closed:
            self._close()
        if self._anchor is None:
            self._anchor = point
            return closed

        index = self._observability(self._anchor, point)
        if self._partner is not None:
            if index > self._observability(self._anchor, self._partner):
                self._partner = point
        elif index > _LEAST_OBSERVABILITY:
            self._partner = point
        elif self._is_better_anchor(self._anchor, point):
            self._anchor = point
        return closed

    def lose_count(self) -> None:
        """Charge went uncounted, so no pair may span this moment."""
        self._close()
        self._anchor = None

    def _close(self) -> None:
        self._mean, self._covariance = self._with_open_pair()
        self._anchor, self._partner = self._partner, None

    def _age(self, point: Point) -> None:
        if self._last is not None:
            years = (point.time_h - self._last.time_h) / _HOURS_A_YEAR
            cycles = (point.throughput_ah - self._last.throughput_ah) / self._start_ah
            fade = min(_FADE_PER_CYCLE**2 * cycles + _FADE_PER_YEAR**2 * years, _PRIOR_STD**2)
            drift = _BIAS_DRIFT_C_PER_YEAR**2 * min(years, 1.0)
            self._covariance += np.diag([fade, drift]) * self._start_ah**2
        self._last = point

    def _is_past(self, partner: Point, point: Point) -> bool:
        assert self._anchor is not None
        direction = math.copysign(1, partner.counted_ah - self._anchor.counted_ah)
        turned = direction * (partner.counted_ah - point.counted_ah) > _TURN * self._mean[0]
        return bool(turned or point.time_h - partner.time_h > _OLDEST_PAIR_H)

    def _drift_soc(self, a: Point, b: Point) -> float:
        """What the unknown part of the bias makes of the count between two points."""
        return float(math.sqrt(self._covariance[1, 1]) * (b.time_h - a.time_h) / self._mean[0])

    def _observability(self, a: Point, b: Point) -> float:
        # The swing is the counted one: choosing by the measured one would favour its errors.
        counted_ah = b.counted_ah - a.counted_ah - self._mean[1] * (b.time_h - a.time_h)
        if counted_ah * (a.soc - b.soc) <= 0:
            return 0.0
        swing = abs(counted_ah) / self._mean[0]
        return float(swing / math.hypot(a.soc_std, b.soc_std, self._drift_soc(a, b) / 3))

    def _is_better_anchor(self, anchor: Point, point: Point) -> bool:
        swing = abs(point.counted_ah - anchor.counted_ah) / self._mean[0]
        # The further the count has come, the more a new anchor throws away.
        margin = max(1 - 2 * swing, 0.3)
        return bool(
            point.soc_std < margin * math.hypot(anchor.soc_std, self._drift_soc(anchor, point))
        )

    def _with_open_pair(self) -> tuple[Array, Array]:
        a, b = self._anchor, self._partner
        if a is None or b is None:
            return self._mean, self._covariance
        h = np.array([a.soc - b.soc, b.time_h - a.time_h])
        noise = self._mean[0] ** 2 * (a.soc_std**2 + b.soc_std**2)
        noise += _COUNT_ERROR**2 * self._start_ah * (b.throughput_ah - a.throughput_ah)
        innovation = b.counted_ah - a.counted_ah - h @ self._mean
        ph = self._covariance @ h
        variance = h @ ph + noise
        # Past two standard deviations, a pair may be wrong or the cell may have changed. It moves
        # the mean only so far, and widens the belief so that the next pair can settle the matter.
        limit = 2 * math.sqrt(variance)
        surprise = max(abs(innovation) / limit, 1.0) ** 2
        mean = self._mean + ph * min(max(innovation, -limit), limit) / variance
        covariance = self._covariance - np.outer(ph, ph) / variance
        # Every cycle meets the same errors in the OCV curve, so repeats cannot average them
        # away: the result is never much surer than one pair.
        floor = min(0.25 * noise / h[0] ** 2, self._covariance[0, 0])
        widened = max(covariance[0, 0], floor) * surprise
        covariance[0, 0] = min(widened, (2 * _PRIOR_STD * self._start_ah) ** 2)
        mean[0] = min(max(mean[0], 0.2 * self._start_ah), 5 * self._start_ah)
        return mean, covariance

    def save(self) -> dict[str, Any]:
        return {
            "mean": self._mean.tolist(),
            "covariance": self._covariance.tolist(),
            "points": [p and list(p) for p in (self._last, self._anchor, self._partner)],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._mean, self._covariance = np.array(saved["mean"]), np.array(saved["covariance"])
        self._last, self._anchor, self._partner = (p and Point(*p) for p in saved["points"])
