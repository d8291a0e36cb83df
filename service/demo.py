"""The demo: simulated cells, the embedded broker, and a subscriber that draws what it hears."""

import asyncio
import json
import socket
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from typing import Any

import aiomqtt
from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table

from cellgauge.config.settings import MQTT_PORT, Settings
from cellgauge.config.sources import SimulatorSource
from cellgauge.drivers.pacing import PacedSource
from cellgauge.drivers.samples import Item
from cellgauge.drivers.simulator.cycler import Cycler, Tick
from cellgauge.service.daemon import serve
from cellgauge.service.mqtt.topics import node_topic

_NODE = "demo"
_HOST = "127.0.0.1"
_CHANNELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "nmc": ({"chemistry": "nmc", "capacity_ah": 3.0}, {"soc": 0.75, "seed": 1}),
    "nmc-worn": ({"chemistry": "nmc", "capacity_ah": 3.0}, {"soc": 1.0, "soh": 0.85, "seed": 2}),
    "lfp-16s": ({"chemistry": "lfp", "capacity_ah": 100, "series": 16}, {"soc": 0.6, "seed": 3}),
}
"""What the estimator is told, and what only the simulator knows."""


class _Truth:
    """Notes the simulator's truth for the table, on the way past."""

    def __init__(self, simulation: SimulatorSource) -> None:
        self._simulation = simulation
        self._recent: deque[Tick] = deque(maxlen=5000)

    def samples(self) -> Generator[Item, None, None]:
        for tick in Cycler(self._simulation).ticks():
            self._recent.append(tick)
            yield tick.sample

    def at(self, time_s: float) -> tuple[float, float]:
        """SOC and SOH."""
        tick = min(self._recent.copy(), key=lambda tick: abs(tick.sample.time_s - time_s))
        return tick.soc, tick.capacity_ah / self._simulation.capacity_ah


async def demonstrate(port: int | None, speed: float, duration_s: float | None) -> None:
    port = port or _usual_or_free_port()
    channels = {
        name: {"cell": cell, "source": {"driver": "simulator", **hidden}}
        for name, (cell, hidden) in _CHANNELS.items()
    }
    settings = Settings.model_validate(
        {"node": _NODE, "broker": {"listen": f"{_HOST}:{port}"}, "channels": channels}
    )
    truths = {
        name: _Truth(channel.source)
        for name, channel in settings.channels.items()
        if isinstance(channel.source, SimulatorSource)
    }

    async def watch() -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(duration_s):
                await _show(port, speed, truths)

    sources = {name: PacedSource(truth.samples, speed) for name, truth in truths.items()}
    await serve(settings, sources, watch)


def _usual_or_free_port() -> int:
    try:
        socket.create_server((_HOST, MQTT_PORT)).close()
    except OSError:
        with socket.create_server((_HOST, 0)) as spare:
            return int(spare.getsockname()[1])
    return MQTT_PORT


async def _show(port: int, speed: float, truths: dict[str, _Truth]) -> None:
    console = Console(highlight=False)
    console.print(
        f"Three simulated cells at {speed:g} times real time. The estimator is told only their\n"
        f"chemistry and rated capacity. Ctrl-C stops. The broker is mqtt://{_HOST}:{port}:\n"
        f"  mosquitto_sub -h {_HOST} -p {port} -t '{node_topic(_NODE, '#')}' -v\n"
    )
    latest: dict[str, dict[str, Any]] = {}
    loop = asyncio.get_running_loop()
    due = loop.time() + 0.5
    async with aiomqtt.Client(_HOST, port) as client:
        await client.subscribe(node_topic(_NODE, "+", "state"))
        with Live(console=console, auto_refresh=False) as live:
            async for message in client.messages:
                latest[message.topic.value.split("/")[2]] = json.loads(message.payload)
                if loop.time() < due:
                    continue
                if console.is_terminal:
                    live.update(_table(latest, truths), refresh=True)
                else:
                    console.print(_table(latest, truths), "")
                due = loop.time() + (0.25 if console.is_terminal else 5.0)


def _table(latest: dict[str, dict[str, Any]], truths: dict[str, _Truth]) -> Table:
    minutes = max(state["time_s"] for state in latest.values()) / 60
    table = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        padding=0,
        caption=f"{minutes:.0f} simulated minutes; ± is two standard deviations",
        caption_justify="left",
    )
    table.add_column("channel")
    for title in ("current", "voltage", "SOC %", "true", "SOH %", "true", "OCV", "R0"):
        table.add_column(f" {title}", justify="right", style="dim" if title == "true" else "")
    for name, truth in truths.items():
        if state := latest.get(name):
            soc, soh = truth.at(state["time_s"])
            soh_std = state["soh"] * state["capacity_std_ah"] / state["capacity_ah"]
            table.add_row(
                name,
                f"{state['current_a']:6.1f} A",
                f"{state['voltage_v']:6.2f} V",
                f"[bold]{100 * state['soc']:5.1f}[/] ±{200 * state['soc_std']:4.1f}",
                f"{100 * soc:5.1f}",
                f"[bold]{100 * state['soh']:4.0f}[/] ±{200 * soh_std:2.0f}",
                f"{100 * soh:4.0f}",
                f"{state['ocv_v']:6.2f} V",
                f"{1000 * state['r0_ohm']:5.1f} mΩ",
            )
    return table
