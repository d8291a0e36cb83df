"""Why the bytes from a serial port made no sample."""

from cellgauge.config.sources import SerialSource
from cellgauge.drivers.samples import Sample
from cellgauge.drivers.serial.codec import FramedCodec
from cellgauge.drivers.serial.ports import baudrate
from cellgauge.drivers.serial.protocols import CODECS

_TEXT_PROTOCOLS = ("line", "scpi", "vedirect")


def explain(settings: SerialSource, received: bytes, unanswered: bytes) -> str | None:
    """None if the bytes are in order, and the fault lies in what they say."""
    protocol, rate = settings.protocol, baudrate(settings)
    usual = CODECS[protocol].baudrate
    rates = (
        f"the baud rate (now {rate}" + (f"; {protocol} usually has {usual})", ")")[rate == usual]
    )
    if not received:
        what = "no reply to our requests" if CODECS[protocol].requests or unanswered else "no data"
        return (
            f"{what} on {settings.port}. Check that the device is awake, that TX goes to RX "
            f"(or A to A), the ground, and {rates}."
        )
    for name, codec in CODECS.items():
        if name != protocol and codec.replies_say_what_they_are:
            items = codec(SerialSource(driver="serial", port=settings.port)).feed(received, 0.0)
            if sum(isinstance(item, Sample) for item in items) >= 2:
                return f'the device speaks {name}, not {protocol}: set protocol = "{name}".'

    is_text = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in received) > 0.9 * len(received)
    if is_text and protocol in _TEXT_PROTOCOLS:
        return f"no reply to {unanswered.decode().strip()}" if unanswered else None
    if not is_text and protocol not in _TEXT_PROTOCOLS and not _is_noise(settings, received):
        return f"no reply to the request {unanswered.hex(' ')}" if unanswered else None
    return (
        f"bytes arrive, but they are not {protocol} ({received[:12].hex(' ')} ...). "
        f"A wrong baud rate looks like this: check {rates}, the parity and the protocol."
    )


def _is_noise(settings: SerialSource, received: bytes) -> bool:
    codec = CODECS[settings.protocol](settings)
    assert isinstance(codec, FramedCodec)
    return not codec.holds_a_frame(received)
