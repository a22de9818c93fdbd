"""The one pool of threads. Kernels release the interpreter lock, so plain threads run them side by side."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .ranks import launcher_size

T = TypeVar("T")

# Waking a thread costs about as much as this many simple operations.
_WORK_PER_THREAD = 150_000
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
    threads = min(thread_count(), count, int(work // _WORK_PER_THREAD))
    pieces = min(count, threads * (1 + int(work // (threads * _WORK_PER_CALL))))
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    results = []
    for first in range(0, pieces, threads):
        rest = range(first + 1, min(first + threads, pieces))
        others = [_pool(os.getpid()).submit(task, edges[piece], edges[piece + 1], *arguments) for piece in rest]
        try:
            results.append(task(edges[first], edges[first + 1], *arguments))
        except BaseException:
            wait(others)
            raise
        results.extend(other.result() for other in others)
    return results


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its idle threads spin, and take the cores from the pool."""
    return _controller().limit(limits=1, user_api="blas")
