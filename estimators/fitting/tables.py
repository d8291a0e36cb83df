"""The circuit's tables, by bounded and smoothed least squares.

With the time constants fixed, the voltage is linear in every table entry. Only the three numbers
in `Shape` enter otherwise; the caller searches over those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from cellgauge.config.profile import SOC_KNOTS, TIME_CONSTANTS_S
from cellgauge.estimators.circuit import OFFSET, RESISTANCES, Array, arrhenius, hats
from cellgauge.estimators.fitting.ocv import GRID
from cellgauge.estimators.fitting.runs import Run, relax

KNOTS = np.array(SOC_KNOTS)
_COLUMNS = OFFSET + 1
_MOST_ROWS = 12000
"""From one run. Neighbouring rows say much the same, so a longer run is thinned."""

# Penalties, as the weight of one unit-weight run spent wholly on that term.
_ALONG_SOC = 3e-4
_ACROSS_TEMPERATURE = 1e-4
_OFFSET_TO_ZERO = 1e-3
_OTHERS_TO_ZERO = 1e-6


class Shape(NamedTuple):
    saturation_current_a: float
    hysteresis_rate: float
    activation_k: float


@dataclass(frozen=True)
class PlacedRun:
    run: Run
    soc: Array
    """NaN on rows to leave out."""
    weight: float


class Solution(NamedTuple):
    tables: Array
    """Indexed by temperature, SOC knot and column."""
    error_v: Array
    cost: float


class TableProblem:
    def __init__(
        self, placed: Sequence[PlacedRun], ocv_v: Array, capacity_ah: float, temperatures_c: Array
    ) -> None:
        self._placed, self._capacity_ah, self._temperatures_c = placed, capacity_ah, temperatures_c
        usable = [np.flatnonzero(np.isfinite(each.soc)) for each in placed]
        # Thinned at random, since a fixed stride can lock on to a periodic load.
        shuffle = np.random.default_rng(0).permutation
        self._rows = [np.sort(shuffle(rows)[:_MOST_ROWS]) for rows in usable]
        self.run_of_row = np.repeat(np.arange(len(placed)), [len(rows) for rows in self._rows])

        soc = self._gather([each.soc for each in placed])
        self._temperature_c = self._gather([each.run.temperature_c for each in placed])
        voltage_v = self._gather([each.run.voltage_v for each in placed])
        self._target_v = voltage_v - np.interp(soc, GRID, ocv_v)
        self._prior = np.array([p.weight / len(r) for p, r in zip(placed, self._rows, strict=True)])
        self._weight = self._prior[self.run_of_row]

        both = hats(temperatures_c, self._temperature_c)[:, :, None] * hats(KNOTS, soc)[:, None, :]
        self._hats = sparse.coo_array(both.reshape(len(soc), -1))
        self._slow_lags = [
            self._gather([each.run.lagged(each.run.current_a, tau) for each in placed])
            for tau in TIME_CONSTANTS_S[1:]
        ]
        self._penalty = self._smoothing()

    def _gather(self, per_run: Sequence[Array]) -> Array:
        return np.concatenate([v[rows] for v, rows in zip(per_run, self._rows, strict=True)])

    def _smoothing(self) -> Array:
        temperatures, knots = np.eye(len(self._temperatures_c)), np.eye(len(KNOTS))
        along = np.kron(temperatures, np.diff(knots, axis=0))
        across = np.kron(np.diff(temperatures, axis=0), knots)
        rough = _ALONG_SOC * along.T @ along + _ACROSS_TEMPERATURE * across.T @ across
        # A resistance is weighed by its drop at 1C, which makes every penalty a voltage.
        scales = [self._capacity_ah**2] * RESISTANCES + [1.0, 1.0]
        pulls = [_OTHERS_TO_ZERO] * OFFSET + [_OFFSET_TO_ZERO]
        unit = np.eye(len(rough))
        return np.asarray(
            block_diag(*(s * (rough + pull * unit) for s, pull in zip(scales, pulls, strict=True)))
        )

    def _design(self, shape: Shape) -> sparse.csr_array:
        i0 = shape.saturation_current_a
        saturated, fast, hysteresis = [], [], []
        for each in self._placed:
            run = each.run
            saturated.append(i0 * np.arcsinh(run.current_a / i0))
            fast.append(run.lagged(saturated[-1], TIME_CONSTANTS_S[0]))
            moved = np.abs(run.current_a) * run.dt_s / (3600 * self._capacity_ah)
            # A cell can only have come to full by charging, and to empty by discharging.
            first = each.soc[np.isfinite(each.soc)][0]
            start = 1.0 if first > 0.98 else -1.0 if first < 0.02 else 0.0
            hysteresis.append(relax(shape.hysteresis_rate * moved, -np.sign(run.current_a), start))

        row, knot, hat = self._hats.row, self._hats.col, self._hats.data
        reference_c = self._temperatures_c[knot // len(KNOTS)]
        drop = -hat * arrhenius(shape.activation_k, self._temperature_c[row], reference_c)
        currents = [self._gather(saturated), self._gather(fast), *self._slow_lags]
        values = [*(drop * i[row] for i in currents), hat * self._gather(hysteresis)[row], hat]
        height, width = self._hats.shape
        columns = np.concatenate([knot + k * width for k in range(_COLUMNS)])
        return sparse.csr_array(
            (np.concatenate(values), (np.tile(row, _COLUMNS), columns)), (height, _COLUMNS * width)
        )

    def solve(self, shape: Shape) -> Solution:
        design = self._design(shape)
        weighted = (design * self._weight[:, None]).T.tocsr()
        normal = (weighted @ design).toarray() + self._penalty
        # Offsets may take either sign. Counting them from a floor makes every bound zero.
        floor = np.zeros(len(normal))
        floor[OFFSET * self._hats.shape[1] :] = -1.0
        root = cholesky(normal)
        right = solve_triangular(root, weighted @ self._target_v - normal @ floor, trans="T")
        entries = nnls(root, right, maxiter=30 * len(normal))[0] + floor
        error_v = self._target_v - design @ entries
        cost = float(self._weight @ error_v**2 + entries @ self._penalty @ entries)
        tables = entries.reshape(_COLUMNS, -1, len(KNOTS)).transpose(1, 2, 0)
        return Solution(tables, error_v, cost)

    def discount_outliers(self, error_v: Array) -> None:
        """Cauchy weights: the collapse at the end of a discharge must not bend the rest."""
        self._weight = self._prior[self.run_of_row] / (1 + (error_v / 0.02) ** 2)

    def residual_v(self, error_v: Array) -> Array:
        """The RMS error around each temperature and knot; large where there were no data."""
        weight = self._prior[self.run_of_row]
        unseen_weight, unseen_v = 1e-4, 0.1
        squares = self._hats.T @ (weight * error_v**2) + unseen_weight * unseen_v**2
        residual = np.sqrt(squares / (self._hats.T @ weight + unseen_weight))
        return np.asarray(residual).reshape(-1, len(KNOTS))
