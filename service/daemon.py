"""The daemon: start everything, wait for a signal, and stop in good order."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack
from typing import Any, cast

from cellgauge.config.errors import InputError
from cellgauge.config.settings import Endpoint, Settings
from cellgauge.drivers.registry import create_source
from cellgauge.drivers.samples import Source
from cellgauge.service.channel import Channel
from cellgauge.service.mqtt.discovery import Discovery
from cellgauge.service.mqtt.outbox import Message, Outbox
from cellgauge.service.mqtt.publisher import publish
from cellgauge.service.mqtt.topics import ChannelTopics
from cellgauge.service.observers import Observer

log = logging.getLogger(__name__)

_FLUSH_S = 3.0


async def serve(
    settings: Settings,
    sources: Mapping[str, Source] | None = None,
    companion: Callable[[], Coroutine[Any, Any, None]] | None = None,
    observers: Sequence[Observer] = (),
) -> None:
    """Run until SIGINT or SIGTERM, or until `companion` returns.

    `sources` stand in for those that the settings describe.
    """
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    outbox = Outbox()
    audience, discovery = list(observers), None
    if settings.home_assistant is not None:
        discovery = Discovery(
            settings,
            settings.home_assistant,
            lambda topic, payload, retain: outbox.put(Message(topic, payload, retain, "")),
        )
        audience.append(cast(Observer, discovery))
    channels = [
        _channel(settings, name, sources or {}, outbox, audience) for name in settings.channels
    ]

    async with AsyncExitStack() as stack:
        stack.push_async_callback(_close, channels)
        opened = await asyncio.gather(*(each.open() for each in channels), return_exceptions=True)
        for failure in filter(None, opened):
            raise failure
        # One unplugged adapter must not keep the rest down. With none at all, say so and stop.
        absences = [each.absence for each in channels if each.absence]
        if len(absences) == len(channels):
            raise absences[0]
        broker = await _broker(settings, stack)
        if settings.dashboard is not None:
            from cellgauge.service.web.server import dashboard

            audience.append(await stack.enter_async_context(dashboard(settings)))

        publisher = asyncio.create_task(publish(broker, settings.node, outbox, discovery))
        workers = [asyncio.create_task(channel.run()) for channel in channels]
        enders: list[asyncio.Task[Any]] = [asyncio.create_task(stop.wait())]
        enders += [asyncio.create_task(companion())] if companion else []
        try:
            await _wait_for_an_ender(enders, [publisher, *workers])
            log.info("stopping")
        finally:
            for task in enders:
                task.cancel()
            await _close(channels)
            await asyncio.gather(*enders, *workers, return_exceptions=True)
            await _flush(publisher, outbox)


def _channel(
    settings: Settings,
    name: str,
    sources: Mapping[str, Source],
    outbox: Outbox,
    observers: list[Observer],
) -> Channel:
    channel = settings.channels[name]
    try:
        source = sources.get(name) or create_source(channel.source, settings.broker_address)
        return Channel(channel, source, ChannelTopics(outbox, settings.node, name, observers))
    except InputError as error:
        raise InputError(f"channel {name}: {error}") from error


async def _broker(settings: Settings, stack: AsyncExitStack) -> Endpoint:
    if settings.mqtt is None:
        from cellgauge.service.mqtt.broker import embedded_broker

        await stack.enter_async_context(embedded_broker(settings.broker_address))
    return settings.broker_address


async def _wait_for_an_ender(
    enders: list[asyncio.Task[Any]], others: list[asyncio.Task[None]]
) -> None:
    """A channel may finish, as a log does, and the rest go on. An exception ends everything."""
    pending = {*enders, *others}
    while not any(task.done() for task in enders):
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()


async def _close(channels: list[Channel]) -> None:
    await asyncio.gather(*(channel.close() for channel in channels))


async def _flush(publisher: asyncio.Task[None], outbox: Outbox) -> None:
    outbox.close()
    await asyncio.wait([publisher], timeout=_FLUSH_S)
    publisher.cancel()
    await asyncio.wait([publisher], timeout=1.5)
    if len(outbox):
        log.warning("%d messages did not reach the broker", len(outbox))
