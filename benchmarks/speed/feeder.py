"""Many devices in one process. Each sample's time is the moment at which it was sent."""

import os
import socket
import time
from collections.abc import Callable, Sequence

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from cellgauge.config.simulation import Simulation
from cellgauge.drivers.simulator.cycler import Cycler

RATE_HZ = 10


def over_serial(ports: Sequence[int], samples: int, at_once: bool) -> None:
    _feed(lambda k, line: os.write(ports[k], line), len(ports), samples, at_once)


def over_mqtt(port: int, devices: int, samples: int, at_once: bool) -> None:
    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port, keepalive=3600)
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop()
    _feed(lambda k, line: client.publish(f"lab/{k}", line), devices, samples, at_once)
    client.disconnect()


def _feed(send: Callable[[int, bytes], object], devices: int, samples: int, at_once: bool) -> None:
    """The devices take turns: evenly through each period, or all at its start."""
    ticks = Cycler(Simulation(rate_hz=RATE_HZ, duration_s=samples / RATE_HZ)).ticks()
    lines = [",{1:.4f},{2:.4f},{3:.1f}\n".format(*tick.sample) for tick in ticks][:samples]
    began = time.monotonic()
    for count, line in enumerate(lines):
        for place in range(devices):
            due = began + (count + (0 if at_once else place / devices)) / RATE_HZ
            if (early_s := due - time.monotonic()) > 0:
                time.sleep(early_s)
            send(place, f"{time.monotonic():.6f}{line}".encode())
