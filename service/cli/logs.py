"""`replay` and `convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.config.errors import InputError
from cellgauge.service.cli.log_options import (
    Capacity,
    Cell,
    Chemistry,
    InitialSoc,
    Parallel,
    Series,
    chosen_cell,
    reads_logs,
    report,
)
from cellgauge.service.cli.options import method_options
from cellgauge.service.cli.terminal import complain, progress_bar

if TYPE_CHECKING:
    from cellgauge.config.logs import LogReading
    from cellgauge.service.records import Estimate


@reads_logs
def replay(
    reading: "LogReading",
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="CSV, cycler exports or CAN logs.")
    ],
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
    parallel: Parallel = 1,
    with_report: Annotated[
        bool, typer.Option("--report", help="Also write <log stem>.html, with plots and a summary.")
    ] = False,
) -> None:
    """Estimate from recorded logs, just as the daemon would have."""
    from cellgauge.service.offline import LogPass, output_names
    from cellgauge.service.outputs import refuse_to_overwrite, write_csv
    from cellgauge.service.records import Estimate
    from cellgauge.service.scheduler import Scheduler

    settings = chosen_cell(cell, chemistry, capacity_ah, series, parallel)
    options = method_options(option)

    failed = False
    for log, name in zip(logs, output_names(logs), strict=True):
        scheduler = Scheduler(settings, method, initial_soc, options=options)
        output = out_dir / name
        try:
            refuse_to_overwrite(output, [*logs, cell, reading.dbc])
            if with_report:
                refuse_to_overwrite(output.with_suffix(".html"), [*logs, cell, reading.dbc])
            with progress_bar(log.name) as progress:
                job = LogPass(log, reading, progress)
                rows = write_csv(output, Estimate._fields, job.estimates(scheduler))
            report(job.notes, job.warnings())
            assert job.last is not None
            print(f"{output}: {rows} rows; at the end {_summary(job.last)}")
            if with_report:
                from cellgauge.service.reports.replay import write_replay_report

                remarks = job.notes, job.warnings()
                page = write_replay_report(output, log.name, settings, method, *remarks)
                print(f"{page}: the report")
        except InputError as error:
            complain("error", str(error))
            failed = True
    raise typer.Exit(failed)


@reads_logs
def convert(
    reading: "LogReading",
    log: Annotated[Path, typer.Argument(metavar="LOG", help="CSV, a cycler export or a CAN log.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV to write.")],
) -> None:
    """Write a log's samples as plain CSV, with no estimation."""
    from cellgauge.config.quantities import COLUMNS
    from cellgauge.service.offline import LogPass
    from cellgauge.service.outputs import refuse_to_overwrite, write_csv

    refuse_to_overwrite(output, [log, reading.dbc])
    with progress_bar(log.name) as progress:
        job = LogPass(log, reading, progress)
        rows = write_csv(output, list(COLUMNS.values()), (sample[:4] for sample in job.samples()))
    report(job.notes, job.warnings())
    if output.is_file():  # Not when the rows themselves went to standard output.
        print(f"{output}: {rows} rows")


def _summary(estimate: "Estimate") -> str:
    soh = "" if estimate.soh is None else f", SOH {estimate.soh:.1%}"
    return f"SOC {estimate.soc:.1%}{soh}"
