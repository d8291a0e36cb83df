"""Open a serial port, on this machine or over the network."""

import errno
import os
import re
import termios
from contextlib import suppress

import serial
from serial.tools.list_ports import comports

from cellgauge.config.errors import InputError, cause
from cellgauge.config.sources import SerialSource
from cellgauge.drivers.samples import NO_PERMISSION, DeviceAbsent
from cellgauge.drivers.serial.protocols import CODECS

WAIT_S = 0.02
"""For a byte. It is set once: over RFC 2217, each change costs a negotiation."""
_MODBUS_TCP_PORT = 502
_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}


def baudrate(settings: SerialSource) -> int:
    return settings.baudrate or CODECS[settings.protocol].baudrate


def open_port(name: str, settings: SerialSource) -> serial.Serial:
    url = _url(name, settings)
    try:
        port = serial.serial_for_url(
            url,
            baudrate(settings),
            stopbits=settings.stop_bits,
            timeout=WAIT_S,
            write_timeout=None if url.startswith("rfc2217:") else 2.0,  # It has none.
            exclusive=True,
        )
    except (OSError, ValueError, termios.error) as error:
        # pyserial hides why a connection failed behind an error of its own.
        unreachable = "://" in url and isinstance(error.__context__, OSError)
        absent = unreachable or getattr(error, "errno", None) in (errno.ENOENT, errno.ENODEV)
        why = cause(error.__context__ or error) if unreachable else _why(error)
        kind = DeviceAbsent if absent else InputError
        raise kind(f"cannot open serial port {name}: {why}") from error
    parity = settings.parity or CODECS[settings.protocol].parity
    if parity != "none":
        with suppress(termios.error, OSError, ValueError):  # A pty has no parity to set.
            port.parity = _PARITIES[parity]
    return port


def _url(name: str, settings: SerialSource) -> str:
    if settings.protocol == "modbus-tcp" and "/" not in name:
        name = f"socket://{name}"
    name = re.sub(r"^tcp://", "socket://", name)
    if not re.match(r"(socket|rfc2217)://", name) or re.search(r":\d+/?(\?|$)", name):
        return name
    if settings.protocol != "modbus-tcp":
        raise InputError(f"serial port {name} needs a port number, as in socket://host:4001")
    return f"{name}:{_MODBUS_TCP_PORT}"


def _why(error: Exception) -> str:
    match getattr(error, "errno", None):
        case errno.ENOENT:
            present = ", ".join(port.device for port in comports()) or "none"
            return f"no such port (ports found: {present})"
        case errno.EACCES:
            return NO_PERMISSION
        case errno.EAGAIN | errno.EBUSY:
            return "another program has it open"
        case int(number):
            return os.strerror(number)
    return str(error)
