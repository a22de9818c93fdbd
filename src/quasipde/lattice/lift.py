"""The lift: from wave vectors to a basis of their integer span, which is the projection matrix."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..runtime.arrays import Array, numeric
from ..runtime.errors import InputError
from .relations import relations
from .torus import SHORT_RELATION, Torus, eliminate
from .waves import Wave, combine

MAX_AXES = 32
MAX_INDEX = 2**40
# The longest relation that the lift looks for. Indices beyond it fit no grid.
_LONG_RELATION = 2**14
# A typical resolution, by which grids on two tori are compared.
_POINTS_A_WAVE = 16
# Squares and products of wave numbers must stay within the range of doubles.
_SHORTEST_WAVE, _LONGEST_WAVE = 1e-100, 1e100


def _shrink(basis: list[Wave], indices: Array) -> None:
    """Change the basis while that makes the indices smaller; a tie keeps the user's waves."""
    improved = np.abs(indices).max(initial=0) > 1
    while improved:
        improved = False
        for i in range(len(basis)):
            for j in range(len(basis)):
                mine, other = indices[:, i].astype(float), indices[:, j].astype(float)
                quotient = round(mine @ other / (other @ other)) if i != j else 0
                if quotient and np.abs(mine - quotient * other).sum() < np.abs(mine).sum():
                    indices[:, i] -= quotient * indices[:, j]
                    basis[j] = combine([1, quotient], [basis[j], basis[i]])
                    improved = True


def _log_points(indices: Array) -> float:
    """The logarithm of the number of points that a grid for these indices would have."""
    return float(np.log(_POINTS_A_WAVE * np.abs(indices).max(axis=0, initial=1).astype(float)).sum())


def _span(waves: Sequence[Wave], reach: float, most_axes: int) -> tuple[list[Wave], Array]:
    """A basis and the waves' indices on it, by the relations no longer than `reach`."""
    basis: list[Wave] = []
    indices = np.zeros((len(waves), 0), dtype=np.int64)
    for row, wave in enumerate(waves):
        if not wave.length:
            continue
        basis.append(wave)
        indices = np.column_stack([indices, np.arange(len(waves)) == row])
        while (relation := next((r for r in relations(basis, reach) if math.hypot(*r) <= reach), None)) is not None:
            basis, mapping = eliminate(basis, relation)
            indices = remapped(indices, mapping)
            # Left alone, the basis could grow so skew that the next relation looked long.
            if abs(relation[-1]) != 1:
                _shrink(basis, indices)
        if len(basis) > most_axes:
            raise InputError(f"the waves span a torus of more than {MAX_AXES} dimensions, the limit; use fewer waves")
    _shrink(basis, indices)
    return basis, indices


def lift(waves: Sequence[Wave], dim: int) -> tuple[Torus, Array]:
    """The torus that the waves span, and the index of each wave on it.

    Long relations, as between 1 and 1.4142, are left unused if that makes grids smaller; see `Torus.folded`.
    """
    for wave in waves:
        if wave.length and not _SHORTEST_WAVE < wave.length < _LONGEST_WAVE:
            raise InputError(f"a wave number is {wave.length:g}; change the units to keep it within 1e-100 to 1e100")
    try:
        basis, indices = _span(waves, _LONG_RELATION, MAX_AXES)
    except InputError:
        basis, indices = _span(waves, SHORT_RELATION, MAX_AXES)
    if np.abs(indices).max(initial=0) > _POINTS_A_WAVE:
        with suppress(InputError):
            allowed = _log_points(indices) - math.log(_POINTS_A_WAVE)
            other_basis, other_indices = _span(
                waves, SHORT_RELATION, min(MAX_AXES, int(allowed / math.log(_POINTS_A_WAVE)))
            )
            if _log_points(other_indices) < allowed:
                basis, indices = other_basis, other_indices
    return Torus(dim, tuple(basis)), indices


def remapped(indices: Array, mapping: Array) -> Array:
    """Indices on another torus; row i of `mapping` is the old axis i there."""
    if (np.abs(indices).max(axis=0, initial=0) @ np.abs(mapping).astype(float)).max(initial=0) > MAX_INDEX:
        raise InputError("the frequencies are related only at indices above 2^40; write them as exact expressions")
    return indices @ mapping


def lift_columns(projection: object) -> tuple[Torus, Array]:
    """The torus of a user's projection matrix, and the index of each column on it."""
    matrix = numeric(projection, "the projection")
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not 1 <= len(matrix) <= 3:
        raise InputError(f"the projection must be a d x n matrix with d = 1, 2 or 3, not of shape {matrix.shape}")
    return lift([Wave.rounded(column) for column in matrix.T.tolist()], len(matrix))


def join(tori: Sequence[Torus], dim: int) -> tuple[Torus, list[Array]]:
    """One torus that holds all of `tori`, and the map of indices from each."""
    waves = list(dict.fromkeys(wave for torus in tori for wave in torus.waves))
    whole = next((torus for torus in tori if torus.waves == tuple(waves)), None)
    if whole is None:
        whole, indices = lift(waves, dim)
    else:
        whole, indices = whole if whole.dim == dim else Torus(dim, whole.waves), np.eye(len(waves), dtype=np.int64)
    return whole, [indices[[waves.index(wave) for wave in torus.waves]] for torus in tori]
