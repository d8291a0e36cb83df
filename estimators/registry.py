"""The methods, by the name that a config or `--method` gives."""

from collections.abc import Callable

from cellgauge.config.errors import InputError
from cellgauge.config.profile import CellProfile
from cellgauge.estimators.default.estimator import DefaultEstimator
from cellgauge.estimators.interface import Estimator

METHODS: dict[str, Callable[[CellProfile, float | None], Estimator]] = {
    "default": DefaultEstimator,
}


def create_estimator(method: str, profile: CellProfile, initial_soc: float | None) -> Estimator:
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'; the methods are {', '.join(METHODS)}")
    return METHODS[method](profile, initial_soc)
