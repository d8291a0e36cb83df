"""A comparison as one HTML page that works offline."""

import html

import numpy as np
from numpy.typing import NDArray
from plotly.colors import qualitative
from plotly.graph_objects import Scatter
from plotly.subplots import make_subplots

from cellgauge.estimators.kernels import Array
from cellgauge.service.comparison import Comparison

_BUCKETS = 1000


def extremes(values: Array) -> NDArray[np.intp]:
    """The rows to draw: the lowest and highest of each stretch, so that peaks survive."""
    kept = [0, len(values) - 1]
    for rows in np.array_split(np.arange(len(values)), min(_BUCKETS, len(values))):
        known = rows[np.isfinite(values[rows])]
        if len(known):
            kept += [known[values[known].argmin()], known[values[known].argmax()]]
    return np.unique(np.array(kept, dtype=np.intp))


def comparison_page(comparison: Comparison, title: str) -> str:
    panels = ["SOC, %", *["SOC error, %"] * comparison.has_reference(), "Capacity, Ah", "R0, mΩ"]
    figure = make_subplots(len(panels), 1, shared_xaxes=True, vertical_spacing=0.03)
    hours = (comparison.time_s - comparison.time_s[0]) / 3600

    def draw(name: str, colour: str, width: float, series: dict[str, Array]) -> None:
        for row, panel in enumerate(panels, start=1):
            if panel in series and np.isfinite(series[panel]).any():
                rows = extremes(series[panel])
                line = Scatter(
                    x=hours[rows].astype(np.float32),
                    y=series[panel][rows].astype(np.float32),
                    name=html.escape(name),
                    legendgroup=name,
                    showlegend=row == 1,
                    mode="lines",
                    line={"color": colour, "width": width},
                )
                figure.add_trace(line, row, 1)

    colours = [colour for colour in qualitative.Dark24 if colour != "#222A2A"]
    for index, result in enumerate(comparison.results):
        series = {
            "SOC, %": 100 * result.soc,
            "SOC error, %": 100 * (result.soc - comparison.soc_ref),
            "Capacity, Ah": result.capacity_ah,
            "R0, mΩ": 1000 * result.r0_ohm,
        }
        draw(result.method, colours[index % len(colours)], 1.2, series)
    draw("soc_ref", "black", 2, {"SOC, %": 100 * comparison.soc_ref})

    for row, panel in enumerate(panels, start=1):
        figure.update_yaxes(title_text=panel, row=row, col=1)
    figure.update_xaxes(title_text="Hours", row=len(panels), col=1)
    figure.update_layout(template="plotly_white", height=250 * len(panels), margin={"t": 20})
    plot = figure.to_html(full_html=False, config={"displaylogo": False, "showSendToCloud": False})
    name = html.escape(title)
    return (
        f'<!doctype html><meta charset="utf-8"><title>{name}</title>'
        f'<body style="font-family: sans-serif"><h2>{name}</h2>'
        f"<p>Click a method to hide it, or double-click to see it alone.</p>{plot}"
    )
