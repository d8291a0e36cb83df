"""The default method: a bank of Kalman filters, and a slow loop for capacity."""

__all__: list[str] = []
