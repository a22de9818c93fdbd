"""Two MPI ranks against one thread, and a cost model for many."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

from common import MIB, duration, in_fresh_process, table

from quasipde.spectral.partition import largest_share, partition

JOBS = {"Collocation, 45^4 points, contrast 10": ("grid", 45), "Mesh, 192^3 voxels with voids": ("voxels", 192)}
PAIRS = 5
# The model's grid, and its network: bytes a second, and seconds a message.
SIZE, AXES, DIMENSION = 31, 6, 3
BANDWIDTH, LATENCY = 1e9, 2e-6

Run = dict[str, float]


def _speed_up(pair: tuple[Run, Run]) -> float:
    return pair[0]["seconds"] / pair[1]["seconds"]


def against_one_thread() -> str | None:
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not mpiexec or not importlib.util.find_spec("mpi4py"):
        return None
    single, rows, medians = os.environ | {"NUMBA_NUM_THREADS": "1"}, [], []
    for name, job in JOBS.items():
        # The machine's speed drifts between pairs, so each is compared within itself.
        pairs = [
            (
                in_fresh_process(*job, environment=single),
                in_fresh_process(*job, "shared", launcher=[mpiexec, "-n", "2"], environment=single),
            )
            for _ in range(PAIRS)
        ]
        pairs.sort(key=_speed_up)
        one, two = median = pairs[PAIRS // 2]
        ratio = f"**{_speed_up(median):.2f}** ({_speed_up(pairs[0]):.2f} to {_speed_up(pairs[-1]):.2f})"
        memory = f"{two['memory'] / MIB:.0f} MiB, {two['memory'] / one['memory']:.0%}"
        rows.append([name, duration(one["seconds"]), duration(two["seconds"]), ratio, memory])
        medians.append(median)
    heading = ["job", "one thread", "two ranks", "ratio (range)", "memory a rank, and its share of one thread's"]
    return f"{table(heading, rows)}\n\n{_model(*medians[0])}"


def _model(one: Run, two: Run) -> str:
    """Scaled from 4 axes in the plane, with an assumed network."""
    measured_points, components = 45**4, DIMENSION / 2
    compute = one["seconds"] / one["iterations"] / measured_points
    sharing = max(0.0, 2 * two["seconds"] / two["iterations"] / measured_points - compute)
    rows = []
    for count in (32, 256, 1000):
        stages = partition((SIZE,) * AXES, count)
        assert len(stages) == 2, "only a grid that is shared with one exchange was measured"
        block = SIZE**AXES * largest_share(stages)
        # Each component goes there and back, in single precision.
        network = 2 * DIMENSION * (4 * block / BANDWIDTH + LATENCY * count)
        seconds = block * components * (compute * AXES / 4 + sharing) + network
        memory = block * components * two["memory"] / (measured_points / 2)
        rows.append([count, f"{memory / 2**30:.2g} GiB", f"{seconds:.2g} s"])
    return (
        "**A model, not a measurement**, for 31^6 points in three dimensions. From the first row, each point costs\n"
        f"{1e9 * compute:.0f} ns of computing and {1e9 * sharing:.0f} ns of sharing an iteration; "
        "these are scaled by the dimension and the axes.\n"
        "The network is assumed to give each rank 1 GB/s, and 2 microseconds a message.\n\n"
        + table(["ranks", "memory a rank", "time an iteration"], rows)
    )
