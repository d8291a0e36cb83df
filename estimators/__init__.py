"""The mathematics. Nothing here does I/O or reads a clock."""

__all__: list[str] = []
