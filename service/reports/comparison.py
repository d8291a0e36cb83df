"""A comparison as one HTML page that works offline."""

from collections.abc import Callable
from pathlib import Path

from cellgauge.estimators.kernels import Array
from cellgauge.service.comparison import Comparison, Result
from cellgauge.service.reports.page import Chart, Report, Trace, colour, time_unit, write_report
from cellgauge.service.reports.thinning import thinned

_STRETCHES = 1000


def write_comparison(path: Path, comparison: Comparison, title: str) -> None:
    elapsed_s, soc_ref = comparison.time_s - comparison.time_s[0], comparison.soc_ref
    unit, unit_s = time_unit(elapsed_s[-1])

    def line(name: str, values: Array, colour: str) -> Trace:
        return Trace(name, *thinned(elapsed_s / unit_s, values, _STRETCHES), colour)

    def chart(title: str, y_unit: str, values: Callable[[Result], Array], *more: Trace) -> Chart:
        lines = [line(r.method, values(r), colour(k)) for k, r in enumerate(comparison.results)]
        return Chart(title, y_unit, unit, [*lines, *more], "time", wide=True)

    reference = line("soc_ref", 100 * soc_ref, "ink")._replace(kind="dash", width=2)
    charts = [
        chart("State of charge", "%", lambda result: 100 * result.soc, reference),
        chart("Capacity", "Ah", lambda result: result.capacity_ah),
        chart("Series resistance R0", "mΩ", lambda result: 1000 * result.r0_ohm),
    ]
    if comparison.has_reference():
        charts.insert(1, chart("SOC error", "points", lambda result: 100 * (result.soc - soc_ref)))
    write_report(path, Report("Comparison", title, warnings=comparison.warnings, charts=charts))
