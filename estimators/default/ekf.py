"""One extended Kalman filter's measurement update, on the circuit of `estimators.circuit`.

The functions update a mean `x` and a covariance `p` in place. `memory` names the states.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge.estimators.circuit import HYSTERESIS, RESIDUAL, RESISTANCES
from cellgauge.estimators.default import noise
from cellgauge.estimators.default.block import BLOCK_S, NOISE_C
from cellgauge.estimators.default.memory import (
    COUNT,
    CURRENT,
    CURVE,
    CURVE_KNOTS,
    DYNAMIC,
    FIRST_LAG,
    GAINS,
    HYST,
    HYST_GAIN,
    HYSTERESIS_STATE,
    LAGS,
    LEADS,
    RATIO,
    RIPPLE,
    SIZE,
    SOC,
    VOLTAGE,
    Model,
)
from cellgauge.estimators.kernels import (
    Array,
    Record,
    add_outer,
    add_scaled,
    clip,
    interpolate,
    kernel,
    locate,
    times,
)

_OUTLIER_SIGMAS = 3.0


class Reading(NamedTuple):
    """What one filter makes of a block's mean voltage."""

    h: Array
    model_v: float
    """Without the two error states."""
    ocv_v: float
    surface: float
    row: Array
    polarisation_v: float
    bend_v: float


@kernel
def leads_per_a(x: Array, state: Record) -> tuple[float, float]:
    cell, factor = state["cell"], state["belief"]["lead_factor"]
    quick = cell["lead_per_a"][0] + x[LEADS] / cell["capacity_ah"]
    slow = cell["lead_per_a"][1] + x[LEADS + 1] / cell["capacity_ah"]
    return factor * quick, factor * slow


@kernel
def read(x: Array, soc_variance: float, signals: Array, state: Record, model: Model) -> Reading:
    """The voltage for `signals`, which are a block's means or its last sample, and its Jacobian."""
    cell, grid = state["cell"], model.tables.grid
    factor = state["belief"]["lead_factor"]
    quick_a, slow_a = signals[FIRST_LAG + 2] + x[LAGS + 1], signals[FIRST_LAG + 3] + x[LAGS + 2]
    quick_per_a, slow_per_a = leads_per_a(x, state)
    lead = quick_per_a * quick_a + slow_per_a * slow_a
    since = (state["block"]["now"][COUNT] - signals[COUNT]) / (3600 * cell["capacity_ah"])
    surface = x[SOC] + x[RATIO] * since - lead
    k, share = locate(model.tables.knots, surface)
    row = model.table[k] + share * (model.table[k + 1] - model.table[k])

    # A secant across the present uncertainty: a tangent would trust every wiggle in the curve.
    reach = max(1.5 * math.sqrt(abs(soc_variance)), 0.002)
    centre = clip(surface, 0.0, 1.0)
    low, high = max(centre - reach, 0.0), min(centre + reach, 1.0)
    low_v, centre_v = interpolate(grid, model.ocv_v, low), interpolate(grid, model.ocv_v, centre)
    slope = (interpolate(grid, model.ocv_v, high) - low_v) / (high - low)
    k, share = locate(CURVE_KNOTS, surface)
    ocv_v = centre_v + slope * (surface - centre)
    ocv_v += (1 - share) * x[CURVE + k] + share * x[CURVE + k + 1]

    h = np.zeros(SIZE)
    h[SOC], h[CURVE + k], h[CURVE + k + 1] = slope, 1 - share, share
    h[HYST] = row[HYSTERESIS] * x[HYST_GAIN]
    h[HYST_GAIN] = row[HYSTERESIS] * (signals[HYSTERESIS_STATE] + x[HYST])
    model_v, polarisation_v, slow_v = ocv_v + h[HYST_GAIN] * x[HYST_GAIN], 0.0, abs(slope * lead)
    for k in range(RESISTANCES):
        drop_v = row[k] * (signals[k] + (x[LAGS + k - 2] if k > 1 else 0.0))
        # A current that may be only noise would teach that there is no resistance.
        h[GAINS + k] = -drop_v if abs(drop_v) > row[k] * NOISE_C * cell["capacity_ah"] else 0.0
        drop_v *= x[GAINS + k]
        model_v -= drop_v
        polarisation_v += abs(drop_v)
        if k > 1:
            h[LAGS + k - 2] = -row[k] * x[GAINS + k]
            slow_v += abs(drop_v)
    h[LAGS + 1] -= slope * quick_per_a
    h[LAGS + 2] -= slope * slow_per_a
    h[LEADS] = -slope * factor * quick_a / cell["capacity_ah"]
    h[LEADS + 1] = -slope * factor * slow_a / cell["capacity_ah"]
    h[DYNAMIC] = noise.DYNAMIC_V + noise.DYNAMIC_RESIDUAL * row[RESIDUAL]
    h[DYNAMIC] += noise.DYNAMIC_SHARE * slow_v
    lagging_a = noise.LEAD_QUICK * abs(signals[FIRST_LAG + 2]) + noise.LEAD_SLOW * abs(
        signals[FIRST_LAG + 3]
    )
    h[DYNAMIC] += slope * factor * cell["resistance_std"] * lagging_a / cell["capacity_ah"]
    if signals[FIRST_LAG + 2] < 0:
        h[DYNAMIC] += noise.CHARGE_SHARE * slow_v
    h[RIPPLE] = noise.RIPPLE_SHARE * cell["curve_std_v"] + noise.RIPPLE_RESIDUAL * row[RESIDUAL]
    h[RIPPLE] += noise.RIPPLE_SHIFT * slope
    bend_v = low_v + slope * (centre - low) - centre_v
    return Reading(h, model_v, ocv_v, surface, row, polarisation_v, bend_v)


