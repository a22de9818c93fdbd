"""The decorators that compile kernels with Numba, and the ways round it for a job that would not repay that.

A kernel that Python calls must return only numbers, or a plain tuple of them. To return an array or a named tuple Numba
runs Python code, and a Ctrl-C that is raised there crashes the interpreter.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .kernel_cache import cache_for

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_IS_SMALL = ContextVar("is_small", default=False)
_SECONDS_INTERPRETED = 0.2


def _compile(function: Kernel, fastmath: set[str]) -> Kernel:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = cache_for(function)
    return cast(Kernel, dispatcher)


def kernel(function: Kernel) -> Kernel:
    """Compile with arithmetic in the order written."""
    return _compile(function, set())


def reordering_kernel(function: Kernel) -> Kernel:
    """Compile with sums reordered and multiply-adds fused, which lets loops use vector units."""
    return _compile(function, {"reassoc", "contract", "nsz"})


def inlined_kernel(function: Kernel) -> Kernel:
    """A helper that is pasted into the kernels that call it, which spares the reference counting of its arrays."""
    return cast(Kernel, numba.njit(inline="always")(function))


@contextmanager
def without_kernels(is_small: bool) -> Iterator[None]:
    """Within it, if the job `is_small`, a kernel that has a twin in NumPy is not compiled or run.

    The choice rests on the job alone, and not on what is in the cache, so that a run always gives the same digits.
    """
    token = _IS_SMALL.set(is_small)
    try:
        yield
    finally:
        _IS_SMALL.reset(token)


def kernels_pay() -> bool:
    return not _IS_SMALL.get()


def twins(compiled: Kernel, plain: Callable[..., Any]) -> Kernel:
    """`plain` takes the same arguments, and stands in for `compiled` in a small job."""
    return cast(Kernel, lambda *arguments: (compiled if kernels_pay() else plain)(*arguments))


class Reluctant:
    """Interprets a kernel until that has taken a share of what compiling it would. Both give the same bits."""

    def __init__(self, compiled: Callable[..., Any]) -> None:
        self.compiled, self.seconds = compiled, 0.0

    def __call__(self, is_small: bool, *arguments: Any) -> Any:
        if not is_small or self.seconds > _SECONDS_INTERPRETED:
            self.seconds = math.inf
            return self.compiled(*arguments)
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            answer = cast(Any, self.compiled).py_func(*arguments)
        self.seconds += time.perf_counter() - started
        return answer
