"""Compiling kernels with Numba, and keeping them on disk.

The cache watches only a kernel's own file. After editing one that another file calls, delete the `__pycache__` folders.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .ranks import launcher_rank

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Explains the pause when a kernel is not in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("quasipde.")
        if ours and not self.announced and launcher_rank() == 0:
            self.announced = True
            print("quasipde: compiling kernels for this machine; later runs reuse them", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _compile(function: Kernel, fastmath: set[str]) -> Kernel:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Kernel, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install folder nor the user's cache folder can be written.
        return cast(Kernel, numba.njit(**options)(function))


def kernel(function: Kernel) -> Kernel:
    """Compile with arithmetic in the order written."""
    return _compile(function, set())


def reordering_kernel(function: Kernel) -> Kernel:
    """Compile with sums reordered and multiply-adds fused, which lets loops use vector units."""
    return _compile(function, {"reassoc", "contract", "nsz"})


def inlined_kernel(function: Kernel) -> Kernel:
    """A helper that is pasted into the kernels that call it, which spares the reference counting of its arrays."""
    return cast(Kernel, numba.njit(inline="always")(function))
