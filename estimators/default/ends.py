"""Anchors SOC when the voltage is at either limit.

The curve turns so sharply there that a filter which is a few percent out never sees the slope,
and takes the last volts of a discharge for outliers.
"""

import math

import numpy as np

from cellgauge.estimators.circuit import HYSTERESIS, RESIDUAL, RESISTANCES
from cellgauge.estimators.default import ekf, noise
from cellgauge.estimators.default.memory import (
    GAINS,
    HYST_GAIN,
    HYSTERESIS_STATE,
    RATIO,
    SIZE,
    SOC,
    VOLTAGE,
    Bank,
    Model,
)
from cellgauge.estimators.kernels import Array, Record, add_outer, clip, kernel, locate

_NEAR_EMPTY, _NEAR_FULL = 0.1, 0.03
"""Of the span between the voltage limits."""
_LEAST_STD = 0.003


@kernel
def anchor(state: Record, bank: Bank, model: Model) -> None:
    cell, now = state["cell"], state["block"]["now"]
    share = (now[VOLTAGE] - cell["min_v"]) / (cell["max_v"] - cell["min_v"])
    if _NEAR_EMPTY < share < 1 - _NEAR_FULL:
        return
    empty = share < 0.5
    low, high = _possible_surface(now, bank.x[0], model, empty)
    if high - low > noise.END_WIDEST:
        return
    if empty:
        state["health"]["emptied"] = state["health"]["cycles"]
    lead = bank.x[0, SOC] - ekf.read(bank.x[0], 0.0, now, state, model).surface
    std = max((high - low) / 4, _LEAST_STD)
    for row in range(int(state["belief"]["members"])):
        x = bank.x[row]
        outside = x[SOC] - lead - high if empty else low - x[SOC] + lead
        if outside > -noise.PULL * std:
            miss = (low + high) / 2 + lead - x[SOC]
            pull(x, bank.p[row], miss, std, state["health"]["depth"])
    state["health"]["depth"] = 0.0


@kernel
def _possible_surface(now: Array, x: Array, model: Model, empty: bool) -> tuple[float, float]:
    """The range of SOC over which the model could give this voltage under this load."""
    grid = model.tables.grid
    low, high = 1.0, 0.0
    for point in range(len(grid)):
        k, share = locate(model.tables.knots, grid[point])
        below, above = model.table[k], model.table[k + 1]
        loaded_v, polarisation_v = model.ocv_v[point], 0.0
        for column in range(RESISTANCES):
            ohm = below[column] + share * (above[column] - below[column])
            loaded_v -= ohm * x[GAINS + column] * now[column]
            polarisation_v += ohm * x[GAINS + column] * abs(now[column])
        loaded_v += below[HYSTERESIS] * x[HYST_GAIN] * now[HYSTERESIS_STATE]
        residual_v = below[RESIDUAL] + share * (above[RESIDUAL] - below[RESIDUAL])
        margin_v = 2 * math.hypot(noise.END_SHARE * polarisation_v, residual_v)
        if loaded_v + margin_v >= now[VOLTAGE]:
            low = min(low, grid[max(point - 1, 0)])
        if loaded_v - margin_v <= now[VOLTAGE]:
            high = grid[min(point + 1, len(grid) - 1)]
    return (0.0, high) if empty else (low, 1.0)


@kernel
def pull(x: Array, p: Array, miss: float, std: float, depth: float) -> None:
    """Observe SOC. What the filter cannot explain is put down to capacity, as far as it can be."""
    unexplained = miss * miss - abs(p[SOC, SOC]) - std * std
    h = np.zeros(SIZE)
    h[SOC] = 1.0
    if unexplained > 0:
        p[SOC, SOC] += 0.3 * unexplained
        if abs(depth) > 0.3:
            h[RATIO] = -1 / clip(depth, -2.0, 2.0)
            add_outer(p, h, unexplained)
            h[RATIO] = 0.0
    least = min(p[SOC, SOC], std * std)
    ekf.observe(x, p, h, miss, std * std)
    p[SOC, SOC] = max(p[SOC, SOC], least)  # The next block will say the same, which is no news.
