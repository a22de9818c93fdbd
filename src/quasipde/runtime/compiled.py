"""The decorators that compile kernels with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .kernel_cache import cache_for

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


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
