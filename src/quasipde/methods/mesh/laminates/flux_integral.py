"""`solve` on a line, by integrating the flux.

With F' = f, the equation -(a u')' = f says that a u' = c - F. The slope has mean zero, so c = <F / a> / <1 / a>.
Then u' is a formula, with the coefficient's own jumps, and only c and F can be wrong. If the flux is off by d, the
error's energy is <d^2 / a>.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....expressions.points import even_angles, random_angles
from ....expressions.series import Series
from ....expressions.tree import Node, extents, is_zero, negative, operate
from ....functions.antiderivatives import (
    PeriodicAntiderivative,
    RunningIntegral,
    antiderivative_of_series,
    guides_of,
    over_a_period,
)
from ....functions.function import Function
from ....functions.panels import Line, tabulate
from ....physics.core.problem import Problem
from ....ranges.survey import at_rows, survey
from ....runtime.arrays import EPS, Array
from ...outcome import Solved
from ...task import LinearTask
from ..sharp.chords import even_step
from .source_integral import Integral, integrate_source

_SOURCE_SHARE = 0.25  # The share of the tolerance for the source's integral.
_PANELS_SHARE = 1e-3  # The share for the panels from which c comes.
_LINES = 8  # Means over a torus come from so many closed lines, each shifted at random.
_STANDARD_ERRORS = 5
# How often each line winds round the torus. That number is multiplied by _GROWTH from one round to the next.
_FIRST_WINDINGS = 256
_MOST_WINDINGS = 1 << 14
_GROWTH = 4
_BYTES_A_WINDING = 3e4
_BATCHES = 8
_POINTS_A_BATCH = 1 << 10
_ROUNDINGS = 16
# Each jump between samples is found by halving, which is too slow for more of them than this.
_MOST_SAMPLES = 1 << 12


class _FluxConstant(NamedTuple):
    """The flux's constant c, its error, the mean of 1 / a, and the panels that these took."""

    value: complex
    error: float
    resistance: float
    panels: int


def is_on_a_line(problem: Problem) -> bool:
    """Whether the flux is an integral of the source, and this is the way to find it."""
    sources = problem.loading.sources
    if problem.dim > 1 or problem.loading.wants_tensor or problem.equation.has_zero_order or problem.hole:
        return False
    if problem.voxels and (problem.voxels.has_voids or problem.voxels.carries(sources)):  # They have their own mesh.
        return False
    return bool(problem.sampled_sizes.max() <= _MOST_SAMPLES)


def solve_on_line(task: LinearTask) -> Solved:
    problem, torus = task.problem, task.problem.torus
    unit = Series.constant(problem.derivative.item() ** -2, torus.axes)
    resistance = operate("div", [unit, problem.coefficient.entries[0]])
    integrals = integrate_source(problem.loading.sources[0], torus, _SOURCE_SHARE * task.tol, task.max_memory)
    integral, of_source = operate("add", [own.node for own in integrals]), sum(own.error for own in integrals)
    for constant in _constants(task, resistance, _felt_by(resistance, integrals)):
        flux = operate("add", [Series.constant(constant.value, torus.axes), negative(integral)])
        size, weighted_size = _sizes(flux, resistance, constant.resistance)
        of_flux = constant.error + of_source + _ROUNDINGS * EPS * size
        error = of_flux / (weighted_size - of_flux) if weighted_size > of_flux else math.inf if of_flux else 0.0
        task.log.note(constant.panels, error)
        if error <= task.tol or constant.error < of_source / _GROWTH:
            break
    u = _integrated(operate("mul", [flux, resistance]), task)
    failure = None
    if error > task.tol:
        cause = "the source's integral" if of_source > constant.error else "the mean of the flux over the torus"
        failure = f"{cause} cannot be found more closely; raise tol"
    return Solved(
        modes=constant.panels, error=float(error), failure=failure, functions=partial(tuple, [Function(torus, u)])
    )


def _felt_by(resistance: Node, integrals: Sequence[Integral]) -> Node:
    """The part of F that shares the coefficient's axes. The rest has mean zero at each value of the coefficient."""
    others = extents(resistance) == 0
    parts: list[Node] = [Series.constant(0, len(others))]
    for node, _ in integrals:
        if isinstance(node, Series):
            parts.append(node.select(np.count_nonzero(node.indices[:, others], axis=1) == 0))
        elif not extents(node)[others].any():
            parts.append(node)
    return operate("add", parts)


