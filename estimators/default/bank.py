"""A weighted bank of filters.

One Gaussian is the wrong belief at a cold start or on a flat OCV curve: it locks on to the first
SOC that fits. The bank starts a filter for each story, weighs them by how well they predict the
voltage, drops the losers and merges those that come to agree.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from cellgauge.estimators.circuit import Array
from cellgauge.estimators.default import ekf
from cellgauge.estimators.default.ekf import BIAS, GAINS, HYST, LAGS, RATIO, SIZE, SOC

_SPREAD = (np.arange(8) + 0.5) / 8
_SPREAD_STD = 0.06
_FULL_AND_RESTED = 0.2
"""The prior that a cell of unknown SOC has just come off its charger."""
_CAPACITY_STORIES = ((0.8, 0.02), (0.2, 0.15))
"""Weight and standard deviation: the capacity is about right, or it is well off."""
_GIVEN_SOC_WEIGHT, _GIVEN_SOC_STD = 0.99, 0.02
_DROP_BELOW = -12.0
"""Log weight, relative to the leader."""


@dataclass
class Member:
    x: Array
    p: Array
    log_weight: float

    def with_state(self, index: int, mean: float, std: float, weight: float = 1.0) -> "Member":
        """A copy in which one state is known afresh, apart from all others."""
        x, p = self.x.copy(), self.p.copy()
        p[index], p[:, index] = 0.0, 0.0
        x[index], p[index, index] = mean, std**2
        return Member(x, p, self.log_weight + math.log(weight))


def start(
    c: ekf.Constants, resistance_std: float, current_a: float, initial_soc: float | None
) -> list[Member]:
    x, std = np.zeros(SIZE), np.zeros(SIZE)
    x[RATIO], x[GAINS:] = 1.0, 1.0
    std[BIAS] = ekf.BIAS_STD_C * c.capacity_ah
    std[HYST:LAGS] = 1.0
    # The two slowest resistances are the hardest to fit, and move the most from run to run.
    std[GAINS:] = np.minimum(resistance_std * np.array([1, 1, 1, 2, 2]), 1.0)
    rested = Member(x, np.diag(std**2), 0.0)
    busy = forget_history(rested, current_a, c)

    members = spread(busy, 0.5, math.inf, 1 - _FULL_AND_RESTED)
    members.append(rested.with_state(SOC, 1.0, 0.003, _FULL_AND_RESTED).with_state(HYST, 1.0, 0.3))
    if initial_soc is not None:
        for member in members:
            member.log_weight += math.log(1 - _GIVEN_SOC_WEIGHT)
        members.append(busy.with_state(SOC, initial_soc, _GIVEN_SOC_STD, _GIVEN_SOC_WEIGHT))
    return [
        member.with_state(RATIO, 1.0, ratio_std, weight)
        for member in members
        for weight, ratio_std in _CAPACITY_STORIES
    ]


def forget_history(member: Member, current_a: float, c: ekf.Constants) -> Member:
    """A copy for a cell that may have been under any load until now."""
    fresh = member.with_state(HYST, 0.0, 0.7)
    fresh = fresh.with_state(ekf.DYNAMIC_ERROR, 0.0, 1.0).with_state(ekf.CURVE_ERROR, 0.0, 1.0)
    lags = slice(LAGS, GAINS)
    std = (c.capacity_ah + 0.3 * abs(current_a)) * np.array([1.5, 1.3, 1.0, 0.7])
    apart = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    fresh.x[lags] = current_a * np.array([0.8, 0.5, 0.2, 0.1])
    fresh.p[lags], fresh.p[:, lags] = 0.0, 0.0
    fresh.p[lags, lags] = np.outer(std, std) * 0.7**apart
    return fresh


def spread(member: Member, soc: float, soc_std: float, weight: float = 1.0) -> list[Member]:
    """Copies across the whole SOC range that together stand for one wide belief."""
    shares = np.exp(-0.5 * ((_SPREAD - soc) / soc_std) ** 2) + 1e-4
    shares *= weight / shares.sum()
    return [member.with_state(SOC, z, _SPREAD_STD, w) for z, w in zip(_SPREAD, shares, strict=True)]


def log_likelihood(innovation: float, variance: float) -> float:
    """Student's t with four degrees of freedom, so that one wild sample decides nothing."""
    return -0.5 * math.log(variance) - 2.5 * math.log1p(innovation**2 / (4 * variance))


def survivors(members: list[Member]) -> list[Member]:
    """The likely members, leader first, with the leader's log weight at zero."""
    ranked = sorted(members, key=lambda member: -member.log_weight)
    top = ranked[0].log_weight
    for member in ranked:
        member.log_weight -= top
    return [member for member in ranked if member.log_weight > _DROP_BELOW]


def weights(members: list[Member]) -> list[float]:
    shares = [math.exp(member.log_weight) for member in members]
    total = sum(shares)
    return [share / total for share in shares]


def pooled(members: list[Member]) -> Member:
    """The one Gaussian with the bank's mean and covariance."""
    shares = np.array(weights(members))
    x = shares @ np.array([member.x for member in members])
    p = np.tensordot(shares, [m.p + np.outer(m.x - x, m.x - x) for m in members], axes=1)
    log_weight = math.log(sum(math.exp(member.log_weight) for member in members))
    return Member(x, (p + p.T) / 2, log_weight)


def merged(members: list[Member]) -> list[Member]:
    kept = dict(enumerate(members))
    for a, b in combinations(range(len(members)), 2):
        if a in kept and b in kept and _agree(kept[a], kept[b]):
            kept[a] = pooled([kept[a], kept.pop(b)])
    return list(kept.values())


def _agree(a: Member, b: Member) -> bool:
    for index in (SOC, RATIO):
        low, high = sorted((a.p[index, index], b.p[index, index]))
        if high > 2 * low:
            return False
    return bool((a.x[SOC] - b.x[SOC]) ** 2 < 0.25 * min(a.p[SOC, SOC], b.p[SOC, SOC]))


def adopt(member: Member, index: int, mean: float, std: float) -> None:
    """Replace one state's belief, and move the others as their correlation with it says."""
    gain = member.p[index] / member.p[index, index]
    member.x += gain * (mean - member.x[index])
    member.p += np.outer(gain, gain) * (std**2 - member.p[index, index])
