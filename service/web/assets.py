"""The files that the dashboard serves and the reports embed."""

from importlib.resources import files


def static(name: str) -> str:
    return (files("cellgauge.service.web") / "static" / name).read_text("utf-8")


def plotly_script() -> str:
    """plotly.js, from the copy in its Python package, so that no page needs the internet."""
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs())
