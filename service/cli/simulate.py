"""`simulate`."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.config.errors import InputError, cause
from cellgauge.service.cli.options import from_options, given, not_negative
from cellgauge.service.cli.terminal import progress_bar

if TYPE_CHECKING:
    from cellgauge.config.simulation import Simulation
    from cellgauge.drivers.samples import Sample
    from cellgauge.drivers.simulator.cycler import Cycler, Tick

_CELL = "Cell and test (each overrides the program file)"


def simulate(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Write a log: .csv, or .log, .asc, .blf, .trc for CAN."
        ),
    ] = None,
    serial: Annotated[bool, typer.Option("--serial", help="Speak `line` on a pty.")] = False,
    can: Annotated[
        bool, typer.Option("--can", help="Speak CAN, as an slcan adapter on a pty.")
    ] = False,
    bus: Annotated[
        str | None,
        typer.Option(metavar="INTERFACE:CHANNEL", help="Send on a bus, such as socketcan:vcan0."),
    ] = None,
    link: Annotated[Path | None, typer.Option(help="Give the pty this fixed name.")] = None,
    speed: Annotated[
        float, typer.Option(callback=not_negative, help="Times real time; 0 is flat out.")
    ] = 1.0,
    program: Annotated[
        Path | None, typer.Option(help="TOML with the cell, its steps and its sensor faults.")
    ] = None,
    chemistry: Annotated[
        str | None, typer.Option(help="Default nmc.", rich_help_panel=_CELL)
    ] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(help="Default 3.", rich_help_panel=_CELL)
    ] = None,
    soc: Annotated[float | None, typer.Option(help="Default 0.8.", rich_help_panel=_CELL)] = None,
    soh: Annotated[float | None, typer.Option(help="Default 1.", rich_help_panel=_CELL)] = None,
    rate_hz: Annotated[float | None, typer.Option(help="Default 1.", rich_help_panel=_CELL)] = None,
    seed: Annotated[int | None, typer.Option(help="Default 0.", rich_help_panel=_CELL)] = None,
    duration_s: Annotated[
        float | None, typer.Option(help="Simulated seconds.", rich_help_panel=_CELL)
    ] = None,
    cycles: Annotated[
        int | None, typer.Option(help="Default: 1 for a log, else endless.", rich_help_panel=_CELL)
    ] = None,
) -> None:
    """Play a cell on a cycler, as a serial or CAN device or into a log."""
    from cellgauge.config.simulation import Simulation
    from cellgauge.drivers.simulator.cycler import Cycler
    from cellgauge.service.outputs import refuse_to_overwrite

    if [output is not None, serial, can or bus is not None].count(True) != 1:
        raise InputError("choose one of -o LOG, --serial, --can and --bus")
    options = given(chemistry=chemistry, capacity_ah=capacity_ah, soc=soc, soh=soh, seed=seed)
    options |= given(rate_hz=rate_hz, duration_s=duration_s, cycles=cycles)
    simulation = from_options(Simulation, options, program)

    if output is not None:
        loads = [getattr(step, "path", None) for step in simulation.steps]
        refuse_to_overwrite(output, [program, *loads])
        _write_log(simulation, output)
        return
    samples = _paced(Cycler(simulation), speed)
    with suppress(KeyboardInterrupt):
        if bus is not None:
            _send_on_bus(samples, bus)
        else:
            _play_on_pty(samples, can, link)


def _write_log(simulation: "Simulation", output: Path) -> None:
    import can

    from cellgauge.config.quantities import COLUMNS
    from cellgauge.drivers.simulator.cycler import Cycler
    from cellgauge.drivers.simulator.wire import FrameEncoder
    from cellgauge.service.outputs import replacing, write_csv

    if output.suffix.lower() not in (".csv", ".log", ".asc", ".blf", ".trc", ""):
        raise InputError(f"{output}: the name must end in .csv, .log, .asc, .blf or .trc")
    if simulation.duration_s is None and simulation.cycles is None:
        simulation = simulation.model_copy(update={"cycles": 1})
    with progress_bar("simulating") as progress:
        ticks = _reporting(Cycler(simulation).ticks(), progress)
        if output.suffix.lower() in (".csv", ""):
            rows = ((*tick.sample[:4], tick.soc, tick.capacity_ah) for tick in ticks)
            count = write_csv(output, [*COLUMNS.values(), "soc_ref", "capacity_ref_ah"], rows)
        else:
            encoder, count = FrameEncoder(), 0
            with replacing(output) as draft, can.Logger(draft) as writer:
                for tick in ticks:
                    count += 1
                    for frame in encoder.frames(tick.sample):
                        writer.on_message_received(frame)
    if output.is_file():
        print(f"{output}: {count} samples")


def _reporting(ticks: Iterator["Tick"], progress: Callable[[float], None]) -> Iterator["Tick"]:
    for count, tick in enumerate(ticks):
        if count % 500 == 0:
            progress(tick.done)
        yield tick


def _paced(cycler: "Cycler", speed: float) -> Iterator["Sample"]:
    from cellgauge.drivers.pacing import PacedSource
    from cellgauge.drivers.samples import Sample

    source = PacedSource(cycler.samples, speed)
    source.open()
    while (items := source.read(0.5)) is not None:
        yield from (item for item in items if isinstance(item, Sample))


def _play_on_pty(samples: Iterator["Sample"], as_can: bool, link: Path | None) -> None:
    import json

    from cellgauge.drivers.simulator.pty import Pty
    from cellgauge.drivers.simulator.wire import FrameEncoder, as_line

    encode = FrameEncoder().as_slcan if as_can else as_line
    with Pty(link) as pty:
        keys = (
            'driver = "can", interface = "slcan", channel' if as_can else 'driver = "serial", port'
        )
        source = f"source = {{ {keys} = {json.dumps(pty.path, ensure_ascii=False)} }}"
        print(f"Playing on {pty.path} once it is opened. In a config:\n  {source}", flush=True)
        pty.wait_for_reader()
        for sample in samples:
            pty.write(encode(sample))


def _send_on_bus(samples: Iterator["Sample"], name: str) -> None:
    import can

    from cellgauge.config.sources import CanSource
    from cellgauge.drivers.can.transport import open_bus
    from cellgauge.drivers.simulator.wire import FrameEncoder

    interface, _, channel = name.partition(":")
    if not channel:
        raise InputError("--bus needs INTERFACE:CHANNEL, such as socketcan:vcan0")
    encoder = FrameEncoder()
    with open_bus(CanSource(driver="can", interface=interface, channel=channel)) as bus:
        print(f"Sending on {name}", flush=True)
        try:
            for sample in samples:
                for frame in encoder.frames(sample):
                    frame.channel = None  # Or SocketCAN would look for an interface of that name.
                    bus.send(frame, timeout=5)
        except can.CanError as error:
            raise InputError(f"cannot send on {name}: {cause(error)}") from error
