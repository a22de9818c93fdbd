"""Symmetric media beside the same runs with symmetry switched off, and far points beside a plain sum in NumPy."""

import time

import numpy as np
from common import MIB, RUNS, duration, in_fresh_process, race, table

import quasipde as qp

SECONDS_A_JOB = 60
JOBS = {
    "`icosahedral(mean=6.1)` at 1e-10": ("icosahedral", 10),
    "`star(32)` at 1e-8": ("star-32", 8),
    "`star(8, mean=4.01)` at 1e-10": ("star-8", 10),
    "`exp` of half the icosahedral waves at 1e-8": ("exp-icosahedral", 8),
    "`star(8, mean=4.1)` with amplitudes 1, 0.99, 0.98 and 0.97, so with no symmetry, at 1e-10": ("uneven-star-8", 10),
}
FARTHEST = 30_000


def _median_pair(job: tuple[str, int]) -> tuple[dict, dict]:
    pairs, deadline = [], time.perf_counter() + SECONDS_A_JOB
    while len(pairs) < RUNS and time.perf_counter() < deadline:
        pairs.append((in_fresh_process(*job), in_fresh_process(*job, "no-symmetry")))
    pairs.sort(key=lambda pair: pair[1]["seconds"] / pair[0]["seconds"])
    return pairs[(len(pairs) - 1) // 2]


def far_points(modes_an_axis: int = 1001, count: int = 3000) -> str:
    rng, projection = np.random.default_rng(0), np.array([[1, 2**0.5]])
    indices = np.indices((modes_an_axis, modes_an_axis)).reshape(2, -1).T - modes_an_axis // 2
    amplitudes, points = rng.normal(size=len(indices)), rng.uniform(0, FARTHEST, count)
    function, waves = qp.Function.from_modes(indices, amplitudes, projection), indices @ projection[0]
    function(points)
    ((ours, values),) = race([lambda: function(points)])
    started = time.perf_counter()
    plain_values = [np.exp(1j * x * waves) @ amplitudes for x in points]
    plain = time.perf_counter() - started
    assert np.abs(values - plain_values).max() < 1e-6 * np.abs(values).max()
    return (
        f"Evaluating a function of {modes_an_axis}^2 modes on a 2-torus, at {count} random points between 0 and "
        f"{FARTHEST}, takes {duration(ours)}. A plain sum in NumPy, timed once, takes {duration(plain)}, which is "
        f"**{plain / ours:.3g}** times as long."
    )


def against_no_symmetry() -> str:
    rows = []
    for name, job in JOBS.items():
        on, off = _median_pair(job)
        times = [duration(run["seconds"]) for run in (on, off)]
        memory = " / ".join(f"{run['whole'] / MIB:.0f}" for run in (on, off))
        rows.append([name, *times, f"**{off['seconds'] / on['seconds']:.3g}**", memory])
    heading = ["job", "with symmetry", "without", "ratio", "peak MiB of the process, with / without"]
    return f"{table(heading, rows)}\n\n{far_points()}"
