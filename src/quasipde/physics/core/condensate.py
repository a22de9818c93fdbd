"""The least mean of grad psi . c grad psi + v psi^2 + (g / 2) psi^4 over all of space, at a mean square of 1."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...expressions.points import Grid, Scattered, random_angles
from ...expressions.series import Series
from ...expressions.tree import Node, extents, is_zero, remap
from ...functions.expansion import resolving_sizes
from ...lattice.torus import Torus
from ...ranges.kinks import has_kinks
from ...ranges.periods import own_waves
from ...ranges.survey import finite_values
from ...runtime.arrays import Array
from .coefficient import Coefficient
from .ellipticity import Ellipticity

_POINTS_FOR_A_MEAN = 256
# A function that is no polynomial is averaged on a grid of this accuracy, or if that is larger, at so many points.
_ACCURACY_OF_A_MEAN = 1e-3
_MOST_POINTS = 1 << 16
_FEWEST_POINTS_AN_AXIS = 15


def _mean_and_deviation(node: Node, name: str) -> tuple[float, float]:
    """Exact for a polynomial. Otherwise they only set the zero and the unit of energy, and need few digits."""
    if isinstance(node, Series):
        return node.mean.real, node.select(node.signs != 0).norm
    sizes = np.maximum(
        resolving_sizes(node, _ACCURACY_OF_A_MEAN), _FEWEST_POINTS_AN_AXIS * (extents(node) > 0)
    ).tolist()
    is_small = math.prod(sizes) <= _MOST_POINTS
    points = Grid.whole(sizes) if is_small else Scattered.from_rows(random_angles(_MOST_POINTS, len(sizes)))
    values = finite_values(node, points, name)
    return float(values.mean()), float(values.std())


@dataclass(frozen=True, eq=False)
class CondensateProblem:
    """A checked ground-state problem, with the coefficient c, the potential v and the interaction g >= 0."""

    torus: Torus
    coefficient: Coefficient
    ellipticity: Ellipticity
    potential: Node
    interaction: Node

    @property
    def dim(self) -> int:
        return self.torus.dim

    @property
    def nodes(self) -> tuple[Node, ...]:
        return *self.coefficient.entries, self.potential, self.interaction

    @cached_property
    def own_waves(self) -> Array:
        return own_waves(self.nodes)

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.nodes], axis=0)

    @property
    def is_linear(self) -> bool:
        return is_zero(self.interaction)

    @property
    def is_polynomial(self) -> bool:
        return all(isinstance(node, Series) for node in self.nodes)

    @property
    def kinks(self) -> bool:
        return any(map(has_kinks, self.nodes))

    @cached_property
    def mean_coefficient(self) -> Array:
        """Exact for a polynomial, and else good enough for a preconditioner."""
        if self.coefficient.is_polynomial:
            return self.coefficient.pattern.dense(
                [_mean_and_deviation(node, "")[0] for node in self.coefficient.entries]
            )
        return self.coefficient.at_rows(random_angles(_POINTS_FOR_A_MEAN, self.torus.axes)).mean(axis=0)

    @cached_property
    def _of_potential(self) -> tuple[float, float]:
        return _mean_and_deviation(self.potential, "the potential")

    @property
    def mean_potential(self) -> float:
        return self._of_potential[0]

    @property
    def deviation(self) -> float:
        """The potential's standard deviation over space."""
        return self._of_potential[1]

    @cached_property
    def mean_interaction(self) -> float:
        return _mean_and_deviation(self.interaction, "the interaction")[0]

    @property
    def scale(self) -> float:
        """The energy that errors are relative to."""
        return self.deviation + self.mean_interaction or abs(self.mean_potential) or 1.0

    def kinetic_energies(self, wave_vectors: Array) -> Array:
        """Of the plane waves with these rows as wave vectors, under the mean coefficient."""
        return np.einsum("mi,mi->m", wave_vectors @ self.mean_coefficient, wave_vectors)

    @cached_property
    def shift(self) -> float:
        """About the kinetic energy below which the potential and the interaction outweigh it."""
        longest_wave = self.kinetic_energies(self.torus.projection.T)[self.extents > 0].min(initial=math.inf)
        binding = self.deviation * min(1.0, self.deviation / float(longest_wave))
        return binding + 2 * self.mean_interaction or self.scale

    def moved(self, torus: Torus, mapping: Array) -> "CondensateProblem":
        *entries, potential, interaction = (remap(node, mapping) for node in self.nodes)
        coefficient = self.coefficient.with_entries(entries)
        return replace(self, torus=torus, coefficient=coefficient, potential=potential, interaction=interaction)
