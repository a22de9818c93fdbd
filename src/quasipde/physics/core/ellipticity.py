"""Whether a coefficient is positive definite everywhere, and by how much."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...expressions.points import Grid, Scattered, describe
from ...expressions.tree import Node, evaluate, extents, leaves, sampled_sizes
from ...ranges.eigenvalues import eigenvalue_range
from ...ranges.floor import floor
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from .coefficient import Coefficient
from .stencil import Stencil

# A minimum this small, against the coefficient's usual size, cannot be told from zero.
_ZERO = 1e-13
VOXELS_ARE = 'samples of one periodic cell with kind="voxels", which no formula in x, y or z modifies'


@dataclass(frozen=True)
class Ellipticity:
    """The range floor * mean <= C <= ceiling * mean, as quadratic forms. Unless `proved`, both ends are estimates.

    `landmarks` are torus points where the coefficient is extreme.
    """

    floor: float
    ceiling: float
    proved: bool
    landmarks: Array

    @property
    def contrast(self) -> float:
        return self.ceiling / self.floor


class NotPositive(InputError):
    """The refusal of a coefficient that is not positive definite. `point` is the place on the torus, if known."""

    point: Array | None = None
    is_at_a_void = False


def not_positive(coefficient: Coefficient, matrix: Array, where: str, vanishing: bool = False) -> NotPositive:
    """The refusal of a coefficient that has this value somewhere; `where` begins with "at", or is "everywhere"."""
    what = "it" if coefficient.pattern.is_scalar else "its least eigenvalue"
    least = np.linalg.eigvalsh(coefficient.basis.T @ matrix @ coefficient.basis)[0]
    finding = f"{what} has infimum 0, to within rounding, {where}" if vanishing else f"{what} is {least:.6g} {where}"
    return NotPositive(
        f"{coefficient.name} is not positive definite: {finding}; it must stay above a positive constant everywhere"
    )


def value_at(node: Node, point: Array) -> float:
    """At a point of the grid of any samples, they are read and not interpolated."""
    sizes = sampled_sizes(node)
    if not sizes.any():
        return float(evaluate(node, Scattered.from_rows(point[None])).item())
    sizes = sizes.clip(min=1)
    index = np.rint(point * sizes / (2 * np.pi)).astype(int).tolist()
    grid = Grid(tuple(sizes.tolist()), tuple(range(i, i + 1) for i in index), (0.0,) * len(sizes))
    return float(evaluate(node, grid).item())


def place_of(nodes: Sequence[Node], point: Array) -> str:
    if not any(extents(node).any() for node in nodes):
        return "everywhere"
    indices = (leaf.sample_index(point) for node in nodes for leaf in leaves(node))
    index = next((index for index in indices if index is not None), None)
    return f"at {describe(point)}" if index is None else f"at index {index} of the samples"


def _refusal(coefficient: Coefficient, point: Array, vanishing: bool) -> NotPositive:
    matrix = coefficient.pattern.dense([value_at(node, point) for node in coefficient.entries])
    is_sampled = any(sampled_sizes(node).any() for node in coefficient.entries)
    refusal = not_positive(coefficient, matrix, place_of(coefficient.entries, point), vanishing and not is_sampled)
    if is_sampled and not matrix.any():
        refusal = NotPositive(f"{refusal}, or be made of voxels, whose voids Mesh takes ({VOXELS_ARE})")
        refusal.is_at_a_void = True
    refusal.point = point
    return refusal


def check_ellipticity(coefficient: Coefficient) -> Ellipticity:
    """Raises NotPositive, with the place."""
    if coefficient.is_polynomial:
        # If not even the mean is positive, the survey finds a place that shows it.
        with suppress(np.linalg.LinAlgError):
            return _proved(coefficient, Stencil.of(coefficient))
    return _surveyed(coefficient)


def _proved(coefficient: Coefficient, stencil: Stencil) -> Ellipticity:
    """If subdivision runs out of work with neither a proof nor a counterexample, the floor is only an estimate."""
    found = floor(stencil.indices, stencil.amplitudes)
    if found.lowest <= _ZERO:
        raise _refusal(coefficient, found.point, found.lowest > -_ZERO)
    bound = found.bound - stencil.rounding
    return Ellipticity(bound if bound > 0 else found.lowest / 2, stencil.ceiling, bound > 0, found.point[None])


def _surveyed(coefficient: Coefficient) -> Ellipticity:
    pattern = coefficient.pattern
    surveys = [coefficient.survey_of(node) for node in coefficient.entries]
    for (i, j), node, found in zip(pattern.places, coefficient.entries, surveys):
        zero = 0 if found.surely_positive or sampled_sizes(node).any() else _ZERO * found.typical
        if i == j and found.lowest <= zero:
            raise _refusal(coefficient, found.landmarks[0], found.lowest >= -zero)
    landmarks = np.concatenate([found.landmarks for found in surveys])
    if pattern.is_diagonal:
        lowest = min(found.lowest / found.mean_size for found in surveys)
        highest = max(found.highest / found.mean_size for found in surveys)
        return Ellipticity(lowest, highest, False, landmarks)
    eigenvalues = eigenvalue_range(coefficient.entries, pattern.dense, landmarks, coefficient.name)
    if eigenvalues.least.value <= _ZERO:
        raise _refusal(coefficient, eigenvalues.least.point, eigenvalues.least.value > -_ZERO)
    return Ellipticity(eigenvalues.floor, eigenvalues.ceiling, False, landmarks)
