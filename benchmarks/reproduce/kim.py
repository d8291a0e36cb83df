"""Section 4: the cell of Table 2, new and fading, against the dual EKF."""

from collections.abc import Iterator

import numpy as np

from cellgauge.estimators.fitting.runs import relax
from cellgauge.estimators.kernels import Array
from reproduce.real import RealCell
from reproduce.table import Row, error, ranking
from reproduce.trial import AS_PRINTED, Record, Trace, belief, constant, ideal_cell, rms, run, urban

_RHO, _VH_MAX = 2.47e-4, 0.01
KIM = {"capacity_prior_soc": 0.1, "usual_error_v": 1e-3}
DUAL = {
    "capacity_std": 0.3,
    "parameter_std": 0.1,
    "voltage_noise": 1e-4,
    "branch_noise": 1e-5,
    "soc_noise": 1e-9,
    "parameter_noise": 1e-4,
    "capacity_noise": 1e-4,
}
"""The best of a random search: the paper does not say which covariance is which parameter's."""
DUAL_FADING = {
    "soc_noise": 1e-7,
    "branch_noise": 1e-8,
    "parameter_noise": 1e-7,
    "capacity_noise": 1e-7,
}


def ocv(soc: Array) -> Array:
    return np.asarray(
        -0.852 * np.exp(-63.867 * soc) + 3.692 + 0.559 * soc - 0.51 * soc**2 + 0.508 * soc**3
    )


def _table_2(current_a: Array, capacity_ah: float | Array, rs: Array) -> Record:
    record = ideal_cell(current_a, 0.95, capacity_ah, ocv, lambda _: rs, [(constant(0.02), 4000.0)])
    vh = relax(_RHO * np.abs(record.current_a), -_VH_MAX * np.sign(record.current_a), 0.0)
    noise_a = np.random.default_rng(0).normal(0, 0.01, len(vh))
    return record._replace(current_a=record.current_a + noise_a, voltage_v=record.voltage_v + vh)


def _run(method: str, record: Record, capacity_ah: float, options: dict[str, float]) -> Trace:
    start = belief(
        capacity_ah, ocv, 0.05, (0.015, 60.0), hysteresis=(_VH_MAX, 3600 * _RHO * capacity_ah)
    )
    return run(method, start, record, 0.8, 1.0, **AS_PRINTED, **options)


def new_cell() -> Iterator[Row]:
    record = _table_2(np.maximum(urban(5500, 5.0), 0), 10.0, np.full(5500, 0.06))
    traces = [_run("kim", record, 6.0, KIM), _run("dual-ekf", record, 6.0, DUAL)]
    soc = [rms(trace.soc - record.soc) for trace in traces]
    capacity = [rms(trace.capacity_ah - 10) for trace in traces]
    rs = [1000 * rms(trace.r0_ohm[60:] - 0.06) for trace in traces]
    yield error("Simulated: SOC RMSE", 0.0243, soc[0])
    later = rms((traces[0].soc - record.soc)[600:])
    yield Row("The same after the first ten minutes", "", f"{later:.3g}")
    yield error("Simulated: capacity RMSE, Ah", 2.10, capacity[0])
    yield error("Simulated: Rs RMSE after a minute, mΩ", 0.295, rs[0])
    yield ranking("SOC RMSE: Kim, dual EKF", "0.0243, 0.0269", *soc)
    yield ranking("Capacity RMSE: Kim, dual EKF", "2.10, 2.47", *capacity)
    yield ranking("Run time, s: Kim, dual EKF", "6.6, 13.1", *(trace.seconds for trace in traces))


def fading_cell() -> Iterator[Row]:
    half = np.tile(np.repeat([15.0, 0.0], [60, 30]), 35)
    current_a = np.tile(np.r_[half, -half], 16)
    capacity_ah = np.linspace(15, 12, len(current_a))
    record = _table_2(current_a, capacity_ah, np.linspace(0.06, 0.09, len(current_a)))
    for what, method, options in (
        ("Kim", "kim", KIM),
        ("dual EKF", "dual-ekf", DUAL_FADING),
    ):
        end_ah = float(_run(method, record, 15.0, options).capacity_ah[-1])
        yield Row(
            f"Fade from 15 to 12 Ah: {what} ends at",
            "tracked",
            f"{end_ah:.1f}",
            abs(end_ah - 12) < 0.6,
        )


def rows(cell: RealCell | None) -> Iterator[Row]:
    yield from new_cell()
    yield from fading_cell()
    if cell is not None:
        record, true_ah = cell.la92, cell.profile.capacity_ah
        traces = [run(name, cell.told(5 / 4.732), record, 0.91) for name in ("kim", "dual-ekf")]
        soc = [rms(trace.soc - record.soc) for trace in traces]
        capacity = [100 * rms(trace.capacity_ah / true_ah - 1) for trace in traces]
        yield error("Real: SOC RMSE", 0.0171, soc[0])
        yield error("Real: capacity RMSE, %", 3.4, capacity[0])
        yield ranking("Real SOC RMSE: Kim, dual EKF", "0.0171, 0.0220", *soc)
        yield ranking("Real capacity RMSE, %: Kim, dual EKF", "3.4, 4.4", *capacity)
