"""Other libraries, each given the same fitted cell and set up as leanly as it allows."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import thevenin
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from progpy.models import BatteryCircuit
from progpy.state_estimators import UnscentedKalmanFilter as ProgPyFilter
from progpy.uncertain_data import MultivariateNormalDist

from cellgauge.config.profile import CellProfile
from cellgauge.estimators.circuit import Circuit
from cellgauge.estimators.kernels import Array
from cellgauge.estimators.simple_cell import SimpleCell

Step = Callable[[float, float, float, float], Any]
"""Takes the interval, current, voltage and temperature. Gives SOC, or None if it estimates none."""

_VOLTAGE_VARIANCE = 0.03**2
_SOC_STD = 0.05
_KELVIN = 273.15


class Cell:
    """A circuit of `size` states: SOC, two branch voltages, then offsets along the OCV curve."""

    def __init__(self, profile: CellProfile, first_v: float, size: int = 3) -> None:
        self.simple = simple = SimpleCell(Circuit(profile), profile.dynamics.time_constants_s, 25)
        self.capacity_as = 3600 * profile.capacity_ah
        self.branches = simple.fast, simple.slow
        self.x = np.r_[simple.ocv.soc_at(first_v), np.zeros(size - 1)]
        self.p = np.diag(np.r_[_SOC_STD, 0.01, 0.01, np.full(size - 3, 0.002)] ** 2)
        self.q = np.diag(np.r_[1e-10, 1e-6, 1e-6, np.full(size - 3, 1e-12)])
        self._models: dict[float, tuple[Array, Array]] = {}

    def model(self, dt_s: float) -> tuple[Array, Array]:
        """The state's transition matrix, and its gain on the current."""
        if dt_s not in self._models:
            keep, gain = np.ones(len(self.x)), np.zeros(len(self.x))
            gain[0] = -dt_s / self.capacity_as
            for k, branch in enumerate(self.branches, 1):
                keep[k] = np.exp(-dt_s / branch.tau_s)
                gain[k] = branch.ohm * (1 - keep[k])
            self._models[dt_s] = np.diag(keep), gain
        return self._models[dt_s]

    def move(self, x: Array, dt_s: float, current_a: float) -> Array:
        f, gain = self.model(dt_s)
        return f @ x + gain * current_a

    def _offset(self, soc: float) -> int:
        return min(3 + max(int(soc * (len(self.x) - 3)), 0), len(self.x) - 1)

    def voltage(self, x: Array, current_a: float) -> Array:
        soc = float(x[0])
        offset_v = x[self._offset(soc)] if len(x) > 3 else 0.0
        drop_v = x[1] + x[2] + self.simple.r0_ohm * current_a
        return np.array([self.simple.ocv(soc) + offset_v - drop_v])

    def jacobian(self, x: Array) -> Array:
        soc, h = float(x[0]), np.zeros((1, len(x)))
        h[0, self._offset(soc)] = 1.0
        h[0, :3] = self.simple.ocv.with_derivatives(soc)[1], -1.0, -1.0
        return h


def filterpy_ekf(cell: Cell) -> Step:
    ekf = ExtendedKalmanFilter(len(cell.x), 1)
    ekf.x, ekf.P, ekf.Q, ekf.R = (
        cell.x.copy(),
        cell.p.copy(),
        cell.q,
        np.array([[_VOLTAGE_VARIANCE]]),
    )

    def step(dt_s: float, current_a: float, voltage_v: float, _: float) -> Any:
        ekf.F, ekf.B = cell.model(dt_s)
        ekf.predict(current_a)
        ekf.update(voltage_v, cell.jacobian, cell.voltage, hx_args=(current_a,))
        return ekf.x[0]

    return step


def filterpy_ukf(cell: Cell) -> Step:
    points = MerweScaledSigmaPoints(len(cell.x), alpha=0.3, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(len(cell.x), 1, 1.0, cell.voltage, cell.move, points)
    ukf.x, ukf.P, ukf.Q, ukf.R = (
        cell.x.copy(),
        cell.p.copy(),
        cell.q,
        np.array([[_VOLTAGE_VARIANCE]]),
    )

    def step(dt_s: float, current_a: float, voltage_v: float, _: float) -> Any:
        ukf.predict(dt_s, current_a=current_a)
        ukf.update(np.array([voltage_v]), current_a=current_a)
        return ukf.x[0]

    return step


def thevenin_prediction(cell: Cell) -> Step:
    def constant(value: float) -> Callable[[float, float], float]:
        return lambda soc, T_cell: value

    heat = {"mass": 0.047, "Cp": 1000.0, "T_inf": 25 + _KELVIN, "h_therm": 10.0, "A_therm": 0.004}
    parameters: dict[str, Any] = {
        **{"num_RC_pairs": 2, "soc0": 1.0, "capacity": cell.capacity_as / 3600, "ce": 1.0},
        **{"gamma": 0.0, "M_hyst": lambda soc: 0.0, "isothermal": True, **heat},
        **{"ocv": cell.simple.ocv, "R0": constant(cell.simple.r0_ohm)},
    }
    for k, (ohm, tau_s) in enumerate(cell.branches, 1):
        parameters |= {f"R{k}": constant(ohm), f"C{k}": constant(tau_s / ohm)}
    model = thevenin.Prediction(parameters)
    state = thevenin.TransientState(cell.x[0], 25 + _KELVIN, 0.0, np.zeros(2))

    def step(dt_s: float, current_a: float, *_: float) -> None:
        nonlocal state
        if dt_s:
            state = model.take_step(state, current_a, dt_s)

    return step


def progpy_ukf(cell: Cell) -> Step:
    """On BatteryCircuit, whose OCV is its charge over a cubic in SOC. The cubic is fitted here."""
    socs, full_as = np.linspace(0.1, 1, 50), cell.capacity_as
    cubic = np.polyfit(socs, (socs + 1) * full_as / cell.simple.ocv.of(socs), 3)
    # It has no R0 and takes Euler steps, so R0 goes into a branch that settles in one step.
    fast_ohm, slow = cell.simple.r0_ohm + cell.simple.fast.ohm, cell.simple.slow
    model = BatteryCircuit(
        **{"qMax": 2 * full_as, "CMax": full_as, "Rp": 1e9, "Ta": 25 + _KELVIN, "Rcp1": 0.0},
        **{"Rcp0": fast_ohm, "Ccp": 1.5 / fast_ohm, "Rs": slow.ohm, "Cs": slow.tau_s / slow.ohm},
        **{f"Cbp{k}": value for k, value in enumerate(cubic)},
    )
    farads = [1.0, full_as, model["Ccp"], model["Cs"]]
    mean = np.array([25 + _KELVIN, (1 + cell.x[0]) * full_as, 0.0, 0.0])
    start = MultivariateNormalDist(
        model.states, mean, np.diag(np.multiply([1, _SOC_STD, 0.01, 0.01], farads) ** 2)
    )
    q = np.diag(np.square(farads) * [1e-2, 1e-10, 1e-6, 1e-6])
    ukf = ProgPyFilter(model, start, Q=q, R=np.diag([1.0, _VOLTAGE_VARIANCE]), dt=1.0, t0=0.0)
    warnings.filterwarnings("ignore", module="progpy")

    def step(dt_s: float, current_a: float, voltage_v: float, celsius: float) -> Any:
        if dt_s:
            ukf.estimate(ukf.t + dt_s, {"i": current_a}, {"t": celsius + _KELVIN, "v": voltage_v})
        return ukf.filter.x[1] / full_as - 1

    return step
