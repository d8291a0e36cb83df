"""Identify a cell profile from test data."""

__all__: list[str] = []
