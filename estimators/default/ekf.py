"""One extended Kalman filter on the circuit of `estimators.circuit`.

Plain functions that update a mean `x` and a covariance `p` in place. The noise settings are the
same for every cell; what differs by cell comes from its profile.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge.estimators.blocks.timing import per_second
from cellgauge.estimators.circuit import HYSTERESIS, RESIDUAL, RESISTANCES, Array

SOC = 0
RATIO = 1
"""The starting capacity over the true one."""
BIAS = 2
"""What the current sensor reads at rest, in amperes."""
HYST = 3
DYNAMIC_ERROR = 4
"""Model error that fades with time, in standard deviations."""
CURVE_ERROR = 5
"""OCV error, in standard deviations. It fades only as SOC moves, so a long rest cannot average
it away and shrink the error bars."""
LAGS = 6
"""The first of four lagged currents."""
GAINS = 10
"""The first of five multipliers, on R0 and on each branch resistance."""
SIZE = 15

BIAS_STD_C = 0.01
"""As a C-rate."""
_BIAS_FADE_S = 3e5
_CURRENT_NOISE_C = 0.01
_COUNT_ERROR = 1e-3
"""SOC's random walk over one capacity's worth of charge."""
_RATIO_DRIFT = 0.003
_HYST_VARIANCE = 0.1
_DYNAMIC_ERROR_FADE_S = 200.0
_CURVE_ERROR_FADE_SOC = 0.1
_GAIN_DRIFT_PER_S = 3e-6
"""Much more, and the gains swallow the SOC error."""
_VOLTAGE_NOISE_V = 0.02
_POLARISATION_NOISE = 0.3
_CLIP_SIGMAS = 3.0
_WIDEST_SOC_STD = 0.3


class Constants(NamedTuple):
    capacity_ah: float
    saturation_current_a: float
    hysteresis_rate: float
    time_constants_s: Array
    curve_std_v: float
    knots: Array
    grid: Array


def saturate(current_a: float, c: Constants) -> float:
    return c.saturation_current_a * math.asinh(current_a / c.saturation_current_a)


def lookup(soc: float, table: Array, c: Constants) -> Array:
    """The table's row at `soc`."""
    soc = min(max(soc, 0.0), 1.0)
    k = min(int(np.searchsorted(c.knots, soc, side="right")), len(c.knots) - 1)
    share = (soc - c.knots[k - 1]) / (c.knots[k] - c.knots[k - 1])
    row: Array = table[k - 1] + share * (table[k] - table[k - 1])
    return row


def drops_v(x: Array, current_a: float, row: Array, c: Constants) -> Array:
    """The voltage across each resistance, before its gain."""
    currents = x[LAGS - 1 : GAINS].copy()
    currents[0] = saturate(current_a - x[BIAS], c)
    return row[:RESISTANCES] * currents


def voltage_variance(polarisation_v: float, dt_s: float) -> float:
    """A sample's noise. It stands for model error, which is far larger than any sensor's."""
    variance = _VOLTAGE_NOISE_V**2 + (_POLARISATION_NOISE * polarisation_v) ** 2
    # Samples within a second share their error, so 10 Hz must not count for more than 1 Hz.
    return per_second(variance, dt_s)


def curve_error_v(row: Array, c: Constants) -> float:
    return float(c.curve_std_v + 0.4 * row[RESIDUAL])


