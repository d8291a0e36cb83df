"""A simulated cell on a simulated cycler."""

__all__: list[str] = []
