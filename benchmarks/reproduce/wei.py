"""Sections 4 and 5: a 2.2 Ah cell, from 60% and 1.8 Ah, scored once inside the 10% bound."""

from collections.abc import Iterator

import numpy as np

from reproduce.real import RealCell
from reproduce.table import Row, error
from reproduce.trial import (
    AS_PRINTED,
    Record,
    Trace,
    belief,
    ideal_cell,
    nmc_ocv,
    rms,
    run,
    settled,
    urban,
)

IDEAL = {
    "capacity_std": 0.2,
    "capacity_noise": 1e-11,
    "soc_noise": 1e-8,
    "ocv_noise": 1e-3,
    "roughness_weight": 1e3,
    "high_pass_s": 10.0,
    "most_trace": 1e7,
    "sensitivity": 1e-8,
}
"""The paper gives no tuning. These suit data with no noise and no model error."""


def _errors(trace: Trace, record: Record, capacity_ah: float) -> tuple[float, float, float]:
    """SOC RMSE, mean capacity error, and SOC RMSE after the first ten minutes, in percent."""
    soc = rms(settled(trace.soc - record.soc, 0.1))
    capacity = np.abs(settled(trace.capacity_ah / capacity_ah - 1, 0.1)).mean()
    return 100 * soc, 100 * float(capacity), 100 * rms((trace.soc - record.soc)[600:])


def simulated(load: str) -> tuple[float, float, float]:
    pulses = np.tile(np.repeat([0, 4.4, 0, -2.2, 0, 2.2], [20, 20, 30, 20, 30, 80]), 28)
    record = ideal_cell(
        pulses if load == "pulses" else urban(5600, 1.1),
        0.95,
        2.2,
        nmc_ocv,
        lambda soc: 0.06 + 0.02 * (1 - soc) ** 2,
        [(lambda soc: 0.025 + 0.015 * (1 - soc), 1000.0)],
    )
    start = belief(1.8, nmc_ocv, 0.01, (0.01, 10.0))
    return _errors(run("wei", start, record, 0.6, **AS_PRINTED, **IDEAL), record, 2.2)


def rows(cell: RealCell | None) -> Iterator[Row]:
    for load, published in (("pulses", (0.33, 1.70)), ("urban drive", (0.27, 1.16))):
        soc, capacity, later = simulated(load)
        yield error(f"Simulated {load}: SOC RMSE, %", published[0], soc)
        yield Row("The same after the first ten minutes", "", f"{later:.3g}")
        yield error(f"Simulated {load}: mean capacity error, %", published[1], capacity)
    if cell is not None:
        trace = run("wei", cell.told(1.8 / 2.2), cell.la92, 0.6, capacity_std=0.2)
        soc, capacity, _ = _errors(trace, cell.la92, cell.profile.capacity_ah)
        yield error("Real: SOC RMSE, %", 0.46, soc)
        yield error("Real: mean capacity error, %", 2.10, capacity)
