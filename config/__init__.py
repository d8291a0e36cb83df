"""Validated descriptions: settings, cell profiles and built-in chemistries."""

__all__: list[str] = []
