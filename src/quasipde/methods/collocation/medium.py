"""A sampled coefficient, scaled so that its mean is near I, with what the solver needs to know of it."""

import math
from dataclasses import dataclass

import numpy as np

from ...ellipticity import not_positive
from ...functions.points import Grid, describe
from ...problem import Problem
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.ranks import Team
from .layout import Layout
from .sampling import Fields, sample_coefficient

_STRIP = 1 << 16
_MOST_CONTRAST = 1e13


def inverse_and_minors(entries: Fields) -> tuple[Fields, list[Array]]:
    """The pointwise inverse, and numbers that are all positive exactly where the matrix is positive definite."""
    if all(i == j for i, j in entries):
        return {key: 1 / values for key, values in entries.items()}, list(entries.values())
    if (2, 2) not in entries:
        a, b, d = entries[0, 0], entries[0, 1], entries[1, 1]
        determinant = a * d - b * b
        return {(0, 0): d / determinant, (0, 1): -b / determinant, (1, 1): a / determinant}, [a, determinant]
    keys = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
    a, b, c, d, e, f = (entries.get(key, np.zeros(())) for key in keys)
    cofactors = (d * f - e * e, c * e - b * f, b * e - c * d, a * f - c * c, b * c - a * e, a * d - b * b)
    determinant = np.asarray(a * cofactors[0] + b * cofactors[1] + c * cofactors[2])
    inverse = {key: cofactor / determinant for key, cofactor in zip(keys, cofactors) if key in entries}
    return inverse, [entries[0, 0], np.asarray(cofactors[5]), determinant]


def _norm_bound(entries: Fields) -> float:
    """The largest absolute row sum, which no eigenvalue exceeds."""
    rows = {i for i, _ in entries}
    return max(float(np.max(sum(np.abs(values) for key, values in entries.items() if row in key))) for row in rows)


@dataclass
class Medium:
    """The coefficient is root `entries` root^T, and floor <= entries <= ceiling at every point."""

    entries: Fields
    root: Array
    floor: float
    ceiling: float
    largest_step: float

    def pattern(self) -> Array:
        """For each place of the matrix, which of the entries stands there; -1 for zero."""
        dim = len(self.root)
        if len(self.entries) == 1:
            return np.eye(dim, dtype=np.int64) - 1
        pattern = np.full((dim, dim), -1)
        for number, (i, j) in enumerate(self.entries):
            pattern[i, j] = pattern[j, i] = number
        return pattern

    def varies(self) -> Array:
        """Whether component i of the flux meets an entry that varies along each axis."""
        pattern, shapes = self.pattern(), np.array([values.shape for values in self.entries.values()]) > 1
        rows = np.array([shapes[row[row >= 0]].any(axis=0) for row in pattern])
        return (pattern >= 0) @ (pattern >= 0) @ rows

    @property
    def suits_inverse_preconditioner(self) -> bool:
        """It doubles an iteration's cost, and pays when the contrast builds up over many cells, or in one dimension."""
        contrast = self.ceiling / self.floor
        return contrast > 4 and (len(self.root) == 1 or self.largest_step < contrast**0.75)


def sample_medium(problem: Problem, layout: Layout, root: Array | None, everyone: Team) -> Medium:
    """`root` is that of an earlier grid of the same run, so that both scale their unknowns alike.

    `everyone` fails together, even on a grid so small that each rank has all of it.
    """
    team = layout.team
    with everyone.together():
        entries = sample_coefficient(problem, layout.grid)
    share = math.prod(layout.grid.shape) / math.prod(layout.sizes)
    if root is None:
        means = team.sum(np.array([values.mean() * share for values in entries.values()]))
        root = _root(dict(zip(entries, means)), problem.dim)
    entries = _scaled(entries, np.linalg.inv(root))
    with everyone.together():
        local = (*_extremes(entries, layout.grid, problem, root), _largest_step(entries))
    largest_inverse, ceiling, step = np.max(team.allgather(local), axis=0).tolist()
    if largest_inverse * ceiling > _MOST_CONTRAST:
        raise InputError(
            f"the coefficient's contrast is {largest_inverse * ceiling:.1e}, and beyond {_MOST_CONTRAST:.0e} rounding "
            "drowns its weak parts; bring its extreme values closer together"
        )
    return Medium(entries, root, 1 / largest_inverse, ceiling, step)


