"""`convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.service.cli.log_options import reads_logs, report
from cellgauge.service.cli.terminal import progress_bar

if TYPE_CHECKING:
    from cellgauge.config.logs import LogReading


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
