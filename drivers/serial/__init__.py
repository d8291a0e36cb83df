"""Serial ports and their protocols."""

__all__: list[str] = []
