"""A checked initial-value problem: a medium on its own torus, and a state on one that holds its waves too."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series, TooManyTerms, common_modes
from ...expressions.tree import Node, extents, is_real, is_zero, remap
from ...functions.expansion import expand
from ...lattice.torus import Torus
from ...ranges.kinks import has_kinks
from ...ranges.survey import at_rows
from ...runtime.arrays import EPS, Array
from ...runtime.errors import InputError
from .coefficient import Coefficient
from .ellipticity import Ellipticity
from .propagator import Propagator, Spectrum
from .zero_order import ZeroOrder

# A spectrum is at least this share as wide as it is far from zero, or as the horizon could tell from zero.
_LEAST_WIDTH = 1e-6
_POINTS_FOR_A_RATE = 64


class StateSeries(NamedTuple):
    """A state as series: a row of amplitudes for each vector, and what they leave out of u by the horizon.

    Both are in a `unit` that keeps their squares within the range of doubles.
    """

    indices: Array
    amplitudes: Array
    left_out: float
    unit: float


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """A checked problem in time. `state` is on `torus`, and the other expressions are on the torus `medium`.

    Row i of `embedding` is the medium's axis i on `torus`.
    """

    law: Propagator
    times: Array
    medium: Torus
    coefficient: Coefficient
    ellipticity: Ellipticity
    potential: Node
    density: Node
    least_density: float
    is_density_proved: bool
    torus: Torus
    embedding: Array
    state: tuple[Node, ...]

    @property
    def medium_nodes(self) -> tuple[Node, ...]:
        return *self.coefficient.entries, self.potential, self.density

    @property
    def has_polynomial_medium(self) -> bool:
        return all(isinstance(node, Series) for node in self.medium_nodes)

    @property
    def is_polynomial(self) -> bool:
        return self.has_polynomial_medium and all(isinstance(node, Series) for node in self.state)

    @property
    def kinks(self) -> bool:
        return any(map(has_kinks, (*self.medium_nodes, *self.state)))

    @property
    def is_real(self) -> bool:
        return self.law.keeps_real and all(map(is_real, self.state))

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.medium_nodes], axis=0)

    @property
    def horizon(self) -> float:
        return float(np.abs(self.times).max())

    @cached_property
    def bottom(self) -> float:
        """For a polynomial medium, a proved lower bound on the spectrum. A sharp one matters only if errors grow."""
        if is_zero(self.potential):
            return 0.0
        bounds = ZeroOrder.of(self.medium, self.coefficient, self.ellipticity.floor, self.potential, "the potential")
        return bounds.bottom if self.law.is_reversible else bounds.sharpened(self.potential).bottom

    def spectrum_between(self, low: float, high: float) -> Spectrum:
        """A single eigenvalue still needs an interval."""
        of_the_horizon = (self.horizon or 1.0) ** -self.law.order_in_time
        return Spectrum(low, max(high, low + _LEAST_WIDTH * max(of_the_horizon, abs(low))))

    def time_scales(self) -> float:
        """About how many times the horizon exceeds the time in which the medium answers a smooth load."""
        rows, wave_number = random_angles(_POINTS_FOR_A_RATE, self.medium.axes), max(w.length for w in self.torus.waves)
        stiffness = (
            np.abs(self.coefficient.at_rows(rows)).max() * wave_number**2 + np.abs(at_rows(self.potential, rows)).max()
        )
        return float(self.horizon * (stiffness / at_rows(self.density, rows).min()) ** (1 / self.law.order_in_time))

    def series_of_state(self, accuracy: float) -> StateSeries:
        """What the second vector's series leaves out may add up over the whole time, so it is kept more closely."""
        accuracies = [accuracy, max(EPS, accuracy / (1 + self.time_scales()))] if not self.is_polynomial else [0, 0]
        try:
            parts = list(map(expand, self.state, accuracies))
        except TooManyTerms:
            raise InputError(
                f"the initial data have no Fourier series that is good to {accuracy:.0e} and of a manageable length; "
                "raise tol, or make them smoother"
            ) from None
        sizes = [part.norm * (self.horizon or 1.0) ** power for power, part in enumerate(parts)]
        left_out = sum(
            own * size for own, size, part, node in zip(accuracies, sizes, parts, self.state) if part is not node
        )
        indices, amplitudes = common_modes([*parts, Series.constant(not any(map(len, parts)), self.torus.axes)])
        unit = math.ldexp(1, math.frexp(max(sizes))[1])
        return StateSeries(indices, amplitudes[:-1] / unit, left_out / unit, unit)

    def moved(self, torus: Torus, mapping: Array) -> "InitialValueProblem":
        state = tuple(remap(node, mapping) for node in self.state)
        return replace(self, torus=torus, embedding=self.embedding @ mapping, state=state)
