"""The reference problems as the baseline takes them, and ways to measure."""

import json
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

HERE, MIB = Path(__file__).parent, 2**20
RUNS = 5
LAST_COLUMNS = "ratio (range)", "true errors, ours / baseline's"
CASES = {case["name"]: case for case in json.loads((HERE / "cases.json").read_text())}
_ANGLES, _PHI = np.arange(4) * np.pi / 4, (1 + 5**0.5) / 2
OCTAGONAL = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
ICOSAHEDRAL = np.array([np.roll([sign, _PHI, 0], shift) for shift in range(3) for sign in (1, -1)]).T
PARENTS: dict[str, tuple[np.ndarray, Callable[..., np.ndarray]]] = {
    "octagonal": (OCTAGONAL, lambda *y: 5 + sum(map(np.cos, y))),
    "icosahedral": (ICOSAHEDRAL, lambda *y: 8 + sum(map(np.cos, y))),
    "log-octagonal": (OCTAGONAL, lambda *y: np.exp(sum(map(np.cos, y)))),
    "two-phase-octagonal": (OCTAGONAL, lambda *y: np.where(sum(map(np.cos, y)) > 0, 10.0, 1.0)),
    "periodic-2d": (2 * np.pi * np.eye(2), lambda x, y: np.exp(1.5 * (np.cos(x) * np.sin(y) + 0.5 * np.cos(x + y)))),
    "periodic-3d": (2 * np.pi * np.eye(3), lambda x, y, z: np.exp(np.cos(x) + np.sin(y) * np.cos(z))),
}


def samples(name: str, size: int) -> np.ndarray:
    projection, parent = PARENTS[name]
    return parent(*np.meshgrid(*[2 * np.pi * np.arange(size) / size] * projection.shape[1], indexing="ij", sparse=True))


def race(runs: Sequence[Callable[[], Any]], rounds: int = 5, seconds: float = 0.4) -> list[tuple[float, Any]]:
    """The median time and the answer of each. They take turns, so that a slow spell of the machine hits all alike."""
    times: list[list[float]] = [[] for _ in runs]
    answers: list[Any] = [None] * len(runs)
    for _ in range(rounds):
        for place, run in enumerate(runs):
            deadline = time.perf_counter() + seconds
            while (start := time.perf_counter()) < deadline:
                answers[place] = run()
                times[place].append(time.perf_counter() - start)
    return [(float(np.median(laps)), answer) for laps, answer in zip(times, answers)]


class Row(NamedTuple):
    """Of a table, with the cells on either side of its ratio."""

    before: list[str]
    ratio: float
    after: list[str]


def warm_race(ours: Callable[[], Any], *others: Callable[[], Any]) -> list[tuple[float, Any]]:
    """One run's share of a race: see `median_rows`."""
    ours()
    race([ours], rounds=1)
    return race([ours, *others], rounds=1, seconds=1.0)


def median_rows(measure: Callable[[], list[Row]]) -> list[list[str]]:
    """Each row from the run that has its median ratio, with the range. Every run has a new process."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = [pool.apply(measure) for _ in range(RUNS)]
    rows = []
    for alike in zip(*runs):
        ordered = sorted(alike, key=lambda row: row.ratio)
        least, middle, most = ordered[0], ordered[RUNS // 2], ordered[-1]
        rows.append([*middle.before, f"**{middle.ratio:.3g}** ({least.ratio:.3g} to {most.ratio:.3g})", *middle.after])
    return rows


def in_fresh_process(*arguments: object, launcher: Sequence[str] = (), environment: Any = None) -> dict[str, Any]:
    line = [*launcher, sys.executable, str(HERE / "child.py"), *map(str, arguments)]
    return json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE, env=environment).stdout)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (heading, ["---"] * len(heading), *rows))
