"""The operator (-div(a grad) + v) / rho on a periodic grid in a box. The medium need not be periodic there."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ....expressions.tree import Node, constant_value
from ....functions.function import Function
from ....physics.core.packet import PacketProblem
from ....physics.core.pattern import ZERO
from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ....solvers.sphere import inner, minimise_on_sphere
from ....spectral.plans import suits_fused_kernels
from ..resolution import odd_and_fast
from .box import Box

if TYPE_CHECKING:
    from ....spectral.multiplier import Multiplier

# The least eigenvalue is sought to this share of the potential's depth.
_BOTTOM_ACCURACY = 1e-3
# A packet whose box stays smaller than this is done before any kernel would be compiled.
_FEWEST_POINTS_FOR_KERNELS = 100_000
# The grid that looks for deep wells far away: its most points, and its cutoff over that of the states in them.
_MOST_FAR_POINTS = 1 << 18
_RESOLUTION = 1.5


class BoxOperator:
    """Its vectors are values at the points.

    If it `is_capped`, a mode outside the grid's ball has the wave vector of one on its surface. The corners hold next
    to nothing, and would make the spectrum d times as wide, and every series longer.
    """

    def __init__(self, problem: PacketProblem, box: Box, is_capped: bool = True) -> None:
        self.problem, self.box, self.is_real = problem, box, box.is_real
        self.pattern = problem.at_rest.coefficient.pattern
        *self.entries, self.potential, self.density = map(self._sampled, problem.at_rest.medium_nodes)
        diagonal = [self.entries[self.pattern.numbers[axis, axis]] for axis in range(len(box.sizes))]
        if min(float(values.min()) for values in (*diagonal, self.density)) <= 0:
            raise InputError("the coefficient or the density is not positive between its samples; make them smoother")
        shrinking = 1 / np.maximum(1, box.radii) if is_capped else 1.0
        self.is_uniform = all(values.size == 1 for values in self.entries)
        self.stiffest = self.pattern.norm_bound(self.entries) / float(self.density.min())
        if self.is_uniform:
            self.kinetic = box.form(self.pattern.dense([values.item() for values in self.entries])) * shrinking**2
            highest = float(self.kinetic.max()) / float(self.density.min())
        else:
            self.waves = [1j * wave * shrinking for wave in box.waves]
            highest = self.stiffest * float(np.max(sum(wave.imag**2 for wave in self.waves)))
        low, high = float(self.potential.min()), highest + float(self.potential.max())
        self.spectrum = problem.at_rest.spectrum_between(low, high)

    def _sampled(self, node: Node) -> Array:
        if (value := constant_value(node)) is not None:
            return np.array(value.real)
        return Function(self.problem.torus, node)(*self.box.coordinates)

    def _flux(self, row: Array, gradient: Sequence[Array]) -> Array:
        return np.asarray(sum(self.entries[number] * part for number, part in zip(row, gradient) if number != ZERO))

    def kinetic_part(self, spectrum: Array) -> Array:
        """The spectrum of -div(a grad u), from that of u, which it may overwrite."""
        box = self.box
        if self.is_uniform:
            spectrum *= self.kinetic
            return spectrum
        gradient = [box.backward(wave * spectrum) for wave in self.waves]
        rows = zip(self.waves, self.pattern.numbers)
        return -np.asarray(sum(wave * box.forward(self._flux(row, gradient)) for wave, row in rows))

    def stiffness(self, u: Array) -> Array:
        values = u.reshape(self.box.sizes)
        return (self.box.backward(self.kinetic_part(self.box.forward(values))) + self.potential * values).ravel()

    def mass(self, u: Array) -> Array:
        return (self.density * u.reshape(self.box.sizes)).ravel()

    def mean(self, u: Array) -> complex:
        """The integral, for a vector that is scaled so that its length is its norm in space."""
        return complex(u.sum() * self.box.cell**0.5)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Those of the kinetic part and of u in Chebyshev's recurrence."""
        scale = 2 / self.spectrum.radius
        return scale / self.density, scale * (self.potential / self.density - self.spectrum.centre)

    def compiled(self) -> "Multiplier | None":
        """A faster form for one series: of Schroedinger's equation with a constant coefficient, beyond a line."""
        box = self.box
        is_large = box.points >= _FEWEST_POINTS_FOR_KERNELS and suits_fused_kernels(box.sizes)
        if not (is_large and self.problem.law.is_unitary and self.is_uniform):
            return None
        from ....spectral.multiplier import Multiplier

        return Multiplier(self.kinetic, self.potential, self.spectrum)

    def step(self, current: Array, previous: Array, out: Array) -> None:
        values = current.reshape(self.box.sizes)
        image = self.box.backward(self.kinetic_part(self.box.forward(values)))
        image *= self.factors[0]
        np.multiply(self.factors[1], values, out=out.reshape(self.box.sizes))
        out += image.ravel()
        out -= previous

    def rate_of(self, values: Array) -> float:
        """The size of a state's Rayleigh quotient."""
        u = values.ravel() / (np.abs(values).max() or 1.0)
        return abs(inner(u, self.stiffness(u))) / (inner(u, self.mass(u)) or 1.0)

    @cached_property
    def growth_rate(self) -> float:
        """How fast an error can grow in the heat equation: far less than the reaction's depth, as a rule."""
        box, depth = self.box, -self.spectrum.low
        if depth <= 0 or self.potential.size == 1:
            return max(0.0, depth)
        inverse = 1 / (box.form(self.problem.least_coefficient) + depth)

        def precondition(residual: Array) -> Array:
            return box.backward(inverse * box.forward(residual.reshape(box.sizes))).ravel()

        lowest = minimise_on_sphere(
            self.stiffness, precondition, None, np.ones(box.points, dtype=float if box.is_real else complex),
            lambda residual, _: inner(residual, residual) ** 0.5, _BOTTOM_ACCURACY * depth, lambda: None,
        )  # fmt: skip
        return min(depth, max(0.0, lowest.residual - lowest.energy))


def far_growth_rate(problem: PacketProblem, box: Box, cutoffs: Array, horizon: float) -> float:
    """The `growth_rate` of a box so wide that diffusing out of it costs more than any well could repay in that time."""
    near = BoxOperator(problem, box)
    if (depth := -problem.at_rest.bottom) <= 0 or near.potential.size == 1:
        return max(0.0, depth)
    least = float(np.linalg.eigvalsh(problem.least_coefficient)[0])
    steps = np.pi / (_RESOLUTION * (cutoffs + math.sqrt(depth / least)))
    sides = np.ptp(box.ends, axis=1) + 4 * horizon * math.sqrt(near.stiffest * depth)
    most = _MOST_FAR_POINTS ** (1 / max(1, int(np.count_nonzero(cutoffs))))
    sizes = odd_and_fast(np.where(cutoffs > 0, sides / steps, 1).clip(3, most))
    return BoxOperator(problem, Box(box.ends.mean(axis=1) - steps * sizes / 2, steps, sizes, True)).growth_rate
