"""Whether periodic cells stand for the whole torus: their means against its own, and the waves too long for them.

The cells' tensors are averaged. That is wrong if the medium changes over lengths that no cell spans, for then they
would have to be homogenized again.
"""

import math
from functools import cached_property

import numpy as np

from ....expressions.series import Series
from ....expressions.tree import leaves
from ....lattice.approximants import Approximant
from ....runtime.arrays import Array, unique_rows
from ..sharp.chords import even_step
from ..sharp.medium import SharpMedium

_FEWEST_POINTS = 1 << 16
_MOST_POINTS = 1 << 19
# Differences within this many standard errors of random sampling are put down to it. Even sampling errs less.
_STANDARD_ERRORS = 3.0
_BINS = 64
# A wave counts as too long if a cell bends it this many times as much as it bends the waves together.
_OF_THE_BENDING = 3.0


class TorusMeans:
    """The torus's means of the coefficient's size, and of its reciprocal, or of the share of holes if it has any."""

    def __init__(self, medium: SharpMedium, tol: float) -> None:
        self.medium = medium
        self.count = int(np.clip((_STANDARD_ERRORS / tol) ** 2, _FEWEST_POINTS, _MOST_POINTS))

    def _measures(self, angles: Array) -> Array:
        sizes = np.abs(self.medium.at(angles)[0]).max(axis=0)
        return np.array([sizes, 1.0 + (sizes == 0) if self.medium.problem.hole else 1 / sizes])

    def _even_points(self, dim: int) -> Array:
        return np.outer(even_step(dim), np.arange(1, self.count + 1)) % 1

    @cached_property
    def _on_torus(self) -> tuple[Array, Array]:
        angles = 2 * np.pi * self._even_points(len(self.medium.axes))
        return angles, self._measures(angles)

    def discrepancy(self, cell: Approximant, phases: Array) -> float:
        """By what share the means over the cell at these phases differ from the torus's, beyond chance."""
        own = phases.T[:, np.arange(self.count) * len(phases) // self.count]
        samples = self._on_torus[1], self._measures(own + 2 * np.pi * cell.turns @ self._even_points(self.medium.rank))
        true, found = (each.mean(axis=1) for each in samples)
        chance = _STANDARD_ERRORS * np.sqrt(sum(each.var(axis=1) for each in samples) / self.count)
        return float(((np.abs(found - true) - chance) / np.minimum(found, true)).max(initial=0))

    def second_scale(self, cell: Approximant) -> float:
        """What the waves that the cell bends far more than the rest may add to the error.

        Across such a wave the medium is a laminate of its local means. Turning it changes the tensor by the angle times
        the gap between their arithmetic and harmonic means.
        """
        medium, error = self.medium, 0.0
        bent = 2 * np.pi * cell.turns @ np.linalg.inv(cell.sides)
        for index in self._written_waves:
            bending = np.linalg.norm(index @ (bent - medium.waves.T)) / np.linalg.norm(medium.waves @ index)
            if bending > _OF_THE_BENDING * cell.bending:
                error += min(1.0, float(bending)) * self._layering(index)
        return error

    @cached_property
    def _written_waves(self) -> Array:
        series = [leaf for node in self.medium.nodes for leaf in leaves(node) if isinstance(leaf, Series)]
        indices = [np.eye(len(self.medium.axes), dtype=np.int64)]
        indices += [leaf.indices[leaf.signs > 0][:, self.medium.axes] for leaf in series]
        waves = unique_rows(np.concatenate(indices))[0]
        return waves[np.gcd.reduce(waves, axis=1) == 1]

    def _layering(self, index: Array) -> float:
        angles, measures = self._on_torus
        bins = (index @ angles / (2 * np.pi) % 1 * _BINS).astype(int) % _BINS
        counts, gaps = np.bincount(bins, minlength=_BINS).clip(min=1), [0.0]
        for measure in measures:
            local = np.bincount(bins, measure, _BINS) / counts
            chance = _BINS / self.count * np.median(np.bincount(bins, measure**2, _BINS) / counts / local**2 - 1)
            gaps.append(local.mean() * np.mean(1 / local) - 1 - 2 * chance if local.all() else math.inf)
        return max(gaps)
