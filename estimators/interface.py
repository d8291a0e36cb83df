"""What the scheduler asks of every method."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol


class State(NamedTuple):
    """The fast loop's answer for one cell. None is a value that the method does not estimate."""

    soc: float
    soc_std: float | None
    ocv_v: float | None
    r0_ohm: float | None


class Health(NamedTuple):
    """The slow loop's answer."""

    capacity_ah: float | None
    capacity_std_ah: float | None


class Estimator(Protocol):
    def step(
        self, dt_s: float, current_a: float, voltage_v: float, temperature_c: float | None
    ) -> State:
        """Take one sample. The current is the mean over the last `dt_s`, positive on discharge.

        `dt_s` varies, and is zero for the first sample and for a repeated time.
        """

    def update_health(self) -> Health:
        """Run the slow loop on the samples so far."""

    def doubt(self, soc_std: float) -> None:
        """The next step's interval went unobserved, so its charge may be out by `soc_std`."""

    def save(self) -> dict[str, Any]:
        """All that has been learnt, as JSON types."""

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on from what `save` gave."""
