"""Finds the current sensor's zero.

Most cells rest now and then, so a small steady reading is probably the sensor's offset. It may
also be a small load. The bank keeps both stories, and the voltage decides between them.
"""

import math

import numpy as np

from cellgauge.estimators.default import bank as banks
from cellgauge.estimators.default import ekf, noise
from cellgauge.estimators.default.block import DAY_S, QUIET_C
from cellgauge.estimators.default.memory import BIAS, RATIO, SIZE, Bank
from cellgauge.estimators.kernels import Record, kernel

_STEADY_C = 0.012
_ALIKE_C = 0.003
_LEAST_STD_C = 0.0003
_SPELL_S, _SPELL_SAMPLES = 30.0, 5
_LASTING_S = 1800.0
_YOUNG_CYCLES = 5.0
_CANCELS = 0.02
"""A reading of zero is hardly ever a load that happens to cancel the offset."""
_CHANGED, _SETTLED_S = 0.01, 6 * 3600.0
"""The chance that the offset has jumped, if a new level comes this long after the old zero."""


@kernel
def is_quiet(mean_a: float, std_a: float, capacity_ah: float) -> bool:
    return abs(mean_a) < QUIET_C * capacity_ah and std_a < _STEADY_C * capacity_ah


@kernel
def watch(state: Record, bank: Bank, mean_a: float, std_a: float) -> None:
    """Take a block's current."""
    zero, block, capacity_ah = state["zero"], state["block"], state["cell"]["capacity_ah"]
    quiet, samples = is_quiet(mean_a, std_a, capacity_ah), block["samples"]
    apart_a = abs(mean_a - zero["sum_a"] / max(zero["samples"], 1))
    if not quiet or apart_a > _ALIKE_C * capacity_ah + 3 * std_a / math.sqrt(samples):
        zero["duration_s"] = zero["samples"] = zero["sum_a"] = zero["sum_a2"] = 0.0
    if not quiet:
        zero["retry_s"] = max(zero["retry_s"], block["time_s"] + _LASTING_S)
        return
    zero["duration_s"] += block["duration_s"]
    zero["samples"] += samples
    zero["sum_a"] += samples * mean_a
    zero["sum_a2"] += samples * (mean_a * mean_a + std_a * std_a)
    if zero["duration_s"] < _SPELL_S or zero["samples"] < _SPELL_SAMPLES:
        return

    level_a = zero["sum_a"] / zero["samples"]
    variance = abs(zero["sum_a2"] / zero["samples"] - level_a**2) / (zero["samples"] - 1)
    variance += (_LEAST_STD_C * capacity_ah) ** 2
    zero["duration_s"] = zero["samples"] = zero["sum_a"] = zero["sum_a2"] = 0.0
    within_a = _ALIKE_C * capacity_ah + 2 * math.sqrt(variance)
    news = _is_news(zero, level_a, within_a, block["time_s"])
    # The first verdict on a level may have been wrong, so a lasting one is tried again daily.
    if news or abs(level_a - bank.x[0, BIAS]) < within_a:
        zero["retry_s"] = max(zero["retry_s"], block["time_s"] + _LASTING_S)
    retry = block["time_s"] > zero["retry_s"]
    if retry:
        zero["retry_s"] = block["time_s"] + DAY_S
    if news or retry:
        _split(state, bank, level_a, variance, retry)
        return
    for row in range(int(state["belief"]["members"])):
        own = abs(bank.p[row, BIAS, BIAS])
        agrees = (level_a - bank.x[row, BIAS]) ** 2 < 9 * (own + variance)
        if agrees and own < (_ALIKE_C * capacity_ah) ** 2:
            _rest(bank, row, level_a, variance)


@kernel
def _is_news(zero: Record, level_a: float, within_a: float, time_s: float) -> bool:
    """A level counts as evidence once, however often it comes back."""
    levels_a, seen_s = zero["levels_a"], zero["seen_s"]
    for k in range(len(levels_a)):
        if seen_s[k] and abs(level_a - levels_a[k]) < within_a:
            seen_s[k] = time_s
            return False
    oldest = np.argmin(seen_s)
    levels_a[oldest], seen_s[oldest] = level_a, time_s
    return True


@kernel
def _split(state: Record, bank: Bank, level_a: float, variance: float, retry: bool) -> None:
    belief, capacity_ah = state["belief"], state["cell"]["capacity_ah"]
    at_zero = np.abs(state["zero"]["levels_a"] - bank.x[0, BIAS]) < _ALIKE_C * capacity_ah
    seen_s = (state["zero"]["seen_s"] * at_zero).max()
    if retry or not seen_s or state["block"]["time_s"] - seen_s > _SETTLED_S:
        chance = _CHANGED if seen_s else noise.NEVER_ZEROED
        changed = banks.add(bank, belief, bank.x[0], bank.p[0], math.log(chance))
        bank.p[changed, BIAS, BIAS] += (noise.BIASED_STD_C * capacity_ah) ** 2
        if state["health"]["cycles"] < _YOUNG_CYCLES:  # Then capacity was learnt with a wrong zero.
            bank.p[changed, RATIO, RATIO] += (bank.x[0, RATIO] - 1) ** 2
    as_load = (1 - noise.REST_CHANCE) / (2 * QUIET_C * capacity_ah)
    if abs(level_a) < _ALIKE_C * capacity_ah:
        as_load *= _CANCELS
    for row in range(int(belief["members"])):
        total = abs(bank.p[row, BIAS, BIAS]) + variance
        density = math.exp(-0.5 * (level_a - bank.x[row, BIAS]) ** 2 / total)
        odds = noise.REST_CHANCE * density / math.sqrt(2 * math.pi * total) / as_load
        if odds > 0.01:
            log_weight = bank.log_weight[row] + math.log(odds)
            if odds > 30:  # Then the other story is not worth a filter.
                bank.log_weight[row] = log_weight
                _rest(bank, row, level_a, variance)
            else:
                twin = banks.add(bank, belief, bank.x[row], bank.p[row], log_weight)
                _rest(bank, twin, level_a, variance)


@kernel
def _rest(bank: Bank, row: int, level_a: float, variance: float) -> None:
    h = np.zeros(SIZE)
    h[BIAS] = 1.0
    ekf.observe(bank.x[row], bank.p[row], h, level_a - bank.x[row, BIAS], variance)
