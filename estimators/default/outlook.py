"""What the cell can still do: energy, time to empty and to full, and power for ten seconds."""

import math

import numpy as np

from cellgauge.estimators.circuit import HYSTERESIS, RESISTANCES, saturate
from cellgauge.estimators.default.ekf import leads_per_a
from cellgauge.estimators.default.memory import (
    CURVE,
    CURVE_KNOTS,
    FIRST_LAG,
    GAINS,
    HYST_GAIN,
    PULSE_S,
    SATURATED,
    VOLTAGE,
    Model,
)
from cellgauge.estimators.kernels import Array, Record, count_below, interpolate, kernel, resample

IDLE_C = 0.005
_TRICKLE_C = 0.02
_HELD_WITHIN_V = 0.01
_LOAD_MEMORY_S = 3600.0
_CHARGE_MEMORY_S = 20.0
_SURELY_CHARGING_S = 60.0
_SURELY_IDLE_S = 1800.0
_FIRST_LOAD_C = 0.2
_FULL_AT_C = 0.05
_PLAN_EVERY_S = 30.0
_PULSE_SOC = 0.02


@kernel
def update(state: Record, model: Model, mean_a: float, std_a: float) -> None:
    """Take a block's current, less the sensor's bias."""
    outlook, block, belief = state["outlook"], state["block"], state["belief"]
    capacity_ah, dt_s = state["cell"]["capacity_ah"], block["duration_s"]
    was_charging = is_charging(outlook)
    charging = mean_a < -_TRICKLE_C * capacity_ah
    outlook["charging_s"] = outlook["charging_s"] + dt_s if charging else 0.0
    if charging:
        share = min(dt_s / max(min(outlook["charging_s"], _CHARGE_MEMORY_S), 1e-9), 1.0)
        outlook["charge_a"] += share * (-mean_a - outlook["charge_a"])

    # The load is the mean over the present discharge, its pauses and its braking included.
    outlook["idle_s"] = 0.0 if mean_a > IDLE_C * capacity_ah else outlook["idle_s"] + dt_s
    if is_charging(outlook) or outlook["idle_s"] > _SURELY_IDLE_S:
        outlook["load_s"] = 0.0
    elif dt_s and (outlook["load_s"] or not outlook["idle_s"]):
        outlook["load_s"] = min(outlook["load_s"] + dt_s, _LOAD_MEMORY_S)
        share = min(dt_s / outlook["load_s"], 1.0)
        outlook["load_a"] += share * (mean_a - outlook["load_a"])
        outlook["load_a2"] += share * (mean_a * mean_a + std_a * std_a - outlook["load_a2"])
        fading_a = outlook["peak_a"] + share * (outlook["load_a"] - outlook["peak_a"])
        outlook["peak_a"] = max(block["peak_a"], fading_a)

    moved = abs(belief["soc"] - outlook["planned_soc"]) > 0.02 or not outlook["mean_v"]
    due = block["time_s"] - outlook["planned_s"] >= _PLAN_EVERY_S
    if moved or due or is_charging(outlook) != was_charging:
        outlook["planned_s"], outlook["planned_soc"] = block["time_s"], belief["soc"]
        _plan(state, model)


@kernel
def is_charging(outlook: Record) -> bool:
    return bool(outlook["charging_s"] > _SURELY_CHARGING_S)


