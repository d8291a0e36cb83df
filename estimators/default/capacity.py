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

_CAPACITY, _BIAS, _TREND, _ANCHOR_ERROR = range(4)
"""The trend is the capacity gained for each capacity's worth of charge moved. The error in the
anchor's SOC is a state since that point ends one pair and begins the next: its error then cancels
over a cycle, and leaves the bias in plain view."""

_PRIOR_STD = 0.1
_TREND_STD = 0.003
_TREND_CYCLES = 100.0
"""How long a trend lasts."""
_TREND_REACH_CYCLES = 4.0
_WANDER_PER_CYCLE, _FADE_PER_CYCLE = 0.002, 0.004
"""Capacity's random walk over one capacity's worth of charge: about a trend, and with none."""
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
        self._mean = np.array([capacity_ah, 0.0, 0.0, 0.0])
        self._covariance = np.diag(
            (capacity_ah * np.array([_PRIOR_STD, BIAS_STD_C, _TREND_STD, 0.0])) ** 2
        )
        self._trend_until_ah = 0.0
        self._last: Point | None = None
        self._anchor: Point | None = None
        self._partner: Point | None = None

    def estimate(self) -> tuple[float, float]:
        """Capacity and its standard deviation, counting the pair that is still open."""
        mean, covariance = self._with_open_pair()
        return float(mean[_CAPACITY]), math.sqrt(covariance[_CAPACITY, _CAPACITY])

    def bias(self) -> tuple[float, float]:
        """The current sensor's offset and its standard deviation, from the closed pairs."""
        return float(self._mean[_BIAS]), math.sqrt(self._covariance[_BIAS, _BIAS])

    def add(self, point: Point) -> bool:
        """Take a point. Return whether it closed a pair."""
        self._age(point)
        closed = self._partner is not None and self._is_past(self._partner, point)
        if closed:
            self._trend_until_ah = point.throughput_ah + _TREND_REACH_CYCLES * self._start_ah
            self._close()
        if self._anchor is None:
            self._anchor_at(point)
            return closed

        index = self._observability(self._anchor, point)
        if self._partner is not None:
            if index > self._observability(self._anchor, self._partner):
                self._partner = point
        elif index > _LEAST_OBSERVABILITY:
            self._partner = point
        elif self._is_better_anchor(self._anchor, point):
            self._anchor_at(point)
        return closed

    def lose_count(self) -> None:
        """Charge went uncounted, so no pair may span this moment."""
        self._close()
        self._anchor = None

    def _close(self) -> None:
        self._mean, self._covariance = self._with_open_pair()
        self._anchor, self._partner = self._partner, None

    def _anchor_at(self, point: Point) -> None:
        self._anchor = point
        self._mean[_ANCHOR_ERROR] = 0.0
        self._covariance[_ANCHOR_ERROR] = self._covariance[:, _ANCHOR_ERROR] = 0.0
        self._covariance[_ANCHOR_ERROR, _ANCHOR_ERROR] = point.soc_std**2

    def _age(self, point: Point) -> None:
        last, self._last = self._last or point, point
        years = min((point.time_h - last.time_h) / _HOURS_A_YEAR, 10.0)
        cycles = min((point.throughput_ah - last.throughput_ah) / self._start_ah, 1.0)
        step = np.eye(4)
        step[_TREND, _TREND] = math.exp(-cycles / _TREND_CYCLES)
        # The trend only bridges from one pair to the next. When pairs stop coming, capacity holds
        # still and its error bar grows.
        trending = point.throughput_ah < self._trend_until_ah
        step[_CAPACITY, _TREND] = cycles * trending
        noise = [
            (_WANDER_PER_CYCLE if trending else _FADE_PER_CYCLE) ** 2 * cycles
            + _FADE_PER_YEAR**2 * years,
            _BIAS_DRIFT_C_PER_YEAR**2 * years,
            _TREND_STD**2 * (1 - step[_TREND, _TREND] ** 2),
            0.0,
        ]
        self._mean = step @ self._mean
        self._mean[_CAPACITY] = self._bounded(self._mean[_CAPACITY])
        self._covariance = step @ self._covariance @ step.T + np.diag(noise) * self._start_ah**2

    def _bounded(self, capacity_ah: float) -> float:
        return float(min(max(capacity_ah, 0.2 * self._start_ah), 5 * self._start_ah))

    def _is_past(self, partner: Point, point: Point) -> bool:
        assert self._anchor is not None
        direction = math.copysign(1, partner.counted_ah - self._anchor.counted_ah)
        turned = direction * (partner.counted_ah - point.counted_ah) > _TURN * self._mean[_CAPACITY]
        return bool(turned or point.time_h - partner.time_h > _OLDEST_PAIR_H)

    def _drift_soc(self, a: Point, b: Point) -> float:
        """What the unknown part of the bias makes of the count between two points."""
        return float(
            math.sqrt(self._covariance[_BIAS, _BIAS])
            * (b.time_h - a.time_h)
            / self._mean[_CAPACITY]
        )

    def _observability(self, a: Point, b: Point) -> float:
        # The swing is the counted one: choosing by the measured one would favour its errors.
        counted_ah = b.counted_ah - a.counted_ah - self._mean[_BIAS] * (b.time_h - a.time_h)
        if counted_ah * (a.soc - b.soc) <= 0:
            return 0.0
        swing = abs(counted_ah) / self._mean[_CAPACITY]
        return float(swing / math.hypot(a.soc_std, b.soc_std, self._drift_soc(a, b) / 3))

    def _is_better_anchor(self, anchor: Point, point: Point) -> bool:
        swing = abs(point.counted_ah - anchor.counted_ah) / self._mean[_CAPACITY]
        # The further the count has come, the more a new anchor throws away.
        margin = max(1 - 2 * swing, 0.3)
        return bool(
            point.soc_std < margin * math.hypot(anchor.soc_std, self._drift_soc(anchor, point))
        )

    def _with_open_pair(self) -> tuple[Array, Array]:
        """The belief after the open pair, with its second point in the anchor's place."""
        a, b = self._anchor, self._partner
        if a is None or b is None:
            return self._mean, self._covariance
        capacity_ah = self._mean[_CAPACITY]
        moved_ah = b.throughput_ah - a.throughput_ah
        swing = a.soc - b.soc
        # The second point's error joins the state for this update.
        mean, covariance = np.append(self._mean, 0.0), np.pad(self._covariance, (0, 1))
        covariance[-1, -1] = b.soc_std**2
        h = np.array([swing, b.time_h - a.time_h, 0.0, -capacity_ah, capacity_ah])
        innovation = b.counted_ah - a.counted_ah - h @ mean
        ph = covariance @ h
        variance = h @ ph + _COUNT_ERROR**2 * self._start_ah * moved_ah
        # Past two standard deviations, a pair may be wrong or the cell may have changed. It moves
        # the mean only so far, and widens the belief so that the next pair can settle the matter.
        limit = 2 * math.sqrt(variance)
        surprise = max(abs(innovation) / limit, 1.0) ** 2
        mean += ph * min(max(innovation, -limit), limit) / variance
        covariance -= np.outer(ph, ph) / variance
        mean[_CAPACITY] = self._bounded(mean[_CAPACITY])
        mean = np.delete(mean, _ANCHOR_ERROR)
        covariance = np.delete(np.delete(covariance, _ANCHOR_ERROR, 0), _ANCHOR_ERROR, 1)

        # Every cycle meets the same errors in the OCV curve, so repeats cannot average them
        # away: the result is never much surer than one pair.
        one_pair = (capacity_ah / swing) ** 2 * (a.soc_std**2 + b.soc_std**2)
        floor = min(0.25 * one_pair, self._covariance[_CAPACITY, _CAPACITY])
        after = covariance[_CAPACITY, _CAPACITY]
        widest = max((2 * _PRIOR_STD * self._start_ah) ** 2, after)
        covariance[_CAPACITY, _CAPACITY] = min(max(after, floor) * surprise, widest)
        return mean, covariance

    def save(self) -> dict[str, Any]:
        return {
            "mean": self._mean.tolist(),
            "covariance": self._covariance.tolist(),
            "trend_until_ah": self._trend_until_ah,
            "points": [p and list(p) for p in (self._last, self._anchor, self._partner)],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._mean, self._covariance = np.array(saved["mean"]), np.array(saved["covariance"])
        self._trend_until_ah = saved["trend_until_ah"]
        self._last, self._anchor, self._partner = (p and Point(*p) for p in saved["points"])
