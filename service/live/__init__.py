"""The daemon and its channels."""

__all__: list[str] = []
