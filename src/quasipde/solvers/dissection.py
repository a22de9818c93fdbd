"""The Schur complement of a sum of dense element matrices, by nested dissection (George, 1973). No factor is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel

# So few elements are summed at once.
_SMALLEST_GROUP = 4


class Front(NamedTuple):
    """The energy of a group of elements, on the unknowns that are left; and how many of the group have each."""

    matrix: Array
    unknowns: Array
    uses: Array


def schur_complement(matrices: Sequence[Array], unknowns: Sequence[Array], centres: Array, kept: Array) -> Array:
    """The energy on the sorted unknowns `kept`, once all others have been chosen to minimise it.

    Element e has its distinct `unknowns[e]`, and a place in the plane. Raises LinAlgError if there is no minimum.
    """
    all_uses = np.bincount(np.concatenate(unknowns))
    all_uses[kept] += 1

    def front(group: Array) -> Front:
        if len(group) <= _SMALLEST_GROUP:
            return _merged([Front(matrices[e], unknowns[e], np.ones(len(unknowns[e]))) for e in group], all_uses)
        places = centres[group]
        halves = np.array_split(group[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")], 2)
        return _merged([front(half) for half in halves], all_uses)

    return front(np.arange(len(unknowns))).matrix


@kernel
def _add_at(matrix: Array, places: Array, part: Array) -> None:
    for i in range(len(places)):
        for j in range(len(places)):
            matrix[places[i], places[j]] += part[i, j]


def _merged(parts: list[Front], all_uses: Array) -> Front:
    """Sum them, and eliminate the unknowns that no other element has."""
    from scipy.linalg import cholesky, solve_triangular

    unknowns, places = np.unique(np.concatenate([part.unknowns for part in parts]), return_inverse=True)
    uses = np.bincount(places, np.concatenate([part.uses for part in parts]))
    is_left = uses < all_uses[unknowns]
    places = np.argsort(np.argsort(is_left, kind="stable"))[places]
    matrix, done = np.zeros((len(unknowns),) * 2), np.count_nonzero(~is_left)
    while parts:
        part = parts.pop(0).matrix
        _add_at(matrix, places[: len(part)].astype(np.uint64), np.ascontiguousarray(part))
        places = places[len(part) :]
    rest = matrix[done:, done:]
    if done:
        root = cholesky(matrix[:done, :done], lower=True, check_finite=False)
        coupling = solve_triangular(root, matrix[:done, done:], lower=True, check_finite=False)
        product = coupling.T @ coupling
        rest = np.subtract(rest, product, out=product)
    return Front(rest, unknowns[is_left], uses[is_left])
