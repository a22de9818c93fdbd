"""One job in a process of its own, for its peak memory above the imports and the compiled kernels (Linux)."""

import json
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from baseline_voxels import blobs
from common import CASES, ICOSAHEDRAL, OCTAGONAL, PARENTS, samples

import quasipde as qp

# Each job is first run at a small size, which must still be large enough to load its kernels.
WARM_UP = {"twelve-waves-in-time": 1, "samples": 13, "grid": 13, "voxels": 48}
MEDIA: dict[str, Callable[[], qp.Function]] = {
    "twelve-waves": lambda: qp.function(CASES["twelve-waves"]["coefficient"]),
    "icosahedral": lambda: qp.media.icosahedral(mean=6.1),
    "star-32": lambda: qp.media.star(32),
    "star-8": lambda: qp.media.star(8, mean=4.01),
    "uneven-star-8": lambda: qp.function(
        "4.1 + cos(x) + 0.99*cos((x + y)/sqrt(2)) + 0.98*cos(y) + 0.97*cos((x - y)/sqrt(2))"
    ),
    "exp-icosahedral": lambda: qp.function(
        "exp(({})/2)".format(" + ".join("cos({}*x + {}*y + {}*z)".format(*wave) for wave in _exact_icosahedral_waves()))
    ),
}


def _exact_icosahedral_waves() -> list[list[str]]:
    return [[f"({part:g})" if abs(part) <= 1 else "(1 + sqrt(5))/2" for part in wave] for wave in ICOSAHEDRAL.T]


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def prepare(kind: str, size: int, comm: Any) -> Callable[[], Any]:
    """`size` is a grid's points an axis, or the digits wanted, or the time in tenths."""
    if kind in MEDIA:
        return partial(qp.homogenize, MEDIA[kind](), tol=10.0**-size)
    if kind == "twelve-waves-in-time":
        potential = (MEDIA["twelve-waves"]() - 18) * 0.25
        return partial(qp.schrodinger, potential, 1, size / 10, tol=1e-4, max_memory="4GiB")
    if kind in ("u1", "u3"):
        from quasipde.paper.experiments.problems import manufactured

        a, _, f = manufactured(kind)
        return partial(qp.solve, a, f, tol=1e-14, method=qp.Compressed(size))
    if kind == "voxels":
        medium = qp.Function.from_samples(1.0 * blobs(size), np.eye(3), kind="voxels")
        return partial(qp.homogenize, medium, tol=1e-5, method=qp.Mesh(comm=comm))
    if kind == "samples":
        medium = qp.Function.from_samples(samples("two-phase-octagonal", size), OCTAGONAL)
        return partial(qp.homogenize, medium, tol=1e-8)
    # Each rank samples its own block of a callable; a steep tanh is two-phase on this grid, yet needs no cell averages.
    medium = qp.Function.from_parent(lambda *y: 5.5 + 4.5 * np.tanh(40 * (PARENTS["octagonal"][1](*y) - 5)), OCTAGONAL)
    return partial(qp.homogenize, medium, tol=1e-8, method=qp.Collocation(size, comm=comm))


def switch_off_symmetry() -> None:
    """Users have no such switch, so the two searches for a point group are made to find none."""
    for search in ("adaptive.refinement.group_of_stencil", "collocation.leaders.Leaders.of"):
        mock.patch(f"quasipde.methods.{search}", return_value=None).start()


def timed(run: Callable[[], Any], comm: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - started
    return max(comm.allgather(seconds)) if comm else seconds, result


def main(kind: str, size: int, is_shared: bool) -> None:
    comm = None
    if is_shared:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    prepare(kind, WARM_UP.get(kind, 5), comm)()
    run = prepare(kind, size, comm)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    first, result = timed(run, comm)
    memory = resident("VmHWM") - before
    facts = {"iterations": getattr(result, "iterations", 0), "memory": memory, "whole": before + memory}
    del result
    repeats = 0 if first > 10 else 2 if first > 1 else 6
    facts["seconds"] = float(np.median([first, *(timed(run, comm)[0] for _ in range(repeats))]))
    gathered = comm.allgather(facts) if comm else [facts]
    if not comm or comm.rank == 0:
        print(json.dumps({key: max(each[key] for each in gathered) for key in facts}))


if __name__ == "__main__":
    if "no-symmetry" in sys.argv:
        switch_off_symmetry()
    main(sys.argv[1], int(sys.argv[2]), "shared" in sys.argv)