@kernel
def block_variance(reading: Reading, duration_s: float) -> float:
    """A block's noise. It stands for model error, which is far larger than any sensor's."""
    variance = noise.BLOCK_V**2 + (noise.BLOCK_SHARE * reading.polarisation_v) ** 2
    variance += (noise.BLOCK_RESIDUAL * reading.row[RESIDUAL]) ** 2
    return float(variance / clip(duration_s / BLOCK_S, 0.3, 1.0))


@kernel
def correct(x: Array, p: Array, reading: Reading, means: Array, variance: float) -> float:
    """Take in a block's mean voltage. Return its log likelihood."""
    h = reading.h
    expected_v = reading.model_v + h[DYNAMIC] * x[DYNAMIC] + h[RIPPLE] * x[RIPPLE]
    variance += (noise.BEND * reading.bend_v) ** 2
    innovation = means[VOLTAGE] - expected_v
    total = observe(x, p, h, innovation, variance)
    # Student's t with four degrees of freedom, so that one wild block decides nothing.
    return -0.5 * math.log(total) - 2.5 * math.log1p(innovation**2 / (4 * total))


@kernel
def correct_resistances(x: Array, p: Array, reading: Reading, contrasts: Array) -> None:
    """Take in how the voltage went with the current inside the block, which SOC hardly affects."""
    h = np.zeros(SIZE)
    expected_v = reading.h[HYST] * contrasts[HYSTERESIS_STATE]
    for k in range(RESISTANCES):
        h[GAINS + k] = -reading.row[k] * contrasts[k]
        expected_v += h[GAINS + k] * x[GAINS + k]
    variance = noise.BLOCK_V**2 + (noise.CONTRAST_SHARE * expected_v) ** 2
    variance += reading.row[RESIDUAL] ** 2
    observe(x, p, h, contrasts[VOLTAGE] - expected_v, variance)


@kernel
def contrasts(block: Record, means: Array) -> Array:
    """Each signal's covariance with the current, over the current's standard deviation."""
    covariances: Array = block["products"] / block["samples"] - means * means[CURRENT]
    variance = covariances[CURRENT]
    steady = variance <= 1e-10 * means[CURRENT] ** 2 + 1e-30
    return covariances * (0.0 if steady else 1 / math.sqrt(variance))


@kernel
def observe(x: Array, p: Array, h: Array, innovation: float, variance: float) -> float:
    """A scalar update that gives an outlier less weight. Return the innovation's variance."""
    ph = times(h, p)
    total = abs(float((h * ph).sum())) + variance
    used = max(total, (innovation / _OUTLIER_SIGMAS) ** 2)
    add_scaled(x, ph, innovation / used)
    add_outer(p, ph, -1 / used)

    # SOC beyond its range is evidence too: of capacity, or of the sensor's bias.
    beyond = x[SOC] - clip(x[SOC], -0.01, 1.001)
    if beyond:
        row = p[SOC].copy()
        bounded = abs(row[SOC]) + noise.BOUND_STD**2
        add_scaled(x, row, -beyond / bounded)
        add_outer(p, row, -1 / bounded)
        p[SOC, SOC] = row[SOC]  # It is spent as evidence, but SOC may still be anywhere inside.
    x[SOC] = clip(x[SOC], -0.02, 1.01)
    x[RATIO] = clip(x[RATIO], 0.2, 5.0)
    for k in range(GAINS, LEADS):
        x[k] = clip(x[k], 0.05, 50.0)
    for k in range(LEADS, CURVE):
        x[k] = clip(x[k], -0.1, 0.2)
    return total
