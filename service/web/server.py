"""The dashboard's web server."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

from cellgauge.config.settings import Settings
from cellgauge.service.observers import Observer, Payload

History = Callable[[str], Awaitable[list[Payload]]]
"""A channel's stored health payloads, oldest first."""


class _Board:
    def state(self, channel: str, payload: Payload) -> None: ...

    def health(self, channel: str, payload: Payload) -> None: ...

    def event(self, channel: str, payload: Payload) -> None: ...

    def status(self, channel: str, status: str) -> None: ...

    def curve(self, channel: str, soc: Sequence[float], ocv_v: Sequence[float]) -> None: ...


@asynccontextmanager
async def dashboard(settings: Settings, history: History | None = None) -> AsyncIterator[Observer]:
    yield _Board()
