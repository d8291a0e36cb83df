"""What drivers give, and the interface that the daemon reads them through."""

from typing import NamedTuple, Protocol


class Sample(NamedTuple):
    """Positive current is discharge, and is the mean over the interval that ends at `time_s`."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float | None = None
    line: int | None = None
    """Where it stood, if it came from a text file."""


class Rejected(NamedTuple):
    """Input that could not become a sample."""

    reason: str
    """One word, to count it under."""
    detail: str
    line: int | None = None


Item = Sample | Rejected


class SourceLost(Exception):
    """The device went away. Opening it again may work."""


class Source(Protocol):
    """A blocking reader. The daemon gives each one a thread."""

    can_wait: bool
    """True if nothing is lost by reading later, as with a log."""

    def open(self) -> None:
        """Raise InputError if that cannot be done."""

    def read(self, timeout_s: float) -> list[Item] | None:
        """What came within about `timeout_s`, or None at the end. May raise SourceLost."""

    def close(self) -> None:
        """Safe to call at any time."""


def garbled(text: str, why: str, line: int | None = None) -> Rejected:
    return Rejected("garbled", f"{why}: {text.strip()[:80]!r}", line)
