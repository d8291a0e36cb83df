"""The embedded broker, for a bench that has none."""

import asyncio
import errno
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from cellgauge.config.errors import InputError, cause
from cellgauge.config.settings import Endpoint

log = logging.getLogger(__name__)


@asynccontextmanager
async def embedded_broker(listen: Endpoint) -> AsyncIterator[None]:
    # amqtt logs a traceback for a busy port, and for every client that leaves abruptly.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = Broker(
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
