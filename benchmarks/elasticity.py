"""The whole stiffness with its bounds, beside the baseline's."""

import json
from functools import partial

import baseline_elastic
import numpy as np
from common import HERE, LAST_COLUMNS, PARENTS, Row, duration, median_rows, table, warm_race

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((HERE / "cases_elastic.json").read_text())}
# Name, quasipde's tol, and the baseline's points an axis and tol.
RACES = [("octagonal", 1e-10, 15, 3e-6), ("icosahedral", 1e-8, 9, 3e-5)]


def _lame_and_shear(name: str, *angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    poisson = CASES[name]["material"]["poisson"]
    shear = PARENTS[name][1](*angles) / (2 * (1 + poisson))
    return 2 * shear * poisson / (1 - 2 * poisson), shear


def _races() -> list[Row]:
    rows = []
    for name, tol, size, baseline_tol in RACES:
        projection, exact = PARENTS[name][0], np.array(CASES[name]["tensor"])
        shape = [size] * projection.shape[1]
        ours = partial(qp.homogenize, qp.Elastic(**CASES[name]["material"]), tol=tol)
        theirs = partial(baseline_elastic.homogenize, projection, partial(_lame_and_shear, name), shape, baseline_tol)
        (our_time, result), (their_time, (tensor, _)) = warm_race(ours, theirs)
        errors = " / ".join(f"{np.abs(found - exact).max() / exact.max():.0e}" for found in (result.tensor, tensor))
        grid = f"{size}^{len(shape)}, {baseline_tol:g}"
        times = [name, f"{tol:g}", duration(our_time), grid, duration(their_time)]
        rows.append(Row(times, their_time / our_time, [errors]))
    return rows


def against_baseline() -> str:
    return table(["solid", "tol", "quasipde", "baseline's grid, tol", "baseline", *LAST_COLUMNS], median_rows(_races))
