"""CAN buses and CAN logs, decoded with a DBC."""

__all__: list[str] = []
