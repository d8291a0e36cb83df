"""A thread that reads one source into a bounded queue.

Sampling has its own thread so that nothing else, the broker or the estimators, can delay it.
"""

import threading
from collections import deque
from collections.abc import Callable

from cellgauge.config.errors import InputError
from cellgauge.drivers.samples import Item, Source, SourceLost
from cellgauge.service.records import Event

QUEUE_ITEMS = 50_000
_READ_AHEAD = 200
_POLL_S = 0.1
_RETRY_S = (0.5, 10.0)


class Reader:
    def __init__(self, source: Source, wake: Callable[[], object]) -> None:
        self.queue: deque[Item | Event] = deque()
        self.overflowed = 0
        self.ended = False
        self.bug: Exception | None = None
        self._source, self._wake = source, wake
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        """Blocks while the source opens, and raises InputError if it does not."""
        self._source.open()
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(3.0)

    def _run(self) -> None:
        try:
            self._read_until_stopped()
        except InputError as error:
            self.queue.append(Event("source_failed", str(error)))
        except Exception as error:
            self.bug = error
        finally:
            self._source.close()
            self.ended = True
            self._wake()

    def _read_until_stopped(self) -> None:
        while not self._stop.is_set():
            if self._source.can_wait and len(self.queue) > _READ_AHEAD:
                self._stop.wait(0.01)
                continue
            try:
                items = self._source.read(_POLL_S)
            except SourceLost as error:
                self._say(Event("source_lost", str(error)))
                self._reopen()
                continue
            if items is None:
                self._say(Event("source_ended", "there are no more samples"))
                return
            room = len(items) if self._source.can_wait else max(QUEUE_ITEMS - len(self.queue), 0)
            self.queue.extend(items[:room])
            self.overflowed += len(items[room:])
            if items:
                self._wake()

    def _reopen(self) -> None:
        self._source.close()
        wait_s, longest_s = _RETRY_S
        while not self._stop.wait(wait_s):
            try:
                self._source.open()
            except InputError:
                wait_s = min(2 * wait_s, longest_s)
            else:
                self._say(Event("source_restored", "the device is back"))
                return

    def _say(self, event: Event) -> None:
        self.queue.append(event)
        self._wake()
