"""Turn a device, a file or a simulated cell into samples."""

__all__: list[str] = []
