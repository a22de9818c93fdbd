"""The lowest states of the eightfold lattice beside the baseline's, and a study of the error on random problems.

Usage: python eigenstates.py FIRST LAST prints the study's verdict on each of those seeds.
"""

import json
import sys
import time
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import baseline_states
import numpy as np
from common import HERE, LAST_COLUMNS, Row, duration, median_rows, table, warm_race
from judge.spectra_in_windows import drawn

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((HERE / "cases_states.json").read_text())}
TOL = 1e-6
BASELINE_POINTS = 111
SEEDS = range(80)
MEMORY = "2GB"


def _eightfold(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    phases = x + 0.3, (x + y) / 2**0.5 + 1.1, y + 2, (y - x) / 2**0.5 + 0.7
    return 2.5 * sum(np.cos(phase) ** 2 for phase in phases)


def _races() -> list[Row]:
    arguments, exact = CASES["eightfold"]["arguments"], np.array(CASES["eightfold"]["energies"])
    ours = partial(qp.eigenstates, **arguments, tol=TOL)
    shape = [BASELINE_POINTS] * 2
    theirs = partial(baseline_states.eigenstates, _eightfold, 1, arguments["window"], shape, arguments["count"], TOL)
    (our_time, result), (their_time, (energies, _)) = warm_race(ours, theirs)
    errors = " / ".join(f"{np.abs(found - exact).max() / exact.max():.0e}" for found in (result.energies, energies))
    times = ["eightfold", f"{TOL:g}", duration(our_time), f"{BASELINE_POINTS}^2, {TOL:g}", duration(their_time)]
    return [Row(times, their_time / our_time, [errors])]


def against_baseline() -> str:
    return table(["case", "tol", "quasipde", "baseline's grid, tol", "baseline", *LAST_COLUMNS], median_rows(_races))


class Verdict(NamedTuple):
    """`share` is the true error, less the oracle's uncertainty, over the stated one."""

    kind: str
    converged: bool
    share: float
    seconds: float


def verdict(seed: int) -> Verdict:
    kind, problem = drawn(seed)
    started = time.process_time()
    try:
        result = qp.eigenstates(**problem.arguments, max_memory=MEMORY)
    except qp.ConvergenceError as stopped:
        result = stopped.result
    share = max(0.0, problem.distance(result.energies) - problem.within) / (result.error * result._height)
    return Verdict(kind, result.converged, share, time.process_time() - started)


def summary(verdicts: Iterable[Verdict]) -> str:
    kinds: dict[str, list[Verdict]] = {}
    for own in verdicts:
        kinds.setdefault(own.kind, []).append(own)
    rows = []
    for kind, alike in kinds.items():
        _, converged, shares, seconds = map(np.array, zip(*alike))
        rows.append(
            [
                kind,
                len(alike),
                converged.sum(),
                (shares <= 1).sum(),
                f"{shares.max():.2f}",
                duration(np.median(seconds)),
            ]
        )
    return table(
        ["kind", "problems", "reached tol", "error covers the truth", "largest true / stated", "median time"], rows
    )


def study() -> str:
    return summary(map(verdict, SEEDS))


if __name__ == "__main__":
    verdicts = []
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        verdicts.append(verdict(seed))
        print(seed, verdicts[-1], flush=True)
    print(summary(verdicts))
