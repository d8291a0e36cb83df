"""Where a channel's samples come from."""

from importlib.metadata import entry_points
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from cellgauge.config.can import CanDecoding
from cellgauge.config.endpoints import BrokerAccess
from cellgauge.config.instruments import Queries, Registers
from cellgauge.config.logs import LogSource
from cellgauge.config.quantities import Sign, Speed, quantity_named
from cellgauge.config.simulated_pack import PackSimulation
from cellgauge.config.validation import Model, usual_name

DRIVER_GROUP = "cellgauge.drivers"
PROTOCOLS = {
    "line": (),
    "daly": ("daly-uart", "daly-rs485"),
    "jbd": ("xiaoxiang", "jiabaida", "overkill", "llt"),
    "jk": ("jk-bms", "jikong"),
    "vedirect": ("victron", "ve-direct-text"),
    "scpi": (),
    "ebc": ("zketech", "zke", "zketech-ebc", "ebc-a20", "ebc-a10h", "ebc-a05"),
    "modbus": ("modbus-rtu",),
    "modbus-tcp": (),
}
"""Each serial protocol, and its other names."""
_ONLY_FOR = {
    "line": ("columns", "keys", "time_scale"),
    "scpi": ("queries", "current_port"),
    "modbus": ("registers", "unit"),
}

ProtocolName = Annotated[str, BeforeValidator(lambda name: usual_name(name, "protocol", PROTOCOLS))]
Reported = Literal["time", "current", "voltage", "temperature", "soc", "cells"]
PollPeriod = Annotated[float, Field(ge=0.05, le=3600)]


class CanSource(CanDecoding):
    driver: Literal["can"]
    interface: str = "socketcan"
    channel: str | int = "can0"
    bitrate: int | None = Field(None, gt=0)
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """Passed on to the python-can interface."""
    poll: bool = False
    """Send the preset's read requests. Without this, no frame is ever sent."""
    poll_period_s: PollPeriod = 1.0


class Scaling(Model):
    """Corrections to what a protocol decodes."""

    current_sign: Sign = 1
    current_scale: PositiveFloat = 1.0
    voltage_scale: PositiveFloat = 1.0
    cell_scale: PositiveFloat = 1.0
    soc_scale: PositiveFloat = 1.0
    """To percent."""
    time_scale: PositiveFloat = 1.0


class TextReading(Scaling):
    """How a line or an MQTT payload becomes a sample."""

    columns: tuple[str, ...] = ("current", "voltage", "temperature")
    keys: dict[Reported, str] = Field(default_factory=dict)
    """The device's own names, in JSON and key=value text."""

    @model_validator(mode="after")
    def _columns_make_sense(self) -> Self:
        names = [quantity_named(column) for column in self.columns if column != "skip"]
        if None in names or len(set(names)) < len(names) or not {"current", "voltage"} <= {*names}:
            raise ValueError(
                "columns must hold current and voltage, and may hold time, temperature and skip; "
                "only skip may repeat"
            )
        return self


class SerialSource(TextReading):
    driver: Literal["serial"]
    port: str = Field(min_length=1)
    protocol: ProtocolName = "line"
    baudrate: int | None = Field(None, gt=0, lt=2**31)
    parity: Literal["none", "even", "odd"] | None = None
    """Both default to the protocol's."""
    stop_bits: Literal[1, 2] = 1
    poll_period_s: PollPeriod = 1.0
    queries: Queries = Queries()
    current_port: str | None = Field(None, min_length=1)
    """A second SCPI instrument, which measures the current."""
    registers: Registers | None = None
    unit: int = Field(1, ge=0, le=255)

    @property
    def ports(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.port, self.current_port))))

    @model_validator(mode="after")
    def _keys_suit_the_protocol(self) -> Self:
        family = self.protocol.removesuffix("-tcp")
        for owner, keys in _ONLY_FOR.items():
            for key in keys:
                if key in self.model_fields_set and owner != family:
                    raise ValueError(f"{key} is for protocol {owner}, not {self.protocol}")
        if family == "modbus" and self.registers is None:
            raise ValueError("Modbus needs registers, with at least voltage and current")
        return self


def _one_topic(topic: str) -> str:
    if not topic or len(topic) > 1000 or not topic.isprintable() or {"+", "#"} & set(topic):
        raise ValueError(f"{topic!r:.60} must name one topic, with no + or #")
    return topic


Topic = Annotated[str, AfterValidator(_one_topic)]


class Topics(Model):
    current: Topic
    voltage: Topic
    temperature: Topic | None = None
    soc: Topic | None = None
    cells: tuple[Topic, ...] = ()


class MqttSource(TextReading, BrokerAccess):
    """Without `url`, it reads from the broker that the daemon publishes to."""

    driver: Literal["mqtt"]
    topic: Topic | None = None
    topics: Topics | None = None

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if (self.topic is None) == (self.topics is None):
            raise ValueError("give either topic for whole samples, or topics with one per value")
        return self


class SimulatorSource(PackSimulation):
    driver: Literal["simulator"]
    speed: Speed = 1.0


class OutsideSource(Model):
    """A driver from another package, which validates its own keys when the channel is made."""

    driver: str
    options: dict[str, Any]


def _ours_or_outside(data: Any, ours: ValidatorFunctionWrapHandler) -> Any:
    match data:
        case {"driver": "can" | "serial" | "log" | "simulator" | "mqtt"}:
            pass
        case {"driver": str(name), **options} if name in entry_points(group=DRIVER_GROUP).names:
            return OutsideSource(driver=name, options=options)
    return ours(data)


Source = Annotated[
    CanSource | SerialSource | LogSource | SimulatorSource | MqttSource,
    Field(discriminator="driver"),
    WrapValidator(_ours_or_outside),
]
"""Or an `OutsideSource`, which has no fixed tag to stand in the union by."""
