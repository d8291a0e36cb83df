"""A real daemon between ptys and Mosquitto, with its store and dashboard on."""

import os
import shutil
import socket
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
import paho.mqtt.client as paho
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from speed import feeder
from speed.commands import COMMAND, peak_mb
from speed.table import Absent, Row

SECONDS = 70
"""Long enough to take in a save and a run of the slow loop."""
_CHANNEL = """
[channels.c{k}]
cell = {{ chemistry = "nmc", capacity_ah = 3 }}
[channels.c{k}.source]
{source}
columns = ["time", "current", "voltage", "temperature"]
"""


class Load(NamedTuple):
    missing: int
    cores: float
    peak_mb: float
    median_ms: float
    p99_ms: float

    def __str__(self) -> str:
        return (
            f"{self.missing} dropped, {self.cores:.1%} of a core, {self.peak_mb:.0f} MB, "
            f"median {self.median_ms:.1f} ms, p99 {self.p99_ms:.1f} ms"
        )


def measure(folder: Path) -> Iterator[Row]:
    def many(title: str, load: Load) -> Row:
        holds = not load.missing and load.cores < 1 and load.p99_ms < 50
        return Row(title, str(load), "None dropped, one core, p99 50 ms", holds)

    yield many("100 serial channels", run(folder / "serial", 100))
    yield many("100 MQTT channels", run(folder / "mqtt", 100, by_mqtt=True))
    yield Row("100 serial channels, all at one instant", str(run(folder / "at", 100, at_once=True)))
    yield Row("25 serial channels without Numba", str(run(folder / "few", 25, numba=False)))
    load = run(folder / "one", 1)
    yield Row("One channel", str(load), "2% of a core", load.cores < 0.02)
    load = run(folder / "plain", 1, numba=False)
    holds = load.cores < 0.02 and load.peak_mb < 120
    yield Row("One channel without Numba", str(load), "2% of a core, 120 MB", holds)


def run(
    folder: Path, channels: int, numba: bool = True, at_once: bool = False, by_mqtt: bool = False
) -> Load:
    folder.mkdir()
    with ExitStack() as stack:
        port = _mosquitto(stack, folder)
        heard = _subscribe(stack, port)
        samples = SECONDS * feeder.RATE_HZ
        if by_mqtt:
            sources = [f'driver = "mqtt"\ntopic = "lab/{k}"' for k in range(channels)]
            feed = partial(feeder.over_mqtt, port, channels, samples, at_once)
        else:
            ends, names = zip(*(_pty(stack) for _ in range(channels)), strict=True)
            sources = [f'driver = "serial"\nport = "{name}"' for name in names]
            feed = partial(feeder.over_serial, ends, samples, at_once)
        config = f'node = "load"\nstate_dir = "state"\n[mqtt]\nurl = "mqtt://127.0.0.1:{port}"\n'
        config += f'[dashboard]\nlisten = "127.0.0.1:{_free_port()}"\n'
        config += "".join(_CHANNEL.format(k=k, source=each) for k, each in enumerate(sources))
        (folder / "config.toml").write_text(config)
        command = [*COMMAND, "run", "-c", "config.toml"]
        daemon = _start(stack, command, folder / "daemon.txt", CELLGAUGE_NUMBA=str(int(numba)))
        for sign in ("publishing to", *["runs compiled"] * numba):
            _until(lambda: sign in (folder / "daemon.txt").read_text(), sign)  # noqa: B023

        time.sleep(1)  # For every source to have subscribed.
        devices = get_context("fork").Process(target=feed, daemon=True)
        began, before_s = time.monotonic(), sum(daemon.cpu_times()[:2])
        devices.start()
        devices.join()
        cores = (sum(daemon.cpu_times()[:2]) - before_s) / (time.monotonic() - began)
        time.sleep(2)
        most_mb = peak_mb(daemon.pid)
    sent = [(topic, orjson.loads(payload)["time_s"], at) for topic, payload, at in heard]
    delays_ms = [1000 * (at - time_s) for _, time_s, at in sent]
    missing = channels * samples - len({each[:2] for each in sent})
    return Load(missing, cores, most_mb, *np.percentile(delays_ms, [50, 99]).tolist())


def _pty(stack: ExitStack) -> tuple[int, str]:
    ours, theirs = os.openpty()
    stack.callback(os.close, ours)
    stack.callback(os.close, theirs)
    tty.setraw(theirs)
    return ours, os.ttyname(theirs)


def _start(stack: ExitStack, command: list[str], log: Path, **environment: str) -> psutil.Popen:
    with log.open("w") as file:
        process = psutil.Popen(
            command, cwd=log.parent, stdout=file, stderr=file, env=os.environ | environment
        )
    stack.callback(process.wait)
    stack.callback(process.terminate)
    return process


def _mosquitto(stack: ExitStack, folder: Path) -> int:
    if not (program := shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")):
        raise Absent("Mosquitto is not installed")
    port = _free_port()
    settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    (folder / "mosquitto.conf").write_text(settings)
    _start(stack, [program, "-c", "mosquitto.conf"], folder / "mosquitto.txt")
    _until(lambda: "running" in (folder / "mosquitto.txt").read_text(), "Mosquitto")
    return port


def _subscribe(stack: ExitStack, port: int) -> list[tuple[str, bytes | bytearray, float]]:
    """The list gets each state's topic and payload, and when it came."""
    heard: list[tuple[str, bytes | bytearray, float]] = []
    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, got: heard.append((got.topic, got.payload, time.monotonic()))
    client.connect("127.0.0.1", port)
    client.subscribe("cellgauge/load/+/state", qos=1)
    client.loop_start()
    stack.callback(client.loop_stop)
    stack.callback(client.disconnect)
    return heard


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for: {what}")
        time.sleep(0.1)
