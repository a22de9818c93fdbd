"""How much memory a run may use."""

import functools
import math
import numbers
import re
import sys
from contextlib import suppress
from pathlib import Path

from .errors import InputError, shorten

_SHARE_OF_FREE = 0.75
_CONTAINER_FILES = (
    ("/sys/fs/cgroup", "memory.max", "memory.current"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


@functools.cache
def _limited_groups() -> list[tuple[Path, int, str]]:
    """This process's control groups (a container, a Slurm job) that limit memory: folder, limit, and file of use."""
    groups = []
    with suppress(OSError, IndexError):
        owns = [Path(line.split(":", 2)[2]) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        for group in {folder for own in owns for folder in (own, *own.parents)}:
            for root, limit_file, use_file in _CONTAINER_FILES:
                with suppress(OSError, ValueError):
                    folder = Path(f"{root}{group}")
                    groups.append((folder, int((folder / limit_file).read_text()), use_file))
    return [group for group in groups if group[1] < 2**60]


def _free_in_container() -> float:
    free = math.inf
    for folder, limit, use_file in _limited_groups():
        with suppress(OSError, ValueError):
            reclaimable = re.findall(r"inactive_file (\d+)", (folder / "memory.stat").read_text())
            free = min(free, limit - int((folder / use_file).read_text()) + max(map(int, reclaimable), default=0))
    return free


def default_budget() -> int:
    """Most of what the machine, the container and `ulimit -v` leave free."""
    import psutil

    free = min(psutil.virtual_memory().available, _free_in_container())
    if sys.platform == "linux":
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, (limit - process.memory_info().vms) / 2)
    return max(1, int(_SHARE_OF_FREE * free))


def parse_bytes(value: object) -> int:
    """A number of bytes, or text such as '2GB' or '512 MiB'."""
    amount: object = value
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
        if match:
            power = "kmgt".index(match[2]) + 1 if match[2] else 0
            amount = float(match[1]) * (1024 if match[3] else 1000) ** power
    if isinstance(amount, bool) or not isinstance(amount, numbers.Real) or not 1 <= float(amount) < math.inf:
        raise InputError(f"max_memory must be a positive number of bytes, or text like '2GB', not {shorten(value)}")
    return int(float(amount))


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


class TooLarge(InputError):
    """Refused for want of memory alone, so another method may still do."""

    needed = 0.0


def require_memory(needed: float, budget: int, what: str, cure: str) -> None:
    if needed > budget:
        error = TooLarge(
            f"{what} needs {format_bytes(needed)} of memory and max_memory is {format_bytes(budget)}; {cure}"
        )
        error.needed = needed
        raise error
