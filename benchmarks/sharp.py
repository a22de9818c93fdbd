"""Formulas with sharp interfaces: the reference cases' times, and the error estimate on random media."""

import json
import time
from functools import partial
from typing import Any

import baseline
import numpy as np
import sharp_media
from common import HERE, PARENTS, duration, race, table
from scipy.linalg import eigh

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((HERE / "cases_sharp.json").read_text())}
HARD_CASES = {case["name"]: case for case in json.loads((HERE / "cases_hard.json").read_text())}
RUNS = [
    ("plain-disc", 1e-2),
    ("plain-disc", 1e-4),
    ("square-discs-0.5-10", 1e-5),
    ("checkerboard-100", 1e-2),
    ("gyroid-1000", 1e-2),
    ("octagonal", 1e-2),
    ("octagonal", 1e-3),
    ("octagonal-holes", 2e-3),
    ("heptagonal", 2e-3),
    ("penrose-4-1", 3e-3),
    ("ammann-beenker-4-1", 3e-3),
    ("icosahedral", 1e-2),
    ("icosahedral", 3e-3),
]
# A run of more seconds than this is timed once.
LONG_RUN = 5
# The study's seeds are kept apart from those that serve to develop the method.
FIRST_SEED = 1_000_000
MEDIA = 500
SECONDS_A_MEDIUM = 10


def medium_of(name: str) -> qp.Function:
    given = (CASES | HARD_CASES)[name]["coefficient"]
    if isinstance(given, str):
        return qp.function(given)
    return getattr(qp.media, given["medium"])(**{key: value for key, value in given.items() if key != "medium"})


def _best(medium: Any, tol: float) -> qp.Homogenization:
    try:
        return qp.homogenize(medium, tol=tol, method="mesh", max_memory="4GiB")
    except qp.ConvergenceError as stopped:
        return stopped.result


def reference_cases() -> str:
    projection, parent = PARENTS["icosahedral"]
    started = time.perf_counter()
    baseline.homogenize(projection, parent, [11] * 6, 5e-6)
    unit, rows = time.perf_counter() - started, []
    for name, tol in RUNS:
        medium = medium_of(name)
        _best(medium, 0.2)
        result = _best(medium, tol)
        seconds = result.seconds
        if seconds < LONG_RUN:
            ((seconds, result),) = race([partial(_best, medium, tol)], rounds=3, seconds=0.1)
        true = np.abs(
            eigh((CASES | HARD_CASES)[name]["tensor"] - result.tensor, result.tensor, eigvals_only=True)
        ).max()
        error = f"{result.error:.1e}{', proved' if result.certified else ''}"
        rows.append([name, f"{tol:g}", error, f"{true:.1e}", duration(seconds), f"**{seconds / unit:.2g}**"])
    return (
        f"{table(['case', 'tol', 'error', 'true error', 'time', 'in units'], rows)}\n\nThe unit took {duration(unit)}."
    )


def estimates() -> str:
    """The study of drawn media. `python benchmarks/sharp_media.py` shows any of its seeds in full."""
    return sharp_media.summary(
        list(sharp_media.trials(range(FIRST_SEED, FIRST_SEED + MEDIA), time_limit=SECONDS_A_MEDIUM))
    )
