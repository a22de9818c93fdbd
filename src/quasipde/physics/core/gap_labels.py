"""The integer labels of gaps.

In a gap the count of states is an integer combination of the d x d minors of the projection, over (2 pi)^d (Johnson and
Moser, 1982; Bellissard, 1992). Such combinations are dense, so a label means something only if it is the one short
combination within the count's error.
"""

import itertools

import numpy as np

from ...ranges.periods import own_waves
from ...runtime.arrays import Array
from .spectral_problem import SpectralProblem

_MOST_CANDIDATES = 200_000
# A label is given if a count with no meaning would match one as short with less than this probability.
_CHANCE = 0.05
# Combinations whose values differ by less than this share of the largest minor are one.
_SAME = 1e-11


def shortest_projection(problem: SpectralProblem) -> Array:
    """The medium's own waves, pointing forwards; and for a period in positive order, so that a label counts bands."""
    active = np.flatnonzero(problem.extents)
    if not len(active):
        return problem.torus.projection
    projection = problem.torus.projection @ own_waves(problem.nodes)
    leading = np.argmax(np.abs(projection) > _SAME * np.abs(projection).max(axis=0), axis=0)
    projection *= np.sign(projection[leading, np.arange(len(active))])
    return projection[:, ::-1] if len(active) == problem.dim and np.linalg.det(projection) < 0 else projection


def _minors(projection: Array) -> Array:
    dim, axes = projection.shape
    columns = list(itertools.combinations(range(axes), dim))
    return np.array([np.linalg.det(projection[:, own]) for own in columns]) / (2 * np.pi) ** dim


def label_of(count: float, error: float, projection: Array) -> tuple[int, ...] | None:
    """The shortest integers that give this count; None if its error leaves them open."""
    minors = _minors(projection)
    largest = np.abs(minors).max(initial=0)
    if not largest:
        return None
    if len(minors) == 1:
        bands = round(count / minors[0])
        return (bands,) if abs(count - bands * minors[0]) <= error < largest / 2 else None
    steps = np.concatenate([np.eye(len(minors), dtype=int), -np.eye(len(minors), dtype=int)])
    shell, known = np.zeros((1, len(minors)), dtype=int), np.zeros(1)
    while 0 < len(shell) * len(steps) < _MOST_CANDIDATES:
        longer = (shell[:, None] + steps).reshape(-1, len(minors))
        keys, firsts = np.unique(np.rint(longer @ minors / (_SAME * largest)), return_index=True)
        # Rounding may give one value the two keys on either side of it.
        is_new = (np.diff(keys, prepend=-np.inf) > 2) & ~np.isin(keys[:, None] + np.arange(-2, 3), known).any(axis=1)
        shell, known = longer[firsts[is_new]], np.append(known, keys[is_new])
        rivals = np.count_nonzero(np.abs(known * _SAME * largest - count) < largest)
        if rivals * error > _CHANCE * largest:
            return None
        if len(matches := shell[np.abs(shell @ minors - count) <= error]):
            return tuple(matches[0].tolist()) if len(matches) == 1 else None
    return None
