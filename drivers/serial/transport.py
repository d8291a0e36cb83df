"""Owns a device's serial ports, hands their bytes to a codec, and times its requests."""

import os
import select
import termios
import time
from contextlib import suppress

import serial

from cellgauge.config.errors import InputError, cause
from cellgauge.config.sources import SerialSource
from cellgauge.drivers.samples import Item, SourceLost, Stamping
from cellgauge.drivers.serial.diagnosis import explain
from cellgauge.drivers.serial.ports import WAIT_S, open_port
from cellgauge.drivers.serial.protocols import CODECS

_QUIET_S = 0.05
"""A line that is silent for this long is between messages."""
_LONGEST_REPLY_S = 4.0
"""After this the next request goes out, even over noise that never ends."""
_MOST_BYTES = 4096


class SerialTransport(Stamping):
    can_wait = False

    def __init__(self, settings: SerialSource) -> None:
        self._settings = settings
        self._ports: dict[str, serial.Serial] = {}
        self._codec = CODECS[settings.protocol](settings)
        self.set_clock(0.0)
        self._sent = self._active = self._round_due = 0.0
        self._in_round = False
        self._request = self._unanswered = self._first_bytes = b""

    def open(self) -> None:
        settings = self._settings
        try:
            for name in settings.ports:
                self._ports[name] = open_port(name, settings)
            time.sleep(_QUIET_S)
            # A server begins at the start of a line. Only a wire can be joined in mid-line.
            mid_line = "://" not in settings.port and self._ports[settings.port].in_waiting > 0
        except OSError as error:
            self.close()
            raise InputError(f"cannot open serial port {settings.port}: {cause(error)}") from error
        except InputError:
            self.close()
            raise
        self._codec = CODECS[settings.protocol](settings, mid_line)
        self._in_round = False

    def read(self, timeout_s: float) -> list[Item]:
        until = time.monotonic() + timeout_s
        try:
            while True:
                if self._codec.requests:
                    self._ask()
                wait_s = WAIT_S if self._codec.requests else timeout_s
                data = self._receive(self._ports[self._codec.port], wait_s)
                if data or time.monotonic() >= until:
                    break
        except (OSError, termios.error) as error:
            raise SourceLost(f"lost serial port {self._codec.port}: {cause(error)}") from error
        if data:
            self._active = time.monotonic()
            self._first_bytes += data[: _MOST_BYTES - len(self._first_bytes)]
        return self._codec.feed(data, time.monotonic() - self._epoch)

    def _receive(self, port: serial.Serial, wait_s: float = WAIT_S) -> bytes:
        if type(port) is serial.Serial:
            return _read_local(port.fileno(), wait_s)
        data = port.read(1)
        # If the port is lost here, these bytes still count; the next read will find the loss.
        with suppress(OSError):
            while data and len(data) < _MOST_BYTES and (waiting := port.in_waiting):
                data += port.read(waiting)
        return data

    def _ask(self) -> None:
        """One request at a time, and only on a quiet line: RS-485 carries one talker."""
        codec, now = self._codec, time.monotonic()
        patience_s = codec.reply_s if codec.awaiting else _QUIET_S
        if now - self._active < patience_s and now - self._sent < _LONGEST_REPLY_S:
            return
        if not self._in_round:
            if now < self._round_due:
                return
            self._round_due = now + self._settings.poll_period_s
        if codec.awaiting:
            self._unanswered = self._request
            if not codec.replies_say_what_they_are:  # Let a late reply come and go.
                self._round_due = max(self._round_due, now + codec.reply_s)
        was_on = codec.port
        self._request = codec.query()
        self._in_round = bool(self._request)
        if self._request:
            port = self._ports[codec.port]
            if codec.port != was_on and port.in_waiting:  # Nobody was listening there.
                self._receive(port)
            port.write(self._request)
            self._sent = self._active = now

    def diagnose(self) -> str | None:
        return explain(self._settings, self._first_bytes, self._unanswered)

    def close(self) -> None:
        while self._ports:
            with suppress(OSError):
                self._ports.popitem()[1].close()


def _read_local(descriptor: int, wait_s: float) -> bytes:
    """In two system calls where pyserial makes six. Each costs a turn of the interpreter's lock."""
    watch = select.poll()
    watch.register(descriptor, select.POLLIN)
    with suppress(BlockingIOError):
        if watch.poll(1000 * wait_s):
            if data := os.read(descriptor, _MOST_BYTES):
                return data
            raise OSError("it was unplugged, or another program is reading it")
    return b""
