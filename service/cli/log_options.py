"""The options that name a cell and decode a CAN log, for every command that reads logs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.config.errors import InputError
from cellgauge.service.cli.options import fraction, from_options, given, positive

if TYPE_CHECKING:
    from cellgauge.config.cell import CellSettings
    from cellgauge.config.logs import LogReading

Cell = Annotated[Path | None, typer.Option(help="A profile that `fit` wrote.")]
Chemistry = Annotated[
    str | None, typer.Option(help="nmc, nca, lfp, lco or lto, in place of a profile.")
]
Capacity = Annotated[
    float | None, typer.Option(callback=positive, help="The capacity to start from.")
]
InitialSoc = Annotated[
    float | None, typer.Option(callback=fraction, help="0 to 1. Default: find it.")
]
Series = Annotated[int, typer.Option(min=1, help="Cells in series.")]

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


def chosen_cell(
    cell: Path | None, chemistry: str | None, capacity_ah: float | None, series: int
) -> "CellSettings":
    from cellgauge.config.cell import CellSettings

    if (cell is None) == (chemistry is None) or (chemistry and capacity_ah is None):
        raise InputError("give either --cell PROFILE, or --chemistry NAME with --capacity-ah")
    options = given(profile=cell, chemistry=chemistry, capacity_ah=capacity_ah, series=series)
    return from_options(CellSettings, options)


def chosen_reading(context: typer.Context) -> "LogReading":
    from cellgauge.config.logs import LogReading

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
