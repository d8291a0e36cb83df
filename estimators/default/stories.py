"""The stories that the bank is given: at a start, after a gap, and when the voltage disagrees."""

import math

import numpy as np

from cellgauge.estimators.default import bank as banks
from cellgauge.estimators.default import ends, noise
from cellgauge.estimators.default.block import QUIET_C, WIDE_DOUBT
from cellgauge.estimators.default.memory import (
    BIAS,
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
    LEAK,
    RATIO,
    RIPPLE,
    SATURATED,
    SIZE,
    SLOW,
    SOC,
    Bank,
    Model,
)
from cellgauge.estimators.kernels import (
    Array,
    Record,
    add_block,
    add_outer,
    assign,
    interpolate,
    kernel,
)

_SPREAD = np.array([0.005, 0.06, 0.17, 0.31, 0.45, 0.59, 0.73, 0.87, 0.98])
_SPREAD_STD = np.array([0.015, 0.03, 0.06, 0.065, 0.065, 0.065, 0.065, 0.055, 0.02])
"""Narrower at the ends, where the curve bends."""
_LAG_SHARES = np.array([0.5, 0.2, 0.1])
"""Of the present current, that each slow branch is guessed to carry."""
_LAG_COVARIANCE = np.array([[3.24, 1.76, 0.88], [1.76, 1.96, 0.98], [0.88, 0.98, 1.0]])
_GIVEN_SOC_WEIGHT, _GIVEN_SOC_STD = 0.99, 0.02
_UNKNOWN_TEMPERATURE_STD = 0.5
_TOP_STD_V = 0.01
"""Full is defined by a voltage, so even a built-in curve is right there."""


@kernel
def set_curve_prior(cell: Record, model: Model) -> None:
    grid, curve_v, knots = model.tables.grid, model.tables.curve_v, CURVE_KNOTS
    std_v = np.empty(len(knots))
    for k in range(len(knots)):
        low, high = max(knots[k] - 0.05, 0.0), min(knots[k] + 0.05, 1.0)
        slope = (interpolate(grid, curve_v, high) - interpolate(grid, curve_v, low)) / (high - low)
        std_v[k] = cell["curve_std_v"] * math.hypot(noise.CURVE_SHARE, noise.CURVE_SHIFT * slope)
    std_v[-1] = min(noise.CURVE_SHARE * cell["curve_std_v"], _TOP_STD_V)
    for k in range(len(knots)):
        for j in range(len(knots)):
            alike = math.exp(-abs(knots[j] - knots[k]) / noise.CURVE_REACH)
            model.curve_prior[k, j] = std_v[k] * std_v[j] * alike


@kernel
def _new_cell(state: Record, model: Model) -> tuple[Array, Array]:
    """A rested cell that is as its profile says."""
    cell = state["cell"]
    x, p = np.zeros(SIZE), np.zeros((SIZE, SIZE))
    x[GAINS:LEADS].fill(1.0)
    banks.know(x, p, RATIO, 1.0, cell["capacity_std"])
    banks.know(x, p, BIAS, 0.0, noise.BIAS_STD_C * cell["capacity_ah"])
    banks.know(x, p, LEAK, 0.0, noise.LEAK_STD_C * cell["capacity_ah"])
    p[DYNAMIC, DYNAMIC] = p[RIPPLE, RIPPLE] = 1.0
    std = cell["resistance_std"]
    for k in range(GAINS, HYST_GAIN):
        # The slow resistances are the hardest to fit, and move the most from run to run.
        p[k, k] = min(std * (noise.FAST_GAIN if k < GAINS + 3 else noise.SLOW_GAIN), 0.7) ** 2
    common = (noise.COMMON_GAIN * std) ** 2
    if not state["block"]["has_temperature"]:
        common += _UNKNOWN_TEMPERATURE_STD**2
    add_outer(p[GAINS:HYST_GAIN, GAINS:HYST_GAIN], np.ones(HYST_GAIN - GAINS), common)
    p[HYST_GAIN, HYST_GAIN] = noise.HYSTERESIS_GAIN**2 + (std / 2) ** 2
    p[LEADS, LEADS] = (noise.QUICK_LEAD_STD * std) ** 2
    p[LEADS + 1, LEADS + 1] = (noise.SLOW_LEAD_STD * std) ** 2
    add_block(p, CURVE, model.curve_prior, 1.0)
    return x, p


@kernel
def _is_resting(state: Record) -> bool:
    return bool(abs(state["block"]["now"][CURRENT]) < QUIET_C * state["cell"]["capacity_ah"])


@kernel
def _forget_history(x: Array, p: Array, state: Record, loaded_c: float) -> None:
    """The cell may have been under any load until now."""
    now, capacity_ah = state["block"]["now"], state["cell"]["capacity_ah"]
    banks.know(x, p, HYST, -now[HYSTERESIS_STATE], 0.7)
    banks.know(x, p, DYNAMIC, 0.0, 1.0)
    banks.know(x, p, RIPPLE, 0.0, 1.0)
    std_c = noise.LAG_STD_AT_REST_C if _is_resting(state) else loaded_c
    std_a = std_c * (capacity_ah + 0.3 * abs(now[CURRENT]))
    for k in range(3):
        banks.know(x, p, LAGS + k, _LAG_SHARES[k] * now[CURRENT] - now[FIRST_LAG + 1 + k], 0.0)
    add_block(p, LAGS, _LAG_COVARIANCE, std_a * std_a)


