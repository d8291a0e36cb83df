"""Empty the outbox into the broker, reconnecting for as long as it takes."""

import asyncio
import logging
import math
import socket
import ssl
import time
from collections import deque
from contextlib import suppress

import aiomqtt

from cellgauge.config.endpoints import Endpoint
from cellgauge.service.mqtt.discovery import Discovery
from cellgauge.service.mqtt.outbox import Message, Outbox
from cellgauge.service.mqtt.topics import node_topic

log = logging.getLogger(__name__)

_IN_FLIGHT = 200
"""An acknowledgement takes several turns of the event loop, which are slow when it is busy."""
_RETRY_S = (0.5, 5.0)
_OVERTAKE_S = 1.0
_UNANSWERED_S = 30.0
_SETTLED_S = 10.0
"""A connection that ends sooner, as when two daemons share a node, does not reset the back-off."""


async def publish(
    broker: Endpoint,
    tls: ssl.SSLContext | None,
    node: str,
    outbox: Outbox,
    discovery: Discovery | None = None,
) -> None:
    """Returns once the outbox is closed and all of it has been acknowledged."""
    status = node_topic(node, "status")
    shortest_s, longest_s = _RETRY_S
    wait_s, complaint = shortest_s, ""
    while True:
        connected = math.inf
        try:
            async with _client(broker, tls, node, status) as client:
                log.info("publishing to %s under %s/", broker.url, node_topic(node))
                connected, complaint = time.monotonic(), ""
                await client.publish(status, "online", qos=1, retain=True)
                try:
                    await _Connection(client, outbox, discovery).run()
                finally:  # A clean disconnect cancels the will, so say it ourselves.
                    with suppress(aiomqtt.MqttError):
                        await client.publish(status, "offline", qos=1, retain=True, timeout=1)
                return
        except (aiomqtt.MqttError, OSError) as error:
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise asyncio.CancelledError from error
            if (why := _reason(error)) != complaint:
                complaint = why
                log.warning("no connection to %s (%s); retrying", broker.url, why)
        if time.monotonic() - connected > _SETTLED_S:
            wait_s = shortest_s
        await asyncio.sleep(wait_s)
        wait_s = min(2 * wait_s, longest_s)


def _reason(error: Exception) -> str:
    return f"{error}: {error.__cause__}" if error.__cause__ else str(error)


def _client(broker: Endpoint, tls: ssl.SSLContext | None, node: str, status: str) -> aiomqtt.Client:
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        username=broker.username,
        password=broker.password,
        tls_context=tls,
        # A fixed name makes the broker end a dead connection, will and all, before this begins.
        identifier=f"cellgauge-{node}",
        will=aiomqtt.Will(status, "offline", qos=1, retain=True),
        keepalive=15,
        timeout=10,
        max_inflight_messages=0,  # No limit but ours.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 2 * _IN_FLIGHT
    return client


class _Connection:
    """Sends without waiting for each acknowledgement, and reports those to the outbox in order."""

    def __init__(self, client: aiomqtt.Client, outbox: Outbox, discovery: Discovery | None) -> None:
        self._client, self._outbox, self._discovery = client, outbox, discovery
        self._flying: deque[tuple[asyncio.Task[None], int, Message, float]] = deque()
        self._room = asyncio.Semaphore(_IN_FLIGHT)
        self._failed = asyncio.get_running_loop().create_future()

    async def run(self) -> None:
        self._outbox.connected()
        tasks = [asyncio.create_task(each()) for each in (self._send, self._listen, self._tend)]
        try:
            waited = [*tasks, self._failed]
            done, _ = await asyncio.wait(waited, return_when=asyncio.FIRST_COMPLETED)
            if error := done.pop().result():
                raise error
        finally:
            self._outbox.disconnected()
            tasks += [task for task, *_ in self._flying]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send(self) -> None:
        while True:
            await self._room.acquire()
            if (taken := await self._outbox.take()) is None:
                break
            topic, payload, retain, _ = taken[1]
            sending = self._client.publish(topic, payload, qos=1, retain=retain, timeout=math.inf)
            task = asyncio.create_task(sending)
            self._flying.append((task, *taken, time.monotonic()))
            task.add_done_callback(self._landed)
        for _ in range(_IN_FLIGHT - 1):
            await self._room.acquire()

    def _landed(self, _: object) -> None:
        while self._flying and (task := self._flying[0][0]).done() and not task.cancelled():
            if error := task.exception():
                if not self._failed.done():
                    self._failed.set_result(error)
                return
            self._outbox.delivered(*self._flying.popleft()[1:3])
            self._room.release()

    async def _listen(self) -> None:
        if self._discovery is not None:
            self._discovery.announce()
            await self._client.subscribe(self._discovery.birth_topic)
        # Waiting for a message is also how aiomqtt reports a lost connection.
        async for message in self._client.messages:
            if self._discovery is not None:
                self._discovery.heard(message.payload)

    async def _tend(self) -> None:
        while True:
            was_behind = self._outbox.is_behind
            await asyncio.sleep(_OVERTAKE_S)
            if was_behind and self._outbox.is_behind:
                self._outbox.overtake()
            if self._flying and time.monotonic() - self._flying[0][3] > _UNANSWERED_S:
                raise aiomqtt.MqttError(f"no acknowledgement for {_UNANSWERED_S:.0f} s")