def _root(means: dict[tuple[int, int], float], dim: int) -> Array:
    mean = means[0, 0] * np.eye(dim)
    for (i, j), value in means.items():
        mean[i, j] = mean[j, i] = value
    diagonal = np.diag(mean)
    if not (np.linalg.eigvalsh(mean) > 0).all():
        raise not_positive(float(np.linalg.eigvalsh(mean)[0]), "its mean over the grid", len(means) == 1)
    # A diagonal scaling is good enough unless the mean is far from diagonal, and it keeps zero entries zero.
    skew = np.abs(mean / np.outer(np.sqrt(diagonal), np.sqrt(diagonal)) - np.eye(dim)).max()
    return np.linalg.cholesky(mean) if skew > 0.2 else np.diag(np.sqrt(diagonal))


def _scaled(entries: Fields, inverse: Array) -> Fields:
    if np.count_nonzero(inverse) == len(inverse):
        for (i, j), values in entries.items():
            values *= inverse[i, i] * inverse[j, j]
        scaled = entries
    else:
        scaled = {}
        for a, b in zip(*np.triu_indices(len(inverse))):
            factors = {
                (i, j): inverse[a, i] * inverse[b, j] + (i != j) * inverse[a, j] * inverse[b, i] for i, j in entries
            }
            if terms := [factor * entries[key] for key, factor in factors.items() if factor]:
                scaled[int(a), int(b)] = sum(terms[1:], terms[0])
    if len(scaled) == 5:  # Two couplings in three dimensions fill the inverse's third.
        scaled = {(i, j): scaled.get((i, j), np.zeros([1] * scaled[0, 0].ndim)) for i in range(3) for j in range(i, 3)}
    return scaled


def _extremes(entries: Fields, grid: Grid, problem: Problem, root: Array) -> tuple[float, float]:
    """Bounds on the inverse and on the coefficient. Raises InputError where it is not positive definite."""
    if len(entries) == 1 and entries[0, 0].min() > 0:
        return 1 / float(entries[0, 0].min()), float(entries[0, 0].max())
    shape = np.broadcast_shapes(*(values.shape for values in entries.values()))
    largest_inverse = largest = 0.0
    for place, slab in Grid(grid.sizes, tuple(b[:n] for b, n in zip(grid.block, shape)), grid.offsets).slabs(_STRIP):
        parts = {key: np.broadcast_to(values, shape)[place] for key, values in entries.items()}
        with np.errstate(all="ignore"):
            inverse, minors = inverse_and_minors(parts)
        for minor in minors:
            if minor.min() <= 0:
                spot = np.unravel_index(minor.argmin(), minor.shape)
                raise _refusal({key: values[spot] for key, values in parts.items()}, slab, spot, problem, root)
        largest_inverse, largest = max(largest_inverse, _norm_bound(inverse)), max(largest, _norm_bound(parts))
    return largest_inverse, largest


def _refusal(values: Fields, slab: Grid, spot: tuple, problem: Problem, root: Array) -> InputError:
    matrix = values[0, 0] * np.eye(problem.dim)
    for (i, j), value in values.items():
        matrix[i, j] = matrix[j, i] = value
    index = tuple(block[i] for block, i in zip(slab.block, spot))
    where = f"grid index {index}, {describe(2 * np.pi * np.array(index) / slab.sizes)}"
    if problem.sampled_sizes.any() and (problem.sampled_sizes != slab.sizes).any():
        where += ", where the samples are interpolated (their own grid would avoid that)"
    return not_positive(float(np.linalg.eigvalsh(root @ matrix @ root.T)[0]), where, problem.scalar)


def _largest_step(entries: Fields) -> float:
    """The largest ratio between neighbouring values, on a sample of the grid's lines."""
    largest = 1.0
    for values in (values for (i, j), values in entries.items() if i == j):
        for axis, size in enumerate(values.shape):
            lines = values.reshape(math.prod(values.shape[:axis]), size, -1)
            lines = lines[:: 1 + len(lines) // 24, :, :: 1 + lines.shape[2] // 24]
            ratios = lines[:, 1:] / lines[:, :-1]
            largest = max(largest, float(ratios.max(initial=1)), 1 / float(ratios.min(initial=1)))
    return largest