@kernel
def _spread(
    bank: Bank, belief: Record, x: Array, p: Array, soc: float, soc_std: float, weight: float
) -> None:
    """Add filters across the whole SOC range that together stand for one wide belief."""
    shares = _SPREAD_STD * (np.exp(-0.5 * ((_SPREAD - soc) / soc_std) ** 2) + 1e-4)
    for k in range(len(_SPREAD)):
        banks.know(x, p, SOC, _SPREAD[k], _SPREAD_STD[k])
        banks.add(bank, belief, x, p, math.log(weight * shares[k] / shares.sum()))


@kernel
def start(state: Record, bank: Bank, model: Model) -> None:
    cell, belief, block = state["cell"], state["belief"], state["block"]
    block["now"][FIRST_LAG] = block["sums"][FIRST_LAG] = 0.7 * block["now"][SATURATED]
    given = not math.isnan(cell["initial_soc"])
    unknown = 1 - _GIVEN_SOC_WEIGHT if given else 1.0

    x, p = _new_cell(state, model)
    assign(belief["baseline"], x[SLOW:])
    banks.know(x, p, SOC, 1.0, noise.FULL_STD)
    banks.know(x, p, HYST, 1.0, noise.HYSTERESIS_STD)
    banks.add(bank, belief, x, p, math.log(unknown * noise.FULL_AND_RESTED))
    _forget_history(x, p, state, noise.LAG_STD_C)
    _spread(bank, belief, x, p, 0.5, math.inf, unknown * (1 - noise.FULL_AND_RESTED))
    if given:
        banks.know(x, p, SOC, cell["initial_soc"], _GIVEN_SOC_STD)
        banks.add(bank, belief, x, p, math.log(_GIVEN_SOC_WEIGHT))
    _also(bank, belief, RATIO, noise.WORN_LOSS, noise.WORN_STD, noise.WORN)
    _also(bank, belief, BIAS, 0.0, noise.BIASED_STD_C * cell["capacity_ah"], noise.BIASED)


@kernel
def _also(bank: Bank, belief: Record, index: int, shift: float, std: float, chance: float) -> None:
    """Give each filter a twin that is less sure of one state."""
    for row in range(int(belief["members"])):
        log_weight = bank.log_weight[row] + math.log(chance / (1 - chance))
        twin = banks.add(bank, belief, bank.x[row], bank.p[row], log_weight)
        bank.x[twin, index] += shift
        bank.p[twin, index, index] += std * std


@kernel
def after_a_gap(state: Record, bank: Bank) -> None:
    belief, doubt = state["belief"], state["block"]["doubt"]
    if doubt < WIDE_DOUBT:
        for row in range(int(belief["members"])):
            bank.p[row, SOC, SOC] += doubt * doubt
        return
    banks.pool(bank, belief)
    x, p = bank.x[0].copy(), bank.p[0].copy()
    soc, soc_std = x[SOC], math.sqrt(abs(p[SOC, SOC]) + doubt * doubt)
    _forget_history(x, p, state, noise.LAG_STD_C)
    # If the gap ends in a rest, it may well have been one.
    belief["members"], bank.log_weight[0] = _is_resting(state), 0.0
    _spread(bank, belief, x, p, soc, soc_std, 1.0)


@kernel
def miscounted(state: Record, bank: Bank, soc: float, soc_std: float) -> None:
    """Add a rival for which the count was further out than the leader believed it could be.

    It keeps the leader's correlations, so the miss teaches it about capacity and the sensor. On
    a flat curve this is what anchors SOC at the end of a charge or a discharge.
    """
    row = banks.add(bank, state["belief"], bank.x[0], bank.p[0], math.log(noise.MISCOUNTED))
    x, p = bank.x[row], bank.p[row]
    ends.pull(x, p, soc - x[SOC], soc_std, state["health"]["depth"])
    banks.know(x, p, DYNAMIC, 0.0, 1.0)
    banks.know(x, p, RIPPLE, 0.0, 1.0)


@kernel
def lost_history(state: Record, bank: Bank) -> None:
    """Add a rival with the same SOC, whose polarisation is not what the past load implies."""
    row = banks.add(bank, state["belief"], bank.x[0], bank.p[0], math.log(noise.LOST_HISTORY))
    _forget_history(bank.x[row], bank.p[row], state, noise.LOST_LAG_C)


@kernel
def another_cell(state: Record, bank: Bank, model: Model, weight: float) -> None:
    """Add rivals that know nothing of this cell. They keep what is known of the sensor."""
    x, p = _new_cell(state, model)
    banks.know(x, p, RATIO, bank.x[0, RATIO], noise.WORN_STD)
    banks.know(x, p, BIAS, bank.x[0, BIAS], math.sqrt(abs(bank.p[0, BIAS, BIAS])))
    _forget_history(x, p, state, noise.LAG_STD_C)
    _spread(bank, state["belief"], x, p, 0.5, math.inf, weight)


def told(state: Record, bank: Bank, soc: float) -> None:
    """The user knows the SOC."""
    belief, block = state["belief"], state["block"]
    banks.pool(bank, belief)
    # The filters stand at the block's start.
    belief["soc"] = soc + belief["ratio"] * block["now"][COUNT] / (
        3600 * state["cell"]["capacity_ah"]
    )
    belief["soc_std"] = _GIVEN_SOC_STD / 2
    banks.know(bank.x[0], bank.p[0], SOC, belief["soc"], belief["soc_std"])
