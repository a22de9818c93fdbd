"""The whole stiffness with its bounds, beside the baseline's."""

import json
from functools import partial

import baseline_elastic
import numpy as np
from common import HERE, PARENTS, duration, race, table

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((HERE / "cases_elastic.json").read_text())}
# Name, quasipde's tol, and the baseline's points an axis and tol.
RACES = [("octagonal", 1e-10, 15, 3e-6), ("icosahedral", 1e-8, 9, 3e-5)]


def _lame_and_shear(name: str, *angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    poisson = CASES[name]["material"]["poisson"]
    shear = PARENTS[name][1](*angles) / (2 * (1 + poisson))
    return 2 * shear * poisson / (1 - 2 * poisson), shear


def against_baseline() -> str:
    rows = []
    for name, tol, size, baseline_tol in RACES:
        projection, exact = PARENTS[name][0], np.array(CASES[name]["tensor"])
        shape = [size] * projection.shape[1]
        ours = partial(qp.homogenize, qp.Elastic(**CASES[name]["material"]), tol=tol)
        theirs = partial(baseline_elastic.homogenize, projection, partial(_lame_and_shear, name), shape, baseline_tol)
        ours()
        (our_time, result), (their_time, (tensor, _)) = race([ours, theirs])
        errors = " / ".join(f"{np.abs(found - exact).max() / exact.max():.0e}" for found in (result.tensor, tensor))
        grid = f"{size}^{len(shape)}, {baseline_tol:g}"
        ratio = f"**{their_time / our_time:.3g}**"
        rows.append([name, f"{tol:g}", duration(our_time), grid, duration(their_time), ratio, errors])
    heading = [
        "solid",
        "tol",
        "quasipde",
        "baseline's grid, tol",
        "baseline",
        "ratio",
        "true errors, ours / baseline's",
    ]
    return table(heading, rows)
