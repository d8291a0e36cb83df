"""A weighted bank of filters.

One Gaussian is the wrong belief at a cold start or on a flat OCV curve: it locks on to the first
SOC that fits. The bank holds a filter for each story, weighs them by how well they predict the
voltage, drops the losers and merges those that come to agree. `stories` starts them.
"""

import math

import numpy as np

from cellgauge.estimators.default.memory import BIAS, LEAK, MOST_MEMBERS, RATIO, SOC, Bank
from cellgauge.estimators.kernels import (
    Array,
    Record,
    add_block,
    add_outer,
    add_scaled,
    assign,
    kernel,
)

_DROP_BELOW = -10.0
"""Log weight, relative to the leader."""


@kernel
def add(bank: Bank, belief: Record, x: Array, p: Array, log_weight: float) -> int:
    """Return the new filter's row. In a full bank it takes the least likely one's."""
    row = int(belief["members"])
    if row == MOST_MEMBERS:
        row = int(np.argmin(bank.log_weight))
    else:
        belief["members"] += 1
    _put(bank, row, x, p, log_weight)
    return row


@kernel
def _put(bank: Bank, row: int, x: Array, p: Array, log_weight: float) -> None:
    assign(bank.x[row], x)
    assign(bank.p[row], p)
    bank.log_weight[row] = log_weight


@kernel
def _remove(bank: Bank, belief: Record, row: int) -> None:
    belief["members"] -= 1
    last = int(belief["members"])
    _put(bank, row, bank.x[last], bank.p[last], bank.log_weight[last])


@kernel
def know(x: Array, p: Array, index: int, mean: float, std: float) -> None:
    """Make one state known afresh, apart from all others."""
    p[index].fill(0.0)
    p[:, index].fill(0.0)
    x[index], p[index, index] = mean, std * std


@kernel
def prune(bank: Bank, belief: Record) -> None:
    """Drop the unlikely, and put the leader first with a log weight of zero."""
    log_weight = bank.log_weight[: int(belief["members"])]
    leader = int(np.argmax(log_weight))
    assign(log_weight, log_weight - log_weight[leader])
    if leader:
        x, p = bank.x[leader].copy(), bank.p[leader].copy()
        _put(bank, leader, bank.x[0], bank.p[0], log_weight[0])
        _put(bank, 0, x, p, 0.0)
    for row in range(len(log_weight) - 1, 0, -1):
        if log_weight[row] < _DROP_BELOW:
            _remove(bank, belief, row)


@kernel
def weights(bank: Bank, belief: Record) -> Array:
    shares: Array = np.exp(bank.log_weight[: int(belief["members"])])
    return np.asarray(shares / shares.sum())


@kernel
def variance(bank: Bank, shares: Array, index: int, mean: float) -> float:
    total = 0.0
    for row in range(len(shares)):
        total += shares[row] * (abs(bank.p[row, index, index]) + (bank.x[row, index] - mean) ** 2)
    return total


@kernel
def _absorb(bank: Bank, belief: Record, kept: int, other: int) -> None:
    """Leave the one Gaussian with the pair's mean and covariance."""
    share = 1 / (1 + math.exp(bank.log_weight[kept] - bank.log_weight[other]))
    x, p, apart = bank.x[kept], bank.p[kept], bank.x[other] - bank.x[kept]
    add_scaled(x, apart, share)
    add_block(p, 0, bank.p[other] - p, share)
    add_outer(p, apart, share * (1 - share))
    bank.log_weight[kept] = np.logaddexp(bank.log_weight[kept], bank.log_weight[other])
    _remove(bank, belief, other)


@kernel
def pool(bank: Bank, belief: Record) -> None:
    for row in range(int(belief["members"]) - 1, 0, -1):
        _absorb(bank, belief, 0, row)


@kernel
def merge(bank: Bank, belief: Record) -> None:
    for other in range(int(belief["members"]) - 1, 0, -1):
        for kept in range(other):
            if _agree(bank.x, bank.p, kept, other):
                _absorb(bank, belief, kept, other)
                break


@kernel
def _agree(x: Array, p: Array, a: int, b: int) -> bool:
    for k in (RATIO, SOC, BIAS, LEAK):
        low, high = min(p[a, k, k], p[b, k, k]), max(p[a, k, k], p[b, k, k])
        if high > 2 * low or (x[a, k] - x[b, k]) ** 2 > 0.5 * low:
            return False
    return True
