"""The processes that share a problem: one, or the ranks of an MPI communicator."""

import functools
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import ConvergenceError, InputError, shorten

T = TypeVar("T")

# With this set, each process of a task farm runs its own problem, and MPI is not loaded.
ALONE = "QUASIPDE_ALONE"
# MPI counts bytes in a signed 32-bit integer, so longer data travel as several messages.
LONGEST_MESSAGE = 1 << 28
# Ctrl-C reaches every rank; the others wait this long for the first to speak and end the job.
_SECONDS_FOR_THE_FIRST_RANK = 5


def _launcher_value(names: Sequence[str], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launcher_hides_size() -> bool:
    """With -pmi-port, MPICH's launcher gives a process its rank, but tells the number of ranks only to MPI."""
    return "PMI_PORT" in os.environ and "PMI_ID" in os.environ and "PMI_SIZE" not in os.environ


def launcher_size() -> int:
    """How many ranks mpiexec or srun started, found without loading MPI; the fewest possible if it hides that."""
    if launcher_hides_size():
        return max(_launcher_value(["MPI_LOCALNRANKS"], 1), _launcher_value(["PMI_ID"], 0) + 1)
    return _launcher_value(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"), 1)


def runs_alone() -> bool:
    return (launcher_size() == 1 and not launcher_hides_size()) or os.environ.get(ALONE, "0") not in ("", "0")


def launcher_rank() -> int:
    """0 for a process that should speak: the first of a job, or one that runs alone."""
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "SLURM_PROCID")
    return 0 if runs_alone() else _launcher_value(names, 0)


def require_mpi_extra() -> None:
    try:
        from mpi4py import MPI  # noqa: F401
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"running on several ranks needs the MPI extra ({' '.join(str(error).split())[:80]}); install it with "
            f"pip install '.[mpi]' in quasipde's folder, run one process, or set {ALONE}=1 to run each by itself"
        ) from None


@functools.cache
def _key_of_private_copy() -> int:
    from mpi4py import MPI

    return int(MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free()))


def _messages(buffer: Any) -> list[memoryview]:
    view = memoryview(buffer).cast("B")
    return [view[start : start + LONGEST_MESSAGE] for start in range(0, len(view), LONGEST_MESSAGE)]


def check_comm(comm: object) -> None:
    if comm is not None:
        if not hasattr(comm, "Get_size"):
            raise InputError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {shorten(comm)}")
        require_mpi_extra()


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

    def _private_comm(self) -> Any:
        """A copy of the communicator, made once by all ranks, so that our messages never meet the user's."""
        if self.comm.Get_attr(_key_of_private_copy()) is None:
            self.comm.Set_attr(_key_of_private_copy(), self.comm.Dup())
        return self.comm.Get_attr(_key_of_private_copy())

    def allgather(self, value: T) -> list[T]:
        """Every rank's small value."""
        return [value] if self.size == 1 else list(self.comm.allgather(value))

    def broadcast(self, value: T) -> T:
        """The first rank's small value."""
        return value if self.size == 1 else self.comm.bcast(value)

    def sum(self, value: Any) -> Any:
        """The same bits on every rank, so that all ranks take the same branches."""
        return value if self.size == 1 else self.comm.allreduce(value)

    def transfer(self, outgoing: Mapping[int, Any], incoming: Mapping[int, Any]) -> None:
        """Send contiguous buffers of any length to the ranks that key them, and fill those that come from others."""
        from mpi4py import MPI

        comm = self._private_comm()
        requests = []
        for rank, buffer in incoming.items():
            requests += [comm.Irecv(message, source=rank) for message in _messages(buffer)]
        for rank, buffer in outgoing.items():
            requests += [comm.Isend(message, dest=rank) for message in _messages(buffer)]
        MPI.Request.Waitall(requests)

    def fill_in(self, parts: Sequence[Any]) -> None:
        """Each rank has the contiguous array `parts[rank]`, if there is one, and gets all the others."""
        if self.size > 1:
            others = [rank for rank in range(self.size) if rank != self.rank]
            outgoing = dict.fromkeys(others, parts[self.rank]) if self.rank < len(parts) else {}
            self.transfer(outgoing, {rank: parts[rank] for rank in others if rank < len(parts)})

    def alltoall(self, parcels: Sequence[T]) -> list[T]:
        """Send `parcels[r]`, of any size, to rank r; return what each rank sent here."""
        if self.size == 1:
            return list(parcels)
        distinct = {id(parcel): parcel for parcel in parcels}
        pickled = {identity: pickle.dumps(parcel) for identity, parcel in distinct.items()}
        outgoing = [pickled[id(parcel)] for parcel in parcels]
        incoming = [bytearray(length) for length in self.comm.alltoall([len(data) for data in outgoing])]
        self.transfer(dict(enumerate(outgoing)), dict(enumerate(incoming)))
        return [pickle.loads(data) for data in incoming]

    def first_to_differ(self, value: T, same: Callable[[T, T], bool] = lambda a, b: a == b) -> int | None:
        """The first rank whose value is not that of rank 0."""
        agreements = self.allgather(same(value, self.broadcast(value)))
        return None if all(agreements) else agreements.index(False)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what the block raises on any, so that none is left waiting.

        The block must not communicate.
        """
        try:
            yield
        except Exception as error:
            bad_input = isinstance(error, InputError)
            self.allgather((bad_input, str(error) if bad_input else repr(error)))
            if self.size > 1 and not bad_input:
                raise RankFailure(f"on rank {self.rank}: {error!r}") from error
            raise
        for rank, failure in enumerate(self.allgather(None)):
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
                time.sleep(_SECONDS_FOR_THE_FIRST_RANK if interrupted and self.rank else 0)
                message = "interrupted" if interrupted else f"rank {self.rank} failed: {error!r}"
                print(f"quasipde: {message}", file=sys.stderr, flush=True)
                self.comm.Abort(130 if interrupted else 1)
            raise

    def share_out(self, compute: Callable[[Any], T], tasks: Sequence[Any], record: Callable[[T], object]) -> None:
        """The ranks take the tasks in turn, and the first records each answer as soon as it is free to."""
        comm = self._private_comm() if self.size > 1 else None
        mine = tasks[self.rank :: self.size]
        if comm and self.rank:
            for request in [comm.isend(compute(task), dest=0) for task in mine]:
                request.wait()
            return
        awaited = len(tasks) - len(mine)
        for task in mine:
            record(compute(task))
            while comm and awaited and comm.iprobe():
                record(comm.recv())
                awaited -= 1
        while comm and awaited:
            record(comm.recv())
            awaited -= 1

    @contextmanager
    def streamed(self, pieces: Iterable[T]) -> Iterator[Iterator[T]]:
        """Give the first rank every rank's pieces, one at a time. The other ranks get none."""
        if self.size == 1:
            yield iter(pieces)
            return
        comm = self._private_comm()
        if self.rank:
            for piece in pieces:
                comm.ssend(piece, dest=0)
            comm.ssend(None, dest=0)
            yield iter(())
            return

        def incoming() -> Iterator[T]:
            yield from pieces
            for rank in range(1, self.size):
                while (piece := comm.recv(source=rank)) is not None:
                    yield piece

        stream = incoming()
        try:
            yield stream
        finally:
            # If the first rank failed it still takes the rest, or the senders would wait for ever.
            for _ in stream:
                pass
