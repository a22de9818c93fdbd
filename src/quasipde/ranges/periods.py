"""The waves that some functions have. Those that their formulas write may be halves of them, as in abs(sin(x))."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..expressions.points import random_angles
from ..expressions.tree import Node, extents
from ..runtime.arrays import Array
from .survey import at_rows

_MOST_AXES = 4
_MOST_HALVINGS = 12
_FIRST_POINTS = 8
_POINTS = 1 << 14
_SAME = 1e-11


def own_waves(nodes: Sequence[Node]) -> Array:
    """The columns are index vectors, whose integer combinations are all the modes of these functions."""
    is_used = np.max([extents(node) for node in nodes], axis=0) > 0
    basis = np.eye(len(is_used))[:, is_used]
    for _ in range(_MOST_HALVINGS if 0 < is_used.sum() <= _MOST_AXES else 0):
        if (halves := _half_period(nodes, np.linalg.pinv(basis))) is None:
            break
        first, *others = np.flatnonzero(halves)
        basis[:, others] += basis[:, [first]]
        basis[:, first] *= 2
    return basis


def _half_period(nodes: Sequence[Node], periods: Array) -> Array | None:
    """Which of these rows, in turns of the torus, add up to twice a period."""

    def is_a_period(shift: Array, points: int) -> bool:
        rows = random_angles(points, len(shift))
        pairs = [(at_rows(node, rows), at_rows(node, rows + shift)) for node in nodes]
        # Points that all miss a rare phase show nothing.
        is_telling = points == _FIRST_POINTS or any(np.ptp(own) for own, _ in pairs)
        return is_telling and all(np.abs(moved - own).max() <= _SAME * np.ptp(own) for own, moved in pairs)

    for halves in np.array(list(itertools.product((0, 1), repeat=len(periods))))[1:]:
        if all(is_a_period(np.pi * halves @ periods, points) for points in (_FIRST_POINTS, _POINTS)):
            return np.asarray(halves)
    return None
