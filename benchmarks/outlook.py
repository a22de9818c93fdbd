"""The equations in time and a nonlinear law, beside their baselines."""

import json
from functools import partial

import baseline_evolution
import baseline_nonlinear
import numpy as np
from common import HERE, LAST_COLUMNS, OCTAGONAL, Row, duration, in_fresh_process, median_rows, race, table, warm_race

import quasipde as qp

IN_TIME = {case["name"]: case for case in json.loads((HERE / "cases_evolution.json").read_text())}
NONLINEAR = {case["name"]: case for case in json.loads((HERE / "cases_nonlinear.json").read_text())}
# For the baseline: the coefficient, the potential and the initial state on the torus; its points an axis; any shift.
RACES = {
    "heat-octagonal": (lambda *y: (5 + sum(map(np.cos, y)), 0, np.cos(y[0])), 19, None),
    "wave-octagonal": (lambda *y: (8 + sum(map(np.cos, y)), 0, np.cos(y[0])), 17, None),
    "schrodinger-octagonal": (lambda *y: (0.5, sum(map(np.cos, y)) / 2, 1.0), 15, (0.3, 0.1)),
}
HEADING = ["case", "tol", "quasipde", "baseline's grid, tol", "baseline", *LAST_COLUMNS]


def evolved(name: str, **options: object) -> object:
    case = IN_TIME[name]
    return getattr(qp, case["equation"])(**case["arguments"], **{"times": case["time"], **options})


def _row(name: str, tol: float, grid: str, times: tuple[float, float], errors: tuple[float, float]) -> Row:
    before = [name, f"{tol:g}", duration(times[0]), grid, duration(times[1])]
    return Row(before, times[1] / times[0], ["{:.0e} / {:.0e}".format(*errors)])


def _in_time(name: str) -> Row:
    case, (parent, size, shift) = IN_TIME[name], RACES[name]
    ours = partial(evolved, name, tol=1e-8)
    theirs = partial(
        baseline_evolution.evolve, case["equation"], OCTAGONAL, parent, case["time"], [size] * 4, shift, 1e-9
    )
    (our_time, result), (their_time, (waves, amplitudes, _)) = warm_race(ours, theirs)
    points, exact = np.array(case["points"]), np.array(case["real"]) + 1j * np.array(case["imaginary"])
    found = result.u[0](*points), np.exp(1j * points.T @ waves) @ amplitudes
    return _row(name, 1e-8, f"{size}^4, 1e-9", (our_time, their_time), [np.abs(own - exact).max() for own in found])


def _quartic(g: np.ndarray, *y: np.ndarray) -> tuple[np.ndarray, ...]:
    a = 5 + sum(map(np.cos, y))
    return a * g**4 / 4, a * g**3, 3 * a * g**2


def _nonlinear() -> Row:
    case = NONLINEAR["quartic-octagonal"]
    ours = partial(qp.homogenize_nonlinear, case["law"], case["gradient"], tol=1e-12)
    theirs = partial(baseline_nonlinear.respond, OCTAGONAL, _quartic, case["gradient"], [17] * 4, 1e-12)
    (our_time, result), (their_time, (_, flux, _)) = warm_race(ours, theirs)
    errors = [np.abs(own - case["flux"]).max() / case["flux"][0] for own in (result.flux, flux)]
    return _row(case["name"], 1e-12, "17^4, 1e-12", (our_time, their_time), errors)


def _races() -> list[Row]:
    return [*map(_in_time, RACES), _nonlinear()]


def against_baselines() -> str:
    rows = median_rows(_races)
    name = "schrodinger-octagonal"
    runs = [partial(evolved, name, times=np.linspace(3, 0, count)) for count in (1, 1000)]
    (one, _), (many, _) = race(runs, rounds=3)
    large = in_fresh_process("twelve-waves-in-time", 10)
    return (
        f"{table(HEADING, rows)}\n\nWith 1 000 output times, {name} takes {many / one:.2g} times as long.\n"
        "On a 12-torus, with a quarter of the twelve waves as the potential, Schroedinger's equation runs from u = 1\n"
        f"to t = 1 at 1e-4 in {duration(large['seconds'])} and {large['whole'] / 2**30:.2g} GiB."
    )
