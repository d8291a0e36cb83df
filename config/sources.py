"""Where a channel's samples come from."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from cellgauge.config.simulation import Simulation
from cellgauge.config.validation import Model, RelativePath

Sign = Literal[1, -1]
Speed = NonNegativeFloat
"""Times real time; 0 is as fast as the samples can be used."""


class Signal(Model):
    """A signal of a DBC. The text "Message.Signal" or "Signal" is short for one."""

    message: str | None = None
    signal: str | None = None
    """Current and voltage need no name where only one signal has their unit."""
    sign: Sign = 1
    scale: PositiveFloat | None = None
    """From the DBC's value to A, V, degrees C or s. The default follows the DBC's unit."""
    not_available: tuple[float, ...] = ()
    """Values, as the DBC decodes them, that the device sends when it has no reading."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        message, _, signal = data.rpartition(".")
        return {"message": message or None, "signal": signal}


class CanDecoding(Model):
    """With no `dbc`, the frames are those of cellgauge's own."""

    dbc: RelativePath | None = None
    current: Signal | None = None
    voltage: Signal | None = None
    temperature: Signal | None = None
    time: Signal | None = None


class CanSource(CanDecoding):
    driver: Literal["can"]
    interface: str = "socketcan"
    channel: str | int = "can0"
    bitrate: int | None = Field(None, gt=0)
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """Passed on to the python-can interface."""


class LogReading(CanDecoding):
    bus: str | int | None = None
    """Which bus to read from a CAN log that holds several."""


class LogSource(LogReading):
    driver: Literal["log"]
    path: RelativePath
    speed: Speed = 1.0
    follow: Literal[False] = False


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

COLUMNS = {
    "time": "time_s",
    "current": "current_a",
    "voltage": "voltage_v",
    "temperature": "temperature_c",
}
"""Each measured quantity, and its name with its unit."""


def quantity_named(name: str) -> str | None:
    name = name.strip().lower()
    return next((key for key, column in COLUMNS.items() if name in (key, column)), None)
