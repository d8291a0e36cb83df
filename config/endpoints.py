"""The addresses of brokers and listeners."""

from typing import Annotated, NamedTuple
from urllib.parse import unquote, urlsplit

from pydantic import PlainValidator

MQTT_PORT = 1883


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
