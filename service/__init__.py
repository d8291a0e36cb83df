"""The daemon, its scheduler, its outputs and the command line."""

__all__: list[str] = []
