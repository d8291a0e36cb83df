"""Where a channel's samples come from."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from cellgauge.config.can import CanDecoding
from cellgauge.config.logs import LogSource
from cellgauge.config.quantities import Sign, Speed, quantity_named
from cellgauge.config.simulation import Simulation
from cellgauge.config.validation import Model


class CanSource(CanDecoding):
    driver: Literal["can"]
    interface: str = "socketcan"
    channel: str | int = "can0"
    bitrate: int | None = Field(None, gt=0)
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """Passed on to the python-can interface."""


class SerialSource(Model):
    driver: Literal["serial"]
    port: str = Field(min_length=1)
    baudrate: int = Field(115200, gt=0, lt=2**31)
    protocol: Literal["line"] = "line"
    columns: tuple[str, ...] = ("current", "voltage", "temperature")
    keys: dict[Literal["time", "current", "voltage", "temperature"], str] = Field(
        default_factory=dict
    )
    """The device's own names, in JSON and key=value lines."""
    current_sign: Sign = 1
    current_scale: PositiveFloat = 1.0
    voltage_scale: PositiveFloat = 1.0
    time_scale: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _columns_make_sense(self) -> Self:
        names = [quantity_named(column) for column in self.columns if column != "skip"]
        if None in names or len(set(names)) < len(names) or not {"current", "voltage"} <= {*names}:
            raise ValueError(
                "columns must hold current and voltage, and may hold time, temperature and skip; "
                "only skip may repeat"
            )
        return self


class SimulatorSource(Simulation):
    driver: Literal["simulator"]
    speed: Speed = 1.0


Source = Annotated[
    CanSource | SerialSource | LogSource | SimulatorSource, Field(discriminator="driver")
]
