"""Suspects a hidden load when the current has long read exactly zero."""

import math

import numpy as np

from cellgauge.estimators.default import bank as banks
from cellgauge.estimators.default.block import DAY_S
from cellgauge.estimators.default.memory import HYST, HYSTERESIS_STATE, LEAK, SIZE, SOC, Bank
from cellgauge.estimators.kernels import Record, add_outer, clip, kernel

_BLIND_S, _AGAIN_S = 3600.0, 6 * 3600.0
_CHANCE = 0.03
_HIDDEN_C, _HIDDEN_STD_C = (-0.004, 0.0, 0.004, 0.009), 0.002
"""A story for each. One wide filter would lose its way on a flat curve."""


@kernel
def watch(state: Record, bank: Bank) -> None:
    """After an hour of readings that are mostly exact zeros, and now and then after that."""
    zero, block, capacity_ah = state["zero"], state["block"], state["cell"]["capacity_ah"]
    blind_s = zero["blind_s"] + block["zero_s"] - 5 * (block["duration_s"] - block["zero_s"])
    zero["blind_s"] = 0.0 if block["doubt"] else clip(blind_s, 0.0, DAY_S)
    if zero["blind_s"] >= _BLIND_S and block["time_s"] >= zero["suspect_at_s"]:
        zero["suspect_at_s"] = block["time_s"] + _AGAIN_S
        for hidden_c in _HIDDEN_C:
            _add_hidden_load(state, bank, hidden_c * capacity_ah)


@kernel
def _add_hidden_load(state: Record, bank: Bank, load_a: float) -> None:
    """Add a rival for which this current has flowed since the zeros began."""
    cell, hours = state["cell"], state["zero"]["blind_s"] / 3600
    row = banks.add(bank, state["belief"], bank.x[0], bank.p[0], math.log(_CHANCE))
    x, p = bank.x[row], bank.p[row]
    missed = (load_a - x[LEAK]) * hours / cell["capacity_ah"]
    seen = state["block"]["now"][HYSTERESIS_STATE]
    x[HYST] = clip(seen + x[HYST] - cell["hysteresis_rate"] * missed, -1.0, 1.0) - seen
    x[SOC], x[LEAK] = clip(x[SOC] - missed, 0.0, 1.0), load_a
    unsure = np.zeros(SIZE)
    unsure[LEAK], unsure[SOC] = cell["capacity_ah"], -hours
    add_outer(p, unsure, _HIDDEN_STD_C**2)
