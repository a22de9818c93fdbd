"""Adaptive for smooth data that are not polynomials: solve for a short series, and count what it leaves out."""

import math
from dataclasses import replace

import numpy as np

from ...ellipticity import Entries
from ...functions.calculus import derivative
from ...functions.expansion import expand
from ...functions.expression import Node
from ...functions.points import random_angles
from ...functions.series import Series, TooManyTerms, add, inner, multiply
from ...functions.survey import at_rows
from ...runtime.arrays import EPS, Array
from ...runtime.errors import InputError
from ...runtime.memory import format_bytes
from ..job import Job, Log, Outcome, relative_size
from ..resonance import resonances
from .refinement import Refinement

_PROBES = 256
_MOST_STENCIL_TERMS = 40_000
# Estimates from random points are multiplied by this.
_SAFETY = 2.0


def solve_truncated(job: Job) -> Outcome:
    """Tighten the series by stages, so that there is an answer in hand when the next one is out of reach."""
    best: Outcome | None = None
    target = job.tol if job.problem.polynomial_coefficient else max(job.tol, 1e-3)
    for _ in range(16):
        try:
            outcome = _attempt(job, target)
        except (TooManyTerms, MemoryError):
            if best is not None:
                budget = format_bytes(job.max_memory)
                return replace(best, failure=f"a longer series would take too long or more than {budget}; raise tol")
            if target >= 1e-2:
                raise InputError(
                    "the data have no short Fourier series, so Adaptive does not apply, and Collocation needs a grid "
                    "that fits in memory; use fewer waves, smoother data, or Collocation(size)"
                ) from None
            target *= 100
            continue
        job.log.record(outcome)
        assert outcome.error is not None
        if best is None or outcome.error < (best.error or 0):
            best = outcome
        if outcome.error <= job.tol:
            return replace(outcome, failure=None)
        if outcome.failure:
            return replace(best, failure=outcome.failure)
        target *= max(1e-3, min(0.5, 0.7 * job.tol / outcome.error))
    assert best is not None
    return replace(best, failure="the series of the data does not converge that far; raise tol")


def _attempt(job: Job, target: float) -> Outcome:
    problem = job.problem
    most_pairs = min(3e7, job.max_memory / 100)
    floor = problem.ellipticity.floor
    source, missing = _source_series(job, target * math.sqrt(floor) / 8, most_pairs)
    if problem.polynomial_coefficient:
        long = short = {key: expand(node, 0) for key, node in problem.entries.items()}
    else:
        # The tensor feels what is left out only at second order, once the first is computed from a longer series.
        second_order = problem.source is None
        accuracy = target / 16 if second_order else target * floor / 32
        long = {key: expand(node, accuracy, most_pairs) for key, node in problem.entries.items()}
        cut = math.sqrt(target * floor) / 3 if second_order else target * floor / 5
        short = {key: series.truncated(cut * series.norm) for key, series in long.items()}
        if sum(map(len, short.values())) > _MOST_STENCIL_TERMS:
            raise TooManyTerms
    entries: Entries = dict(short)
    share = 1.0 if problem.polynomial_coefficient else 0.5
    log = Log(job.log.progress, [], job.log.iterations, job.log.started)
    outcome = Refinement(Job(problem.with_series(entries, source), share * target, job.max_memory, log), missing).run()
    job.log.iterations = log.iterations
    outcome = replace(outcome, certified=False, lower=None, upper=None)
    return outcome if problem.polynomial_coefficient else _with_truncation(job, outcome, long, short, most_pairs)


