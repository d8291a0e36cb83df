"""Functions that run as plain Python, and that Numba can also compile from the same source.

`@kernel` only notes a function, so importing one never imports Numba. Kernels keep their state in
NumPy records and arrays, which both paths update in place.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Record: TypeAlias = Any
"""One element of a structured array: `record["name"]`."""
Function = TypeVar("Function", bound=Callable[..., Any])

KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {}
"""Each kernel, and what to compile for it."""


def kernel(function: Function) -> Function:
    KERNELS[function] = function
    return function


def fields(names: str, **arrays: int) -> np.dtype[np.void]:
    """A record type of floats: one for each name, and an array of the given length for each key."""
    scalars = [(name, np.float64) for name in names.split()]
    return np.dtype([*scalars, *((name, np.float64, (n,)) for name, n in arrays.items())])


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def locate(knots: Array, value: float) -> tuple[int, float]:
    """The interval that holds `value`, and how far along it is. Outside, the nearest end."""
    k = min(max(int(np.searchsorted(knots, value)), 1), len(knots) - 1) - 1
    return k, clip((value - knots[k]) / (knots[k + 1] - knots[k]), 0.0, 1.0)


@kernel
def interpolate(knots: Array, values: Array, value: float) -> float:
    k, share = locate(knots, value)
    return float(values[k] + share * (values[k + 1] - values[k]))


# NumPy is slow at loops and Numba at temporary arrays, so these three are written both ways.


def add_outer(p: Array, a: Array, factor: float) -> None:
    p += factor * (a[:, None] * a)  # In this order a symmetric `p` stays exactly so.


def _add_outer(p: Array, a: Array, factor: float) -> None:
    for i in range(len(a)):
        scale = a[i]
        for j in range(len(a)):
            p[i, j] += factor * (scale * a[j])


def scale_both_ways(p: Array, a: Array) -> None:
    p *= a[:, None] * a


def _scale_both_ways(p: Array, a: Array) -> None:
    for i in range(len(a)):
        scale = a[i]
        for j in range(len(a)):
            p[i, j] *= scale * a[j]


def times(a: Array, p: Array) -> Array:
    return a @ p


def _times(a: Array, p: Array) -> Array:
    result = np.zeros(p.shape[1])
    for i in range(len(a)):
        scale = a[i]
        if scale:
            for j in range(len(result)):
                result[j] += scale * p[i, j]
    return result


KERNELS |= {add_outer: _add_outer, scale_both_ways: _scale_both_ways, times: _times}