def predict(x: Array, p: Array, dt_s: float, current_a: float, c: Constants) -> None:
    per_amp = dt_s / (3600 * c.capacity_ah)
    current_a -= x[BIAS]
    counted = current_a * per_amp
    moved = min(abs(counted), 1.0)

    keep = np.ones(SIZE)
    keep[BIAS] = math.exp(-dt_s / _BIAS_FADE_S)
    keep[HYST] = math.exp(-c.hysteresis_rate * moved)
    keep[DYNAMIC_ERROR] = math.exp(-dt_s / _DYNAMIC_ERROR_FADE_S)
    keep[CURVE_ERROR] = math.exp(-moved / _CURVE_ERROR_FADE_SOC)
    keep[LAGS:GAINS] = np.exp(-dt_s / c.time_constants_s)
    target = np.zeros(SIZE)
    target[HYST] = -1.0 if current_a > 0 else 1.0
    target[LAGS] = saturate(current_a, c)
    target[LAGS + 1 : GAINS] = current_a

    # The Jacobian is diag(keep), but for SOC's row.
    by_ratio, by_bias = -counted, x[RATIO] * per_amp
    p[SOC] += by_ratio * p[RATIO] + by_bias * p[BIAS]
    p[:, SOC] += by_ratio * p[:, RATIO] + by_bias * p[:, BIAS]
    p *= keep.reshape(SIZE, 1) * keep
    x[SOC] -= x[RATIO] * counted
    x += (1 - keep) * (target - x)

    # Each fading state gains just the noise that holds its variance steady.
    noise = 1 - keep * keep
    noise[SOC] = (_CURRENT_NOISE_C / 3600) ** 2 * dt_s + _COUNT_ERROR**2 * moved
    noise[RATIO] = _RATIO_DRIFT**2 * moved
    noise[BIAS] *= (BIAS_STD_C * c.capacity_ah) ** 2
    noise[HYST] *= _HYST_VARIANCE
    noise[LAGS:GAINS] = 0.0
    # Bounded, so that weeks of rest leave the gains unsure and not unhinged.
    diagonal = p.reshape(SIZE * SIZE)[:: SIZE + 1]
    noise[GAINS:] = min(_GAIN_DRIFT_PER_S * dt_s, 1.0) * np.maximum(1 - diagonal[GAINS:], 0.0)
    diagonal += noise

    if p[SOC, SOC] > _WIDEST_SOC_STD**2:
        shrink = _WIDEST_SOC_STD / math.sqrt(p[SOC, SOC])
        p[SOC] *= shrink
        p[:, SOC] *= shrink
    x[SOC] = min(max(x[SOC], -0.05), 1.05)


def correct(
    x: Array,
    p: Array,
    current_a: float,
    voltage_v: float,
    noise_variance: float,
    table: Array,
    ocv_v: Array,
    c: Constants,
) -> tuple[float, float]:
    """Take in a voltage. Return the innovation and its variance."""
    soc = float(x[SOC])
    row = lookup(soc, table, c)
    drops = drops_v(x, current_a, row, c)
    # A secant across the present uncertainty: a tangent would trust every wiggle in the curve.
    reach = max(1.5 * math.sqrt(abs(p[SOC, SOC])), 0.002)
    centre = min(max(soc, 0.0), 1.0)
    low, high = max(centre - reach, 0.0), min(centre + reach, 1.0)
    at = np.interp(np.array([low, centre, high]), c.grid, ocv_v)
    slope = (at[2] - at[0]) / (high - low)

    h = np.zeros(SIZE)
    h[SOC] = slope
    h[BIAS] = row[0] * x[GAINS]
    h[HYST] = row[HYSTERESIS]
    slow_drop_v = abs(drops[2]) + abs(drops[3]) + abs(drops[4])
    h[DYNAMIC_ERROR] = 0.002 + 0.5 * row[RESIDUAL] + 0.02 * slow_drop_v
    h[CURVE_ERROR] = curve_error_v(row, c)
    h[LAGS:GAINS] = -row[1:RESISTANCES] * x[GAINS + 1 :]
    h[GAINS:] = -drops
    expected_v = at[1] + slope * (soc - centre) + h[HYST:LAGS] @ x[HYST:LAGS] - drops @ x[GAINS:]

    ph = p @ h
    variance = abs(float(h @ ph)) + noise_variance
    innovation = float(voltage_v - expected_v)
    limit = _CLIP_SIGMAS * math.sqrt(variance)
    x += ph * (min(max(innovation, -limit), limit) / variance)
    p -= ph.reshape(SIZE, 1) * ph / variance

    x[SOC] = min(max(x[SOC], -0.005), 1.0)
    x[RATIO] = min(max(x[RATIO], 0.2), 5.0)
    x[HYST] = min(max(x[HYST], -1.0), 1.0)
    x[GAINS:] = np.maximum(x[GAINS:], 0.05)
    return innovation, variance
