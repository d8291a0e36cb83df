"""One live channel: a source, its scheduler, and what is published about them."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import suppress
from typing import Any

from cellgauge.config.errors import InputError
from cellgauge.config.settings import ChannelSettings
from cellgauge.drivers.samples import Item, Source
from cellgauge.service.mqtt.topics import ChannelTopics
from cellgauge.service.pack import cell_fields, pack_fields
from cellgauge.service.reader import Reader
from cellgauge.service.records import Estimate, Event
from cellgauge.service.scheduler import Scheduler

log = logging.getLogger(__name__)

_WATCH_S = 0.25
_DRAIN_S = 2.0
_EVENT_BURST = 30
_EVENTS_PER_S = 0.2
"""A wrong baud rate spoils every line. Each is counted, but only this many are spelt out."""


class Channel:
    """Create it on the event loop that is to run it."""

    def __init__(self, settings: ChannelSettings, source: Source, topics: ChannelTopics) -> None:
        self._scheduler = Scheduler(
            settings.cell,
            settings.method,
            settings.initial_soc,
            settings.slow_period_s,
            settings.options,
        )
        self._topics = topics
        self._can_wait = source.can_wait
        self._stale_after_s = settings.stale_after_s
        self._arrived = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._reader = Reader(source, self._wake, 3 * settings.stale_after_s)
        self._status: str | None = None
        self._latest: Estimate | None = None
        self._cells = self._scheduler.pack.cells
        self._heard = self._watched = time.monotonic()
        self._allowance = float(_EVENT_BURST)
        self._unsaid: Event | None = None
        self._lost: Counter[str] = Counter()
        self._drain_until: float | None = None

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The loop closed while a device held its thread up.
            self._loop.call_soon_threadsafe(self._arrived.set)

    async def open(self) -> None:
        try:
            await asyncio.to_thread(self._reader.start)
        except InputError as error:
            raise InputError(f"channel {self._topics.channel}: {error}") from error

    @property
    def absence(self) -> InputError | None:
        """Why its device could not be opened at the start, if it is being waited for."""
        error = self._reader.absence
        return error and InputError(f"channel {self._topics.channel}: {error}")

    async def close(self) -> None:
        """Stop reading. `run` then finishes what is queued, and returns."""
        self._drain_until = time.monotonic() + (0.0 if self._can_wait else _DRAIN_S)
        await asyncio.to_thread(self._reader.stop)

    async def run(self) -> None:
        reader = self._reader
        self._heard = time.monotonic()
        while not reader.ended or reader.queue:
            if self._drain_until is not None and time.monotonic() > self._drain_until:
                break
            if self._can_wait and self._topics.is_backed_up():
                await asyncio.sleep(0.02)
            elif reader.queue:
                self._take(reader.queue.popleft())
                await asyncio.sleep(0)
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_WATCH_S):
                        await self._arrived.wait()
                self._arrived.clear()
            self._watch()

        if reader.bug is not None:
            raise reader.bug
        self._note_overflow()
        if self._unsaid is not None:
            self._say(self._unsaid)
        if self._latest is not None:
            self._topics.health(self._latest, self._dropped(), self._extras())
        self._set_status("offline")

    def _take(self, item: Item | Event) -> None:
        if isinstance(item, Event):
            self._say(item)
            if item.kind == "source_lost":
                self._set_status("stale")
            return
        events, estimate, slow_loop_ran = self._scheduler.feed(item)
        for event in events:
            self._say_sparingly(event)
        if estimate is not None:
            self._heard, self._latest = time.monotonic(), estimate
            self._set_status("online")
            extras, pack = self._extras(), self._scheduler.pack
            self._topics.state(estimate, extras)
            if slow_loop_ran:
                self._topics.health(estimate, self._dropped(), extras)
                self._topics.curve(*self._scheduler.curve())
            if pack.cells != self._cells:
                self._cells = pack.cells
                self._topics.cells(estimate.time_s, pack_fields(pack), cell_fields(pack))

    def _extras(self) -> dict[str, Any]:
        return {"bms_soc": self._scheduler.bms_soc, **pack_fields(self._scheduler.pack)}

    def _watch(self) -> None:
        now = time.monotonic()
        if now - self._watched < _WATCH_S:
            return
        self._allowance = min(self._allowance + _EVENTS_PER_S * (now - self._watched), _EVENT_BURST)
        self._watched = now
        if now - self._heard > self._stale_after_s:
            self._set_status("stale")

        self._note_overflow()
        if self._unsaid is not None:  # So that the last count is always published.
            self._say_sparingly(self._unsaid)

    def _note_overflow(self) -> None:
        lost = +Counter(queue_full=self._reader.overflowed, unsent=self._topics.unsent())
        for reason in lost - self._lost:
            what = (
                "messages never reached the broker" if reason == "unsent" else "samples were lost"
            )
            self._unsaid = Event("overflow", f"{lost[reason]} {what}: the queue was full", reason)
        self._lost = lost

    def _dropped(self) -> dict[str, int]:
        return dict(self._scheduler.screen.dropped + self._lost)

    def _say_sparingly(self, event: Event) -> None:
        self._unsaid = event
        if self._allowance >= 1:
            self._allowance -= 1
            self._unsaid = None
            self._say(event)

    def _say(self, event: Event) -> None:
        where = f"line {event.line}: " if event.line else ""
        level = (
            logging.INFO if event.kind in ("source_ended", "source_restored") else logging.WARNING
        )
        log.log(level, "%s: %s: %s%s", self._topics.channel, event.kind, where, event.message)
        self._topics.event(event, self._latest.time_s if self._latest else None, self._dropped())

    def _set_status(self, status: str) -> None:
        if status != self._status:
            self._status = status
            log.info("%s: %s", self._topics.channel, status)
            self._topics.status(status)
