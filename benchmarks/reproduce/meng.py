"""Section 5: what the observability index (8) predicts, and the cascade against joint filters."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

from cellgauge.estimators.kernels import Array
from cellgauge.estimators.papers.meng import observability
from reproduce.table import Row, ranking
from reproduce.trial import belief, constant, ideal_cell, nmc_ocv, rms, run

_SECONDS = 8500
TABLE_1 = {"r0_noise": 1e-12, "voltage_noise": 1e-6, "capacity_std": 0.1, "parameter_std": 0.3}
"""The rest of Table 1 is the default. The starting covariance is not given."""
_CASCADE = {"ocv_voltage_noise": 1e-6}


def ocv(soc: Array) -> Array:
    """A polynomial of the seventh order, as in (12), through our NMC curve."""
    grid = np.linspace(0.05, 1, 96)
    return np.asarray(np.polyval(np.polyfit(grid, nmc_ocv(grid), 7), soc))


def trial(
    method: str, current_a: float, start_ah: float, changed: dict[str, float], seed: int
) -> tuple[float, ...]:
    """Seconds until half the capacity error is gone for good; capacity and SOC RMSE; run time."""
    cycle = np.repeat([10, -10, 5, -5, current_a, 0], [10, 10, 10, 10, 100, 160]).astype(float)
    branches = [(constant(0.003), 20000.0), (constant(0.002), 200000.0)]
    record = ideal_cell(np.resize(cycle, _SECONDS), 0.9, 20.0, ocv, constant(0.0012), branches)
    noise_v = np.random.default_rng(seed).normal(0, 1e-3, _SECONDS)
    record = record._replace(voltage_v=record.voltage_v + noise_v)
    start = belief(start_ah, ocv, 0.001, (0.0035, 0.0035 * 17000), (0.002, 400.0))
    options: dict[str, Any] = TABLE_1 | (_CASCADE if method == "meng" else {}) | changed
    trace = run(method, start, record, 0.8, **options)
    errors_ah = trace.capacity_ah - 20
    halved_s = float(np.flatnonzero(np.abs(errors_ah) > abs(start_ah - 20) / 2)[-1])
    return halved_s, rms(errors_ah), 100 * rms(trace.soc - record.soc), trace.seconds


def rows(runs: int) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:

        @cache
        def mean(
            method: str, current_a: float = 20.0, start_ah: float = 18.0, **changed: float
        ) -> Array:
            results = pool.map(partial(trial, method, current_a, start_ah, changed), range(runs))
            return np.asarray(np.mean(list(results), axis=0))

        slope = float(np.diff(ocv(np.array([0.79, 0.81])))[0] / 0.02)
        index = ", ".join(f"{observability(slope, a, 18):.3f}" for a in (20, 15, 10))
        yield Row("Index (8) at 20, 15, 10 A", "falls", index)
        joint = mean("joint-ekf", 20, 18)
        times_s = [joint[0], *(mean("joint-ekf", current_a)[0] for current_a in (15, 10))]
        yield ranking("Seconds to halve the capacity error at 20, 15, 10 A", "rising", *times_s)
        for off in (1, 2, 3):
            below, above = (mean("joint-ekf", 20, 20 + sign * off)[0] for sign in (-1, 1))
            yield ranking(f"The same from {20 - off} and {20 + off} Ah", "rising", below, above)

        steadier = mean("meng", slow_soc_noise=1e-9)
        cascade, unscented = mean("meng"), mean("joint-ukf")
    for column, what in ((1, "Capacity RMSE, Ah"), (2, "SOC RMSE, %")):
        ours = [each[column] for each in (cascade, joint, unscented)]
        shown = ", ".join(f"{value:.3g}" for value in ours)
        yield Row(
            f"{what}: cascade, joint EKF, joint UKF", "cascade lowest", shown, min(ours) == ours[0]
        )
    yield Row(
        "The cascade's two, with gamma 1 cut to 1e-9", "", f"{steadier[1]:.3g}, {steadier[2]:.3g}"
    )
    seconds = (joint[3], cascade[3], unscented[3])
    yield ranking("Run time, s: joint EKF, cascade, joint UKF", "0.264, 1.986, 3.813", *seconds)
