"""A search of the torus for the least eigenvalue of a symmetric matrix of expressions, of any size."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..expressions.points import random_angles
from ..expressions.tree import Node, extents, leaves, sampled_sizes
from ..runtime.arrays import Array
from .descent import Minimum, Objective, descend
from .intervals import enclose
from .survey import at_rows, corner_of_samples, finite_values

_RANDOM_POINTS = 1024
_MOST_SAMPLES = 1 << 14
# Beyond this many terms in all, branch and bound is too slow.
_MOST_TERMS = 3000

# From an array for each distinct entry to the matrices, which then have two more axes.
Assemble = Callable[[Sequence[Array]], Array]


class EigenvalueRange(NamedTuple):
    """The least eigenvalue of the matrix with its diagonal scaled to a mean of 1; and the extremes against its mean."""

    least: Minimum
    floor: float
    ceiling: float


def eigenvalue_range(entries: Sequence[Node], assemble: Assemble, landmarks: Array, name: str) -> EigenvalueRange:
    """`landmarks` are where the entries have their extremes. The diagonal must be known to be positive."""
    sizes = np.max([sampled_sizes(entry) for entry in entries], axis=0)
    reach = np.max([extents(entry) for entry in entries], axis=0)
    if sizes.any():
        grid = corner_of_samples(sizes, _MOST_SAMPLES)
        rows = np.stack(np.broadcast_arrays(*grid.angles), axis=-1).reshape(-1, len(sizes))
        matrices = assemble([np.broadcast_to(finite_values(e, grid, name), grid.shape).ravel() for e in entries])
    else:
        rows = np.concatenate([random_angles(_RANDOM_POINTS, len(sizes)), landmarks])
        matrices = assemble([at_rows(entry, rows, name) for entry in entries])
    mean = matrices.mean(axis=0)
    units = np.outer(*[np.sqrt(np.diag(mean))] * 2)

    def values(rows: Array) -> Array:
        return np.linalg.eigvalsh(assemble([at_rows(entry, rows, name) for entry in entries]) / units)[:, 0]

    def bounds(centres: Array, widths: Array) -> Array:
        """By Weyl's inequality: the middle matrix's least eigenvalue, less the norm of the entries' radii."""
        low, high = (assemble(ends) / units for ends in zip(*(enclose(entry, centres, widths) for entry in entries)))
        known = np.isfinite(high - low).all(axis=(1, 2))
        low, high = low[known], high[known]
        found = np.full(len(centres), -np.inf)
        found[known] = np.linalg.eigvalsh((high + low) / 2)[:, 0] - (high - low).sum(axis=2).max(axis=1) / 2
        return found

    sampled = np.linalg.eigvalsh(matrices / units)[:, 0]
    least = Minimum(float(sampled.min()), rows[sampled.argmin()])
    if not sizes.any() and sum(leaf.terms for entry in entries for leaf in leaves(entry)) <= _MOST_TERMS:
        span = max(float(np.ptp(sampled)), abs(least.value))
        least = descend(Objective(values, bounds, reach), least, span, until_sign_is_sure=True)
        at_least = assemble([at_rows(entry, least.point[None], name) for entry in entries])
        matrices = np.concatenate([matrices, at_least])
    if least.value <= 0:
        return EigenvalueRange(least, 0.0, math.inf)
    whitening = np.linalg.inv(np.linalg.cholesky(mean))
    relative = np.linalg.eigvalsh(whitening @ matrices @ whitening.T)
    return EigenvalueRange(least, float(relative.min()), float(relative.max()))
