"""The equivalent circuit that a cell profile describes.

    v = ocv(z) + offset(z, T) + M(z, T) h - R0(z, T) f(i) - sum over k of Rk(z, T) ik

f(i) = i0 asinh(i / i0) is the Butler-Volmer shape of charge transfer. ik is the current lagged by
time constant k (the fastest branch lags f(i)). h runs toward -1 on discharge and +1 on charge.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge.config.profile import ROOM_TEMPERATURE_C, CellProfile

Array = NDArray[np.float64]

KELVIN = 273.15
RESISTANCES = 5
HYSTERESIS, OFFSET, RESIDUAL = 5, 6, 7
"""Columns of a table, after R0 and the four branch resistances."""


def arrhenius(activation_k: float, temperature_c: Array | float, reference_c: Array) -> Array:
    """Resistance at `temperature_c` over resistance at `reference_c`."""
    return np.exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / (reference_c + KELVIN)))


def hats(knots: Array, points: Array) -> Array:
    """Linear interpolation weights, a row for each point. Beyond the knots the end one holds."""
    return np.column_stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))])


class Circuit:
    """A profile's tables as arrays, at the present temperature."""

    def __init__(self, profile: CellProfile) -> None:
        dynamics = profile.dynamics
        self.knots = np.array(dynamics.soc)
        self.grid = np.union1d(profile.ocv.soc, self.knots)
        self._curve = np.interp(self.grid, profile.ocv.soc, profile.ocv.voltage_v)
        self._temperatures = np.array([table.temperature_c for table in dynamics.tables])
        self._tables = np.array([np.transpose(table.columns()) for table in dynamics.tables])
        self._activation_k = dynamics.activation_k
        self._cache: dict[float, tuple[Array, Array]] = {}

    def at(self, temperature_c: float | None) -> tuple[Array, Array]:
        """The table (a row for each knot) and the OCV on `grid`, to the nearest 0.25 C."""
        key = ROOM_TEMPERATURE_C if temperature_c is None else round(4 * temperature_c) / 4
        if key not in self._cache:
            self._cache[key] = self._blend(min(max(key, -50.0), 90.0))
        return self._cache[key]

    def _blend(self, temperature_c: float) -> tuple[Array, Array]:
        tables = self._tables.copy()
        scale = arrhenius(self._activation_k, temperature_c, self._temperatures)
        tables[:, :, :RESISTANCES] *= scale[:, None, None]
        weights = hats(self._temperatures, np.array([temperature_c]))[0]
        table = np.tensordot(weights, tables, axes=1)
        # Away from every fitted temperature the model is a guess, so trust it less.
        beyond_c = max(
            self._temperatures[0] - temperature_c, temperature_c - self._temperatures[-1], 0
        )
        table[:, RESIDUAL] *= math.hypot(1, beyond_c / 15)
        ocv = self._curve + np.interp(self.grid, self.knots, table[:, OFFSET])
        return table, np.maximum.accumulate(ocv)
