"""Notices when the estimate should not be trusted. Each doubt is a bit of `trust["flags"]`."""

import math

from cellgauge.estimators.default.block import QUIET_C
from cellgauge.estimators.default.memory import COUNT, VOLTAGE
from cellgauge.estimators.kernels import Array, Record, kernel

SIGN, VOLTAGE_STUCK, CURRENT_STUCK, CAPACITY, MODEL, SWAPPED, RESET = 1, 2, 4, 8, 16, 32, 64
CONCERNS = {
    SIGN: (
        "current_sign",
        "the voltage rises with the current, so its sign is reversed; positive must be discharge",
    ),
    VOLTAGE_STUCK: (
        "voltage_stuck",
        "the voltage reading does not move though it should; SOC is only being counted",
    ),
    CURRENT_STUCK: (
        "current_stuck",
        "the current reading does not move though the voltage goes up and down as under a load",
    ),
    CAPACITY: (
        "capacity_mismatch",
        "the capacity found is far from the one given; check it, and the current's scale",
    ),
    MODEL: (
        "model_mismatch",
        "the voltage does not fit this cell; check the chemistry or profile, and the series count",
    ),
    SWAPPED: (
        "cell_swapped",
        "the voltage jumped with no current, as if the cell was changed; SOC and capacity are "
        "being found again",
    ),
    RESET: ("soc_reset", "the voltage contradicted the counted SOC, which was corrected"),
}

_STEPS_KEPT = 40.0
_LEAST_STEPS = 3
_UNMOVED_V = 0.06
_TURN_V, _TURNS = 0.02, 6
_FAR_CAPACITY = 0.15
_YOUNG_CYCLES = 10
"""After these, a changed capacity is ageing and not a wrong setting."""
_MISFIT_S = 900.0
_JUMP_V = 0.03
_VERDICT_S = 600.0
_RESET_SOC = 0.08


@kernel
def has(trust: Record, flag: int) -> bool:
    return bool(int(trust["flags"]) & flag)


@kernel
def _set(trust: Record, flag: int, raised: bool, cleared: bool) -> None:
    """Between the two conditions the flag stays as it is, so that it does not flicker."""
    if raised:
        trust["flags"] = int(trust["flags"]) | flag
    elif cleared:
        trust["flags"] = int(trust["flags"]) & ~flag


@kernel
def check_sensors(state: Record, means: Array) -> None:
    trust, block, belief = state["trust"], state["block"], state["belief"]
    if block["steps"]:
        keep = math.exp(-block["steps"] / _STEPS_KEPT)
        trust["steps"] += block["steps"]
        trust["step_vi"] = keep * trust["step_vi"] + block["step_vi"]
        trust["step_ii"] = keep * trust["step_ii"] + block["step_ii"]
        trust["step_vv"] = keep * trust["step_vv"] + block["step_vv"]
        correlation = trust["step_vi"] / math.sqrt(trust["step_ii"] * trust["step_vv"] + 1e-300)
        needed = max(0.3, 1.6 / math.sqrt(trust["steps"]))
        _set(trust, SIGN, trust["steps"] >= _LEAST_STEPS and correlation > needed, correlation < 0)

    # A charger holds the voltage still, but then the current takes no steps and nothing is drawn.
    if block["voltage_changes"]:
        trust["unmoved_v"] = 0.0
    else:
        drawn = block["now"][COUNT] / state["cell"]["capacity_ah"] - QUIET_C * block["duration_s"]
        trust["unmoved_v"] += belief["slope_v"] * max(drawn, 0.0) / 3600
        trust["unmoved_v"] += belief["ohm"][0] * math.sqrt(block["step_ii"])
    _set(trust, VOLTAGE_STUCK, trust["unmoved_v"] > _UNMOVED_V, block["voltage_changes"] > 0)

    # Under a steady current the voltage goes one way, and a day's warming moves it far less.
    away_v = means[VOLTAGE] - trust["last_v"]
    if block["current_changes"] or block["doubt"]:
        trust["turns"] = trust["trend_v"] = 0.0
        trust["last_v"] = means[VOLTAGE]
    elif away_v * trust["trend_v"] > 0 or abs(away_v) > _TURN_V:
        trust["turns"] += away_v * trust["trend_v"] < 0
        trust["last_v"], trust["trend_v"] = means[VOLTAGE], away_v
    _set(trust, CURRENT_STUCK, trust["turns"] >= _TURNS, block["current_changes"] > 0)

    if abs(block["jump_v"]) > _JUMP_V and block["doubt"] < _RESET_SOC / 4:
        trust["jumped_s"] = block["time_s"]


@kernel
def voltage_is_live(trust: Record) -> bool:
    """It is left unused well before it is said to be stuck."""
    return bool(trust["unmoved_v"] < _UNMOVED_V / 4)


@kernel
def has_jumped(state: Record) -> bool:
    jumped_s = state["trust"]["jumped_s"]
    return bool(jumped_s and state["block"]["time_s"] - jumped_s < _VERDICT_S)


@kernel
def check_estimate(state: Record, misfit: float, correction: float) -> None:
    """`misfit` is the model's error in standard deviations, `correction` the change it made."""
    cell, trust, block, health = state["cell"], state["trust"], state["block"], state["health"]
    share = min(block["duration_s"], 60.0) / _MISFIT_S
    trust["misfit"] += share * (min(abs(misfit), 10.0) - trust["misfit"])
    ratio = health["capacity_ah"] / cell["capacity_ah"]
    absurd = health["cycles"] < _YOUNG_CYCLES and not 0.4 < ratio < 2.5
    _set(trust, MODEL, absurd or trust["misfit"] > 4, trust["misfit"] < 1.5)

    away = abs(ratio - 1)
    sure = away > _FAR_CAPACITY + math.sqrt(health["variance_ah2"]) / cell["capacity_ah"]
    young = health["cycles"] < _YOUNG_CYCLES
    _set(trust, CAPACITY, young and sure, away < _FAR_CAPACITY / 2 or not young)

    if block["time_s"] - trust["doubted_s"] > _VERDICT_S or block["doubt"] > _RESET_SOC / 4:
        trust["doubted_s"] = trust["corrected"] = 0.0
    if trust["doubted_s"]:
        trust["corrected"] += correction
    moved = abs(trust["corrected"]) > _RESET_SOC
    if moved:
        trust["reset_s"], trust["corrected"], trust["doubted_s"] = block["time_s"], 0.0, 0.0
    over = block["time_s"] - trust["reset_s"] > _VERDICT_S
    _set(trust, SWAPPED, moved and has_jumped(state), over)
    _set(trust, RESET, moved and not has_jumped(state), over)
