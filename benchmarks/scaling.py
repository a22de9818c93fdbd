"""Memory, growth with size, the cost of common sizes, and the paper's two storages."""

from functools import partial

import numpy as np
from common import MIB, OCTAGONAL, duration, in_fresh_process, race, table
from matplotlib.figure import Figure

import quasipde as qp
from quasipde.paper.experiments.problems import manufactured

# Sizes whose factors are 2, 3 and 5, after one that splits into coprime factors; by the number of axes.
COMMON_SIZES = {
    4: (33, 24, 25, 27, 30, 32, 36, 40),
    3: (100, 64, 72, 80, 81, 90, 96, 108, 120, 125, 128),
    2: (1023, 512, 729, 1000, 1024, 1080),
}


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
        ["twelve-waves, the whole process", f"{in_fresh_process('twelve-waves', 10)['whole'] / MIB:.0f} MiB"],
        ["Collocation on 45^4 samples, doubles a point", f"{large['memory'] / 8 / 45**4:.1f}"],
        ["from 25^4 to 45^4 (10.5 times the points): time an iteration", grid[0]],
        ["the same: memory", grid[1]],
        ["Compressed at N = 32, n = 2: dense time over compressed", f"{dense / compressed:.1f}"],
        ["from N = 64 to 256 (16 times D): time an iteration", scheme[0]],
        ["the same: memory", scheme[1]],
        ["Compressed on 64^3 modes", f"{in_fresh_process('u3', 64)['memory'] / MIB:.0f} MiB"],
        ["a 1000 x 1000 picture of 100 000 modes", duration(picture)],
    ]
    return table(["quantity", "measured"], rows)


def common_sizes() -> str:
    rng, rows = np.random.default_rng(0), []
    for axes, lengths in COMMON_SIZES.items():
        projection = rng.normal(size=(2, axes))
        media = [qp.Function.from_samples(rng.uniform(1, 10, [length] * axes), projection) for length in lengths]
        found = race([partial(qp.homogenize, medium, tol=1e-8) for medium in media], seconds=0.1)
        costs = [seconds / result.iterations / length**axes for (seconds, result), length in zip(found, lengths)]
        others = ", ".join(f"{length}: **{cost / costs[0]:.2f}**" for length, cost in zip(lengths[1:], costs[1:]))
        rows.append([f"{lengths[0]}^{axes}", f"{1e9 * costs[0]:.1f} ns", others])
    return table(["grid", "a point and iteration", "the same for other lengths, relative to it"], rows)
