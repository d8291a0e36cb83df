"""Empty the outbox into the broker, reconnecting for as long as it takes."""

import asyncio
import logging
import socket

import aiomqtt

from cellgauge.config.settings import Endpoint
from cellgauge.service.mqtt.discovery import Discovery
from cellgauge.service.mqtt.outbox import Outbox
from cellgauge.service.mqtt.topics import node_topic

log = logging.getLogger(__name__)

_IN_FLIGHT = 20
_RETRY_S = (0.5, 10.0)


async def publish(broker: Endpoint, node: str, outbox: Outbox, discovery: Discovery | None) -> None:
    """Returns once the outbox is closed and all of it has been acknowledged."""
    status = node_topic(node, "status")
    shortest_s, longest_s = _RETRY_S
    wait_s, complaint = shortest_s, ""
    while True:
        try:
            async with _client(broker, node, status) as client:
                log.info("publishing to mqtt://%s under %s/", broker, node_topic(node))
                wait_s, complaint = shortest_s, ""
                await client.publish(status, "online", qos=1, retain=True)
                outbox.repeat_retained()
                if discovery is not None:
                    await client.subscribe(discovery.birth_topic)
                    discovery.announce()
                try:
                    await _until_done_or_disconnected(client, outbox, discovery)
                finally:  # A clean disconnect cancels the will, so say it ourselves.
                    await client.publish(status, "offline", qos=1, retain=True, timeout=1)
                return
        except aiomqtt.MqttError as error:
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise asyncio.CancelledError from error
            if str(error) != complaint:
                complaint = str(error)
                log.warning("no connection to mqtt://%s (%s); retrying", broker, complaint)
        await asyncio.sleep(wait_s)
        wait_s = min(2 * wait_s, longest_s)


def _client(broker: Endpoint, node: str, status: str) -> aiomqtt.Client:
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        username=broker.username,
        password=broker.password,
        # A fixed name makes the broker end a dead connection, will and all, before this begins.
        identifier=f"cellgauge-{node}",
        will=aiomqtt.Will(status, "offline", qos=1, retain=True),
        keepalive=15,
        timeout=10,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 2 * _IN_FLIGHT
    return client


async def _until_done_or_disconnected(
    client: aiomqtt.Client, outbox: Outbox, discovery: Discovery | None
) -> None:
    # Waiting for a message is also how aiomqtt reports a lost connection.
    tasks = [
        asyncio.create_task(_drain(client, outbox)),
        asyncio.create_task(_listen(client, discovery)),
    ]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _listen(client: aiomqtt.Client, discovery: Discovery | None) -> None:
    async for message in client.messages:
        if discovery is not None:
            discovery.heard(message.payload)


async def _drain(client: aiomqtt.Client, outbox: Outbox) -> None:
    while batch := await outbox.take(_IN_FLIGHT):
        try:
            sends = (client.publish(m.topic, m.payload, qos=1, retain=m.retain) for m in batch)
            for result in await asyncio.gather(*sends, return_exceptions=True):
                if isinstance(result, BaseException):
                    raise result
        except BaseException:
            outbox.put_back(batch)  # Some may arrive twice; `seq` tells.
            raise
