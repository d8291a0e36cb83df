"""From one channel's samples to its estimates: the path that the daemon and `replay` share."""

__all__: list[str] = []
