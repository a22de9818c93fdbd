"""Spectra: two cases beside their baseline, and a study of the error estimates."""

import json
import sys
import time
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import baseline_spectrum
import numpy as np
from common import HERE, LAST_COLUMNS, OCTAGONAL, Row, duration, median_rows, race, table
from judge.spectra import KINDS, true_error

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((HERE / "cases_spectrum.json").read_text())}
# Our tol; and for the baseline the projection, each wave's amplitude, and its cutoff, reach, radius, step and tol.
RACES = {
    "octagonal": (1e-3, OCTAGONAL, [0.25] * 4, (5.5, 9, 3.7, 0.105, 1e-4)),
    "bichromatic": (1e-6, np.array([[1, (1 + 5**0.5) / 2]]), [0.5, 0.35], (10, 32, 8, 0.012, 1e-7)),
}
STUDY_SEED = 2027
SECONDS_ALLOWED = 60


def arguments_of(name: str) -> dict[str, Any]:
    case = CASES[name]
    axis, arguments = "energies" if "energies" in case else "frequencies", dict(case["arguments"])
    if isinstance(medium := arguments.get("density"), dict):
        arguments["density"] = qp.media.fibonacci(medium["long"], medium["short"])
    return arguments | {axis: np.linspace(*case[axis]), "width": case["width"]}


def _race(name: str) -> Row:
    (tol, projection, sizes, settings), arguments = RACES[name], arguments_of(name)
    amplitudes = {tuple(sign * k): size for k, size in zip(np.eye(len(sizes), dtype=int), sizes) for sign in (1, -1)}
    keywords = dict(zip(("cutoff", "reach", "radius", "step", "tol"), settings))
    ours = partial(qp.spectrum, **arguments, tol=tol)
    given = projection, amplitudes, 0.5, arguments["energies"], arguments["width"]
    ours()
    ((our_time, result),) = race([ours], rounds=3)
    ((their_time, (dos, _)),) = race([partial(baseline_spectrum.density_of_states, *given, **keywords)], rounds=1)
    errors = [np.abs(own - CASES[name]["dos"]).max() / max(CASES[name]["dos"]) for own in (result.dos, dos)]
    before = [name, f"{tol:g}", duration(our_time), ", ".join(map("{:g}".format, settings)), duration(their_time)]
    return Row(before, their_time / our_time, ["{:.0e} / {:.0e}".format(*errors)])


def _races() -> list[Row]:
    return list(map(_race, RACES))


def against_baseline() -> str:
    heading = ["case", "tol", "quasipde", "baseline's cutoff, reach, radius, step, tol", "baseline", *LAST_COLUMNS]
    rows = median_rows(_races)
    arguments = arguments_of("octagonal")
    runs = [partial(qp.spectrum, **arguments | {"energies": np.linspace(-1.5, 1.5, count)}) for count in (25, 10_000)]
    (few, _), (many, _) = race(runs, rounds=3)
    return f"{table(heading, rows)}\n\nWith 10 000 energies for 25, octagonal takes {many / few:.2g} times as long."


def _verdict(kind: str, seed: int, number: int) -> tuple[str, float]:
    """How the run ended, and its true error over the one that it gave."""
    drawn, started = KINDS[kind][0](np.random.default_rng([seed, list(KINDS).index(kind), number])), time.process_time()

    def watch(_: object) -> None:
        if time.process_time() > started + SECONDS_ALLOWED:
            raise TimeoutError

    try:
        ending, result = "converged", qp.spectrum(**drawn.arguments, progress=watch)
    except qp.ConvergenceError as stopped:
        ending, result = "fell short", stopped.result
    except (qp.InputError, TimeoutError):
        return "refused or slow", 0.0
    return ending, max(0.0, true_error(result, drawn.exact) - drawn.within) / result.error


def estimates(seed: int = STUDY_SEED, share: float = 1.0, kinds: Iterable[str] = tuple(KINDS)) -> str:
    endings, rows = ("converged", "fell short", "refused or slow"), []
    for kind in kinds:
        verdicts = []
        for number in range(round(share * KINDS[kind][1])):
            started = time.process_time()
            verdicts.append(_verdict(kind, seed, number))
            print(kind, number, *verdicts[-1], f"{time.process_time() - started:.1f} s", file=sys.stderr, flush=True)
        counts, ratios = Counter(ending for ending, _ in verdicts), np.array([ratio for _, ratio in verdicts])
        rows.append([kind, len(verdicts), *(counts[own] for own in endings), (ratios > 1).sum(), f"{ratios.max():.2f}"])
    return table(["kind", "problems", *endings, "error too small", "largest true error over `error`"], rows)
