"""`replay` and `convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.config.errors import InputError
from cellgauge.service.cli.options import fraction, from_options, given, positive
from cellgauge.service.cli.terminal import complain, progress_bar

if TYPE_CHECKING:
    from cellgauge.config.sources import LogReading
    from cellgauge.service.records import Estimate

_CAN = "CAN logs"
Dbc = Annotated[
    Path | None, typer.Option(help="The device's DBC. Default: our own.", rich_help_panel=_CAN)
]
SignalName = Annotated[
    str | None,
    typer.Option(metavar="MESSAGE.SIGNAL", help="The signal that holds it.", rich_help_panel=_CAN),
]
CurrentSign = Annotated[
    int | None,
    typer.Option(help="-1 if the device counts charge as positive.", rich_help_panel=_CAN),
]
Scale = Annotated[
    float | None,
    typer.Option(callback=positive, help="A factor on the DBC's value.", rich_help_panel=_CAN),
]
Bus = Annotated[
    str | None, typer.Option(help="Which bus, if the log has several.", rich_help_panel=_CAN)
]


def replay(
    context: typer.Context,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Plain CSV or CAN logs.")],
    out_dir: Annotated[Path, typer.Option(help="Gets <log stem>.csv for each log.")],
    cell: Annotated[Path | None, typer.Option(help="A profile that `fit` wrote.")] = None,
    chemistry: Annotated[
        str | None, typer.Option(help="nmc, nca, lfp, lco or lto, in place of a profile.")
    ] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(callback=positive, help="The capacity to start from.")
    ] = None,
    method: Annotated[str, typer.Option(help="The estimator.")] = "default",
    initial_soc: Annotated[
        float | None, typer.Option(callback=fraction, help="0 to 1. Default: find it.")
    ] = None,
    series: Annotated[int, typer.Option(min=1, help="Cells in series.")] = 1,
    dbc: Dbc = None,
    current: SignalName = None,
    voltage: SignalName = None,
    temperature: SignalName = None,
    current_sign: CurrentSign = None,
    current_scale: Scale = None,
    voltage_scale: Scale = None,
    bus: Bus = None,
) -> None:
    """Estimate from recorded logs, just as the daemon would have."""
    from cellgauge.config.cell import CellSettings
    from cellgauge.service.offline import LogPass, output_names
    from cellgauge.service.outputs import refuse_to_overwrite, write_csv
    from cellgauge.service.records import Estimate
    from cellgauge.service.scheduler import Scheduler

    if (cell is None) == (chemistry is None) or (chemistry and capacity_ah is None):
        raise InputError("give either --cell PROFILE, or --chemistry NAME with --capacity-ah")
    options = given(profile=cell, chemistry=chemistry, capacity_ah=capacity_ah, series=series)
    settings = from_options(CellSettings, options)
    reading = _reading(context)

    failed = False
    for log, name in zip(logs, output_names(logs), strict=True):
        scheduler, output = Scheduler(settings, method, initial_soc), out_dir / name
        try:
            refuse_to_overwrite(output, [*logs, cell, dbc])
            with progress_bar(log.name) as progress:
                job = LogPass(log, reading, progress)
                rows = write_csv(output, Estimate._fields, job.estimates(scheduler))
        except InputError as error:
            complain("error", str(error))
            failed = True
            continue
        for warning in job.warnings():
            complain("warning", warning)
        assert job.last is not None
        print(f"{output}: {rows} rows; at the end {_summary(job.last)}")
    raise typer.Exit(failed)


def convert(
    context: typer.Context,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A plain CSV or a CAN log.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV to write.")],
    dbc: Dbc = None,
    current: SignalName = None,
    voltage: SignalName = None,
    temperature: SignalName = None,
    current_sign: CurrentSign = None,
    current_scale: Scale = None,
    voltage_scale: Scale = None,
    bus: Bus = None,
) -> None:
    """Write a log's samples as plain CSV, with no estimation."""
    from cellgauge.config.sources import COLUMNS
    from cellgauge.service.offline import LogPass
    from cellgauge.service.outputs import refuse_to_overwrite, write_csv

    refuse_to_overwrite(output, [log, dbc])
    with progress_bar(log.name) as progress:
        job = LogPass(log, _reading(context), progress)
        rows = write_csv(output, list(COLUMNS.values()), (sample[:4] for sample in job.samples()))
    for warning in job.warnings():
        complain("warning", warning)
    if output.is_file():  # Not when the rows themselves went to standard output.
        print(f"{output}: {rows} rows")


def _reading(context: typer.Context) -> "LogReading":
    """The CAN options, which both commands have."""
    from cellgauge.config.sources import LogReading

    options = context.params
    if options["current_sign"] not in (None, 1, -1):
        raise InputError("--current-sign must be 1 or -1")
    data = given(dbc=options["dbc"], bus=options["bus"])
    for name in ("current", "voltage", "temperature"):
        message, _, signal = (options[name] or "").rpartition(".")
        if chosen := given(
            message=message or None,
            signal=signal or None,
            sign=options.get(f"{name}_sign"),
            scale=options.get(f"{name}_scale"),
        ):
            data[name] = chosen
    return from_options(LogReading, data)


def _summary(estimate: "Estimate") -> str:
    soh = "" if estimate.soh is None else f", SOH {estimate.soh:.1%}"
    return f"SOC {estimate.soc:.1%}{soh}"
