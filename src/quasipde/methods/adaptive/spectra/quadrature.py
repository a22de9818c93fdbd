"""The wave vectors of the integral, ring by ring.

On a lattice the trapezoid rule errs only by the kernel of g(H) between points a period of the dual lattice apart, and
that is negligible once no wave travels so far in the time that the width allows. Directions in which the medium is
constant need only a radial rule.
"""

import math

import numpy as np

from ....runtime.arrays import Array
from .medium import WaveMedium

_RADIAL_POINTS = 16
# A panel of those points is this many steps long.
_STEPS_A_PANEL = 6
_STEPS_A_TILE = 4
_POINTS_AT_ONCE = 1 << 16
_IS_INTEGER = 1e-9


def _frame(waves: Array, rank: int) -> Array:
    """Orthonormal rows that span the waves, along the first of them and so along its mirrors."""
    rows: list[Array] = []
    for wave in waves:
        across = wave - sum((wave @ row * row for row in rows), 0 * wave)
        if len(rows) < rank and np.linalg.norm(across) > 1e-6 * np.linalg.norm(wave):
            rows.append(across / np.linalg.norm(across))
    return np.array(rows).reshape(len(rows), waves.shape[1])


class Quadrature:
    """A rule that is exact for functions whose transforms vanish beyond `distance`."""

    def __init__(self, medium: WaveMedium, distance: float, ring: float) -> None:
        dim, self.step = medium.problem.dim, 2 * math.pi / distance
        self.ring = max(ring, _STEPS_A_TILE * self.step)
        strongest = medium.waves[np.argsort(-medium.strengths(1.0), kind="stable")]
        whole = _frame(np.vstack([strongest, np.eye(dim)]), dim)
        rank = len(_frame(strongest, dim)) if medium.is_scalar else dim
        self.radial = dim - rank if dim - rank > 1 else 0
        self.frame, self.across = whole[: dim - self.radial], whole[-1]
        turns = self.frame @ medium.rotations() @ self.frame.T
        turns = np.concatenate([turns, -turns])
        if dim - rank == 1:
            turns = np.concatenate([turns, turns * np.where(np.arange(dim) < rank, 1, -1)])
        bases = [np.eye(len(self.frame))]
        if len(self.frame) == 2:  # Its dual has the same shortest vector, with fewer points.
            bases.insert(0, np.array([[1, 0.5], [0, math.sqrt(0.75)]]) / math.sqrt(0.75))
        self.basis, self.group = max(((own, _on_lattice(own, turns)) for own in bases), key=lambda pair: len(pair[1]))
        volume = abs(np.linalg.det(self.step * self.basis)) / abs(np.linalg.det(medium.whitening))
        self.weight = volume / (2 * math.pi) ** dim

    def count(self, radius: float) -> float:
        """About how many wave vectors are within this radius."""
        rank = len(self.frame) + bool(self.radial)
        ball = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1) * (radius / self.step + 1) ** rank
        return ball / len(self.group) * (_RADIAL_POINTS / _STEPS_A_PANEL / 2 if self.radial else 1)

    def _lattice(self, low: float, high: float) -> tuple[Array, Array]:
        """One point of each orbit with a length in this range, and the size of the orbit."""
        rank = len(self.basis)
        if not rank:
            return np.zeros((1, 0)), np.ones(1)
        half = math.ceil(high / self.step * np.linalg.norm(np.linalg.inv(self.basis), 2))
        shape, found = (2 * half + 1,) * rank, []
        radix = (8 * half + 1) ** np.arange(rank)[::-1]
        # Time reversal lets the first coordinate be positive.
        for first in range(half * math.prod(shape[1:]), math.prod(shape), _POINTS_AT_ONCE):
            numbers = np.arange(first, min(first + _POINTS_AT_ONCE, math.prod(shape)))
            points = np.column_stack(np.unravel_index(numbers, shape)) - half
            squares = np.rint(6 * ((points @ self.basis.T) ** 2).sum(axis=1)) * self.step**2 / 6  # Alike in an orbit.
            points = points[(low**2 <= squares) & (squares < high**2)]
            keys, images = points @ radix, points @ (radix @ self.group).T
            is_first = keys == images.max(axis=1)
            fixed = (images[is_first] == keys[is_first, None]).sum(axis=1)
            found.append((points[is_first], len(self.group) / fixed))
        points, sizes = map(np.concatenate, zip(*found))
        order = np.lexsort((points // _STEPS_A_TILE).T)
        return self.step * points[order] @ self.basis.T, sizes[order]

    def points(self, number: int) -> tuple[Array, Array]:
        """The wave vectors of one ring, with neighbours together, and their weights."""
        low, high = number * self.ring, (number + 1) * self.ring
        points, sizes = self._lattice(0 if self.radial else low, high)
        vectors, weights = points @ self.frame, self.weight * sizes
        if not self.radial:
            return vectors, weights
        nodes, shares = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
        panel = _STEPS_A_PANEL * self.step
        radii = (panel * (np.arange(math.ceil(high / panel))[:, None] + (1 + nodes) / 2)).ravel()
        sphere = 2 * math.pi ** (self.radial / 2) / math.gamma(self.radial / 2)
        shells = sphere * radii ** (self.radial - 1) * np.resize(shares * panel / 2, len(radii))
        vectors = (vectors[:, None] + radii[:, None] * self.across).reshape(-1, len(self.across))
        lengths = np.linalg.norm(vectors, axis=1)
        is_within = (low <= lengths) & (lengths < high)
        return vectors[is_within], np.outer(weights, shells).ravel()[is_within]


def _on_lattice(basis: Array, turns: Array) -> Array:
    """The distinct turns that keep the lattice, as integer matrices."""
    matrices = np.linalg.inv(basis) @ turns @ basis
    whole = np.rint(matrices)
    kept = whole[np.abs(matrices - whole).max(axis=(1, 2), initial=0) < _IS_INTEGER].astype(np.int64)
    return np.unique(kept, axis=0) if len(basis) else kept[:1]
