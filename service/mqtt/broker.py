"""The embedded broker, for a bench that has none."""

import asyncio
import errno
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.session import Session

from cellgauge.config.errors import InputError, cause
from cellgauge.config.settings import Endpoint

log = logging.getLogger(__name__)


class _Broker(Broker):
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt 0.12 greets each new client with the retained messages of every *other* client's
        # filters, which would hand a plain "online" to someone who asked only for JSON.
        subscribers = self._subscriptions.get(subscription[0], [])
        if any(each.client_id == session.client_id for each, _ in subscribers):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@asynccontextmanager
async def embedded_broker(listen: Endpoint) -> AsyncIterator[None]:
    # amqtt logs a traceback for a busy port, and for every client that leaves abruptly.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{listen.host}:{listen.port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        why = cause(error.__cause__ or error)
        if getattr(error.__cause__, "errno", None) == errno.EADDRINUSE:
            why = (
                f'the port is in use. If that is a broker, set [mqtt] url = "mqtt://{listen}"; '
                "if not, choose another port with [broker] listen"
            )
        raise InputError(f"cannot start the embedded broker on {listen}: {why}") from error
    log.info("embedded broker on %s", listen)
    try:
        yield
    finally:
        await asyncio.sleep(0.3)  # For the last messages to reach subscribers.
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2.0)
