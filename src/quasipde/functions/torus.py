"""The lift: a basis of the integer span of wave vectors, which is the projection matrix."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arrays import Array, frozen, numeric
from ..runtime.errors import InputError
from .constants import mp
from .relations import Wave, combine, relations

MAX_AXES = 32
MAX_INDEX = 2**40
# The lengths of the relations that the lift always uses, and of those that it looks for.
_SHORT, _LONG = 40, 2**14
_POINTS_A_WAVE = 16
_FAINT = 1e-5


@dataclass(frozen=True)
class Torus:
    """The torus [0, 2 pi)^n over R^dim, with one basis wave for each axis."""

    dim: int
    waves: tuple[Wave, ...]

    @classmethod
    def from_parts(cls, projection: Array, remainder: Array) -> "Torus":
        """The torus whose `projection` and `remainder` these are."""
        columns = [[mp.mpf(a) + mp.mpf(b) for a, b in zip(*pair)] for pair in zip(projection.T, remainder.T)]
        return cls(len(projection), tuple(Wave((*c, mp.zero, mp.zero)[:3], Wave.rounded(c).blur) for c in columns))

    @property
    def axes(self) -> int:
        return len(self.waves)

    def _matrix(self, columns: Sequence[Sequence[Any]]) -> Array:
        return frozen(np.array([[float(column[i]) for column in columns] for i in range(self.dim)]))

    @cached_property
    def projection(self) -> Array:
        return self._matrix([wave.floats for wave in self.waves])

    @cached_property
    def remainder(self) -> Array:
        """What rounding takes from `projection`."""
        return self._matrix([[part - float(part) for part in wave.vector] for wave in self.waves])

    def split(self, extents: Array) -> tuple[Array, Array]:
        """P = coarse + fine, with `coarse @ k` exact for |k| <= extents, so that small divisors keep their digits."""
        bits = 51 - (int(np.sum(extents)) + 1).bit_length()
        unit = np.ldexp(1.0, np.frexp(np.abs(self.projection).max(axis=1, initial=0.0))[1] - bits)[:, None]
        coarse = np.rint(self.projection / unit) * unit
        return coarse, (self.projection - coarse) + self.remainder

    def wave_vectors(self, indices: Array) -> Array:
        coarse, fine = self.split(np.abs(indices).max(axis=0, initial=0))
        return indices @ coarse.T + indices @ fine.T

    @cached_property
    def _turns(self) -> tuple[Array, Array]:
        pairs = zip(self.projection.T, self.remainder.T)
        columns = [[(mp.mpf(a) + mp.mpf(b)) / (2 * mp.pi) for a, b in zip(*pair)] for pair in pairs]
        return self._matrix(columns), self._matrix([[part - float(part) for part in column] for column in columns])

    def angles(self, coordinates: Sequence[Array]) -> tuple[Array, ...]:
        """P^T x modulo 2 pi, with products in twice double precision so that far points lose nothing."""
        angles = []
        for leading, trailing in zip(self._turns[0].T, self._turns[1].T):
            turns = np.zeros(())
            for x, high, low in zip(coordinates, leading, trailing):
                if high:
                    product = high * x
                    (x1, x2), (h1, h2) = _halves(x), _halves(high)
                    lost = ((x1 * h1 - product) + x1 * h2 + x2 * h1) + x2 * h2 + low * x
                    turns = turns + ((product - np.rint(product)) + (lost - np.rint(lost)))
            angles.append(2 * np.pi * (turns - np.rint(turns)))
        return tuple(angles)

    def folded(self, box: Array) -> tuple["Torus", Array] | None:
        """A smaller torus and the map of indices onto it, if a relation has |r| <= box on every axis."""
        axes = np.flatnonzero(box)
        if math.hypot(*box) <= _SHORT:
            return None
        found = list(relations([self.waves[j] for j in axes], math.sqrt(len(axes)), list(box[axes])))
        # One relation can be compared with the box. Several may have a combination inside it.
        if not found or (len(found) == 1 and (np.abs(found[0]) > box[axes]).any()):
            return None
        relation = np.zeros(self.axes, dtype=np.int64)
        relation[axes] = found[0]
        return self._without(relation)

    def folded_for_jumps(self) -> tuple["Torus", Array] | None:
        """As `folded`, by a relation at which a function with jumps could have an amplitude that matters."""
        for relation in relations(self.waves, 1 / _FAINT):
            factors = np.abs(relation[relation != 0]).astype(float)
            # The decay of amplitudes across flat interfaces, and across curved ones.
            if max(1 / factors.prod(), math.hypot(*factors) ** (-(len(factors) + 1) / 2)) > _FAINT:
                return self._without(relation)
        return None

    def _without(self, relation: Array) -> tuple["Torus", Array]:
        waves, mapping = _eliminate(list(self.waves), relation)
        return Torus(self.dim, tuple(waves)), mapping


def _halves(value: Any) -> tuple[Any, Any]:
    """Dekker's split into two parts of 26 bits, whose products are exact."""
    scaled = 134217729.0 * value
    high = scaled - (scaled - value)
    return high, value - high


def _eliminate(waves: list[Wave], relation: Array) -> tuple[list[Wave], Array]:
    """Drop one wave by a relation. Row i of the matrix gives old wave i in the new basis."""
    factors = [int(factor) // math.gcd(*map(int, relation)) for factor in relation]
    mapping = np.eye(len(waves), dtype=np.int64)
    # Euclid's algorithm on the factors, until one wave is an integer sum of the others.
    while not any(abs(factor) == 1 for factor in factors):
        pivot, other = sorted((j for j in range(len(waves)) if factors[j]), key=lambda j: abs(factors[j]))[:2]
        quotient = round(factors[other] / factors[pivot])
        factors[other] -= quotient * factors[pivot]
        waves[pivot] = combine([1, quotient], [waves[pivot], waves[other]])
        mapping[:, other] -= quotient * mapping[:, pivot]
    dropped = max(j for j, factor in enumerate(factors) if abs(factor) == 1)
    mapping -= np.outer(mapping[:, dropped], np.array(factors) * factors[dropped])
    return waves[:dropped] + waves[dropped + 1 :], np.delete(mapping, dropped, axis=1)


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
            basis, mapping = _eliminate(basis, relation)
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
        if wave.length and not 1e-100 < wave.length < 1e100:
            raise InputError(f"a wave number is {wave.length:g}; change the units to keep it within 1e-100 to 1e100")
    try:
        basis, indices = _span(waves, _LONG, MAX_AXES)
    except InputError:
        basis, indices = _span(waves, _SHORT, MAX_AXES)
    if np.abs(indices).max(initial=0) > _POINTS_A_WAVE:
        with suppress(InputError):
            allowed = _log_points(indices) - math.log(_POINTS_A_WAVE)
            other_basis, other_indices = _span(waves, _SHORT, min(MAX_AXES, int(allowed / math.log(_POINTS_A_WAVE))))
            if _log_points(other_indices) < allowed:
                basis, indices = other_basis, other_indices
    return Torus(dim, tuple(basis)), indices


def remapped(indices: Array, mapping: Array) -> Array:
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