@kernel
def _plan(state: Record, model: Model) -> None:
    cell, belief, outlook = state["cell"], state["belief"], state["outlook"]
    x, grid, knots, soc = belief["x"], model.tables.grid, model.tables.knots, belief["soc"]
    ocv_v = model.ocv_v + resample(CURVE_KNOTS, x[CURVE:], grid)
    ohm = model.table[:, :RESISTANCES] * x[GAINS:HYST_GAIN]
    hysteresis_v = model.table[:, HYSTERESIS] * x[HYST_GAIN]
    fast_ohm, slow_ohm = ohm[:, 0] + ohm[:, 1], ohm[:, 2] + ohm[:, 3] + ohm[:, 4]
    quick_per_a, slow_per_a = leads_per_a(x, state)
    lead_per_a = max(quick_per_a + slow_per_a, 0.0)

    # A pulse moves SOC too, which matters where the curve is steep.
    per_a = PULSE_S * belief["ratio"] / (3600 * cell["capacity_ah"] * _PULSE_SOC)
    here_v = interpolate(grid, ocv_v, soc)
    outlook["fall_ohm"] = per_a * max(here_v - interpolate(grid, ocv_v, soc - _PULSE_SOC), 0.0)
    outlook["rise_ohm"] = per_a * max(interpolate(grid, ocv_v, soc + _PULSE_SOC) - here_v, 0.0)

    load_a, peak_a = outlook["load_a"], outlook["peak_a"]
    weighted_a = min(outlook["load_a2"] / max(load_a, 1e-30), peak_a)
    if load_a < IDLE_C * cell["capacity_ah"]:
        load_a = peak_a = weighted_a = _FIRST_LOAD_C * cell["capacity_ah"]
    steady_v = hysteresis_v + slow_ohm * load_a
    lowest_v = steady_v + fast_ohm * saturate(peak_a, cell["saturation_a"])
    lowest_v += ohm[:, 2] * 0.25 * (peak_a - load_a)
    usual_v = steady_v + fast_ohm * saturate(weighted_a, cell["saturation_a"])
    _plan_discharge(
        outlook,
        grid + lead_per_a * load_a,
        ocv_v - resample(knots, lowest_v, grid) - cell["min_v"],
        ocv_v - resample(knots, usual_v, grid),
        soc,
    )

    outlook["full_s"] = math.nan
    if is_charging(outlook):
        headroom_v = cell["max_v"] - ocv_v - resample(knots, hysteresis_v, grid)
        total_ohm = resample(knots, fast_ohm + slow_ohm, grid) + 1e-12
        least_a = min(_FULL_AT_C * cell["capacity_ah"], outlook["charge_a"])
        current_a = np.minimum(np.maximum(headroom_v / total_ohm, least_a), outlook["charge_a"])
        # While the surface leads, the mean SOC has further to go than the voltage says.
        mean_soc = np.maximum(grid - lead_per_a * (current_a - least_a), soc)
        hours = (mean_soc[1:] - mean_soc[:-1]) * 2 / (current_a[1:] + current_a[:-1])
        if state["block"]["now"][VOLTAGE] > cell["max_v"] - _HELD_WITHIN_V:
            # Once the voltage is held, the current says more of what is left than SOC does.
            hours = hours * (current_a[1:] < outlook["charge_a"])
        outlook["full_s"] = 3600 * cell["capacity_ah"] / belief["ratio"] * hours.sum()


@kernel
def _plan_discharge(
    outlook: Record, socs: Array, margin_v: Array, voltage_v: Array, soc: float
) -> None:
    """Find where the load's peaks will first reach the cut-off, and the mean voltage until then."""
    top = min(count_below(socs, soc), len(socs) - 1)
    k, area = top, 0.0
    while k > 0 and margin_v[k - 1] > 0:
        area += (socs[k] - socs[k - 1]) * (voltage_v[k] + voltage_v[k - 1]) / 2
        k -= 1
    outlook["mean_v"] = max(area / (socs[top] - socs[k]) if k < top else voltage_v[k], 1e-9)
    outlook["empty_soc"] = socs[k]
    if k > 0 and margin_v[k] > 0:
        share = margin_v[k] / (margin_v[k] - margin_v[k - 1])
        outlook["empty_soc"] -= share * (socs[k] - socs[k - 1])


@kernel
def power_limits_w(state: Record) -> tuple[float, float]:
    """At the steady currents that would just reach either voltage limit after ten seconds."""
    cell, outlook, now = state["cell"], state["outlook"], state["block"]["now"]
    ohm, in_pulse = state["belief"]["ohm"], cell["in_pulse"]
    unloaded_v, linear_ohm = now[VOLTAGE] + ohm[0] * now[SATURATED], 0.0
    for k in range(4):
        part_ohm = ohm[k + 1] * in_pulse[k]
        unloaded_v += part_ohm * now[FIRST_LAG + k]
        linear_ohm += part_ohm if k else 0.0
    fast_ohm, i0 = ohm[0] + ohm[1] * in_pulse[0] + 1e-12, cell["saturation_a"]
    down_a = _current_a(unloaded_v - cell["min_v"], fast_ohm, linear_ohm + outlook["fall_ohm"], i0)
    up_a = _current_a(cell["max_v"] - unloaded_v, fast_ohm, linear_ohm + outlook["rise_ohm"], i0)
    return down_a * cell["min_v"], up_a * cell["max_v"]


@kernel
def _current_a(drop_v: float, fast_ohm: float, linear_ohm: float, saturation_a: float) -> float:
    """Newton's method. The drop is concave in the current, so it never overshoots."""
    if drop_v <= 0:
        return 0.0
    current_a = drop_v / (fast_ohm + linear_ohm)
    for _ in range(2):
        miss_v = drop_v - fast_ohm * saturate(current_a, saturation_a) - linear_ohm * current_a
        current_a += miss_v / (
            fast_ohm / math.sqrt(1 + (current_a / saturation_a) ** 2) + linear_ohm
        )
    return current_a
