"""One run in a process of its own, for its peak memory above the imports and the compiled kernels (Linux)."""

import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from baseline_voxels import blobs
from common import CASES, OCTAGONAL, PARENTS, samples

import quasipde as qp
from quasipde.paper.experiments.problems import manufactured


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def prepare(kind: str, size: int, comm: Any) -> Any:
    if kind == "twelve-waves":
        medium = qp.function(CASES[kind]["coefficient"])
        return lambda: qp.homogenize(medium, tol=10.0**-size)
    if kind == "twelve-waves-in-time":
        potential = (qp.function(CASES["twelve-waves"]["coefficient"]) - 18) * 0.25
        return lambda: qp.schrodinger(potential, 1, size / 10, tol=1e-4, max_memory="4GiB")
    if kind in ("u1", "u3"):
        a, _, f = manufactured(kind)
        return lambda: qp.solve(a, f, tol=1e-14, method=qp.Compressed(size))
    if kind == "voxels":
        medium = qp.Function.from_samples(1.0 * blobs(max(size, 16)), np.eye(3), kind="voxels")
        return lambda: qp.homogenize(medium, tol=1e-5)
    if kind == "samples":
        medium = qp.Function.from_samples(samples("two-phase-octagonal", size), OCTAGONAL)
        return lambda: qp.homogenize(medium, tol=1e-8)
    # Each rank samples its own block of a callable; a steep tanh is two-phase on this grid, yet needs no cell averages.
    medium = qp.Function.from_parent(lambda *y: 5.5 + 4.5 * np.tanh(40 * (PARENTS["octagonal"][1](*y) - 5)), OCTAGONAL)
    return lambda: qp.homogenize(medium, tol=1e-8, method=qp.Collocation(size, comm=comm))


def main(kind: str, size: int) -> None:
    comm = None
    if kind == "ranks":
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    prepare(kind, 1 if kind.endswith("in-time") else 5, comm)()
    run = prepare(kind, size, comm)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    result = run()
    memory = resident("VmHWM") - before
    repeats = 0 if result.seconds > 10 else 2 if result.seconds > 1 else 6
    seconds = float(np.median([result.seconds, *(run().seconds for _ in range(repeats))]))
    facts = {"seconds": seconds, "iterations": result.iterations, "memory": memory, "whole": before + memory}
    facts["modes"] = result.modes
    gathered = comm.allgather(facts) if comm else [facts]
    if not comm or comm.rank == 0:
        print(json.dumps({key: max(each[key] for each in gathered) for key in facts}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
