"""The torus on which a quasiperiodic function is periodic, and the map from space into it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array, frozen
from .relations import relations
from .wave_vectors import SplitProjection
from .waves import Precise, Wave, combine, mp

# The lift always uses a relation up to this length; a longer one may be left until modes reach it.
SHORT_RELATION = 40
# An amplitude below this is lost in the error that a function with jumps can reach.
_FAINT = 1e-5
# 2^27 + 1, which splits a double into two halves.
_SPLITTER = 134217729.0


@dataclass(frozen=True)
class Torus:
    """The torus [0, 2 pi)^n over R^dim, with one basis wave for each axis."""

    dim: int
    waves: tuple[Wave, ...]

    @classmethod
    def from_parts(cls, projection: Array, remainder: Array) -> "Torus":
        """The torus whose `projection` and `remainder` these are."""
        columns = [[mp.mpf(a) + mp.mpf(b) for a, b in zip(*pair)] for pair in zip(projection.T, remainder.T)]
        return cls(
            len(projection), tuple(Wave((*c, mp.zero, mp.zero)[:3], Wave.rounded(c).uncertainty) for c in columns)
        )

    @property
    def axes(self) -> int:
        return len(self.waves)

    def _matrix(self, columns: Sequence[Sequence[Precise]]) -> Array:
        return frozen(np.array([[float(column[i]) for column in columns] for i in range(self.dim)]))

    @cached_property
    def projection(self) -> Array:
        return self._matrix([wave.floats for wave in self.waves])

    @cached_property
    def remainder(self) -> Array:
        """What rounding takes from `projection`."""
        return self._matrix([[part - float(part) for part in wave.vector] for wave in self.waves])

    def split(self, extents: Array) -> SplitProjection:
        """P in the form that gives accurate wave vectors for |k| <= extents."""
        return SplitProjection.of(self.projection, self.remainder, extents)

    def wave_vectors(self, indices: Array) -> Array:
        """P k for each row of indices."""
        return self.split(np.abs(indices).max(axis=0, initial=0)).wave_vectors(indices, self.dim)

    @cached_property
    def _turns(self) -> tuple[Array, Array]:
        """P / (2 pi) as the sum of two doubles."""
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
                    # The product's own rounding error, exactly, and the share of the trailing digits.
                    lost = ((x1 * h1 - product) + x1 * h2 + x2 * h1) + x2 * h2 + low * x
                    turns = turns + ((product - np.rint(product)) + (lost - np.rint(lost)))
            angles.append(2 * np.pi * (turns - np.rint(turns)))
        return tuple(angles)

    def folded(self, box: Array) -> tuple["Torus", Array] | None:
        """A smaller torus and the map of indices onto it, if a relation has |r| <= box on every axis."""
        axes = np.flatnonzero(box)
        if math.hypot(*box) <= SHORT_RELATION:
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
        waves, mapping = eliminate(list(self.waves), relation)
        return Torus(self.dim, tuple(waves)), mapping


def _halves(value: Array) -> tuple[Array, Array]:
    """Dekker's (1971) split into two parts of 26 bits, whose products are exact."""
    scaled = _SPLITTER * value
    high = scaled - (scaled - value)
    return high, value - high


def eliminate(waves: list[Wave], relation: Array) -> tuple[list[Wave], Array]:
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
