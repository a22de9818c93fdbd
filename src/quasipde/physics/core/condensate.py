"""The least mean of grad psi . c grad psi + v psi^2 + (g / 2) psi^4 over all of space, at a mean square of 1."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series
from ...expressions.tree import Node, constant_like, extents, is_zero, operate, remap
from ...functions.averages import average
from ...lattice.torus import Torus
from ...ranges.kinks import has_kinks
from ...runtime.arrays import Array
from .coefficient import Coefficient
from .ellipticity import Ellipticity

_POINTS_FOR_A_MEAN = 256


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
            return self.coefficient.pattern.dense([average(node)[0].real for node in self.coefficient.entries])
        return self.coefficient.at_rows(random_angles(_POINTS_FOR_A_MEAN, self.torus.axes)).mean(axis=0)

    @cached_property
    def mean_potential(self) -> float:
        return average(self.potential)[0].real

    @cached_property
    def mean_interaction(self) -> float:
        return average(self.interaction)[0].real

    @cached_property
    def deviation(self) -> float:
        """The potential's standard deviation over space."""
        if isinstance(self.potential, Series):
            return self.potential.select(self.potential.signs != 0).norm
        waves = operate("add", [self.potential, constant_like(self.potential, -self.mean_potential)])
        return math.sqrt(average(operate("mul", [waves, waves]))[0].real)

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
