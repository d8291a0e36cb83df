"""Capacity from the shape of whole charges and discharges, for a cell that is never emptied.

Every partial cycle meets the same errors of the model, and over hundreds of them the filters'
many free states soak up the fade. This fit has only three unknowns for a leg: how far the curve
is stretched, an offset, and an added resistance.
"""

import math

import numpy as np

from cellgauge.estimators.default import bank as banks
from cellgauge.estimators.default import ekf, noise
from cellgauge.estimators.default.memory import (
    COUNT,
    CURRENT,
    FIRST_LAG,
    GAINS,
    RATIO,
    SIZE,
    SLOW,
    SOC,
    VOLTAGE,
    Bank,
    Model,
)
from cellgauge.estimators.kernels import Array, Record, add_outer, clip, kernel

_TURN, _POINT_EVERY, _LEAST_SPAN, _SETTLES_IN = 0.025, 0.01, 0.21, 0.25
"""Of capacity. A leg that begins under the opposite load is left to settle."""
ROUGHEST_CURVE_V = 0.015
"""A built-in curve's shape is too far from any one cell's."""
_RESTED_C = 0.25
_STRETCH = 0.03
_STEEPEST_V = 2.5
"""Where the curve is steeper than this, a small lag would pass for a large stretch."""
_RIDGE_C2 = 1e-3
_ERRORS_ALIKE = 9.0
"""A leg is worth about this many independent points."""
_LEAST_LEGS, _LEAD_CYCLES = 3, 3.0
_WIDEST_STD, _WIDEST_BEST_STD, _DRIFT = 0.1, 0.07, 0.003
_CHARGES_WORSE = 1.5
"""In variance. Wear changes the shape of a charge more than that of a discharge."""
_HELD_STD, _WIDEST_TOP_STD = 0.01, 0.05


@kernel
def leads(state: Record) -> bool:
    """Whether its capacity is the one to publish."""
    legs = state["legs"]
    recent = state["health"]["cycles"] < legs["fitted_at"] + _LEAD_CYCLES
    return bool(legs["fitted"] >= _LEAST_LEGS and recent and legs["best"] < _WIDEST_BEST_STD**2)


@kernel
def update(state: Record, bank: Bank, model: Model, means: Array) -> None:
    legs, block, belief, health = state["legs"], state["block"], state["belief"], state["health"]
    capacity_ah = state["cell"]["capacity_ah"]
    anchored = health["cycles"] - health["emptied"] < noise.ANCHORED_CYCLES
    if anchored or state["cell"]["curve_std_v"] > ROUGHEST_CURVE_V:
        legs["fitted"] = legs["direction"] = 0.0
        return
    if not legs["direction"] or block["doubt"] > _POINT_EVERY:
        legs["direction"], legs["top_soc"], legs["top_std"] = -1.0, belief["soc"], 1.0
        legs["depth"] = legs["furthest"] = legs["next"] = 0.0
        legs["moments"].fill(0.0)
        return

    charge_as = block["now"][COUNT] - belief["bias_a"] * block["duration_s"]
    legs["depth"] += charge_as / (3600 * capacity_ah)
    direction = legs["direction"]
    ahead = direction * (legs["depth"] - legs["furthest"])
    if ahead > 0:
        legs["furthest"] = legs["depth"]
    if ahead > -_POINT_EVERY / 5:
        legs["end_soc"] = belief["soc"] + belief["ratio"] * (legs["depth"] - legs["furthest"])
        legs["end_std"] = belief["soc_std"]
        legs["end_c"] = abs(block["now"][FIRST_LAG + 2]) / capacity_ah
    if ahead < -_TURN:
        _turn(state, bank)
    elif direction * (legs["depth"] - legs["next"]) >= 0 and legs["top_std"] < _WIDEST_TOP_STD:
        legs["next"] = legs["depth"] + direction * _POINT_EVERY
        _add_point(state, model, means)


@kernel
def _turn(state: Record, bank: Bank) -> None:
    legs = state["legs"]
    if legs["moments"][0] * _POINT_EVERY >= _LEAST_SPAN:
        _fit(state, bank)
    if legs["direction"] < 0:
        legs["top_soc"], legs["top_std"] = legs["end_soc"], legs["end_std"]
        legs["depth"] -= legs["furthest"]
        legs["furthest"] = 0.0
    legs["direction"] *= -1
    settling = _SETTLES_IN if legs["end_c"] > _RESTED_C else 0.0
    legs["next"] = legs["furthest"] + legs["direction"] * settling
    legs["furthest"] = legs["depth"]
    legs["around"] = legs["ratio"] if leads(state) else state["belief"]["ratio"]
    legs["moments"].fill(0.0)


@kernel
def _add_point(state: Record, model: Model, means: Array) -> None:
    legs, x = state["legs"], np.zeros(SIZE)
    for k in range(GAINS, SIZE):
        x[k] = 1.0 if k < SLOW else state["belief"]["baseline"][k - SLOW]
    x[RATIO] = legs["around"]
    point = np.ones(4)
    point[1], point[2], point[3] = (
        means[CURRENT] / state["cell"]["capacity_ah"],
        0.0,
        means[VOLTAGE],
    )
    for side in (-1.0, 1.0):
        x[SOC] = legs["top_soc"] - legs["depth"] * x[RATIO] * (1 + side * _STRETCH)
        reading = ekf.read(x, 0.0, means, state, model)
        if reading.h[SOC] > _STEEPEST_V:
            return
        point[2] += side * reading.model_v / (2 * _STRETCH)
        point[3] -= reading.model_v / 2
    add_outer(legs["moments"].reshape((4, 4)), point, 1.0)


@kernel
def _fit(state: Record, bank: Bank) -> None:
    legs, cell = state["legs"], state["cell"]
    m = legs["moments"].reshape((4, 4)) / legs["moments"][0]
    m[1, 1] += _RIDGE_C2
    for k in range(2):  # Take out the offset, and then the resistance.
        add_outer(m, m[k].copy(), -1 / m[k, k])
    information = abs(m[2, 2]) + 1e-12
    stretch = m[2, 3] / information
    misfit = abs(m[3, 3] - stretch * m[2, 3]) + (cell["curve_std_v"] / 4) ** 2
    variance = misfit / (information * _ERRORS_ALIKE)
    if variance > _WIDEST_STD**2:
        return
    if legs["direction"] < 0:
        variance *= _CHARGES_WORSE

    measured = legs["around"] * (1 + clip(stretch, -0.15, 0.15))
    if not legs["fitted"]:
        legs["ratio"], legs["variance"], legs["best"] = measured, 0.1**2, variance
    legs["variance"] += _DRIFT**2
    gain = legs["variance"] / (legs["variance"] + variance)
    legs["ratio"] += gain * (measured - legs["ratio"])
    legs["variance"] *= 1 - gain
    legs["best"] = min(1.1 * legs["best"], variance)
    legs["fitted"], legs["fitted_at"] = legs["fitted"] + 1, state["health"]["cycles"]
    if leads(state):
        for row in range(int(state["belief"]["members"])):
            banks.know(bank.x[row], bank.p[row], RATIO, legs["ratio"], _HELD_STD)


@kernel
def relative_std(legs: Record) -> float:
    """Legs share their errors, so no number of them is much better than the best one."""
    return math.sqrt(legs["variance"] + legs["best"])
