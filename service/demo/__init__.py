"""The demo: simulated cells, the embedded broker, the dashboard and a table."""

__all__: list[str] = []
