"""The methods that the papers compare themselves with."""

__all__: list[str] = []
