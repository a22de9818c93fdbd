"""The medium of a spectral problem on a grid, and how fine the first grid must be."""

import math
from collections.abc import Sequence

import numpy as np

from ....expressions.points import Scattered
from ....expressions.series import Series
from ....expressions.tree import constant_value, leaves
from ....physics.core.spectral_problem import SpectralProblem
from ....ranges.survey import finite_values
from ....runtime.arrays import Array
from .averages import Averages, averaged

# The first grid's step, in radians of the shortest state that matters, for differences of sixth and of second order;
_STEP_AT_SIXTH_ORDER = 1.1
_STEP_AT_SECOND_ORDER = 0.55
# and in radians of the shortest wave that the formula writes.
_STEP_IN_THE_MEDIUM = 0.7
_FAINT = 1e-2


def has_constant_coefficient(problem: SpectralProblem) -> bool:
    return all(constant_value(entry) is not None for entry in problem.coefficient.entries)


def first_step(problem: SpectralProblem) -> float:
    torus, wave_numbers = problem.torus, [0.0]
    wave_numbers += np.linalg.norm(torus.projection[:, problem.extents > 0], axis=0).tolist()
    for leaf in (leaf for node in problem.nodes for leaf in leaves(node)):
        if isinstance(leaf, Series) and not leaf.is_constant:
            sizes = np.abs(leaf.amplitudes) * (leaf.signs != 0)
            waves = torus.wave_vectors(leaf.indices[sizes > _FAINT * sizes.max()])
            wave_numbers.append(float(np.linalg.norm(waves, axis=1).max()))
    of_states = math.sqrt(problem.kinetic_energy(problem.span[1], 1) / problem.ranges.slowest)
    if problem.wave_vectors is not None:
        of_states = max(of_states, float(np.linalg.norm(problem.wave_vectors, axis=1).max()) / 2)
    step = _STEP_AT_SIXTH_ORDER if has_constant_coefficient(problem) else _STEP_AT_SECOND_ORDER
    return 1 / max(of_states / step, max(wave_numbers) / _STEP_IN_THE_MEDIUM)


def on_grid(problem: SpectralProblem, origin: Array, steps: Array, shape: Sequence[int], parts: int) -> Averages:
    """The first node is at the torus point `origin`."""
    rates = problem.torus.projection.T @ steps

    def sampler(coordinates: list[Array]) -> list[Array]:
        flat = np.array(np.broadcast_arrays(*coordinates))
        points = Scattered(tuple(rates @ flat.reshape(len(flat), -1) + origin[:, None]), in_bulk=True)
        found = [finite_values(node, points, "the medium") for node in problem.nodes]
        return [own.reshape(flat.shape[1:]) if np.size(own) > 1 else np.reshape(own, ()) for own in found]

    return averaged(sampler, problem.coefficient.pattern, steps, shape, parts)
