"""Home Assistant's MQTT discovery."""

from collections.abc import Callable, Sequence

from cellgauge.config.settings import Settings
from cellgauge.config.showing import HomeAssistant
from cellgauge.service.observers import Payload

Publish = Callable[[str, str, bool], None]
"""Queue a topic, a payload and whether to retain it. It is not kept through an outage."""


class Discovery:
    def __init__(self, settings: Settings, home_assistant: HomeAssistant, publish: Publish) -> None:
        self.birth_topic = f"{home_assistant.prefix}/status"

    def announce(self) -> None:
        """Call it on each connection to the broker."""

    def heard(self, payload: bytes) -> None:
        """Take a message from `birth_topic`."""

    def state(self, channel: str, payload: Payload) -> None: ...

    def health(self, channel: str, payload: Payload) -> None: ...

    def event(self, channel: str, payload: Payload) -> None: ...

    def status(self, channel: str, status: str) -> None: ...

    def curve(self, channel: str, soc: Sequence[float], ocv_v: Sequence[float]) -> None: ...
