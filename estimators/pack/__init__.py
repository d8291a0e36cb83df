"""Every cell of a string, and what they make of the pack."""

__all__: list[str] = []
