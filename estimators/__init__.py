"""The mathematics. Nothing here does I/O or reads a clock."""

from cellgauge.estimators.interface import Estimator, Health, State

__all__ = ["Estimator", "Health", "State"]
