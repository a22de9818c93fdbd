"""Times beside the baseline's, where the time goes, and start-up."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import baseline
import numpy as np
from common import CASES, HERE, LAST_COLUMNS, PARENTS, Row, duration, median_rows, race, samples, table, warm_race
from scipy import fft

import quasipde as qp
from quasipde.methods.adaptive.mode_set import ModeSet
from quasipde.methods.adaptive.refinement import Refinement
from quasipde.methods.collocation import grids
from quasipde.spectral.fused_engine import FusedEngine

# Name, how quasipde is given it, its tol, and the baseline's points an axis and tol.
RACES = [
    ("octagonal", "Function", 1e-12, 17, 5e-7),
    ("icosahedral", "Function", 1e-10, 11, 5e-6),
    ("two-phase-octagonal", "samples", 1e-8, 33, 1e-4),
    ("periodic-3d", "samples", 1e-12, 63, 1e-6),
    ("periodic-2d", "samples", 1e-12, 1023, 1e-6),
    ("log-octagonal", "formula", 1e-10, 13, 1e-6),
]


def _given(name: str, form: str, size: int) -> Any:
    if form == "samples":
        return qp.Function.from_samples(samples(name, size), PARENTS[name][0])
    return CASES[name]["coefficient"] if form == "formula" else qp.function(CASES[name]["coefficient"])


def _on_one_thread(run: Callable[[], Any]) -> Any:
    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1"):
        return run()


def _error(tensor: np.ndarray, exact: Any) -> str:
    return f"{np.abs(tensor - exact).max() / np.max(exact):.0e}"


def _races(two_phase: np.ndarray) -> list[Row]:
    """`two_phase` is the answer of that discrete problem."""
    rows, baselines = [], {}
    for name, form, tol, size, baseline_tol in RACES:
        projection, parent = PARENTS[name]
        if form == "samples":
            parent = partial(_constant, samples(name, size))
        ours = partial(qp.homogenize, _given(name, form, size), tol=tol)
        theirs = partial(baseline.homogenize, projection, parent, [size] * projection.shape[1], baseline_tol)
        (two, result), (one, _), (baselines[name], (tensor, _)) = warm_race(ours, partial(_on_one_thread, ours), theirs)
        exact = two_phase if name.startswith("two-phase") else CASES[name]["tensor"]
        grid = f"{size}^{projection.shape[1]}, {baseline_tol:g}"
        times = [f"{name}, {form}", f"{tol:g}", duration(two), duration(one), grid, duration(baselines[name])]
        rows.append(Row(times, baselines[name] / two, [f"{_error(result.tensor, exact)} / {_error(tensor, exact)}"]))
    return [*rows, _twelve_waves(baselines["icosahedral"])]


def _constant(array: np.ndarray, *angles: np.ndarray) -> np.ndarray:
    return array


def _twelve_waves(unit: float) -> Row:
    """No grid can hold it, so it is set against the baseline's largest case."""
    case = CASES["twelve-waves"]
    ours = partial(qp.homogenize, qp.function(case["coefficient"]), tol=1e-10)
    (two, result), (one, _) = warm_race(ours, partial(_on_one_thread, ours))
    times = ["twelve-waves, Function", "1e-10", duration(two), duration(one), "its icosahedral run", duration(unit)]
    return Row(times, unit / two, [_error(result.tensor, case["tensor"])])


def against_baseline() -> str:
    projection, parent = PARENTS["two-phase-octagonal"]
    rows = median_rows(partial(_races, baseline.homogenize(projection, parent, [33] * 4, 1e-7)[0]))
    heading = ["case, given as", "tol", "quasipde", "on one thread", "baseline's grid, tol", "baseline", *LAST_COLUMNS]
    names = "octagonal", "icosahedral", "twelve-waves"
    lifts = race([partial(qp.function, CASES[name]["coefficient"]) for name in names])
    lifting = ", ".join(f"{duration(seconds)} for {name}" for (seconds, _), name in zip(lifts, names))
    return f"{table(heading, rows)}\n\nMaking a Function from its formula takes {lifting}."


def against_peer() -> str | None:
    if not importlib.util.find_spec("muGrid"):
        return None
    import peer

    rows = []
    for name, form, tol, size, peer_tol in (case for case in RACES if case[0].startswith("periodic")):
        ours = partial(_on_one_thread, partial(qp.homogenize, _given(name, form, size), tol=tol))
        ours()
        (one, _), (theirs, tensor) = race([ours, partial(peer.homogenize, samples(name, size), peer_tol)], rounds=3)
        rows.append([name, duration(theirs), _error(tensor, CASES[name]["tensor"]), f"{theirs / one:.3g}"])
    return table(["case", "muGrid, one thread", "its true error", "ratio to quasipde on one thread"], rows)


@contextmanager
def _stopwatch(owner: object, name: str) -> Iterator[list[float]]:
    laps, method = [], getattr(owner, name)

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        answer = method(*arguments, **options)
        laps.append(time.perf_counter() - start)
        return answer

    with mock.patch.object(owner, name, timed):
        yield laps


def profile() -> str:
    medium = qp.function(CASES["icosahedral"]["coefficient"])
    with _stopwatch(ModeSet, "admit") as growing, _stopwatch(Refinement, "_solve") as solving:
        whole = sum(qp.homogenize(medium).seconds for _ in range(20))
    adaptive = f"growing the set {sum(growing) / whole:.0%}, the matrix and CG {sum(solving) / whole:.0%}"
    medium, field = _given("two-phase-octagonal", "samples", 33), samples("two-phase-octagonal", 33)
    with _stopwatch(FusedEngine, "apply") as applying, _stopwatch(grids, "discretise") as setting_up:
        whole = sum(qp.homogenize(medium, tol=1e-8).seconds for _ in range(5))
    ((pair, _),) = race([lambda: fft.irfftn(fft.rfftn(field, workers=2), field.shape, workers=2)])
    return (
        f"- Adaptive on icosahedral: {adaptive}; the rest is residuals, bounds and set-up.\n"
        f"- Collocation on two-phase-octagonal: the operator {sum(applying) / whole:.0%}, set-up "
        f"{sum(setting_up) / whole:.0%}; the rest is CG's vector loops. The whole run takes "
        f"{whole / sum(applying):.2f} times its own transforms, and {whole / (2 * pair * len(applying)):.2f} times "
        "what as many double-precision SciPy transforms on two threads would take alone."
    )


def _process(*arguments: object, has_cache: bool = True) -> None:
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | ({} if has_cache else {"NUMBA_CACHE_DIR": empty})
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, env=environment)


def start_up() -> str:
    command, imports = ["-m", "quasipde"], "import numba, scipy.fft, sympy"
    smooth = [*command, "homogenize", "--coefficient", "exp((cos(x) + cos(y) + cos(x + sqrt(2)*y))/1.5)"]
    runs = {
        f'`python -c "{imports}"`': partial(_process, "-c", imports),
        "`examples/paper.toml`, with kernels cached": partial(
            _process, *command, "homogenize", HERE.parent / "examples/paper.toml"
        ),
        "a smooth medium on a 3-torus, with an empty cache": partial(_process, *smooth, has_cache=False),
        "`--help`": partial(_process, *command, "--help"),
    }
    times = [seconds for seconds, _ in race(list(runs.values()))]
    rows = [[name, duration(seconds), f"{seconds / times[0]:.2f}"] for name, seconds in zip(runs, times)]
    return table(["whole process", "time", "ratio to the first"], rows)
