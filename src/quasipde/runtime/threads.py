"""The one pool of threads. Kernels release the interpreter lock, so plain threads run them side by side."""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .ranks import launcher_size

T = TypeVar("T")

# Waking a thread costs about as much as this many simple operations.
_WORK_PER_THREAD = 1_000_000
# Python sees Ctrl-C only between kernel calls, so no call gets more work than this.
_WORK_PER_CALL = 100_000_000


def thread_count() -> int:
    """NUMBA_NUM_THREADS or OMP_NUM_THREADS if set; else one under MPI; else every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            return min(int(setting), cores)
    return 1 if launcher_size() > 1 else cores


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="quasipde")


def in_parallel(task: Callable[..., T], count: int, work: float, *arguments: Any) -> list[T]:
    """Call `task(start, stop, *arguments)` on pieces of `range(count)`; `work` is the operations in all."""
    if work < 2 * _WORK_PER_THREAD or count < 2:
        return [task(0, count, *arguments)]
    pieces = min(count, max(min(4 * thread_count(), int(work // _WORK_PER_THREAD)), int(work // _WORK_PER_CALL)))
    results: list[Any] = [None] * pieces
    waiting = iter(range(pieces))

    # Pieces go to whoever is free, so a thread that wakes late or shares its core holds nothing up.
    def take_pieces() -> None:
        try:
            for piece in waiting:
                results[piece] = task(count * piece // pieces, count * (piece + 1) // pieces, *arguments)
        finally:
            deque(waiting, maxlen=0)

    helpers = [_pool(os.getpid()).submit(take_pieces) for _ in range(min(thread_count(), pieces) - 1)]
    try:
        take_pieces()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its idle threads spin, and take the cores from the pool."""
    return _controller().limit(limits=1, user_api="blas")
