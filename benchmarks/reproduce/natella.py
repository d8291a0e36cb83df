"""Section V: 4.85 Ah new and 4.65 Ah aged, from SOC 0.2 when full, and from 3.1 and 6.1 Ah."""

from collections.abc import Iterator

import numpy as np

from cellgauge.estimators.kernels import Array
from cellgauge.estimators.papers.natella import Natella
from reproduce.real import RealCell
from reproduce.table import Row, error
from reproduce.trial import AS_PRINTED, belief, constant, ideal_cell, nmc_ocv, rms, run, urban

CYCLES = 4
_WHOLE = {
    "voltage_gain": 0,
    "soc_gain": 0.001,
    "window_s": 600,
    "forgetting": 0.9999,
    "settled_error_v": 0.05,
}
_SOC_KNOWN = {
    "voltage_gain": 0,
    "soc_gain": 0,
    "forgetting": 1,
    "settled_error_v": 1,
    "capacity_prior_weight": 1e9,
    "ocv_prior_weight": 1,
    "r0_prior_weight": 1,
}
"""The observer only counts, from the true SOC and capacity, and the curves are free."""
_CURVES_KNOWN = _WHOLE | {"ocv_prior_weight": 1e9, "r0_prior_weight": 1e9}
_PRINTED = {"voltage_gain": 0.5, "soc_gain": 0.001, "forgetting": 0.99}
_SOC = np.linspace(0.2, 1, 33)


def _protocol(capacity_ah: float) -> Array:
    """C/4 to 80%, the drive to 20%, a charge at C/2 and a rest."""
    steady = np.full(round(0.2 * capacity_ah / 1.2125 * 3600), 1.2125)
    drive = urban(30000, 1.2)
    drive = drive[: np.argmax(np.cumsum(drive) / 3600 > 0.6 * capacity_ah)]
    charge = np.full(int((steady.sum() + drive.sum()) / 2.425), -2.425)
    return np.tile(np.r_[np.zeros(300), steady, drive, np.zeros(300), charge], CYCLES)


def simulated(
    aged: bool, start_ah: float, soc: float, start_ohm: float, **options: float
) -> tuple[float, float, float]:
    """Errors in capacity (%), OCV (mV) and R0 (mΩ), at the end."""
    capacity_ah = 4.65 if aged else 4.85

    def ocv(soc: Array) -> Array:
        return nmc_ocv(soc) - aged * 0.02 * np.sin(np.pi * soc)

    def r0_ohm(soc: Array) -> Array:
        return (1 + 0.3 * aged) * (0.024 + 0.02 * (soc - 0.65) ** 2)

    record = ideal_cell(
        _protocol(capacity_ah), 1.0, capacity_ah, ocv, r0_ohm, [(constant(0.03), 1150.0)]
    )
    start = belief(start_ah, nmc_ocv, start_ohm, (0.03, 34.5))
    trace = run("natella", start, record, soc, 60.0, **AS_PRINTED, **options)
    method = trace.estimator
    assert isinstance(method, Natella)
    return (
        100 * abs(trace.capacity_ah[-1] / capacity_ah - 1),
        1000 * rms([method.ocv_v(soc) for soc in _SOC] - ocv(_SOC)),
        1000 * rms([method.r0_ohm(soc) for soc in _SOC] - r0_ohm(_SOC)),
    )


def rows(cell: RealCell | None) -> Iterator[Row]:
    for aged, name, published in ((False, "new", (5.9, 2.2)), (True, "aged", (15, 6.9))):
        worst = np.max([simulated(aged, ah, 0.2, 0.012, **_WHOLE) for ah in (3.1, 6.1)], axis=0)
        yield error(f"Simulated, {name}, nothing known: capacity error, %", 0.44, worst[0])
        yield error("The same: OCV RMSE, mV", published[0], worst[1])
        yield error("The same: R0 RMSE, mΩ", published[1], worst[2])
        _, ocv_mv, r0_mohm = simulated(aged, 4.65 if aged else 4.85, 1.0, 0.012, **_SOC_KNOWN)
        yield error(f"Simulated, {name}, SOC known: OCV RMSE, mV", published[0], ocv_mv)
        yield error("The same: R0 RMSE, mΩ", published[1], r0_mohm)
    for what, options in (
        ("curves known", _CURVES_KNOWN),
        ("curves known, printed gains", _CURVES_KNOWN | _PRINTED),
    ):
        capacity = max(simulated(False, ah, 0.2, 0.025, **options)[0] for ah in (3.1, 6.1))
        yield error(f"Simulated, new, {what}: capacity error, %", 0.44, capacity)
    if cell is not None:
        traces = [run("natella", cell.told(ah / 4.85), cell.la92, 0.2, 60.0) for ah in (3.1, 6.1)]
        errors = [abs(trace.capacity_ah[-1] / cell.profile.capacity_ah - 1) for trace in traces]
        yield error("Real, one discharge: capacity error, %", 0.44, 100 * max(errors))
