"""The processes that share a problem: one, or the ranks of an MPI communicator."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import ConvergenceError, InputError

T = TypeVar("T")


def _launcher_value(names: Sequence[str], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launcher_size() -> int:
    """How many ranks mpiexec or srun started, found without loading MPI."""
    return _launcher_value(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"), 1)


def launcher_rank() -> int:
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
    return _launcher_value(names, 0) if launcher_size() > 1 else 0


class RankFailure(RuntimeError):
    """Raised on every rank, for an unexpected exception on one."""


@dataclass(frozen=True)
class Team:
    """Sums and messages over `comm`. With `comm=None` the team is this process alone."""

    comm: Any = None

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else int(self.comm.Get_rank())

    @property
    def size(self) -> int:
        return 1 if self.comm is None else int(self.comm.Get_size())

    def everyones(self, value: T) -> list[T]:
        return [value] if self.size == 1 else list(self.comm.allgather(value))

    def leaders(self, value: T) -> T:
        return value if self.size == 1 else self.comm.bcast(value)

    def sum(self, value: Any) -> Any:
        """The same bits on every rank, so that all ranks take the same branches."""
        return value if self.size == 1 else self.comm.allreduce(value)

    def exchange(self, parcels: list[T]) -> list[T]:
        """Send `parcels[r]` to rank r; return what each rank sent here."""
        return parcels if self.size == 1 else list(self.comm.alltoall(parcels))

    def ranks_on_this_machine(self) -> int:
        if self.size == 1:
            return 1
        from mpi4py import MPI

        return self.everyones(MPI.Get_processor_name()).count(MPI.Get_processor_name())

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what the block raises on any, so that none is left waiting.

        The block must not communicate.
        """
        try:
            yield
        except Exception as error:
            self.everyones(
                (isinstance(error, InputError), str(error) if isinstance(error, InputError) else repr(error))
            )
            if self.size > 1 and not isinstance(error, InputError):
                raise RankFailure(f"on rank {self.rank}: {error!r}") from error
            raise
        for rank, failure in enumerate(self.everyones(None)):
            if failure is not None:
                bad_input, message = failure
                raise InputError(message) if bad_input else RankFailure(f"on rank {rank}: {message}")

    @contextmanager
    def all_or_abort(self) -> Iterator[None]:
        """End the whole MPI job on an exception that the other ranks cannot know of: they would wait for ever."""
        try:
            yield
        except (InputError, ConvergenceError, RankFailure):
            raise  # These follow from values that all ranks share, or come from `together`.
        except BaseException as error:
            if self.size > 1:
                interrupted = isinstance(error, KeyboardInterrupt)
                # Ctrl-C reaches every rank, so the others wait for the first to speak and end the job.
                time.sleep(5 if interrupted and self.rank else 0)
                message = "interrupted" if interrupted else f"rank {self.rank} failed: {error!r}"
                print(f"quasipde: {message}", file=sys.stderr, flush=True)
                self.comm.Abort(130 if interrupted else 1)
            raise

    def share_out(self, compute: Callable[[Any], T], tasks: Sequence[Any], record: Callable[[T], object]) -> None:
        """The ranks take the tasks in turn, and the leader records each answer as soon as it is free to."""
        mine = tasks[self.rank :: self.size]
        if self.rank:
            for request in [self.comm.isend(compute(task), dest=0) for task in mine]:
                request.wait()
            return
        awaited = len(tasks) - len(mine)
        for task in mine:
            record(compute(task))
            while awaited and self.comm.iprobe():
                record(self.comm.recv())
                awaited -= 1
        for _ in range(awaited):
            record(self.comm.recv())

    @contextmanager
    def streamed(self, pieces: Iterable[T]) -> Iterator[Iterator[T]]:
        """Give the leader every rank's pieces, one at a time. The other ranks get none."""
        if self.rank:
            for piece in pieces:
                self.comm.ssend(piece, dest=0)
            self.comm.ssend(None, dest=0)
            yield iter(())
            return

        def incoming() -> Iterator[T]:
            yield from pieces
            for rank in range(1, self.size):
                while (piece := self.comm.recv(source=rank)) is not None:
                    yield piece

        stream = incoming()
        try:
            yield stream
        finally:
            # A leader that failed still takes the rest, or the senders would wait for ever.
            for _ in stream if self.size > 1 else ():
                pass
