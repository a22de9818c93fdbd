"""Adaptive for smooth data that are not polynomials: solve for a short series, and count what it leaves out."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series, TooManyTerms
from ...expressions.tree import Node
from ...functions.expansion import expand
from ...physics.core.problem import Problem
from ...ranges.survey import Survey, at_rows
from ...runtime.arrays import EPS
from ...runtime.errors import InputError
from ...runtime.memory import format_bytes
from ..outcome import Solved
from ..resonance import resonances_of
from ..task import LinearTask, Log, Task
from .refinement import Refinement
from .remainder import PROBES, SAFETY_OF_PROBES, Truncation, probe_rows, with_truncation_counted

_MOST_STENCIL_TERMS = 40_000
_MOST_PAIRS = 3e7
_BYTES_A_PAIR = 100
_FIRST_TARGET = 1e-3  # The error that the first stage aims at.
_LOOSEST_TARGET = 1e-2  # If even that is out of reach, one more stage tries at least this.
_MOST_STAGES = 16
_MARGIN = 0.7  # Each later stage aims at this share of what `tol` needs.
# It cuts the target by a factor between these.
_DEEPEST_CUT = 1e-3
_SHALLOWEST_CUT = 0.5
# The shares of a stage's target: for the source's series; and for the coefficient's long and short series, by whether
# the answer feels them at first or at second order.
_SOURCE_SHARE = 1 / 8
_LONG_SHARE = {1: 1 / 32, 2: 1 / 16}
_SHORT_SHARE = {1: 1 / 5, 2: 1 / 3}
# A source's series is made this much more accurate again, since ordinary small divisors magnify its error.
_USUAL_GAIN = 100


def solve_truncated(task: LinearTask) -> Solved:
    """Tighten the series by stages, so that there is an answer in hand when the next one is out of reach."""
    best: Solved | None = None
    target = task.tol if task.problem.coefficient.is_polynomial else max(task.tol, _FIRST_TARGET)
    for _ in range(_MOST_STAGES):
        try:
            outcome = _attempt(task, target)
        except (TooManyTerms, MemoryError):
            if best is not None:
                budget = format_bytes(task.max_memory)
                return replace(best, failure=f"a longer series would take too long or more than {budget}; raise tol")
            if target >= _LOOSEST_TARGET:
                raise InputError(
                    "the data have no short Fourier series, so Adaptive does not apply, and Collocation needs a grid "
                    "that fits in memory; use fewer waves, smoother data, or Collocation(size)"
                ) from None
            target *= 100
            continue
        task.log.record(outcome)
        assert outcome.error is not None
        if best is None or outcome.error < (best.error or 0):
            best = outcome
        if outcome.error <= task.tol:
            return replace(outcome, failure=None)
        if outcome.failure:
            return replace(best, failure=outcome.failure)
        target *= max(_DEEPEST_CUT, min(_SHALLOWEST_CUT, _MARGIN * task.tol / outcome.error))
    assert best is not None
    return replace(best, failure="the series of the data does not converge that far; raise tol")


def _attempt(task: LinearTask, target: float) -> Solved:
    problem = task.problem
    most_pairs = min(_MOST_PAIRS, task.max_memory / _BYTES_A_PAIR)
    source_accuracy = _SOURCE_SHARE * target * math.sqrt(problem.ellipticity.floor)
    sources = [
        _source_series(problem, source, found, source_accuracy, most_pairs)
        for source, found in zip(problem.loading.sources, problem.source_surveys)
    ]
    missing = math.hypot(*(source.missing for source in sources))
    truncation = None if problem.coefficient.is_polynomial else _truncated(problem, target, most_pairs)
    entries = truncation.short if truncation else problem.coefficient.entries
    log = Log(task.log.progress, [], task.log.iterations, task.log.started)
    short_problem = problem.approximated(entries, [source.series for source in sources])
    outcome = Refinement(Task(short_problem, target / 2 if truncation else target, task.max_memory, log), missing).run()
    task.log.iterations = log.iterations
    outcome = replace(outcome, certified=False, lower=None, upper=None)
    return with_truncation_counted(problem, outcome, truncation, most_pairs) if truncation else outcome


def _truncated(problem: Problem, target: float, most_pairs: float) -> Truncation:
    """The tensor feels what the short series leaves out only at second order, once the long one has corrected it."""
    floor, order = problem.ellipticity.floor, problem.loading.order
    accuracy = _LONG_SHARE[order] * target * (floor if order == 1 else 1)
    long = [expand(node, accuracy, most_pairs) for node in problem.coefficient.entries]
    allowance = _SHORT_SHARE[order] * (target * floor) ** (1 / order)
    short = [series.truncated(allowance * series.norm) for series in long]
    if sum(map(len, short)) > _MOST_STENCIL_TERMS:
        raise TooManyTerms
    return Truncation(long, short)


class _ShortSource(NamedTuple):
    """A source's series. `missing` is the size of the right side i U^-T f that it leaves out."""

    series: Series
    missing: float


def _source_series(
    problem: Problem, source: Node, found: Survey | None, accuracy: float, most_pairs: float
) -> _ShortSource:
    if isinstance(source, Series):
        return _ShortSource(source, 0.0)
    torus = problem.torus
    hidden = resonances_of(source, found, torus) if found and not problem.is_sampled else []
    gain = max((each.gain for each in hidden if each.amplitude * each.gain > accuracy), default=1.0)
    series = expand(source, accuracy / max(_USUAL_GAIN, 4 * gain), most_pairs)
    has_mean = problem.equation.has_zero_order
    series = series.select((series.signs != 0) | has_mean)
    # What the series misses lies just past its smallest quarter of modes, among divisors like theirs.
    outermost = np.argsort(np.abs(series.amplitudes))[: max(4, len(series) // 4)]
    lengths = np.hypot(np.linalg.norm(torus.wave_vectors(series.indices[outermost]), axis=1), float(has_mean))
    magnification = float(np.sqrt(np.mean(lengths[lengths > 0] ** -2.0))) if lengths.any() else 0.0
    rows = probe_rows(torus)
    differences = at_rows(source, rows) - at_rows(series, rows)
    mismatch = max(math.hypot(np.std(differences), has_mean * abs(differences.mean())), EPS * series.norm)
    missing = mismatch * magnification
    for each in hidden:
        divisor = math.hypot(*torus.wave_vectors(each.index[None])[0], has_mean)
        missing += min(each.amplitude * series.norm, mismatch) / divisor
    return _ShortSource(series, SAFETY_OF_PROBES * missing / math.sqrt(_weakest_response(problem)))


def _weakest_response(problem: Problem) -> float:
    """A lower bound on U^T U / |lambda|^2 for the mean coefficient, since |D u| >= |lambda| |u|."""
    coefficient = problem.coefficient
    mean = coefficient.at_rows(random_angles(PROBES, problem.torus.axes)).mean(axis=0)
    return float(np.linalg.eigvalsh(coefficient.basis.T @ mean @ coefficient.basis)[0])
