"""The default method. docs/estimator.md explains it."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from cellgauge.config.profile import CellProfile
from cellgauge.estimators.circuit import HYSTERESIS, Array, Circuit
from cellgauge.estimators.default import bank, ekf
from cellgauge.estimators.default.capacity import CapacityTracker
from cellgauge.estimators.default.ekf import BIAS, GAINS, HYST, RATIO, SOC
from cellgauge.estimators.default.points import PointMaker
from cellgauge.estimators.interface import Health, State

_SAVED_VERSION = 1
_MERGE_EVERY_S = 30.0
_LOST_SIGMAS = 4.0
"""Model error this large more likely means that the SOC is wrong."""
_LOST_WEIGHT = 0.01
_SEARCH_EVERY_S = 900.0
_SMALL_DOUBT = 0.02
_WIDE_DOUBT = 0.08


class DefaultEstimator:
    def __init__(
        self, profile: CellProfile, initial_soc: float | None = None, options: object = None
    ) -> None:
        """It has no options: its noise settings are the same for every cell."""
        dynamics = profile.dynamics
        self._circuit = Circuit(profile)
        self._constants = ekf.Constants(
            profile.capacity_ah,
            dynamics.saturation_current_a,
            dynamics.hysteresis_rate,
            np.array(dynamics.time_constants_s),
            profile.ocv.std_v,
            self._circuit.knots,
            self._circuit.grid,
        )
        self._resistance_std = dynamics.resistance_std
        self._initial_soc = initial_soc
        self._members: list[bank.Member] = []
        self._points = PointMaker()
        self._capacity = CapacityTracker(profile.capacity_ah)
        self._temperature_c: float | None = None
        self._doubt = 0.0
        self._since_merge_s = 0.0
        self._since_search_s = 0.0

    def step(
        self, dt_s: float, current_a: float, voltage_v: float, temperature_c: float | None
    ) -> State:
        c = self._constants
        if temperature_c is not None:  # Through a dropout the last reading is the best guess.
            self._temperature_c = temperature_c
        table, ocv_v = self._circuit.at(self._temperature_c)

        first = not self._members
        if first:
            self._members = bank.survivors(
                bank.start(c, self._resistance_std, current_a, self._initial_soc)
            )
        for member in self._members:
            ekf.predict(member.x, member.p, dt_s, current_a, c)
        if self._doubt:
            self._widen(current_a)

        # All members get the leader's noise. Given their own, the bank would favour whichever
        # SOC has the lowest resistance.
        leader = self._members[0].x
        row = ekf.lookup(leader[SOC], table, c)
        drops_v = ekf.drops_v(leader, current_a, row, c) * leader[GAINS:]
        polarisation_v = float(np.abs(drops_v).sum())
        implied_v = float(voltage_v + drops_v.sum() - row[HYSTERESIS] * leader[HYST])
        self._points.add(dt_s, current_a, implied_v, polarisation_v)
        noise = ekf.voltage_variance(polarisation_v, 1.0 if first else dt_s)
        for member in self._members:
            fit = ekf.correct(member.x, member.p, current_a, voltage_v, noise, table, ocv_v, c)
            member.log_weight += bank.log_likelihood(*fit)

        self._members = bank.survivors(self._members)
        state = self._state(table, ocv_v)
        self._tend_bank(dt_s, current_a)
        return state

    def _state(self, table: Array, ocv_v: Array) -> State:
        shares = list(zip(bank.weights(self._members), self._members, strict=True))
        mean = float(sum(w * m.x[SOC] for w, m in shares))
        variance = sum(w * (m.p[SOC, SOC] + (m.x[SOC] - mean) ** 2) for w, m in shares)
        gain = sum(w * m.x[GAINS] for w, m in shares)
        soc = min(max(mean, 0.0), 1.0)
        return State(
            soc=soc,
            soc_std=math.sqrt(abs(variance)),
            ocv_v=float(np.interp(soc, self._circuit.grid, ocv_v)),
            r0_ohm=float(gain * np.interp(soc, self._circuit.knots, table[:, 0])),
        )

    def _tend_bank(self, dt_s: float, current_a: float) -> None:
        self._since_merge_s += dt_s
        self._since_search_s += dt_s
        if self._since_merge_s < _MERGE_EVERY_S:
            return
        self._since_merge_s = 0.0
        self._members = bank.survivors(bank.merged(self._members))
        errors = self._members[0].x[[ekf.DYNAMIC_ERROR, ekf.CURVE_ERROR]]
        if math.hypot(*errors) > _LOST_SIGMAS and self._since_search_s > _SEARCH_EVERY_S:
            self._since_search_s = 0.0
            rival = bank.forget_history(bank.pooled(self._members), current_a, self._constants)
            self._members += bank.spread(rival, 0.5, math.inf, _LOST_WEIGHT)

    def doubt(self, soc_std: float) -> None:
        self._doubt = math.hypot(self._doubt, soc_std)

    def _widen(self, current_a: float) -> None:
        doubt, self._doubt = self._doubt, 0.0
        if doubt > _SMALL_DOUBT:
            self._points.take(self._members[0], *self._circuit.at(None), self._constants)
            self._capacity.lose_count()
        if doubt < _WIDE_DOUBT:
            for member in self._members:
                member.p[SOC, SOC] += doubt**2
            return
        belief = bank.forget_history(bank.pooled(self._members), current_a, self._constants)
        soc_std = math.sqrt(belief.p[SOC, SOC] + doubt**2)
        self._members = bank.survivors(bank.spread(belief, belief.x[SOC], soc_std))

    def update_health(self) -> Health:
        if self._members:
            table, ocv_v = self._circuit.at(self._temperature_c)
            point = self._points.take(self._members[0], table, ocv_v, self._constants)
            if point is not None and self._capacity.add(point):
                capacity_ah, std_ah = self._capacity.estimate()
                bias_a, bias_std_a = self._capacity.bias()
                ratio = self._constants.capacity_ah / capacity_ah
                for member in self._members:
                    bank.adopt(member, RATIO, ratio, ratio * std_ah / capacity_ah)
                    if bias_std_a**2 < member.p[BIAS, BIAS]:
                        bank.adopt(member, BIAS, bias_a, bias_std_a)
        return Health(*self._capacity.estimate())

    def save(self) -> dict[str, Any]:
        return {
            "version": _SAVED_VERSION,
            "members": [[m.x.tolist(), m.p.tolist(), m.log_weight] for m in self._members],
            "points": asdict(self._points),
            "capacity": self._capacity.save(),
            "temperature_c": self._temperature_c,
            "doubt": self._doubt,
            "timers_s": [self._since_merge_s, self._since_search_s],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        if saved.get("version") != _SAVED_VERSION:
            raise ValueError(f"cannot restore a state of version {saved.get('version')}")
        self._members = [bank.Member(np.array(x), np.array(p), w) for x, p, w in saved["members"]]
        self._points = PointMaker(**saved["points"])
        self._capacity.restore(saved["capacity"])
        self._temperature_c, self._doubt = saved["temperature_c"], saved["doubt"]
        self._since_merge_s, self._since_search_s = saved["timers_s"]
