"""The daemon's config file."""

import re
import socket
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field, PlainValidator, PositiveFloat, model_validator

from cellgauge.config.cell import CellSettings
from cellgauge.config.sources import SerialSource, Source
from cellgauge.config.validation import Model, RelativePath, read_toml, validate

MQTT_PORT = 1883
SLOW_PERIOD_S = 60.0


def _topic_level(name: str) -> str:
    if not name or len(name) > 100 or not name.isprintable() or re.search(r"[/+#]", name):
        raise ValueError(
            f"{name!r} becomes part of an MQTT topic, so it needs 1 to 100 printable characters "
            "and none of / + #"
        )
    return name


Name = Annotated[str, AfterValidator(_topic_level)]


class Endpoint(NamedTuple):
    host: str
    port: int
    username: str | None = None
    password: str | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __repr__(self) -> str:
        return str(self)  # The password stays out of every log.


def _endpoint(text: str, form: str, default_port: int | None) -> Endpoint:
    try:
        url = urlsplit(text)
        port = default_port if url.port is None else url.port
        (url.hostname or "").encode("idna")
    except ValueError:
        raise ValueError(f"must look like {form}") from None
    if url.scheme != "mqtt" or not url.hostname or not port or url.path.strip("/"):
        raise ValueError(f"must look like {form}")
    username, password = (part and unquote(part) for part in (url.username, url.password))
    return Endpoint(url.hostname, port, username, password)


BrokerUrl = Annotated[
    Endpoint, PlainValidator(lambda url: _endpoint(str(url), "mqtt://host:1883", MQTT_PORT))
]
Listen = Annotated[
    Endpoint, PlainValidator(lambda text: _endpoint(f"mqtt://{text}", "127.0.0.1:1883", None))
]


class MqttSettings(Model):
    url: BrokerUrl


class Listener(Model):
    listen: Listen


class ChannelSettings(Model):
    cell: CellSettings
    source: Source
    method: str = "default"
    options: dict[str, Any] = Field(default_factory=dict)
    """The method's own, which it validates when the channel is made."""
    initial_soc: float | None = Field(None, ge=0, le=1)
    slow_period_s: PositiveFloat = SLOW_PERIOD_S
    stale_after_s: PositiveFloat = 10.0

    @model_validator(mode="before")
    @classmethod
    def _simulate_the_named_cell(cls, data: Any) -> Any:
        """A simulator plays the channel's own cell, unless it is told otherwise."""
        match data:
            case {"cell": dict(cell), "source": {"driver": "simulator"} as source}:
                same = {k: cell[k] for k in ("chemistry", "capacity_ah", "series") if k in cell}
                return {**data, "source": {**same, **source}}
        return data


class Settings(Model):
    node: Name = Field(default_factory=socket.gethostname)
    mqtt: MqttSettings | None = None
    broker: Listener | None = None
    """The embedded broker, which runs when there is no `mqtt`."""
    channels: dict[Name, ChannelSettings] = Field(min_length=1)
    state_dir: RelativePath | None = None
    dashboard: Listener | None = None

    @model_validator(mode="after")
    def _nothing_clashes(self) -> Self:
        if self.mqtt and self.broker:
            raise ValueError("give [mqtt] for your own broker or [broker] for the embedded one")
        readers: dict[str, str] = {}
        for name, channel in self.channels.items():
            if isinstance(channel.source, SerialSource):
                port = channel.source.port
                if readers.setdefault(port, name) != name:
                    raise ValueError(f"channels {readers[port]} and {name} both read {port}")
        return self


def load_settings(path: Path) -> Settings:
    return validate(Settings, read_toml(path), path)
