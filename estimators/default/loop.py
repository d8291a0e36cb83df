"""The kernels that the estimator calls: for one sample, and for an array of them."""

import math

from cellgauge.estimators.circuit import RESISTANCES
from cellgauge.estimators.default import block, outlook, update
from cellgauge.estimators.default.memory import Bank, Model
from cellgauge.estimators.kernels import Array, Record, kernel

OUTPUTS = 18
"""`State`, `Health` and `Outlook` in turn, and then the trust flags."""


@kernel
def _report(state: Record, out: Array) -> None:
    belief, health, plan = state["belief"], state["health"], state["outlook"]
    soc, now, ohm = update.counted(state), state["block"]["now"], belief["ohm"]
    shift_v = belief["slope_v"] * (soc - belief["soc"])
    out[0], out[1], out[2], out[3] = soc, belief["soc_std"], belief["ocv_v"] + shift_v, ohm[0]
    out[4], out[5] = health["capacity_ah"], math.sqrt(health["variance_ah2"])

    capacity_ah = state["cell"]["capacity_ah"] / belief["ratio"]
    left_ah = max(soc - plan["empty_soc"], 0.0) * capacity_ah
    discharging = plan["load_s"] > 0 and plan["load_a"] > outlook.IDLE_C * capacity_ah
    out[6] = left_ah * plan["mean_v"]
    out[7] = 3600 * left_ah / plan["load_a"] if discharging else math.nan
    full_s = plan["full_s"] - (state["block"]["time_s"] - plan["planned_s"])
    out[8] = 0.0 if full_s < 0 else full_s
    out[9], out[10] = outlook.power_limits_w(state)
    out[11], out[12] = health["cycles"], health["to_80"]
    out[13], out[14] = health["to_80_low"], health["to_80_high"]
    out[15] = health["resistance_ratio"]
    model_v = belief["open_v"] + shift_v
    for k in range(RESISTANCES):
        model_v -= ohm[k] * now[k]
    out[16], out[17] = model_v, state["trust"]["flags"]


@kernel
def step(
    states: Record, dt_s: float, current_a: float, voltage_v: float, celsius: float, out: Array
) -> bool:
    """Fill `out`, or else return True: the block is complete, and `run` must end it."""
    if block.add(states[0], dt_s, current_a, voltage_v, celsius):
        return True
    _report(states[0], out)
    return False


@kernel
def run(states: Record, bank: Bank, model: Model, samples: Array, out: Array) -> None:
    """Each row of `samples` has the interval, current, voltage, temperature and doubt.

    With no rows it ends the present block. Numba would compile a second way in all over again.
    """
    state = states[0]
    for k in range(len(samples)):
        row = samples[k]
        if row[4]:
            if state["block"]["samples"]:  # What came before a gap is not to be mixed with it.
                update.update(state, bank, model)
            state["block"]["doubt"] = math.hypot(state["block"]["doubt"], row[4])
        if block.add(state, row[0], row[1], row[2], row[3]):
            update.update(state, bank, model)
        _report(state, out[k])
    if not len(samples):
        update.update(state, bank, model)
        _report(state, out[0])