def _source_series(job: Job, accuracy: float, most_pairs: float) -> tuple[Series | None, float]:
    """The source's series, and the size of the load f / |lambda| that it leaves out."""
    source, torus = job.problem.source, job.problem.torus
    if source is None or isinstance(source, Series):
        return source, 0.0
    hidden = resonances(job.problem)
    gain = max((each.gain for each in hidden if each.amplitude * each.gain > accuracy), default=1.0)
    long = expand(source, accuracy / max(100, 4 * gain), most_pairs)
    long = long.select(long.signs != 0)
    root = np.sqrt(np.linalg.eigvalsh(_mean_matrix(job))[0])
    lengths = np.linalg.norm(torus.wave_vectors(long.indices), axis=1)
    # What the series misses lies just past its smallest modes, among divisors like theirs.
    outermost = lengths[np.argsort(np.abs(long.amplitudes))[: max(4, len(long) // 4)]]
    outermost = outermost[outermost > 0]
    magnified = float(np.sqrt(np.mean(outermost**-2.0))) if len(outermost) else 0.0
    rows = random_angles(_PROBES, torus.axes, seed=4)
    mismatch = float(np.std(at_rows(source, rows) - at_rows(long, rows)))
    mismatch = max(mismatch, EPS * long.norm)
    missing = mismatch * magnified
    for each in hidden:
        missing += min(each.amplitude * long.norm, mismatch) / float(
            np.linalg.norm(torus.wave_vectors(each.index[None]))
        )
    return long, _SAFETY * missing / root


def _mean_matrix(job: Job) -> Array:
    rows = random_angles(_PROBES, job.problem.torus.axes)
    mean = np.zeros((job.problem.dim,) * 2)
    for i, j, node in job.problem.matrix():
        mean[i, j] = at_rows(node, rows).mean()
    return mean


def _with_truncation(
    job: Job, outcome: Outcome, long: dict[tuple[int, int], Series], short: dict[tuple[int, int], Series], pairs: float
) -> Outcome:
    problem, dim = job.problem, job.problem.dim
    assert outcome.amplitudes is not None and outcome.error is not None
    rows = random_angles(_PROBES, problem.torus.axes, seed=4)
    fields = [_total_gradient(job, outcome, column) for column in range(outcome.amplitudes.count)]
    values = np.array([[at_rows(part, rows) for part in field] for field in fields])

    def matrices(entries: dict[tuple[int, int], Node] | dict[tuple[int, int], Series]) -> Array:
        dense = np.zeros((dim, dim, _PROBES))
        for i, j, node in replace(problem, entries=dict(entries)).matrix():
            dense[i, j] = at_rows(node, rows)
        return dense

    exact = matrices(problem.entries)
    energy = np.einsum("aip,ijp,bjp->ab", values.conj(), exact, values).real / _PROBES
    # The flux that the short series leaves out adds to the residual; its complementary energy bounds the effect.
    stray = np.einsum("ijp,ajp->pia", exact - matrices(short), values)
    stray_energy = np.einsum("pia,pib->ab", stray.conj(), np.linalg.solve(exact.transpose(2, 0, 1), stray)).real
    stray_size = _SAFETY * math.sqrt(relative_size(stray_energy / _PROBES, energy)) if energy.any() else 0.0
    if outcome.tensor is None:
        return replace(outcome, error=outcome.error + stray_size)
    dropped = {key: add([long[key], short[key].scaled(-1)]) for key in long}
    scale = max(series.norm for series in short.values())
    negligible = 1e-4 * max(series.norm for series in dropped.values()) / scale
    tensor = outcome.tensor.copy()
    for a, b in zip(*np.triu_indices(dim)):
        for i, j, part in replace(problem, entries=dict(dropped)).matrix():
            if isinstance(part, Series) and len(part):
                tensor[a, b] += inner(part, multiply(fields[a][i], fields[b][j], pairs, negligible)).real
        tensor[b, a] = tensor[a, b]
    unseen = np.einsum("aip,ijp,bjp->abp", values, exact - matrices(long), values)
    beyond = _SAFETY * relative_size(np.diag(np.sqrt(np.mean(unseen**2, axis=2)).sum(axis=1)), tensor)
    error = outcome.error + stray_size**2 + beyond + 0.1 * relative_size(tensor - outcome.tensor, tensor)
    return replace(outcome, tensor=tensor, error=error)


def _total_gradient(job: Job, outcome: Outcome, column: int) -> list[Series]:
    """grad u, or e_j + grad chi_j."""
    assert outcome.amplitudes is not None
    torus, u = job.problem.torus, outcome.amplitudes.whole_series(column)
    drive = [job.problem.source is None and i == column for i in range(torus.dim)]
    return [add([expand(derivative(u, torus, i), 0), Series.constant(on, torus.axes)]) for i, on in enumerate(drive)]
