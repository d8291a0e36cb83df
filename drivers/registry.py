"""From a source's settings to its driver. Each driver is imported only when it is used."""

from typing import assert_never

from cellgauge.config import sources
from cellgauge.config.logs import LogSource
from cellgauge.drivers.pacing import PacedSource
from cellgauge.drivers.samples import Source


def create_source(settings: sources.Source) -> Source:
    match settings:
        case sources.SerialSource():
            from cellgauge.drivers.serial.transport import SerialTransport

            return SerialTransport(settings)
        case sources.CanSource():
            from cellgauge.drivers.can.transport import CanTransport

            return CanTransport(settings)
        case LogSource():
            from cellgauge.drivers.files.logs import read_log

            return PacedSource(lambda: read_log(settings.path, settings), settings.speed)
        case sources.SimulatorSource():
            from cellgauge.drivers.simulator.cycler import Cycler

            return PacedSource(lambda: Cycler(settings).samples(), settings.speed)
        case _:
            assert_never(settings)
