"""The effect of the part of a coefficient that its short series leaves out, measured at random points."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series, add, inner, multiply
from ...functions.calculus import derivative
from ...functions.expansion import expand
from ...functions.modes import Modes
from ...lattice.torus import Torus
from ...physics.core.certificate import relative_size
from ...physics.core.coefficient import Coefficient
from ...physics.core.pattern import upper_triangle
from ...physics.core.problem import Problem
from ...ranges.survey import at_rows
from ...runtime.arrays import Array
from ..outcome import Solved

PROBES = 256
# Estimates from so few random points are multiplied by this.
SAFETY_OF_PROBES = 2.0
_NEGLIGIBLE_PAIRS = 1e-4  # The first-order correction keeps the pairs of modes above this share.
_ERROR_OF_THE_CORRECTION = 0.1  # It is trusted to within this share of itself.


class Truncation(NamedTuple):
    """Two series for each entry of the coefficient: the one that is solved for, and a longer one."""

    long: Sequence[Series]
    short: Sequence[Series]


def probe_rows(torus: Torus) -> Array:
    return random_angles(PROBES, torus.axes, seed=4)


def _total_fields(problem: Problem, modes: Modes) -> list[list[Series]]:
    """For each answer, E + D u in the coefficient's basis. E is the user's unit mean field, or zero with a source."""
    torus, p, coefficient = problem.torus, problem.equation.components, problem.coefficient
    mean_fields = problem.loading.mean_fields(coefficient.size) @ coefficient.basis.T
    fields = []
    for answer in range(modes.count // p):
        components = [modes.whole_series(answer * p + a) for a in range(p)]
        slopes = [[expand(derivative(u, torus, j), 0) for u in components] for j in range(problem.dim)]
        field = []
        for i, weights in enumerate(problem.derivative.swapaxes(0, 1)):
            terms = [slopes[j][a].scaled(weights[j, a]) for j, a in np.argwhere(weights)]
            field.append(add([*terms, Series.constant(mean_fields[answer, i], torus.axes)]))
        fields.append([*field[:-1], *components] if problem.equation.has_zero_order else field)
    return fields


def with_truncation_counted(problem: Problem, outcome: Solved, truncation: Truncation, most_pairs: float) -> Solved:
    """The outcome for the short series, corrected where that can be done, and with an error that covers the rest."""
    assert outcome.amplitudes is not None and outcome.error is not None
    coefficient, rows = problem.coefficient, probe_rows(problem.torus)
    fields = _total_fields(problem, outcome.amplitudes)
    # At each point, a matrix with one column for each answer.
    values = np.array([[at_rows(part, rows) for part in field] for field in fields]).T

    def products(matrices: Array, vectors: Array) -> Array:
        return (vectors.conj().swapaxes(1, 2) @ matrices @ vectors).real

    exact = coefficient.at_rows(rows)
    energy = products(exact, values).mean(axis=0)
    # The flux that the short series leaves out adds to the residual; its complementary energy bounds the effect.
    stray_flux = (exact - coefficient.with_entries(truncation.short).at_rows(rows)) @ values
    # A reaction may vanish, and then only the operator's floor bounds that energy.
    lowest = problem.ellipticity.floor * exact.mean(axis=0) if problem.equation.has_zero_order else exact
    stray_energy = products(np.linalg.inv(lowest), stray_flux).mean(axis=0)
    stray_size = SAFETY_OF_PROBES * math.sqrt(relative_size(stray_energy, energy)) if energy.any() else 0.0
    error = outcome.error + stray_size**problem.loading.order
    if outcome.tensor is None:
        return replace(outcome, error=error)
    correction = _first_order_correction(coefficient, fields, truncation, most_pairs)
    tensor = outcome.tensor + correction
    # Measured against the tensor, in coordinates where that is I.
    whitened = values @ np.linalg.inv(np.linalg.cholesky(energy)).T
    beyond_long = products(exact - coefficient.with_entries(truncation.long).at_rows(rows), whitened)
    error += SAFETY_OF_PROBES * float(np.sqrt(np.mean(beyond_long**2, axis=0)).sum(axis=1).max())
    return replace(outcome, tensor=tensor, error=error + _ERROR_OF_THE_CORRECTION * relative_size(correction, tensor))


def _first_order_correction(
    coefficient: Coefficient, fields: list[list[Series]], truncation: Truncation, most_pairs: float
) -> Array:
    """<e_a . (long - short) e_b>, by sparse products."""
    dropped = [add([long, short.scaled(-1)]) for long, short in zip(*truncation)]
    largest = max(series.norm for series in truncation.short)
    negligible = _NEGLIGIBLE_PAIRS * max(series.norm for series in dropped) / largest
    correction = np.zeros((len(fields), len(fields)))
    for a, b in upper_triangle(len(fields)):
        for i, j, number in coefficient.pattern.nonzero:
            if len(dropped[number]):
                correction[a, b] += inner(
                    dropped[number], multiply(fields[a][i], fields[b][j], most_pairs, negligible)
                ).real
        correction[b, a] = correction[a, b]
    return correction
