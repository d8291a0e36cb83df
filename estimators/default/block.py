"""Gathers samples into blocks of about ten seconds.

The model's errors last far longer than a sample, so the filters lose nothing by seeing only each
block's mean and how it varied with the current. A sample then costs the same few sums whatever
the rate, and however many filters there are.
"""

import math

from cellgauge.estimators.circuit import saturate
from cellgauge.estimators.default.memory import (
    COUNT,
    CURRENT,
    FIRST_LAG,
    HYSTERESIS_STATE,
    SATURATED,
    SIGNALS,
    VOLTAGE,
)
from cellgauge.estimators.kernels import Record, clip, kernel

BLOCK_S, DAY_S = 10.0, 86400.0
NOISE_C = 0.02
"""A smaller current may be only a sensor's noise."""
QUIET_C = 0.04
WIDE_DOUBT = 0.08
_MOST_SOC = 0.01
_STEP_C = 0.1
_LONGEST_STEP_S = 120.0


@kernel
def add(
    state: Record, dt_s: float, current_a: float, voltage_v: float, temperature_c: float
) -> bool:
    """Take a sample, whose temperature is NaN if unknown. Return whether the block is complete."""
    cell, block, belief = state["cell"], state["block"], state["belief"]
    now, capacity_as = block["now"], 3600 * cell["capacity_ah"]
    if not math.isnan(temperature_c):  # Through a dropout the last reading is the best guess.
        block["temperature_c"], block["has_temperature"] = temperature_c, 1.0
    if belief["members"]:
        _compare_with_last(state, dt_s, current_a, voltage_v)
    if block["doubt"] >= WIDE_DOUBT and abs(current_a) < QUIET_C * cell["capacity_ah"]:
        current_a = belief["bias_a"]  # One sample's noise must not be counted for hours.

    true_a = current_a - belief["bias_a"]
    saturated_a = saturate(true_a, cell["saturation_a"])
    time_constants_s = cell["time_constants_s"]
    for k in range(4):
        target_a = true_a if k else saturated_a
        keep = math.exp(-dt_s / time_constants_s[k])
        now[FIRST_LAG + k] = target_a + keep * (now[FIRST_LAG + k] - target_a)
    shift = cell["hysteresis_rate"] * true_a * dt_s / capacity_as
    now[HYSTERESIS_STATE] = clip(now[HYSTERESIS_STATE] - shift, -1.0, 1.0)
    now[SATURATED], now[VOLTAGE], now[CURRENT] = saturated_a, voltage_v, current_a
    now[COUNT] += current_a * dt_s

    sums, products = block["sums"], block["products"]
    for k in range(SIGNALS):
        value = now[k]
        sums[k] += value
        products[k] += value * current_a
    block["samples"] += 1
    block["time_s"] += dt_s
    block["duration_s"] += dt_s
    block["moved_as"] += abs(true_a) * dt_s
    block["peak_a"] = max(block["peak_a"], true_a)
    if current_a == 0:
        block["zero_s"] += dt_s

    # The first blocks are short, so that a start is not left on its first sample for long.
    full = block["duration_s"] >= min(BLOCK_S, block["time_s"] / 2) - 1e-6
    far = abs(now[COUNT]) > _MOST_SOC * capacity_as
    return bool(full or far or block["doubt"] > 0)


@kernel
def _compare_with_last(state: Record, dt_s: float, current_a: float, voltage_v: float) -> None:
    block, capacity_ah = state["block"], state["cell"]["capacity_ah"]
    now = block["now"]
    step_a, step_v = current_a - now[CURRENT], voltage_v - now[VOLTAGE]
    if step_a:
        block["current_changes"] += 1
    if step_v:
        block["voltage_changes"] += 1
    if abs(step_a) > _STEP_C * capacity_ah:
        if dt_s < _LONGEST_STEP_S:
            block["steps"] += 1
            block["step_vi"] += step_v * step_a
            block["step_ii"] += step_a * step_a
            block["step_vv"] += step_v * step_v
    elif max(abs(current_a), abs(now[FIRST_LAG + 1])) < QUIET_C * capacity_ah:
        block["jump_v"] += step_v


@kernel
def clear(block: Record) -> None:
    block["duration_s"] = block["moved_as"] = block["zero_s"] = block["samples"] = 0.0
    block["peak_a"] = block["doubt"] = block["jump_v"] = 0.0
    block["steps"] = block["step_vi"] = block["step_ii"] = block["step_vv"] = 0.0
    block["voltage_changes"] = block["current_changes"] = 0.0
    block["now"][COUNT] = 0.0
    block["sums"].fill(0.0)
    block["products"].fill(0.0)
