"""Memory, growth with size, the paper's two storages, and MPI."""

import importlib.util
import os
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
from common import OCTAGONAL, duration, in_fresh_process, race, table
from matplotlib.figure import Figure

import quasipde as qp
from quasipde.paper.experiments.problems import manufactured

MIB = 2**20


def _growth(small: dict[str, float], large: dict[str, float]) -> tuple[str, str]:
    per_iteration = [run["seconds"] / run["iterations"] for run in (small, large)]
    return f"{per_iteration[1] / per_iteration[0]:.1f}", f"{large['memory'] / small['memory']:.1f}"


def sizes() -> str:
    small, large = in_fresh_process("samples", 25), in_fresh_process("samples", 45)
    coarse, fine = in_fresh_process("u1", 64), in_fresh_process("u1", 256)
    a, _, f = manufactured("u1")
    runs = [partial(qp.solve, a, f, tol=1e-14, method=qp.Compressed(32, dense=dense)) for dense in (False, True)]
    (compressed, _), (dense, _) = race(runs)
    rng = np.random.default_rng(0)
    rich = qp.Function.from_modes(rng.integers(-20, 21, (100_000, 4)), rng.normal(size=100_000), OCTAGONAL)
    ((picture, _),) = race([lambda: rich.plot(Figure().subplots(), window=(0, 50), points=1000)])
    grid, scheme = _growth(small, large), _growth(coarse, fine)
    rows = [
        [
            "twelve-waves, the whole process",
            f"{in_fresh_process('twelve-waves', 10)['whole'] / MIB:.0f} MiB",
            "under 2 GiB",
        ],
        ["Collocation on 45^4 samples, doubles a point", f"{large['memory'] / 8 / 45**4:.1f}", "at most 16"],
        ["from 25^4 to 45^4 (10.5 times the points): time an iteration", grid[0], "at most 15"],
        ["the same: memory", grid[1], "at most 11"],
        ["Compressed at N = 32, n = 2: dense time over compressed", f"{dense / compressed:.1f}", "at least 20"],
        ["from N = 64 to 256 (16 times D): time an iteration", scheme[0], "about 16"],
        ["the same: memory", scheme[1], "about 16"],
        ["Compressed on 64^3 modes", f"{in_fresh_process('u3', 64)['memory'] / MIB:.0f} MiB", "under 200 MiB"],
        ["a 1000 x 1000 picture of 100 000 modes", duration(picture), "seconds"],
    ]
    return table(["quantity", "measured", "target"], rows)


def ranks() -> str | None:
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not mpiexec or not importlib.util.find_spec("mpi4py"):
        return None
    single = os.environ | {"NUMBA_NUM_THREADS": "1"}
    rounds = [
        [in_fresh_process("ranks", 45, launcher=[mpiexec, "-n", n], environment=single) for n in "12"] for _ in range(5)
    ]
    # These runs are long enough for the machine's speed to drift between rounds, so each is compared within its own.
    rounds.sort(key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])
    (one, two), ratios = rounds[len(rounds) // 2], [pair[0]["seconds"] / pair[1]["seconds"] for pair in rounds]
    spread = (
        f"This is the median of {len(rounds)} pairs of runs, whose ratios were {ratios[0]:.2f} to {ratios[-1]:.2f}."
    )
    alone = in_fresh_process("alone", 45, environment=single)
    runs = {"1 rank": one, "2 ranks": two, "no communicator, one thread": alone}
    rows = [[name, duration(run["seconds"]), f"{run['memory'] / MIB:.0f} MiB"] for name, run in runs.items()]
    rows.append(["2 ranks against 1", f"**{one['seconds'] / two['seconds']:.2f}** times faster (target 1.5)",
                 f"**{two['memory'] / one['memory']:.0%}** (target 60%)"])  # fmt: skip
    return "\n\n".join([table(["45^4 points, contrast 10", "time", "memory a rank"], rows), spread, _model(one, two)])


def _model(one: dict[str, float], two: dict[str, float]) -> str:
    """Scaled from 4 axes in the plane to 6 in space, with an assumed network."""
    points, scale = 45**4, 3 / 2
    compute = one["seconds"] / one["iterations"] / points
    packing = max(0.0, 2 * two["seconds"] / two["iterations"] / points - compute)
    rows, big = [], 31**6
    for count, exchanges, block in ((31, 1, big / 31), (256, 2, big * 4 / 961), (961, 2, big / 961)):
        network = 6 * exchanges * (4 * block / 1e9 + 2e-6 * count ** (1 / exchanges))
        seconds = block * scale * (compute * 6 / 4 + packing * exchanges) + network
        memory = block * scale * two["memory"] / (points / 2)
        rows.append([count, "slabs" if exchanges == 1 else "pencils", f"{memory / 2**30:.2g} GiB", f"{seconds:.2g} s"])
    return (
        f"**A model, not a measurement**, for 31^6 points in three dimensions. Calibrated above: "
        f"{1e9 * compute:.0f} ns of computing and {1e9 * packing:.0f} ns of packing for each point and iteration, "
        "scaled by the dimension, the axes and the exchanges. "
        "Assumed: 1 GB/s and 2 microseconds a message for each rank.\n\n"
        + table(["ranks", "shared as", "memory a rank", "time an iteration"], rows)
    )
