"""What happens at the end of each block."""

import math

from cellgauge.estimators.circuit import RESISTANCES, blend
from cellgauge.estimators.default import bank as banks
from cellgauge.estimators.default import block as blocks
from cellgauge.estimators.default import (
    dead_band,
    ekf,
    ends,
    health,
    legs,
    noise,
    outlook,
    prediction,
    stories,
    trust,
    zero,
)
from cellgauge.estimators.default.memory import (
    BIAS,
    COUNT,
    CURRENT,
    CURVE,
    CURVE_KNOTS,
    DYNAMIC,
    GAINS,
    HYST,
    LEAK,
    RATIO,
    RIPPLE,
    SOC,
    VOLTAGE,
    Bank,
    Model,
)
from cellgauge.estimators.kernels import Array, Record, assign, clip, interpolate, kernel, times

_MERGE_EVERY_S = 30.0
_SEARCH_EVERY_S = 120.0
_STUCK_CURRENT_C = 0.5
_OTHER_CELL = 0.5


@kernel
def update(state: Record, bank: Bank, model: Model) -> None:
    block, belief = state["block"], state["belief"]
    first = not belief["members"]
    if first or abs(block["temperature_c"] - belief["table_c"]) > 0.25:
        belief["table_c"] = block["temperature_c"]
        belief["lead_factor"] = blend(model.tables, belief["table_c"], model.table, model.ocv_v)
    if first:
        stories.set_curve_prior(state["cell"], model)
        stories.start(state, bank, model)
    means = block["sums"] / block["samples"]
    contrasts = ekf.contrasts(block, means)
    counted_soc = counted(state)
    trust.check_sensors(state, means)

    if not first:
        _predict(state, bank, model)
    misfit = 0.0
    if trust.voltage_is_live(state["trust"]):
        misfit = _correct(state, bank, model, means, contrasts)
        ends.anchor(state, bank, model)
    if not trust.has(state["trust"], trust.CURRENT_STUCK):
        dead_band.watch(state, bank)
        zero.watch(state, bank, means[CURRENT], contrasts[CURRENT])
    if block["time_s"] - belief["merged_s"] >= _MERGE_EVERY_S:
        belief["merged_s"] = block["time_s"]
        banks.merge(bank, belief)
    banks.prune(bank, belief)

    ratio_variance = _summarise(state, bank, model)
    legs.update(state, bank, model, means)
    mean_a = means[CURRENT] - belief["bias_a"]
    # At rest a sensor's noise would add up to cycles.
    quiet = zero.is_quiet(mean_a, contrasts[CURRENT], state["cell"]["capacity_ah"])
    net_as = abs(block["now"][COUNT] - belief["bias_a"] * block["duration_s"])
    health.update(state, model, (net_as if quiet else block["moved_as"]) / 3600, ratio_variance)
    outlook.update(state, model, mean_a, contrasts[CURRENT])
    trust.check_estimate(state, misfit, belief["soc"] - counted_soc)
    blocks.clear(block)


@kernel
def counted(state: Record) -> float:
    """The SOC at the last update, less the charge since."""
    block, belief = state["block"], state["belief"]
    charge_as = block["now"][COUNT] - belief["bias_a"] * block["duration_s"]
    charge_as += belief["leak_a"] * block["zero_s"]
    soc = belief["soc"] - belief["ratio"] * charge_as / (3600 * state["cell"]["capacity_ah"])
    return clip(soc, 0.0, 1.0)


@kernel
def _predict(state: Record, bank: Bank, model: Model) -> None:
    change = prediction.change(state)
    if trust.has(state["trust"], trust.CURRENT_STUCK):
        change.added[SOC] += _STUCK_CURRENT_C**2 * min(state["block"]["duration_s"] / 3600, 1.0) / 6
    for row in range(int(state["belief"]["members"])):
        prediction.predict(bank.x[row], bank.p[row], state, change, model.curve_prior)
    if state["block"]["doubt"]:
        stories.after_a_gap(state, bank)


