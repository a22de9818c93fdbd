"""The rotations and reflections of space that permute a set of waves, found exactly."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, unique_rows
from .torus import Torus
from .waves import mp

# Candidates are matched to this accuracy, and then confirmed to the second number of bits.
_CLOSE, _EXACT_BITS = 1e-9, 240
# Anchors are at least this far from dependent, so that the rotation that they fix keeps its digits.
_LEAST_SINE = 0.05
# No point group of a torus within the limits is larger; more candidates mean a shell too crowded to search.
_MOST_CANDIDATES = 4096


class Isometries(NamedTuple):
    """Element g takes mode k to k @ on_indices[g], and so the wave vector P k to in_space[g] @ P k.

    `permutations[g, s]` is the row of the given indices that row s goes to.
    """

    on_indices: Array
    in_space: Array
    permutations: Array


def _anchors(waves: Array) -> list[int] | None:
    """d waves that span space, the shortest that will do."""
    lengths = np.linalg.norm(waves, axis=1)
    across, chosen = waves / lengths[:, None], []
    for _ in range(waves.shape[1]):
        sines = np.linalg.norm(across, axis=1)
        if sines.max() < _LEAST_SINE:
            return None
        chosen.append(int(np.argmin(np.where(sines > sines.max() / 2, lengths, np.inf))))
        unit = across[chosen[-1]] / sines[chosen[-1]]
        across = across - np.outer(across @ unit, unit)
    return chosen


def _images(waves: Array, anchors: list[int]) -> Array:
    """Rows of waves that have the anchors' lengths, and angles between them."""
    gram, squares = waves[anchors] @ waves[anchors].T, np.einsum("si,si->s", waves, waves)
    found = np.zeros((1, 0), dtype=int)
    for place in range(len(anchors)):
        shell = np.flatnonzero(np.abs(squares / gram[place, place] - 1) < _CLOSE)
        misses = np.abs(waves[found] @ waves[shell].T - gram[place, :place, None])
        rows, columns = np.nonzero((misses < _CLOSE * gram.max()).all(axis=1))
        found = np.column_stack([found[rows], shell[columns]])[:_MOST_CANDIDATES]
    return found


def independent_rows(indices: Array) -> list[int] | None:
    """As many as there are axes, the shortest first; None if there are not so many."""
    chosen, across = [], indices.astype(float)
    sizes = np.abs(indices).sum(axis=1)
    for _ in range(indices.shape[1]):
        is_new = np.abs(across).max(axis=1) > _CLOSE * sizes
        if not is_new.any():
            return None
        chosen.append(int(np.argmin(np.where(is_new, sizes, np.inf))))
        pivot = across[chosen[-1]]
        across = across - np.outer(across @ pivot / (pivot @ pivot), pivot)
    return chosen


def _keep_lengths(torus: Torus, mappings: Array) -> Array:
    """Whether each keeps the length of a random mode's wave vector, in long integers. Then it keeps every length."""
    scale = mp.ldexp(1, 2 * _EXACT_BITS) / max(wave.length for wave in torus.waves)
    waves = np.array([[int(part * scale) for part in wave.vector] for wave in torus.waves], dtype=object)
    mode = np.random.default_rng(0).integers(1 << 30, size=torus.axes)
    squares = ((np.vstack([mode, mode @ mappings]).astype(object) @ waves) ** 2).sum(axis=1)
    return np.array([abs(square - squares[0]) < squares[0] >> _EXACT_BITS for square in squares[1:]], dtype=bool)


def _integer_matrices(torus: Torus, indices: Array) -> Array | None:
    """Candidates: for each image of the anchors, the matrix that best follows that rotation. They keep all lengths."""
    waves = torus.wave_vectors(indices)
    anchors, spanning = _anchors(waves), independent_rows(indices)
    if anchors is None or spanning is None or len(images := _images(waves, anchors)) == _MOST_CANDIDATES:
        return None
    turned = waves[spanning] @ np.linalg.inv(waves[anchors]) @ waves[images]
    nearest = np.array([((each[:, None] - waves) ** 2).sum(axis=2).argmin(axis=1) for each in turned])
    mappings = np.rint(np.linalg.inv(indices[spanning]) @ indices[nearest]).astype(np.int64)
    distinct = unique_rows(mappings[_keep_lengths(torus, mappings)].reshape(-1, torus.axes**2))[0]
    return distinct.reshape(-1, torus.axes, torus.axes)


def _rows_of(wanted: Array, indices: Array) -> Array:
    """Where each wanted mode is among `indices`, by a random hash. One that is not there gets some other row."""
    probe = np.random.default_rng(1).integers(1 << 40, size=indices.shape[1])
    order = np.argsort(indices @ probe)
    return order[np.searchsorted((indices @ probe)[order], wanted @ probe) % len(order)]


def _rotations(torus: Torus, mappings: Array) -> Array:
    """The orthogonal matrices that take each axis's wave to its image: the polar factor solves Procrustes's problem."""
    moved_waves = torus.wave_vectors(mappings.reshape(-1, torus.axes)).reshape(len(mappings), torus.axes, -1)
    left, _, right = np.linalg.svd(moved_waves.swapaxes(1, 2) @ torus.projection.T)
    return left @ right


def isometries(torus: Torus, indices: Array) -> Isometries | None:
    """All that permute these distinct modes, which have both signs. They form a group.

    None if the modes span less than space or the torus, or if a wave was given only as a rounded number.
    """
    if any(wave.uncertainty for wave in torus.waves) or not len(indices):
        return None
    if (mappings := _integer_matrices(torus, indices)) is None:
        return None
    moved = indices @ mappings
    permutations = _rows_of(moved, indices)
    kept = (indices[permutations] == moved).all(axis=(1, 2))
    return Isometries(mappings[kept], _rotations(torus, mappings[kept]), permutations[kept])
