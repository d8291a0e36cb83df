"""The default method's state as JSON types, exactly."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cellgauge.estimators.default.memory import SIZE, Bank
from cellgauge.estimators.kernels import Array, Record

VERSION = 2
_UPPER = np.triu_indices(SIZE)
"""A covariance is symmetric, and a state is written often, so only this half is kept."""


def dump(state: Record, bank: Bank) -> dict[str, Any]:
    members = [
        [_packed(bank.x[row]), _packed(bank.p[row][_UPPER]), float(bank.log_weight[row])]
        for row in range(int(state["belief"]["members"]))
    ]
    parts = {
        part: {name: _plain(state[part][name]) for name in state[part].dtype.names}
        for part in state.dtype.names
    }
    return {"version": VERSION, "members": members, **parts}


def load(saved: Mapping[str, Any], state: Record, bank: Bank) -> None:
    for part in state.dtype.names:
        for name in state[part].dtype.names:
            value = saved[part][name]
            state[part][name] = _unpacked(value) if isinstance(value, str) else _number(value)
    for row, (x, upper, log_weight) in enumerate(saved["members"]):
        bank.x[row], bank.log_weight[row] = _unpacked(x), log_weight
        bank.p[row][_UPPER] = bank.p[row].T[_UPPER] = _unpacked(upper)


def version_1_belief(saved: Mapping[str, Any]) -> tuple[float | None, float]:
    """SOC and capacity. Version 1 described another filter, so only these carry over."""
    members = saved["members"]
    return members[0][0][0] if members else None, saved["capacity"]["mean"][0]


def _plain(value: Any) -> str | float | None:
    if isinstance(value, np.ndarray):
        return _packed(value)
    return float(value) if math.isfinite(value) else None


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _unpacked(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), "<f8")
