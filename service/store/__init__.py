"""What outlives the daemon: the database, and the recording of samples."""

__all__: list[str] = []
