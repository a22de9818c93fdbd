"""A sampled coefficient, scaled so that its mean is near I, with what the solver needs to know of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...expressions.points import Grid, describe
from ...physics.core.coefficient import Coefficient
from ...physics.core.ellipticity import not_positive
from ...physics.core.pattern import ZERO, Pattern
from ...physics.core.problem import Problem
from ...physics.core.symbol import Symbol
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.ranks import Team
from ...spectral.layout import Layout
from .sampling import sample_coefficient, sampled_pattern

_POINTS_A_STRIP = 1 << 16
# Beyond this, rounding drowns the weak parts.
_MOST_CONTRAST = 1e13
# A mean with larger correlations than this is scaled by its Cholesky factor, and not by its diagonal alone.
_NEARLY_DIAGONAL = 0.2
_CONTRAST_WORTH_THE_INVERSE = 4  # The inverse doubles an iteration's cost, and pays above this.
_POWER_OF_A_JUMP = 0.75  # It only breaks even if one step between neighbours makes up this power of the contrast.
_LINES_EACH_WAY = 24
_ROUNDING_OF_ZERO = 1e-12


@dataclass
class Medium:
    """The coefficient on a grid, as root `entries` root^T, with floor <= entries <= ceiling at every point."""

    pattern: Pattern
    entries: list[Array]
    root: Array
    floor: float
    ceiling: float
    largest_step: float

    def varies(self, layout: Layout) -> Array:
        """Whether component i of the flux is coupled to an entry that varies along each axis."""
        # A rank's block may be one point thick, and then shows nothing.
        own = (np.array([values.shape for values in self.entries]) > 1) | (np.array(layout.grid.shape) == 1)
        entry_varies = np.any(layout.team.allgather(own), axis=0) & (np.array(layout.sizes) > 1)
        row_varies = np.array([entry_varies[row[row != ZERO]].any(axis=0) for row in self.pattern.numbers])
        return self.pattern.coupled @ row_varies

    def suits_inverse_preconditioner(self, symbol: Symbol) -> bool:
        """With a square symbol, as in one dimension, it is all but exact."""
        contrast = self.ceiling / self.floor
        if symbol.has_zero_order:  # That term may vanish.
            return False
        builds_up_smoothly = self.largest_step < contrast**_POWER_OF_A_JUMP
        return contrast > _CONTRAST_WORTH_THE_INVERSE and (symbol.size == symbol.components or builds_up_smoothly)


def sample_medium(problem: Problem, layout: Layout, root: Array | None, everyone: Team) -> Medium:
    """`root` is that of an earlier grid of the same run, so that both scale their unknowns alike.

    `everyone` fails together, even on a grid so small that each rank has all of it.
    """
    pattern = sampled_pattern(problem)
    with everyone.together():
        entries = sample_coefficient(problem, layout.grid)
    if root is None:
        share = math.prod(layout.grid.shape) / math.prod(layout.sizes)
        means = layout.team.sum(np.array([values.mean() * share for values in entries]))
        root = _root_of_mean(pattern.dense(list(means)), problem.coefficient)
    pattern, entries = _whitened(pattern, entries, np.linalg.inv(root))
    with everyone.together():
        local = _bounds(pattern, entries, layout.grid, problem, root)
    inverse_norm, ceiling, step = np.max(layout.team.allgather(local), axis=0).tolist()
    if inverse_norm * ceiling > _MOST_CONTRAST:
        raise InputError(
            f"{problem.coefficient.name}'s contrast is {inverse_norm * ceiling:.1e}, and beyond {_MOST_CONTRAST:.0e} "
            "rounding drowns its weak parts; bring its extreme values closer together"
        )
    return Medium(pattern, entries, root, 1 / inverse_norm, ceiling, step)


def _root_of_mean(mean: Array, coefficient: Coefficient) -> Array:
    """A diagonal one where that will do, since it keeps zero entries zero."""
    if not (np.linalg.eigvalsh(mean) > 0).all():
        raise not_positive(coefficient, mean, "on average over the grid")
    scales = np.sqrt(np.diag(mean))
    correlation = np.abs(mean / np.outer(scales, scales) - np.eye(len(mean))).max()
    return np.linalg.cholesky(mean) if correlation > _NEARLY_DIAGONAL else np.diag(scales)


def _whitened(pattern: Pattern, entries: list[Array], whitening: Array) -> tuple[Pattern, list[Array]]:
    """whitening C whitening^T, on a filled pattern. The entries may be overwritten."""
    filled, zero = pattern.filled(), np.zeros([1] * entries[0].ndim)
    if np.count_nonzero(whitening) == len(whitening):
        for (i, j), values in zip(pattern.places, entries):
            values *= whitening[i, i] * whitening[j, j]
        return filled, pattern.entries_at(filled.places, entries, zero)
    # What each entry contributes to each place. A Cholesky factor couples no more rows than its matrix does.
    weights = whitening @ pattern.dense(list(np.eye(len(entries)))) @ whitening.T
    terms = ((weight * values for weight, values in zip(weights[:, i, j], entries) if weight) for i, j in filled.places)
    return filled, [sum(each, zero) for each in terms]


def _bounds(pattern: Pattern, entries: list[Array], grid: Grid, problem: Problem, root: Array) -> tuple[float, ...]:
    """On the inverse, on the coefficient, and on the step between neighbours."""
    if not problem.equation.has_zero_order:
        return *_norm_bounds(pattern, entries, grid, problem, root), _largest_step(pattern, entries)
    # That term may vanish, and the problem's own floor allows for it.
    last = pattern.numbers[-1, -1]
    if entries[last].min() < -_ROUNDING_OF_ZERO * entries[last].max():
        raise InputError("the reaction is negative at a point of the grid; it must be 0 or more everywhere")
    others = [np.ones([1] * values.ndim) if number == last else values for number, values in enumerate(entries)]
    inverse_norm, norm = _norm_bounds(pattern, others, grid, problem, root)
    return max(inverse_norm, 1 / problem.ellipticity.floor), max(norm, float(entries[last].max())), 1.0


def _norm_bounds(
    pattern: Pattern, entries: list[Array], grid: Grid, problem: Problem, root: Array
) -> tuple[float, float]:
    """Bounds on the inverse and on the coefficient. Raises InputError where it is not positive definite."""
    if pattern.is_diagonal and (least := min(float(values.min()) for values in entries)) > 0:
        return 1 / least, max(float(values.max()) for values in entries)
    shape = np.broadcast_shapes(*(values.shape for values in entries))
    varying = replace(grid, block=tuple(block[:length] for block, length in zip(grid.block, shape)))
    inverse_norm = norm = 0.0
    for place, strip in varying.slabs(_POINTS_A_STRIP):
        parts = [np.broadcast_to(values, shape)[place] for values in entries]
        with np.errstate(all="ignore"):
            inverse, pivots = pattern.inverse(parts)
        for pivot in pivots:
            if pivot.min() <= 0:
                spot = np.unravel_index(pivot.argmin(), pivot.shape)
                matrix = root @ pattern.dense([values[spot] for values in parts]) @ root.T
                raise not_positive(problem.coefficient, matrix, _place_on_grid(strip, spot, problem))
        inverse_norm = max(inverse_norm, pattern.norm_bound(inverse))
        norm = max(norm, pattern.norm_bound(parts))
    return inverse_norm, norm


def _place_on_grid(strip: Grid, spot: Sequence[np.intp], problem: Problem) -> str:
    index = tuple(block[i] for block, i in zip(strip.block, spot))
    where = f"at grid index {index}, {describe(2 * np.pi * np.array(index) / strip.sizes)}"
    if problem.is_sampled and (problem.sampled_sizes != strip.sizes).any():
        where += ", where the samples are interpolated (their own grid would avoid that)"
    return where


def _largest_step(pattern: Pattern, entries: list[Array]) -> float:
    """The largest ratio between neighbouring values of the diagonal, on a sample of the grid's lines."""
    largest = 1.0
    for values in (values for (i, j), values in zip(pattern.places, entries) if i == j):
        for axis, size in enumerate(values.shape):
            lines = values.reshape(math.prod(values.shape[:axis]), size, -1)
            lines = lines[:: 1 + len(lines) // _LINES_EACH_WAY, :, :: 1 + lines.shape[2] // _LINES_EACH_WAY]
            ratios = lines[:, 1:] / lines[:, :-1]
            largest = max(largest, float(ratios.max(initial=1)), 1 / float(ratios.min(initial=1)))
    return largest
