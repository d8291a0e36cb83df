"""The slow loop: capacity, resistance growth, cycles, and the forecast of cycles to 80%."""

import math

from cellgauge.estimators.default import legs, noise
from cellgauge.estimators.default.memory import COUNT, GAINS, SLOW, Model
from cellgauge.estimators.kernels import Record, add_scaled, interpolate, kernel

_TELLING_SWING = 0.2
"""Of SOC. A smaller swing says too little of capacity to publish."""
_FRESH_CYCLES = 0.5
_LEAST_STD = 0.008
"""Every cycle meets the same errors of model and sensor, so repeats cannot average them away."""
_WIDEST_STD = 0.2
_FADE_PER_CYCLE = 0.003
_RESISTANCE_CYCLES = 0.5
END_OF_LIFE = 0.8
_MEMORY_CYCLES = 300.0
_LEAST_POINTS = 10
_POINTS_ALIKE = 10.0
"""Capacity recovers after a pause and sags again, so neighbouring cycles share their error."""
_RATE_STD = 0.55
"""Of the log of the future rate of fade, about the past one. Real cells slow down, then dive."""


@kernel
def update(state: Record, model: Model, moved_ah: float, ratio_variance: float) -> None:
    cell, belief, health = state["cell"], state["belief"], state["health"]
    cycles = min(moved_ah / (2 * cell["rated_ah"]), 1.0)
    health["cycles"] += cycles
    ratio, std = belief["ratio"], math.sqrt(ratio_variance) / belief["ratio"]
    if legs.leads(state):
        ratio, std = state["legs"]["ratio"], legs.relative_std(state["legs"])
    capacity_ah = cell["capacity_ah"] / ratio
    std = max(std, health["unseen_std"])
    variance = capacity_ah**2 * (std**2 + _LEAST_STD**2)
    ohm, gains = belief["ohm"], belief["x"][GAINS:]
    growth = (ohm[0] + ohm[1] + 1e-12) / (ohm[0] / gains[0] + ohm[1] / gains[1] + 1e-12)
    if not health["capacity_ah"]:
        health["capacity_ah"], health["resistance_ratio"] = cell["capacity_ah"], math.nan
        health["to_80"] = health["to_80_low"] = health["to_80_high"] = math.nan

    if health["cycles"] > 0.02:
        share = min(cycles / min(health["cycles"] / 2, _RESISTANCE_CYCLES), 1.0)
        last = health["resistance_ratio"]
        health["resistance_ratio"] = growth if math.isnan(last) else last + share * (growth - last)

    # The swing is the counted one: a corrected SOC moves without any charge.
    swing = state["block"]["now"][COUNT] / (3600 * capacity_ah)
    swing -= belief["bias_a"] * state["block"]["duration_s"] / (3600 * capacity_ah)
    health["fallen"] = max(health["fallen"] + swing, 0.0)
    health["risen"] = max(health["risen"] - swing, 0.0)
    health["depth"] += swing
    if max(health["fallen"], health["risen"]) > _TELLING_SWING:
        health["fallen"] = health["risen"] = 0.0
        health["fresh_until"] = health["cycles"] + _FRESH_CYCLES

    if health["cycles"] - health["emptied"] < noise.ANCHORED_CYCLES:
        share = min(noise.LEARN * abs(swing), 1.0)
        belief["learnt_cycles"] += share
        add_scaled(belief["baseline"], belief["x"][SLOW:] - belief["baseline"], share)

    if health["cycles"] < health["fresh_until"]:
        if belief["soc"] < health["lowest_soc"] and cell["curve_std_v"] > legs.ROUGHEST_CURVE_V:
            health["lowest_soc"] = belief["soc"]
            health["unseen_std"] = _unseen_std(model, belief["soc"], cell["curve_std_v"])
        health["capacity_ah"], health["variance_ah2"] = capacity_ah, variance
        if health["cycles"] >= health["noted"] + 1:
            _forecast(health, capacity_ah / cell["rated_ah"], std)
    else:
        grown = health["variance_ah2"] + (_FADE_PER_CYCLE * capacity_ah) ** 2 * cycles
        health["variance_ah2"] = max(grown, variance + (capacity_ah - health["capacity_ah"]) ** 2)


@kernel
def _unseen_std(model: Model, lowest_soc: float, curve_std_v: float) -> float:
    """Relative. What lies below the deepest discharge is known only from the built-in curve."""
    grid, curve_v = model.tables.grid, model.tables.curve_v
    at_v = interpolate(grid, curve_v, lowest_soc)
    below = lowest_soc - interpolate(curve_v, grid, at_v - curve_std_v / 2)
    above = interpolate(curve_v, grid, at_v + curve_std_v / 2) - lowest_soc
    return min((below + above) / 2 / max(1 - lowest_soc, _TELLING_SWING), _WIDEST_STD)


@kernel
def _forecast(health: Record, soh: float, std: float) -> None:
    """A line through SOH against cycles that slowly forgets, continued to the end of life."""
    m, now = health["moments"], health["cycles"]
    keep = math.exp((health["noted"] - now) / _MEMORY_CYCLES)
    health["noted"] = now
    for k, value in enumerate((1.0, now, soh, now * now, now * soh, soh * soh)):
        m[k] = keep * m[k] + value
    health["to_80"] = health["to_80_low"] = health["to_80_high"] = math.nan
    if m[0] < _LEAST_POINTS:
        return
    spread, joint = m[3] - m[1] * m[1] / m[0], m[4] - m[1] * m[2] / m[0]
    rate = -joint / spread
    scatter = abs(m[5] - m[2] * m[2] / m[0] + rate * joint) / m[0]
    rate_std = math.sqrt(_POINTS_ALIKE * (scatter + 1e-6) / spread)
    left = soh - END_OF_LIFE
    if left <= 0:
        health["to_80"] = health["to_80_low"] = health["to_80_high"] = 0.0
    elif rate > 2 * rate_std:
        factor = math.exp(2 * math.hypot(_RATE_STD, rate_std / rate))
        margin = 2 * math.sqrt(scatter + std * std)
        # Early fade is the steepest, so a line drawn far beyond the cycles seen falls short.
        reach = (1 + left / (rate * now)) ** 0.25
        health["to_80"] = left / rate
        health["to_80_low"] = max(left - margin, 0.0) / (rate * factor)
        health["to_80_high"] = (left + margin) * factor * reach / rate
