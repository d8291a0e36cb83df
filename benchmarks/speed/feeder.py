"""Many serial devices in one process. Each line's time is the moment at which it was written."""

import os
import time
from collections.abc import Sequence

from cellgauge.config.simulation import Simulation
from cellgauge.drivers.simulator.cycler import Cycler

RATE_HZ = 10


def feed(ports: Sequence[int], samples: int, at_once: bool) -> None:
    """Write to the ports in turn: evenly through each period, or all at its start."""
    ticks = Cycler(Simulation(rate_hz=RATE_HZ, duration_s=samples / RATE_HZ)).ticks()
    lines = [",{1:.4f},{2:.4f},{3:.1f}\n".format(*tick.sample) for tick in ticks][:samples]
    began = time.monotonic()
    for count, line in enumerate(lines):
        for place, port in enumerate(ports):
            due = began + (count + (0 if at_once else place / len(ports))) / RATE_HZ
            if (early_s := due - time.monotonic()) > 0:
                time.sleep(early_s)
            os.write(port, f"{time.monotonic():.6f}{line}".encode())
