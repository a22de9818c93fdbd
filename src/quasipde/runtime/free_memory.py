"""How much memory the machine, its control groups and the process's own limits leave free."""

import functools
import math
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .ranks import Team

# The rest is for the interpreter, and for whatever else runs on the machine.
_SHARE_OF_FREE = 0.75
# Address space runs out long before memory does, since threads and libraries reserve far more than they touch.
_SHARE_OF_ADDRESS_SPACE = 0.5
# Version 1 of control groups spells "no limit" as a number near 2^63.
_UNLIMITED = 2**60


@dataclass(frozen=True)
class _GroupFiles:
    """The names that one version of Linux's control groups uses."""

    mount: str
    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]


_VERSIONS = (
    # Above memory.high a process is not killed, but throttled almost to a halt.
    _GroupFiles(
        mount="sys/fs/cgroup",
        limits=("memory.max", "memory.high"),
        usage="memory.current",
        reclaimable=("active_file", "inactive_file", "slab_reclaimable"),
    ),
    _GroupFiles(
        mount="sys/fs/cgroup/memory",
        limits=("memory.limit_in_bytes",),
        usage="memory.usage_in_bytes",
        reclaimable=("total_active_file", "total_inactive_file"),
    ),
)


def _limit(folder: Path, files: _GroupFiles) -> float:
    limit = math.inf
    for name in files.limits:
        with suppress(OSError, ValueError):  # Absent, or "max".
            limit = min(limit, int((folder / name).read_text()))
    return limit


@functools.cache
def _limited_groups(root: Path) -> list[tuple[Path, _GroupFiles]]:
    """This process's control groups (a container, a Slurm job) that limit memory."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    own_groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    groups = sorted({group for own in own_groups for group in (own, *own.parents)})
    folders = [(root / files.mount / group, files) for group in groups for files in _VERSIONS]
    return [(folder, files) for folder, files in folders if _limit(folder, files) < _UNLIMITED]


def free_in_groups(root: Path = Path("/")) -> dict[str, float]:
    """The room in each control group. Its page cache counts as room, since the kernel gives that up on demand."""
    free = {}
    for folder, files in _limited_groups(root):
        with suppress(OSError, ValueError):
            statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            cache = sum(int(statistics.get(name, 0)) for name in files.reclaimable)
            used = max(0, int((folder / files.usage).read_text()) - cache)
            free[str(folder)] = _limit(folder, files) - used
    return free


def _free_in_process() -> float:
    """The room under `ulimit -v` and `ulimit -d`, which each process has to itself."""
    import psutil

    if sys.platform != "linux":
        return math.inf
    process = psutil.Process()
    usage = process.memory_info()
    free = math.inf
    for resource, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
        limit = process.rlimit(resource)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, _SHARE_OF_ADDRESS_SPACE * (limit - used))
    return free


def own_share(pools: dict[str, float], pools_of_ranks: Sequence[Sequence[str]]) -> float:
    """The least share of any pool of memory, each divided among the ranks that draw on it."""
    return min(free / sum(name in theirs for theirs in pools_of_ranks) for name, free in pools.items())


def default_budget(team: Team | None = None) -> int:
    """Most of what is free for this process. The ranks of a team call this together."""
    import psutil

    machine = socket.gethostname()
    pools = {machine: float(psutil.virtual_memory().available)}
    pools |= {f"{machine}:{folder}": free for folder, free in free_in_groups().items()}
    shared = own_share(pools, (team or Team()).allgather(list(pools)))
    return max(1, int(_SHARE_OF_FREE * min(shared, _free_in_process())))