@kernel
def _correct(state: Record, bank: Bank, model: Model, means: Array, contrasts: Array) -> float:
    """Return how many standard deviations the leader's model is from the voltage."""
    banks.prune(bank, state["belief"])
    leader = ekf.read(bank.x[0], bank.p[0, SOC, SOC], means, state, model)
    # All filters get the leader's noise. Given their own, the bank would favour whichever SOC
    # has the lowest resistance.
    variance = ekf.block_variance(leader, state["block"]["duration_s"])
    h, lagging_v = leader.h, 0.0
    for k in range(HYST, GAINS):
        lagging_v += h[k] * h[k] * abs(bank.p[0, k, k]) if k not in (DYNAMIC, RIPPLE) else 0.0
    error_v = math.sqrt(
        h[DYNAMIC] ** 2
        + h[RIPPLE] ** 2
        + lagging_v
        + (noise.SEARCH_SHARE * leader.polarisation_v) ** 2
        + noise.BLOCK_V**2
    )
    miss_v = means[VOLTAGE] - leader.model_v
    innovation = miss_v - h[DYNAMIC] * bank.x[0, DYNAMIC] - h[RIPPLE] * bank.x[0, RIPPLE]
    expected = variance + (h * times(h, bank.p[0])).sum()
    time_s = state["block"]["time_s"]
    if innovation**2 > noise.LOST_SIGMAS**2 * expected and time_s - state["belief"]["lost_s"] > 60:
        state["belief"]["lost_s"] = time_s
        stories.lost_history(state, bank)
    _search(state, bank, model, leader.surface, miss_v, error_v)

    varied = contrasts[CURRENT] > blocks.QUIET_C * state["cell"]["capacity_ah"]
    for row in range(int(state["belief"]["members"])):
        x, p = bank.x[row], bank.p[row]
        reading = ekf.read(x, p[SOC, SOC], means, state, model) if row else leader
        bank.log_weight[row] += noise.TEMPER * ekf.correct(x, p, reading, means, variance)
        if varied:
            ekf.correct_resistances(x, p, reading, contrasts)
    banks.prune(bank, state["belief"])
    # A limit may lie beyond the end of the curve, and a cell that is held there is no stranger.
    past_an_end = leader.surface > 0.98 if miss_v > 0 else leader.surface < 0.02
    within_v = 0.02 * state["cell"]["max_v"]
    allowed = state["cell"]["min_v"] - within_v < means[VOLTAGE] < state["cell"]["max_v"] + within_v
    return 0.0 if past_an_end and allowed else float(miss_v / error_v)


@kernel
def _search(
    state: Record, bank: Bank, model: Model, surface: float, miss_v: float, error_v: float
) -> None:
    """Add rivals if the voltage alone keeps putting SOC where the leader says that it cannot be."""
    belief, time_s, grid = state["belief"], state["block"]["time_s"], model.tables.grid
    if abs(miss_v) < 3 * error_v:
        belief["strays"] = 0.0
        return
    implied_v = interpolate(grid, model.ocv_v, surface) + miss_v
    toward_v = math.copysign(error_v, -miss_v)
    nearest = interpolate(model.ocv_v, grid, implied_v + 3 * toward_v)
    far = abs(nearest - clip(surface, 0.0, 1.0)) > math.sqrt(abs(bank.p[0, SOC, SOC]))
    belief["strays"] += 1
    if not far or belief["strays"] < 3 or time_s - belief["searched_s"] < _SEARCH_EVERY_S:
        return
    belief["searched_s"] = state["trust"]["doubted_s"] = time_s
    if trust.has_jumped(state):
        stories.another_cell(state, bank, model, _OTHER_CELL)
        return
    implied = interpolate(model.ocv_v, grid, implied_v)
    soc_std = max(abs(implied - nearest) / 2, 0.005)
    stories.miscounted(state, bank, bank.x[0, SOC] + implied - surface, soc_std)


@kernel
def _summarise(state: Record, bank: Bank, model: Model) -> float:
    """Leave the bank's mean in `belief`. Return the variance of the capacity ratio."""
    belief, now = state["belief"], state["block"]["now"]
    shares = banks.weights(bank, belief)
    x = times(shares, bank.x[: len(shares)])
    assign(belief["x"], x)
    soc_variance = banks.variance(bank, shares, SOC, x[SOC])
    belief["soc"], belief["soc_std"] = clip(x[SOC], 0.0, 1.0), math.sqrt(soc_variance)
    belief["ratio"], belief["bias_a"], belief["leak_a"] = x[RATIO], x[BIAS], x[LEAK]

    reading = ekf.read(x, 0.0, now, state, model)
    belief["slope_v"], belief["open_v"] = reading.h[SOC], reading.model_v
    for k in range(RESISTANCES):
        belief["ohm"][k] = reading.row[k] * x[GAINS + k]
        belief["open_v"] += belief["ohm"][k] * now[k]
    belief["ocv_v"] = interpolate(model.tables.grid, model.ocv_v, x[SOC])
    belief["ocv_v"] += interpolate(CURVE_KNOTS, x[CURVE:], x[SOC])
    return banks.variance(bank, shares, RATIO, x[RATIO])
