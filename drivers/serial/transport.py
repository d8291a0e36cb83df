"""Owns a serial port and hands its bytes to a codec."""

import errno
import os
import time

import serial
from serial.tools.list_ports import comports

from cellgauge.config.errors import InputError, cause
from cellgauge.config.sources import SerialSource
from cellgauge.drivers.samples import Item, SourceLost
from cellgauge.drivers.serial.line import LineCodec

_QUIET_S = 0.05
"""A line that is silent for this long after opening is between samples."""


class SerialTransport:
    can_wait = False

    def __init__(self, settings: SerialSource) -> None:
        self._settings = settings
        self._port: serial.Serial | None = None
        self._codec = LineCodec(settings)
        self._epoch = time.monotonic()

    def open(self) -> None:
        settings = self._settings
        try:
            self._port = serial.serial_for_url(settings.port, settings.baudrate, exclusive=True)
            time.sleep(_QUIET_S)
            self._codec = LineCodec(settings, mid_line=self._port.in_waiting > 0)
        except (OSError, ValueError) as error:
            self.close()
            raise InputError(f"cannot open serial port {settings.port}: {_why(error)}") from error

    def read(self, timeout_s: float) -> list[Item]:
        assert self._port is not None
        try:
            if self._port.timeout != timeout_s:  # Setting it reconfigures the port.
                self._port.timeout = timeout_s
            data = self._port.read(max(self._port.in_waiting, 1))
        except OSError as error:
            raise SourceLost(f"lost serial port {self._settings.port}: {cause(error)}") from error
        return self._codec.feed(data, time.monotonic() - self._epoch)

    def close(self) -> None:
        if self._port is not None:
            self._port.close()
            self._port = None


def _why(error: Exception) -> str:
    match getattr(error, "errno", None):
        case errno.ENOENT:
            present = ", ".join(port.device for port in comports()) or "none"
            return f"no such port (ports found: {present})"
        case errno.EACCES:
            return "permission denied; add your user to the dialout group and log in again"
        case errno.EAGAIN | errno.EBUSY:
            return "another program has it open"
        case int(number):
            return os.strerror(number)
    return str(error)
