"""How a log file is read."""

from typing import Literal

from cellgauge.config.can import CanDecoding
from cellgauge.config.quantities import Speed
from cellgauge.config.validation import RelativePath


class LogReading(CanDecoding):
    bus: str | int | None = None
    """Which bus to read from a CAN log that holds several."""


class LogSource(LogReading):
    driver: Literal["log"]
    path: RelativePath
    speed: Speed = 1.0
    follow: Literal[False] = False
