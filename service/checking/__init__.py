"""`cellgauge check`: listen to each source for a moment, and say what is amiss."""

__all__: list[str] = []
