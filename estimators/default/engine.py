"""Which version of the kernels runs: plain Python, until `use_numba` is called."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cellgauge.config.chemistries import generic_profile
from cellgauge.estimators.default import loop, memory
from cellgauge.estimators.kernels import KERNELS

step, finish, run = loop.step, loop.finish, loop.run
_compiled: list[Any] = []


def use_numba() -> None:
    """Compile the kernels, or load them from Numba's cache, and then switch every estimator over.

    Both versions work on the same state, so this is safe at any moment and from any thread.
    """
    global step, finish, run
    if not _compiled:
        _compiled.extend(_compile())
    step, finish, run = _compiled


def use_python() -> None:
    global step, finish, run
    step, finish, run = loop.step, loop.finish, loop.run


def is_compiled() -> bool:
    return step is not loop.step


def _compile() -> list[Any]:
    import numba
    from numba.extending import overload

    def choose(source: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *types: source

    for function, source in KERNELS.items():
        overload(function, strict=False, jit_options={"error_model": "numpy"})(choose(source))

    profile = generic_profile("nmc", 1.0)
    states, out = memory.new_state(profile, None), np.zeros((1, loop.OUTPUTS))
    parts = states, memory.new_bank(), memory.new_model(profile)
    examples = {
        loop.step: (states, 0.0, 0.0, 0.0, 0.0, out[0]),
        loop.finish: (*parts, out[0]),
        loop.run: (*parts, np.zeros((1, 4)), out),
    }
    return [
        numba.njit(tuple(map(numba.typeof, arguments)), cache=True, error_model="numpy")(function)
        for function, arguments in examples.items()
    ]
