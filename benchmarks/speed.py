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
from common import CASES, HERE, PARENTS, duration, race, samples, table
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


def against_baseline() -> str:
    rows, peers, times = [], [], {}
    for name, form, tol, size, baseline_tol in RACES:
        projection, parent = PARENTS[name]
        shape, exact = [size] * projection.shape[1], CASES[name]["tensor"]
        if form == "samples":
            array = samples(name, size)
            parent = lambda *_, array=array: array  # noqa: E731
        ours = partial(qp.homogenize, _given(name, form, size), tol=tol)
        theirs = partial(baseline.homogenize, projection, parent, shape, baseline_tol)
        runs = [ours, partial(_on_one_thread, ours), theirs]
        if name.startswith("periodic") and importlib.util.find_spec("muGrid"):
            import peer

            runs.append(partial(peer.homogenize, array, baseline_tol))
        ours()
        (two, result), (one, _), (times[name], (tensor, _)), *others = race(runs)
        if name.startswith("two-phase"):
            exact = baseline.homogenize(projection, parent, shape, 1e-7)[0]
        errors = f"{_error(result.tensor, exact)} / {_error(tensor, exact)}"
        grid = f"{size}^{len(shape)}, {baseline_tol:g}"
        ratio = f"**{times[name] / two:.3g}**"
        rows.append(
            [
                f"{name}, {form}",
                f"{tol:g}",
                duration(two),
                duration(one),
                grid,
                duration(times[name]),
                ratio,
                errors,
            ]
        )
        peers += [[name, duration(t), _error(a, exact), f"{t / one:.3g}"] for t, a in others]
    case = CASES["twelve-waves"]
    ours = partial(qp.homogenize, qp.function(case["coefficient"]), tol=1e-10)
    (two, result), (one, _) = race([ours, partial(_on_one_thread, ours)])
    against = ["its icosahedral run", duration(times["icosahedral"]), f"**{times['icosahedral'] / two:.3g}**"]
    rows.insert(
        2,
        [
            "twelve-waves, Function",
            "1e-10",
            duration(two),
            duration(one),
            *against,
            _error(result.tensor, case["tensor"]),
        ],
    )
    heading = [
        "case, given as",
        "tol",
        "quasipde",
        "on one thread",
        "baseline's grid, tol",
        "baseline",
        "ratio",
    ]
    lifts = race(
        [partial(qp.function, CASES[name]["coefficient"]) for name in ("octagonal", "icosahedral", "twelve-waves")]
    )
    parts = [
        table([*heading, "true errors, ours / baseline's"], rows),
        f"Lifting the first three formulas takes {', '.join(duration(t) for t, _ in lifts)}: at most "
        f"{max(t for t, _ in lifts) / times['octagonal']:.2f} of the baseline's octagonal run.",
    ]
    if peers:
        parts.append(table(["case", "muGrid, one thread", "its true error", "ratio to quasipde on one thread"], peers))
    return "\n\n".join(parts)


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