def _constants(task: LinearTask, resistance: Node, felt: Node) -> Iterator[_FluxConstant]:
    """Ever closer values of c."""
    reach, weighted = extents(resistance), operate("mul", [felt, resistance])
    axes = int(np.count_nonzero(reach))
    if axes <= 1:
        below, above = over_a_period(resistance), over_a_period(weighted)
        value = above.mean / below.mean
        error = (above.doubt + abs(value) * below.doubt) / below.length / below.mean.real
        yield _FluxConstant(value, error, below.mean.real, len(above.coefficients))
        return
    found = survey(resistance, "1 / the coefficient")
    if is_zero(felt):
        yield _FluxConstant(0.0, 0.0, found.mean_size, 0)
        return
    largest_flux = 2 * float(np.abs(at_rows(felt, even_angles(_POINTS_A_BATCH, len(reach)))).max())
    windings, periods = _FIRST_WINDINGS, int(extents(weighted).max())
    while True:
        lines = [Line(origin, _closed_line(reach, windings)) for origin in random_angles(_LINES, len(reach), windings)]
        constant = _on_lines(lines, resistance, weighted, _PANELS_SHARE * task.tol)
        # An island of this share of the torus could lie between the lines, and hold the poorest phase.
        unseen = (_LINES * windings) ** (-axes / (axes - 1)) * found.highest / constant.resistance
        yield constant._replace(error=constant.error + unseen * largest_flux)
        windings *= _GROWTH
        if windings * periods > min(_MOST_WINDINGS, task.max_memory / _BYTES_A_WINDING):
            return


def _closed_line(reach: Array, windings: int) -> Array:
    """Whole rates with no short relation among them. Unlike space itself, such a line is never slow on an axis."""
    axes, rates = np.flatnonzero(reach), np.zeros(len(reach), dtype=np.int64)
    # Not the golden ratio itself, which would run along Fibonacci's interfaces.
    step = even_step(len(axes))
    rates[axes] = np.rint(windings * step / step[0])
    while np.gcd.reduce(rates) > 1:
        rates[axes[0]] += 1
    return rates.astype(float)


def _on_lines(lines: Sequence[Line], resistance: Node, weighted: Node, accuracy: float) -> _FluxConstant:
    def on(line: Line, node: Node) -> tuple[complex, float, int]:
        panels = tabulate(node, line, (0, 2 * np.pi), accuracy, guides_of(node))
        return panels.mean, panels.doubt / panels.length, len(panels.coefficients)

    below, doubts_below, _ = map(np.array, zip(*(on(line, resistance) for line in lines)))
    above, doubts_above, counts = map(np.array, zip(*(on(line, weighted) for line in lines)))
    value = above.mean() / below.mean()
    spread = _STANDARD_ERRORS * np.std(above - value * below, ddof=1) / math.sqrt(len(lines))
    error = (spread + doubts_above.mean() + abs(value) * doubts_below.mean()) / below.mean()
    return _FluxConstant(value.item(), float(error), float(below.mean()), int(counts.sum()))


def _sizes(flux: Node, resistance: Node, mean_resistance: float) -> tuple[float, float]:
    """The flux's root mean square, plain and weighted by 1 / a. A median errs low if a rare phase weighs much."""
    rows = even_angles(_BATCHES * _POINTS_A_BATCH, len(extents(flux)))
    squares = np.abs(at_rows(flux, rows)) ** 2
    energy = np.median((squares * at_rows(resistance, rows)).reshape(_BATCHES, -1).mean(axis=1))
    density = operate("mul", [*[operate("abs", [flux])] * 2, resistance])
    if np.count_nonzero(extents(density)) == 1:  # Points may miss all the flux of a narrow dipole.
        energy = over_a_period(density).mean.real
    return math.sqrt(squares.mean()), math.sqrt(max(energy, 0) / mean_resistance)


def _integrated(slope: Node, task: LinearTask) -> Node:
    torus = task.problem.torus
    if isinstance(slope, Series):
        return antiderivative_of_series(slope, torus)
    if np.count_nonzero(extents(slope)) == 1:
        return PeriodicAntiderivative.of(slope, torus)
    # A jump that the panels misplace by d costs the root of d in the energy norm.
    accuracy = (_PANELS_SHARE * task.tol) ** 2 / task.problem.ellipticity.contrast
    return RunningIntegral(torus, slope, np.eye(torus.axes, dtype=np.int64), accuracy)
