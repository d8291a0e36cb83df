"""Whole commands, start-up included."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from cellgauge.config.simulation import Simulation
from cellgauge.drivers.simulator.cycler import Cycler
from speed.table import Row, real

COMMAND = (sys.executable, "-m", "cellgauge")
_MILLION = 1_000_000


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float = 0.0

    def __str__(self) -> str:
        return f"{self.wall_s:.3g} s ({self.cpu_s:.3g} s of CPU)"


def peak_mb(pid: int) -> float:
    """Not from getrusage, which would count the parent's memory from before the exec."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(1024e-6 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def cost(*arguments: object, **environment: str) -> Cost:
    before, began, most_mb = os.times(), time.monotonic(), 0.0
    command, quiet = [*COMMAND, *map(str, arguments)], subprocess.DEVNULL
    with psutil.Popen(command, stdout=quiet, stderr=quiet, env=os.environ | environment) as process:
        while process.poll() is None:
            most_mb = max(most_mb, peak_mb(process.pid))
            time.sleep(0.005)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
    return Cost(time.monotonic() - began, sum(os.times()[2:4]) - sum(before[2:4]), most_mb)


def measure(folder: Path) -> Iterator[Row]:
    helps = Cost(*map(median, zip(*(cost("--help") for _ in range(9)), strict=True)))
    yield Row("`cellgauge --help`", str(helps), "0.3 s", helps.wall_s < 0.3)
    yield from _replays(folder)
    cell = real("cells/panasonic-18650pf")
    runs = [f"--dynamic={cell}/drive_cycle{k}_25c.csv" for k in (1, 2)]
    fit = cost("fit", "--ocv", cell / "ocv_25c.csv", *runs, "-o", folder / "cell.toml")
    yield Row("`fit`, two drive cycles and an OCV test", str(fit), "10 s", fit.wall_s < 10)


def _replays(folder: Path) -> Iterator[Row]:
    ticks = Cycler(Simulation(cycles=3, duration_s=None)).ticks()
    lines = ["{1:.4f},{2:.4f},{3:.1f}\n".format(*tick.sample) for tick in ticks]
    log = folder / "log.csv"

    def replay(rows: int, **environment: str) -> tuple[Cost, str]:
        with log.open("w") as file:
            file.write("time_s,current_a,voltage_v,temperature_c\n")
            file.writelines(f"{k},{lines[k % len(lines)]}" for k in range(rows))
        cell = ("--chemistry", "nmc", "--capacity-ah", 3)
        took = cost("replay", log, *cell, "--out-dir", folder / "out", **environment)
        (folder / "out" / log.name).unlink()
        return took, f"{took}: {round(rows / took.wall_s, -3):,.0f} rows/s, {took.peak_mb:.0f} MB"

    short, said = replay(_MILLION)
    holds = short.wall_s <= 10 and short.peak_mb < 300
    yield Row("`replay`, a million rows", said, "100,000 rows/s, 300 MB", holds)
    long, said = replay(10 * _MILLION)
    yield Row("`replay`, ten million", said, "The same memory", long.peak_mb < 1.05 * short.peak_mb)
    yield Row("`replay`, 100,000 without Numba", replay(100_000, CELLGAUGE_NUMBA="0")[1])
