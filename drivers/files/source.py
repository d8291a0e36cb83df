"""A log as the daemon's source."""

from cellgauge.config.logs import LogSource
from cellgauge.drivers.files.logs import read_log
from cellgauge.drivers.pacing import PacedSource
from cellgauge.drivers.samples import Source


def log_source(settings: LogSource) -> Source:
    return PacedSource(lambda: read_log(settings.path, settings), settings.speed)
