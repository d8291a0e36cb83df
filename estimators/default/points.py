"""SOC points for the slow loop, from the voltage alone."""

import math
from dataclasses import dataclass

import numpy as np

from cellgauge.estimators.circuit import HYSTERESIS, Array
from cellgauge.estimators.default import ekf
from cellgauge.estimators.default.bank import Member
from cellgauge.estimators.default.capacity import Point

_POLARISATION_ERROR = 0.15
_LEAST_SOC_STD = 0.003
_SURFACE_LEAD_SOC_PER_C = 0.03
"""Under load the voltage shows the particles' surface, which runs ahead of their mean SOC."""


@dataclass
class PointMaker:
    """Counts charge, and averages the OCV that the samples imply until a point is asked for."""

    time_h: float = 0.0
    counted_ah: float = 0.0
    throughput_ah: float = 0.0
    weight: float = 0.0
    sum_ocv_v: float = 0.0
    sum_counted_ah: float = 0.0
    sum_polarisation_v: float = 0.0

    def add(self, dt_s: float, current_a: float, ocv_v: float, polarisation_v: float) -> None:
        self.time_h += dt_s / 3600
        self.counted_ah += current_a * dt_s / 3600
        self.throughput_ah += abs(current_a) * dt_s / 3600
        weight = 1 / ekf.voltage_variance(polarisation_v, dt_s)
        self.weight += weight
        self.sum_ocv_v += weight * ocv_v
        self.sum_counted_ah += weight * self.counted_ah
        self.sum_polarisation_v += weight * polarisation_v

    def take(self, leader: Member, table: Array, curve_v: Array, c: ekf.Constants) -> Point | None:
        if not self.weight:
            return None
        ocv_v, counted_ah = self.sum_ocv_v / self.weight, self.sum_counted_ah / self.weight
        polarisation_v = self.sum_polarisation_v / self.weight
        self.weight = self.sum_ocv_v = self.sum_counted_ah = self.sum_polarisation_v = 0.0

        row = ekf.lookup(leader.x[ekf.SOC], table, c)
        # Soon after a start, the lagged currents still hold a guess at what came before.
        lag_std_a = np.sqrt(np.abs(leader.p.diagonal()[ekf.LAGS : ekf.GAINS]))
        error_v = math.hypot(
            ekf.curve_error_v(row, c),
            _POLARISATION_ERROR * polarisation_v,
            row[HYSTERESIS] * math.sqrt(abs(leader.p[ekf.HYST, ekf.HYST])),
            row[1:HYSTERESIS] @ lag_std_a,
        )
        low, soc, high = np.interp(ocv_v + 2 * error_v * np.array([-1, 0, 1]), curve_v, c.grid)
        # Wherever the voltage is telling, the fast filter has followed it. A point that stands
        # apart from the filter is a transient that happened to land on a steep part of the curve.
        since = (self.counted_ah - counted_ah) * leader.x[ekf.RATIO] / c.capacity_ah
        apart = abs(soc - since - leader.x[ekf.SOC])
        soc_std = max((soc - low) / 2, (high - soc) / 2, apart / 2, _LEAST_SOC_STD)
        recent_c = leader.x[ekf.LAGS + 2] / c.capacity_ah
        soc_std = math.hypot(soc_std, _SURFACE_LEAD_SOC_PER_C * recent_c)
        return Point(self.time_h, counted_ah, self.throughput_ah, float(soc), float(soc_std))
