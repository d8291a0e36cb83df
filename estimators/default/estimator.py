"""The default method. docs/estimator.md explains it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cellgauge.config.profile import CellProfile
from cellgauge.estimators.circuit import blend
from cellgauge.estimators.default import engine, memory, saving, stories, trust
from cellgauge.estimators.default.loop import OUTPUTS
from cellgauge.estimators.interface import Health, Outlook, State
from cellgauge.estimators.kernels import Array

_OUTLOOK, _FLAGS = 6, OUTPUTS - 1
_NO_SAMPLES = np.zeros((0, 5))


class DefaultEstimator:
    def __init__(
        self, profile: CellProfile, initial_soc: float | None = None, options: object = None
    ) -> None:
        """It has no options: its noise settings are the same for every cell."""
        self._profile = profile
        self._bank, self._model = memory.new_bank(), memory.new_model(profile)
        self._begin(profile, initial_soc)

    def _begin(self, profile: CellProfile, initial_soc: float | None) -> None:
        self._states = memory.new_state(profile, initial_soc)
        self._state = self._states[0]
        self._out = np.zeros(OUTPUTS)
        self._last = [math.nan] * _FLAGS + [0.0]

    def step(
        self, dt_s: float, current_a: float, voltage_v: float, temperature_c: float | None
    ) -> State:
        celsius = math.nan if temperature_c is None else temperature_c
        if engine.step(self._states, dt_s, current_a, voltage_v, celsius, self._out):
            self._end_block()
        self._last = last = self._out.tolist()
        return State(last[0], last[1], last[2], last[3])

    def run(self, samples: Array) -> Array:
        out = np.empty((len(samples), OUTPUTS))
        if len(out):
            engine.run(self._states, self._bank, self._model, np.ascontiguousarray(samples), out)
            self._last = out[-1].tolist()
        return out

    def _end_block(self) -> None:
        engine.run(self._states, self._bank, self._model, _NO_SAMPLES, self._out[None, :])

    def update_health(self) -> Health:
        health, cell = self._state["health"], self._state["cell"]
        if not health["capacity_ah"]:
            return Health(float(cell["capacity_ah"]), None)
        return Health(float(health["capacity_ah"]), math.sqrt(health["variance_ah2"]))

    def outlook(self) -> Outlook:
        values = self._last[_OUTLOOK:_FLAGS]
        return Outlook._make([value if value == value else None for value in values])

    def concerns(self, flags: int | None = None) -> dict[str, str]:
        flags = int(self._last[_FLAGS]) if flags is None else flags
        return dict(said for bit, said in trust.CONCERNS.items() if flags & bit) if flags else {}

    def curve(self) -> tuple[list[float], list[float]]:
        grid, learnt_v = self._model.tables.grid, self._state["belief"]["x"][memory.CURVE :]
        ocv_v = self._model.ocv_v + np.interp(grid, memory.CURVE_KNOTS, learnt_v)
        return grid.tolist(), ocv_v.tolist()

    def set_soc(self, soc: float) -> None:
        if self._state["belief"]["members"]:
            stories.told(self._state, self._bank, soc)
        else:
            self._state["cell"]["initial_soc"] = soc

    def doubt(self, soc_std: float) -> None:
        block = self._state["block"]
        if soc_std and block["samples"]:  # What came before the gap is not to be mixed with it.
            self._end_block()
        block["doubt"] = math.hypot(block["doubt"], soc_std)

    def save(self) -> dict[str, Any]:
        return saving.dump(self._state, self._bank)

    def restore(self, saved: Mapping[str, Any]) -> None:
        if saved.get("version") == 1:
            soc, capacity_ah = saving.version_1_belief(saved)
            self._begin(self._profile.with_capacity(capacity_ah), soc)
            return
        if saved.get("version") != saving.VERSION:
            raise ValueError(f"cannot restore a state of version {saved.get('version')}")
        saving.load(saved, self._state, self._bank)
        model, self._last[_FLAGS] = self._model, float(self._state["trust"]["flags"])
        stories.set_curve_prior(self._state["cell"], model)
        blend(model.tables, self._state["belief"]["table_c"], model.table, model.ocv_v)
