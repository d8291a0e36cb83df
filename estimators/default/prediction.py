"""A filter's time update: what a block's charge and duration do to its mean and covariance."""

import math
from typing import NamedTuple

import numpy as np

from cellgauge.estimators.circuit import RESISTANCES
from cellgauge.estimators.default import noise
from cellgauge.estimators.default.block import DAY_S, NOISE_C
from cellgauge.estimators.default.memory import (
    BIAS,
    COUNT,
    CURVE,
    DYNAMIC,
    FIRST_LAG,
    GAINS,
    HYST,
    HYST_GAIN,
    HYSTERESIS_STATE,
    LAGS,
    LEADS,
    LEAK,
    RATIO,
    RIPPLE,
    SIZE,
    SLOW,
    SOC,
)
from cellgauge.estimators.kernels import (
    Array,
    Record,
    add_block,
    add_outer,
    add_scaled,
    assign,
    clip,
    kernel,
    scale_both_ways,
)

_LEAK_FADE_S = 10 * DAY_S
_RATIO_DRIFT_A_YEAR = 0.03
_FITTED_STD_V = 0.012
_WIDEST_SOC_STD = 0.3


class Change(NamedTuple):
    """What a block does to every filter alike."""

    keep: Array
    added: Array
    """Variance, for the states before `CURVE`."""
    common: float
    """Variance that all resistances share."""
    curve_share: float
    """Of the curve's prior."""


@kernel
def change(state: Record) -> Change:
    cell, block = state["cell"], state["block"]
    dt_s, capacity_ah = block["duration_s"], cell["capacity_ah"]
    moved = min(block["moved_as"] / (3600 * capacity_ah), 1.0)
    net = min(abs(block["now"][COUNT] - state["belief"]["bias_a"] * dt_s) / (3600 * capacity_ah), 1)

    keep = np.ones(SIZE)
    keep[LEAK] = math.exp(-dt_s / _LEAK_FADE_S)
    keep[HYST] = math.exp(-cell["hysteresis_rate"] * net)
    keep[DYNAMIC] = math.exp(-dt_s / noise.DYNAMIC_FADE_S)
    keep[RIPPLE] = math.exp(-net / noise.RIPPLE_FADE_SOC)
    for k in range(3):
        keep[LAGS + k] = math.exp(-dt_s / cell["time_constants_s"][k + 1])
    keep[SLOW:].fill(math.exp(-net / noise.CURVE_CYCLES))

    # Each fading state gains just the noise that holds its variance steady.
    added = 1 - keep * keep
    # A built-in curve becomes as good as a fitted one as it is learnt.
    least = min(_FITTED_STD_V / cell["curve_std_v"], 1.0) ** 2
    curve_share = added[CURVE] * (least + (1 - least) * math.exp(-state["belief"]["learnt_cycles"]))
    added[SOC] = noise.COUNT_STD**2 * moved + noise.SELF_DISCHARGE**2 * min(dt_s / DAY_S, 1e3)
    added[RATIO] = noise.RATIO_DRIFT**2 * moved
    added[RATIO] += _RATIO_DRIFT_A_YEAR**2 * min(dt_s / (365 * DAY_S), 10.0)
    added[BIAS] = (noise.BIAS_DRIFT_C * capacity_ah) ** 2 * min(dt_s / DAY_S, 10.0)
    added[LEAK] *= (noise.LEAK_STD_C * capacity_ah) ** 2
    added[HYST] *= noise.HYSTERESIS_STD**2
    added[LAGS:GAINS].fill(0.0)
    added[GAINS:SLOW].fill(noise.GAIN_DRIFT**2 * moved)
    for k in range(SLOW, CURVE):
        added[k] *= (noise.SLOW_STD if k < LEADS else noise.LEAD_DRIFT) ** 2
    common = noise.COMMON_DRIFT**2 * moved
    if not block["has_temperature"]:
        common += noise.WARM_FAST**2 * min(dt_s / 3600, 1.0)
    return Change(keep, added, common, curve_share)


@kernel
def predict(x: Array, p: Array, state: Record, step: Change, curve_prior: Array) -> None:
    block, capacity_as = state["block"], 3600 * state["cell"]["capacity_ah"]
    counted_as = block["now"][COUNT] - x[BIAS] * block["duration_s"] + x[LEAK] * block["zero_s"]
    fall = clip(counted_as / capacity_as, -2.0, 2.0)
    # A sensor's noise moves no charge, and over days of rest it would pass for a large capacity.
    is_noise = abs(fall) < NOISE_C * block["duration_s"] / 3600
    is_noise &= abs(block["now"][FIRST_LAG + 3]) < NOISE_C / 4 * state["cell"]["capacity_ah"]
    by_ratio = 0.0 if is_noise else -fall
    by_bias = x[RATIO] * min(block["duration_s"], 10 * DAY_S) / capacity_as
    by_leak = -x[RATIO] * min(block["zero_s"], 10 * DAY_S) / capacity_as

    # The Jacobian is diag(keep), but for SOC's row.
    row = p[SOC] + by_ratio * p[RATIO] + by_bias * p[BIAS] + by_leak * p[LEAK]
    row[SOC] += by_ratio * row[RATIO] + by_bias * row[BIAS] + by_leak * row[LEAK]
    assign(p[SOC], row)
    assign(p[:, SOC], row)
    x[SOC] = clip(x[SOC] - fall * x[RATIO], -0.05, 1.05)
    assign(x, x * step.keep)
    if block["zero_s"]:  # The blocks' hysteresis follows only the measured current.
        seen, moved = block["now"][HYSTERESIS_STATE], x[LEAK] * block["zero_s"] / capacity_as
        x[HYST] = clip(seen + x[HYST] - state["cell"]["hysteresis_rate"] * moved, -1.0, 1.0) - seen
    add_scaled(x[SLOW:], state["belief"]["baseline"], 1 - step.keep[SLOW])
    scale_both_ways(p, step.keep)

    for k in range(CURVE):
        # The gains' variance is bounded, so that weeks of rest leave them unsure and not unhinged.
        p[k, k] += step.added[k] if k < GAINS or p[k, k] < 1 else 0.0
    if p[GAINS, GAINS] < 1:
        together = np.full(RESISTANCES, noise.WARM_SLOW)
        together[: SLOW - GAINS].fill(1.0)
        add_outer(p[GAINS:HYST_GAIN, GAINS:HYST_GAIN], together, step.common)
    add_block(p, CURVE, curve_prior, step.curve_share)
    if p[SOC, SOC] > _WIDEST_SOC_STD**2:
        shrink = np.ones(SIZE)
        shrink[SOC] = _WIDEST_SOC_STD / math.sqrt(p[SOC, SOC])
        scale_both_ways(p, shrink)
