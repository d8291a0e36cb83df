"""`replay` and `convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.config.errors import InputError
from cellgauge.service.cli.log_options import (
    Bus,
    Capacity,
    Cell,
    Chemistry,
    CurrentSign,
    Dbc,
    InitialSoc,
    Scale,
    Series,
    SignalName,
    chosen_cell,
    chosen_reading,
)
from cellgauge.service.cli.options import method_options
from cellgauge.service.cli.terminal import complain, progress_bar

if TYPE_CHECKING:
    from cellgauge.service.records import Estimate


def replay(
    context: typer.Context,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Plain CSV or CAN logs.")],
    out_dir: Annotated[Path, typer.Option(help="Gets <log stem>.csv for each log.")],
    cell: Cell = None,
    chemistry: Chemistry = None,
    capacity_ah: Capacity = None,
    method: Annotated[str, typer.Option(help="The estimator.")] = "default",
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Tune the method. May repeat.")
    ] = None,
    initial_soc: InitialSoc = None,
    series: Series = 1,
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
    from cellgauge.service.offline import LogPass, output_names
    from cellgauge.service.outputs import refuse_to_overwrite, write_csv
    from cellgauge.service.records import Estimate
    from cellgauge.service.scheduler import Scheduler

    settings = chosen_cell(cell, chemistry, capacity_ah, series)
    reading, options = chosen_reading(context), method_options(option)

    failed = False
    for log, name in zip(logs, output_names(logs), strict=True):
        scheduler = Scheduler(settings, method, initial_soc, options=options)
        output = out_dir / name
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
    from cellgauge.config.quantities import COLUMNS
    from cellgauge.service.offline import LogPass
    from cellgauge.service.outputs import refuse_to_overwrite, write_csv

    refuse_to_overwrite(output, [log, dbc])
    with progress_bar(log.name) as progress:
        job = LogPass(log, chosen_reading(context), progress)
        rows = write_csv(output, list(COLUMNS.values()), (sample[:4] for sample in job.samples()))
    for warning in job.warnings():
        complain("warning", warning)
    if output.is_file():  # Not when the rows themselves went to standard output.
        print(f"{output}: {rows} rows")


def _summary(estimate: "Estimate") -> str:
    soh = "" if estimate.soh is None else f", SOH {estimate.soh:.1%}"
    return f"SOC {estimate.soc:.1%}{soh}"
