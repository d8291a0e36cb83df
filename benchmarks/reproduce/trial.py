"""Ideal cells like the papers' own, and a way to run a method over one."""

import random
import time
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cellgauge.config.chemistries import generic_profile
from cellgauge.config.profile import CellProfile
from cellgauge.config.simulation import Drive
from cellgauge.drivers.simulator.loads import demand
from cellgauge.estimators.fitting.runs import relax
from cellgauge.estimators.interface import Estimator
from cellgauge.estimators.kernels import Array
from cellgauge.estimators.registry import create_estimator

Curve = Callable[[Array], Array]
AS_PRINTED = {"subtract_slow_branches": False}


class Record(NamedTuple):
    time_s: Array
    current_a: Array
    voltage_v: Array
    soc: Array
    temperature_c: Array | None = None


class Trace(NamedTuple):
    soc: Array
    r0_ohm: Array
    capacity_ah: Array
    seconds: float
    estimator: Estimator


def nmc_ocv(soc: Array) -> Array:
    """For the papers that give their curve only as a plot."""
    curve = generic_profile("nmc", 1.0).ocv
    return np.asarray(np.interp(soc, curve.soc, curve.voltage_v))


def urban(seconds: int, mean_a: float, seed: int = 0) -> Array:
    """The simulator's random urban drive, at 1 Hz. It stands in for UDDS and FUDS."""
    loads = demand(Drive(kind="drive", c_rate=1), 1.0, random.Random(seed))
    return np.array([mean_a * load for load in islice(loads, seconds)])


def ideal_cell(
    current_a: Array,
    soc: float,
    capacity_ah: float | Array,
    ocv: Curve,
    r0_ohm: Curve,
    branches: Sequence[tuple[Curve, float]],
) -> Record:
    """At 1 Hz, from rest. Each branch is a resistance by SOC, and a capacitance."""
    current_a = np.r_[0.0, current_a[1:]]
    socs = soc - np.cumsum(current_a / capacity_ah) / 3600
    voltage_v = ocv(socs) - r0_ohm(socs) * current_a
    for ohm, farads in branches:
        voltage_v -= relax(1 / (ohm(socs) * farads), ohm(socs) * current_a, 0.0)
    return Record(np.arange(float(len(socs))), current_a, voltage_v, socs)


def constant(value: float) -> Curve:
    return lambda soc: np.full_like(soc, value)


def belief(
    capacity_ah: float,
    ocv: Curve,
    r0_ohm: float,
    first: tuple[float, float],
    second: tuple[float, float] = (0.0, 1.0),
    hysteresis: tuple[float, float] = (0.0, 0.0),
) -> CellProfile:
    """The profile that gives a method these starting values. A branch is ohms and seconds."""
    soc, zero = np.linspace(0, 1, 201), [0.0, 0.0]
    table = {
        "temperature_c": 25,
        "r0_ohm": [r0_ohm] * 2,
        "branch_ohm": [[first[0]] * 2, zero, [second[0]] * 2, zero],
        "hysteresis_v": [hysteresis[0]] * 2,
        "ocv_offset_v": zero,
        "residual_v": zero,
    }
    generic = generic_profile("nmc", capacity_ah).model_dump()
    generic["ocv"] |= {"soc": soc.tolist(), "voltage_v": ocv(soc).tolist()}
    generic["dynamics"] |= {
        "soc": [0, 1],
        "time_constants_s": [first[1], first[1], second[1], second[1]],
        "hysteresis_rate": hysteresis[1],
        "surface_lead_per_a": [0, 0],
        "tables": [table],
    }
    return CellProfile.model_validate(generic)


def run(
    method: str,
    profile: CellProfile,
    record: Record,
    initial_soc: float | None,
    slow_period_s: float = 1.0,
    **options: Any,
) -> Trace:
    estimator = create_estimator(method, profile, initial_soc, options)
    count = len(record.time_s)
    temperatures = [None] * count if record.temperature_c is None else record.temperature_c.tolist()
    columns = (np.diff(record.time_s, prepend=record.time_s[0]), record.current_a, record.voltage_v)
    rows, waited_s, capacity_ah = [], slow_period_s, None
    began = time.process_time()
    for dt_s, current_a, voltage_v, temperature_c in zip(
        *(column.tolist() for column in columns), temperatures, strict=True
    ):
        state = estimator.step(dt_s, current_a, voltage_v, temperature_c)
        waited_s += dt_s
        if waited_s >= slow_period_s:
            waited_s, capacity_ah = 0.0, estimator.update_health().capacity_ah
        rows.append((state.soc, state.r0_ohm, capacity_ah))
    seconds = time.process_time() - began
    soc, r0_ohm, capacities_ah = np.array(rows, dtype=np.float64).T
    return Trace(soc, r0_ohm, capacities_ah, seconds, estimator)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def settled(errors: Array, bound: float) -> Array:
    """The errors from the first one inside the bound; all of them if there is none."""
    return errors[int(np.argmax(np.abs(errors) < bound)) :]
