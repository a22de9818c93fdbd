"""The one pool of threads. Kernels release the interpreter lock, so plain threads run them side by side."""

import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from .ranks import launcher_size

T = TypeVar("T")

# Waking a thread costs about as much as this many simple operations.
_WORK_PER_THREAD = 1_000_000
# Python sees Ctrl-C only between kernel calls, so no call gets more work than this.
_WORK_PER_CALL = 100_000_000
# With several pieces each, a thread that wakes late or shares its core holds nothing up.
_PIECES_PER_THREAD = 4


def thread_count() -> int:
    """NUMBA_NUM_THREADS or OMP_NUM_THREADS if set; else one under MPI; else every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            return min(int(setting), cores)
    return 1 if launcher_size() > 1 else cores


class _Batch(Generic[T]):
    """Numbered pieces of one task, which go to whichever thread is free."""

    def __init__(self, compute: Callable[[int], T], pieces: int) -> None:
        self.compute: Callable[[int], T] | None = compute
        self.waiting = iter(range(pieces))
        self.results: dict[int, T] = {}
        self.error: BaseException | None = None
        self.helpers_at_work = 0
        self.changed = threading.Condition()

    def _take_pieces(self) -> None:
        for piece in self.waiting:
            compute = self.compute
            if compute is None or self.error is not None:
                return
            self.results[piece] = compute(piece)

    def help(self) -> None:
        with self.changed:
            self.helpers_at_work += 1
        try:
            self._take_pieces()
        except BaseException as error:
            self.error = error
        finally:
            with self.changed:
                self.helpers_at_work -= 1
                self.changed.notify()

    def lead(self) -> list[T]:
        try:
            self._take_pieces()
        except BaseException as error:
            self.error = error
        with self.changed:
            self.changed.wait_for(lambda: not self.helpers_at_work)
        # An idle helper may still refer to this batch, which must not keep the task's arrays alive.
        self.compute = None
        if self.error is not None:
            raise self.error
        return [self.results.pop(piece) for piece in range(len(self.results))]


class _Pool:
    """Daemon threads. The pools of `concurrent.futures` refuse work once the main thread has ended."""

    def __init__(self) -> None:
        self.requests: queue.SimpleQueue[_Batch[Any]] = queue.SimpleQueue()
        self.threads = 0

    def _serve(self) -> None:
        while True:
            self.requests.get().help()

    def invite(self, batch: _Batch[Any], helpers: int) -> None:
        with suppress(RuntimeError):  # No thread can be started, so the caller does more of the work.
            while self.threads < helpers:
                threading.Thread(target=self._serve, name="quasipde", daemon=True).start()
                self.threads += 1
        for _ in range(min(helpers, self.threads)):
            self.requests.put(batch)


@functools.cache
def _pool(process: int) -> _Pool:
    # Keyed by process, because threads do not survive a fork.
    return _Pool()


def in_parallel(task: Callable[..., T], count: int, work: float, *arguments: Any, overlaps: bool = False) -> list[T]:
    """Call `task(start, stop, *arguments)` on pieces of `range(count)`; `work` is the operations in all.

    If each piece `overlaps` its neighbours, and repeats some of their work, there are as few as can be.
    """
    if work < 2 * _WORK_PER_THREAD or count < 2:
        return [task(0, count, *arguments)]
    threads = thread_count()
    worth_sharing = min(threads if overlaps else _PIECES_PER_THREAD * threads, int(work // _WORK_PER_THREAD))
    pieces = min(count, max(worth_sharing, int(work // _WORK_PER_CALL)))
    batch = _Batch(lambda piece: task(count * piece // pieces, count * (piece + 1) // pieces, *arguments), pieces)
    _pool(os.getpid()).invite(batch, min(threads, pieces) - 1)
    return batch.lead()


class _BlasLimit:
    """BLAS's thread count belongs to the process, so the first run in sets it and the last one out restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: list[int] = []
        self.restore = ExitStack()

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def acquire(self) -> None:
        with self.lock:
            if not self.holders:
                self.restore.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.holders.append(threading.get_ident())

    def release(self) -> None:
        with self.lock:
            self.holders.remove(threading.get_ident())
            if not self.holders:
                self.restore.close()

    def after_fork(self) -> None:
        """Only the thread that forked lives on in the child."""
        self.lock = threading.Lock()
        self.holders = [holder for holder in self.holders if holder == threading.get_ident()]
        if not self.holders:
            self.restore.close()


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS_LIMIT.after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads spin, and take the cores from the pool."""
    _BLAS_LIMIT.acquire()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()
