"""Symmetric media and far points, beside the first release, which is unpacked from git."""

import os
import subprocess
import time

from common import HERE, MIB, RUNS, duration, in_fresh_process, table

RELEASE = "5740e62"
SECONDS_A_JOB = 60
JOBS = {
    "`icosahedral(mean=6.1)` at 1e-10": ("icosahedral", 10),
    "`star(32)` at 1e-8": ("star-32", 8),
    "`star(8, mean=4.01)` at 1e-10": ("star-8", 10),
    "`exp` of half the icosahedral waves at 1e-8": ("exp-icosahedral", 8),
    "`star(8, mean=4.1)` with amplitudes 1, 0.99, 0.98 and 0.97, so with no symmetry, at 1e-10": ("uneven-star-8", 10),
    "a million modes on a 2-torus, at 3 000 points over 30 000 units": ("far-points", 1001),
}


def _environment_of_release() -> dict[str, str]:
    folder = HERE.parent / "build" / RELEASE
    if not (folder / "src").exists():
        archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=HERE.parent, check=True, capture_output=True)
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return os.environ | {"PYTHONPATH": str(folder / "src")}


def _median_pair(job: tuple[str, int], environment: dict[str, str]) -> tuple[dict, dict]:
    pairs, deadline = [], time.perf_counter() + SECONDS_A_JOB
    while len(pairs) < RUNS and time.perf_counter() < deadline:
        pairs.append((in_fresh_process(*job), in_fresh_process(*job, environment=environment)))
    pairs.sort(key=lambda pair: pair[1]["seconds"] / pair[0]["seconds"])
    return pairs[(len(pairs) - 1) // 2]


def against_release() -> str:
    rows, environment = [], _environment_of_release()
    for name, job in JOBS.items():
        ours, theirs = _median_pair(job, environment)
        times = [duration(run["seconds"]) for run in (ours, theirs)]
        memory = " / ".join(f"{run['whole'] / MIB:.0f}" for run in (ours, theirs))
        rows.append([name, *times, f"**{theirs['seconds'] / ours['seconds']:.3g}**", memory])
    return table(["job", "quasipde", RELEASE, "ratio", "peak MiB of the process, ours / its"], rows)
