"""From test runs to a cell profile."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from cellgauge.config.errors import InputError
from cellgauge.config.profile import (
    FORMAT_VERSION,
    SOC_KNOTS,
    TIME_CONSTANTS_S,
    TYPICAL_ACTIVATION_K,
    CellProfile,
    Dynamics,
    OcvCurve,
    Table,
)
from cellgauge.estimators.circuit import HYSTERESIS, OFFSET, RESISTANCES
from cellgauge.estimators.fitting import ocv
from cellgauge.estimators.fitting.runs import Run
from cellgauge.estimators.fitting.start import starting_soc
from cellgauge.estimators.fitting.tables import (
    SLOW_ACTIVATION_K,
    PlacedRun,
    Shape,
    Solution,
    TableProblem,
)
from cellgauge.estimators.kernels import Array

_SLOW_TEST_WEIGHT = 0.03
"""Enough to pin the charge side of the hysteresis, which drive cycles hardly visit."""
_SAME_TEMPERATURE_C = 5.0
_SURFACE_LEADS = ((0.02, 0.05), (0.0, 0.0), (0.005, 0.015), (0.005, 0.07), (0.04, 0.08))
"""SOC at 1C in each of the two slowest branches."""


class RunFit(NamedTuple):
    name: str
    starting_soc: float
    temperature_c: float
    rms_error_v: float


class Fit(NamedTuple):
    profile: CellProfile
    runs: list[RunFit]
    warnings: list[str]


def fit_profile(
    slow: Sequence[Run],
    dynamic: Sequence[Run],
    capacity_ah: float | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Fit:
    for run in dynamic:
        _check_dynamic(run)
    tests = [ocv.read_slow_test(run) for run in slow]
    ocv_v, capacity_ah, warnings = _curve_and_capacity(tests, dynamic, capacity_ah)

    starts = [starting_soc(run, ocv_v, capacity_ah) for run in dynamic]
    placed = [
        PlacedRun(run, start - run.discharged_ah / capacity_ah, 1.0)
        for run, start in zip(dynamic, starts, strict=True)
    ]
    warnings += _coverage_warnings(placed, capacity_ah)
    placed += [PlacedRun(test.run, test.soc, _SLOW_TEST_WEIGHT) for test in tests]
    medians_c = [float(np.median(run.temperature_c)) for run in dynamic]
    temperatures_c = _table_temperatures(medians_c)

    problem = TableProblem(placed, ocv_v, capacity_ah, temperatures_c, curve_is_rough=not tests)
    shape, solution = _search(problem, capacity_ah, len(temperatures_c) > 1, progress)
    ocv_v = isotonic_regression(solution.ocv_v).x
    reports = [
        RunFit(run.name, starts[k], medians_c[k], _rms(solution.error_v[problem.run_of_row == k]))
        for k, run in enumerate(dynamic)
    ]
    warnings += [
        f"{report.name}: the model misses by {1000 * report.rms_error_v:.0f} mV RMS; "
        "check that every file is from the same cell"
        for report in reports
        if report.rms_error_v > 0.02 * ocv_v[-1]
    ]

    voltages_v = np.concatenate([run.voltage_v for run in (*slow, *dynamic)])
    profile = CellProfile(
        format_version=FORMAT_VERSION,
        capacity_ah=capacity_ah,
        rated_capacity_ah=capacity_ah,
        min_voltage_v=float(min(voltages_v.min(), ocv_v[0])),
        max_voltage_v=float(max(voltages_v.max(), ocv_v[-1])),
        ocv=OcvCurve(
            soc=ocv.GRID.tolist(), voltage_v=ocv_v.tolist(), std_v=0.008 if tests else 0.012
        ),
        dynamics=Dynamics(
            soc=SOC_KNOTS,
            time_constants_s=TIME_CONSTANTS_S,
            **shape._asdict(),
            slow_activation_k=SLOW_ACTIVATION_K,
            resistance_std=0.1,
            tables=_tables(temperatures_c, solution.tables, solution.residual_v),
        ),
    )
    return Fit(profile, reports, warnings)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _check_dynamic(run: Run) -> None:
    if len(run.time_s) < 50 or np.ptp(run.discharged_ah) == 0:
        raise InputError(f"{run.name}: needs at least 50 rows, with some current, to fit on")
    if np.ptp(run.voltage_v) == 0:
        raise InputError(f"{run.name}: the voltage never changes")
    if (run.step_resistance_ohm() or 0.0) < 0:
        raise InputError(
            f"{run.name}: the voltage rises when the current does; "
            "positive current must be discharge"
        )


def _curve_and_capacity(
    tests: Sequence[ocv.SlowTest], dynamic: Sequence[Run], given_ah: float | None
) -> tuple[Array, float, list[str]]:
    if tests:
        test = ocv.nearest_room_temperature(tests)
        warnings = []
        if given_ah and abs(test.capacity_ah / given_ah - 1) > 0.03:
            warnings.append(
                f"{test.run.name} moved {test.capacity_ah:.4g} Ah, but the capacity was given as "
                f"{given_ah:g} Ah; for a datasheet figure use --rated-capacity-ah instead"
            )
        return test.voltage_v, given_ah or test.capacity_ah, warnings

    deepest = max(dynamic, key=lambda run: float(np.ptp(run.discharged_ah)))
    capacity_ah = given_ah or float(np.ptp(deepest.discharged_ah))
    assumed = "fullest point as full" + ("" if given_ah else " and its emptiest as empty")
    warning = f"no slow test: the OCV curve comes from {deepest.name}, taking its {assumed}"
    ocv_v = ocv.curve_from_run(deepest, capacity_ah)
    if ocv_v[0] < 0.1 or np.ptp(ocv_v) < 0.01:
        raise InputError(
            f"{deepest.name}: no OCV curve can be drawn from it; give a slow test with --ocv, "
            "or a run from full to empty with positive current as discharge"
        )
    return ocv_v, capacity_ah, [warning]


def _coverage_warnings(placed: Sequence[PlacedRun], capacity_ah: float) -> list[str]:
    for each in placed:
        if np.ptp(each.soc) > 1.25:
            raise InputError(
                f"{each.run.name}: moves {np.ptp(each.run.discharged_ah):.4g} Ah, more than a "
                f"{capacity_ah:.4g} Ah cell holds; check the capacity and the current's unit"
            )
    low, high = min(p.soc.min() for p in placed), max(p.soc.max() for p in placed)
    if high - low > 0.6:
        return []
    return [f"the dynamic runs cover only SOC {low:.2f} to {high:.2f}; the rest is extrapolated"]


def _table_temperatures(medians_c: Sequence[float]) -> Array:
    """One temperature for each group of runs that were made at about the same one."""
    groups: list[list[float]] = []
    for value in sorted(medians_c):
        if not groups or value - groups[-1][0] > _SAME_TEMPERATURE_C:
            groups.append([])
        groups[-1].append(value)
    return np.array([np.mean(group) for group in groups]).round(1)


def _search(
    problem: TableProblem,
    capacity_ah: float,
    several_temperatures: bool,
    progress: Callable[[float], None],
) -> tuple[Shape, Solution]:
    """Try each of the shape's numbers in turn, keeping whatever lowers the cost."""
    leads = [(quick / capacity_ah, slow / capacity_ah) for quick, slow in _SURFACE_LEADS]
    trials: list[tuple[str, Any]] = [("surface_lead_per_a", lead) for lead in leads[1:]]
    trials += [("saturation_current_a", c_rate * capacity_ah) for c_rate in (0.5, 1, 2, 8, 30)]
    trials += [("hysteresis_rate", rate) for rate in (12.0, 60.0, 150.0)]
    if several_temperatures:
        trials += [("activation_k", slope) for slope in (1500.0, 3500.0)]

    shape = Shape(4 * capacity_ah, 25.0, TYPICAL_ACTIVATION_K, leads[0])
    problem.discount_outliers(problem.solve(shape).error_v)
    best = problem.solve(shape)
    for done, (field, value) in enumerate(trials):
        progress(done / len(trials))
        tried = shape._replace(**{field: value})
        solution = problem.solve(tried)
        if solution.cost < best.cost:
            shape, best = tried, solution
    problem.discount_outliers(best.error_v)
    return shape, problem.solve(shape)


def _tables(temperatures_c: Array, tables: Array, residuals_v: Array) -> tuple[Table, ...]:
    return tuple(
        Table(
            temperature_c=temperature_c,
            r0_ohm=table[:, 0].tolist(),
            branch_ohm=table[:, 1:RESISTANCES].T.tolist(),
            hysteresis_v=table[:, HYSTERESIS].tolist(),
            ocv_offset_v=table[:, OFFSET].tolist(),
            residual_v=residual_v.tolist(),
        )
        for temperature_c, table, residual_v in zip(
            temperatures_c, tables, residuals_v, strict=True
        )
    )
