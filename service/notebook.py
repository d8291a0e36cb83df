"""The Python API. docs/python.md is its manual."""

import math
import os
import warnings
from collections import Counter, deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellgauge.config import profile as profiles
from cellgauge.config.cell import CellSettings
from cellgauge.config.errors import InputError
from cellgauge.config.profile import CellProfile
from cellgauge.config.validation import validate
from cellgauge.drivers.samples import Sample
from cellgauge.estimators.kernels import Array
from cellgauge.service.records import Estimate, Event
from cellgauge.service.scheduler import Scheduler

_EVENTS = 1000


def load_profile(path: str | os.PathLike[str]) -> CellProfile:
    """A profile that `cellgauge fit` wrote."""
    return profiles.load_profile(Path(path).expanduser())


def generic_profile(chemistry: str, capacity_ah: float) -> CellProfile:
    """A rough profile for a cell that nobody has tested: nmc, nca, lfp, lco or lto."""
    given = {"chemistry": chemistry, "capacity_ah": capacity_ah}
    return validate(CellSettings, given, "generic_profile").load()


class _LoadedCell(CellSettings):
    """Its `profile` only stands in for the file that a config would name."""

    loaded: CellProfile

    def _one_cell(self) -> CellProfile:
        return self.loaded.with_capacity(self.capacity_ah or self.loaded.capacity_ah)


class Gauge:
    """Estimates one cell or pack, with the numbers that `replay` and the daemon give.

    The arguments are `replay`'s options of the same names. Positive current is discharge.
    """

    def __init__(
        self,
        profile: CellProfile,
        *,
        method: str = "default",
        initial_soc: float | None = None,
        capacity_ah: float | None = None,
        series: int = 1,
        parallel: int = 1,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(profile, CellProfile):
            raise InputError("Gauge: profile must come from load_profile or generic_profile")
        if initial_soc is not None and not 0 <= initial_soc <= 1:
            raise InputError(
                f"Gauge: initial_soc must be a fraction from 0 to 1, not {initial_soc}"
            )
        given = {"capacity_ah": capacity_ah, "series": series, "parallel": parallel}
        cell = validate(_LoadedCell, {"profile": "", "loaded": profile, **given}, "Gauge")
        self._scheduler = Scheduler(cell, method, initial_soc, options=options)
        self.events: deque[Event] = deque(maxlen=_EVENTS)
        """The latest gaps, rejected samples and reasons for doubt."""

    def step(
        self, time_s: float, current_a: float, voltage_v: float, temperature_c: float | None = None
    ) -> Estimate | None:
        """Take one sample. None means that it was rejected, and the last of `events` says why."""
        celsius = None if temperature_c is None else float(temperature_c)
        return self._feed(float(time_s), float(current_a), float(voltage_v), celsius)[0]

    def run(
        self,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike | None = None,
    ) -> dict[str, Array]:
        """`step` through arrays, and return an array as long for each field of `Estimate`.

        NaN is unknown. A rejected sample's row is all NaN. Each kind of event gives one warning.
        """
        columns = _columns(time_s, current_a, voltage_v, temperature_c)
        table = np.full((len(columns[0]), len(Estimate._fields)), np.nan)
        counts: Counter[str] = Counter()
        first: dict[str, str] = {}
        for index, sample in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            estimate, events = self._feed(*sample)
            if estimate is not None:
                table[index] = estimate
            for event in events:
                counts[event.reason or event.kind] += 1
                first.setdefault(event.reason or event.kind, f"index {index}: {event.message}")
        del counts["trusted"]
        for kind, count in counts.items():
            warnings.warn(f"{kind} ({count}), first at {first[kind]}", stacklevel=2)
        return dict(zip(Estimate._fields, table.T.copy(), strict=True))

    def _feed(
        self, time_s: float, current_a: float, voltage_v: float, celsius: float | None
    ) -> tuple[Estimate | None, list[Event]]:
        celsius = None if celsius is None or math.isnan(celsius) else celsius
        outcome = self._scheduler.feed(Sample(time_s, current_a, voltage_v, celsius))
        self.events.extend(outcome.events)
        return outcome.estimate, outcome.events


def _columns(*given: ArrayLike | None) -> list[Array]:
    """Time, current, voltage and temperature. The last may be one value for all, or None."""
    columns: list[Array] = []
    for name, values in zip(Sample._fields, given, strict=False):
        if np.asarray(values).dtype.kind in "mM":  # As floats they would be nanoseconds, or days.
            raise InputError(f"{name} must be numbers; give times in seconds, not as dates")
        try:
            column = np.asarray(values, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers: {error}") from error
        if name == "temperature_c" and not column.ndim:
            column = np.full(len(columns[0]), column)
        if column.ndim != 1:
            raise InputError(f"{name} must have one dimension, not {column.ndim}")
        if columns and len(column) != len(columns[0]):
            raise InputError(f"{name} has {len(column)} values, but time_s has {len(columns[0])}")
        columns.append(column)
    return columns
