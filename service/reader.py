"""A thread that reads one source into a bounded queue.

Sampling has its own thread so that nothing else, the broker or the estimators, can delay it.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from cellgauge.config.errors import InputError
from cellgauge.drivers.samples import DeviceAbsent, Item, Source, SourceLost
from cellgauge.service.records import Event

QUEUE_ITEMS = 50_000
_READ_AHEAD = 200
_NOT_NOW = (InputError, SourceLost, OSError)
_POLL_S = 0.1
_RETRY_S = (0.5, 10.0)
_SILENCE_S = (10.0, 600.0)
"""The least and the most that a device may be silent for before it is opened afresh."""


class Reader:
    def __init__(
        self, source: Source, wake: Callable[[], object], silence_s: float = math.inf
    ) -> None:
        self.queue: deque[Item | Event] = deque()
        self.overflowed = 0
        self.ended = False
        self.bug: Exception | None = None
        self.absence: DeviceAbsent | None = None
        """Why the device was not there at the start."""
        self._retry_s = _RETRY_S[0]
        self._least_silence_s = self._silence_s = max(silence_s, _SILENCE_S[0])
        self._heard = self._opened = time.monotonic()
        self._source, self._wake = source, wake
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        """Blocks while the source opens, and raises InputError if waiting cannot help."""
        try:
            self._source.open()
        except DeviceAbsent as error:
            self.absence = error
        except (SourceLost, OSError) as error:  # As another package's driver may say it.
            self.absence = DeviceAbsent(str(error))
        self._heard = self._opened = time.monotonic()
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
        if self.absence is not None:
            self._recover(self.absence)
        while not self._stop.is_set():
            if self._source.can_wait and len(self.queue) > _READ_AHEAD:
                self._stop.wait(0.01)
                continue
            try:
                items = self._source.read(_POLL_S)
            except (SourceLost, OSError) as error:
                self._recover(error)
                continue
            if items is None:
                self._say(Event("source_ended", "there are no more samples"))
                return
            room = len(items) if self._source.can_wait else max(QUEUE_ITEMS - len(self.queue), 0)
            self.queue.extend(items[:room])
            self.overflowed += len(items[room:])
            if items:
                self._wake()
                self._note_life()
            elif not self._source.can_wait:
                self._mind_silence()

    def _note_life(self) -> None:
        now = time.monotonic()
        # A device that is merely slow must not be reopened between every two samples.
        self._silence_s = max(self._least_silence_s, min(3 * (now - self._heard), _SILENCE_S[1]))
        self._heard, self._retry_s = now, _RETRY_S[0]

    def _mind_silence(self) -> None:
        """A hung adapter or a dead connection raises no error. It only goes quiet."""
        if time.monotonic() - max(self._heard, self._opened) < self._silence_s:
            return
        if self._heard >= self._opened:
            self._say(Event("source_silent", f"nothing for {self._silence_s:.0f} s; reconnecting"))
        self._silence_s = max(self._silence_s, min(2 * self._silence_s, _SILENCE_S[1]))
        try:
            self._reopen()
        except _NOT_NOW as error:
            self._recover(error)

    def _recover(self, error: Exception) -> None:
        self._say(Event("source_lost", str(error)))
        self._source.close()
        while not self._stop.wait(self._retry_s):
            # Only data resets this, since a faulty device may open and at once be lost again.
            self._retry_s = min(2 * self._retry_s, _RETRY_S[1])
            with suppress(*_NOT_NOW):
                self._reopen()
                self._say(Event("source_restored", "the device is back"))
                return

    def _reopen(self) -> None:
        self._source.close()
        self._source.open()
        self._opened = time.monotonic()

    def _say(self, event: Event) -> None:
        self.queue.append(event)
        self._wake()
