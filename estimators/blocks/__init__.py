"""Filters and regressions that several methods share. They know nothing of batteries."""

__all__: list[str] = []
