"""What an equation in time states: its solution as a function of the operator, and how fast that function grows.

A function of modulus at most M within the Bernstein ellipse of parameter rho has a Chebyshev interpolant of degree n
that errs by at most 4 M rho^-n / (rho - 1) (Trefethen, Approximation Theory and Approximation Practice, theorem 8.2).
So the growth of the propagator, in the eigenvalue and in time, says how long each series must be.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ...runtime.arrays import Array

# A window of an oscillating solution takes about this many terms. Longer ones would save few, and need more memory.
TERMS_A_WINDOW = 96
# A residual's norm joins two bounds, one for short waves and one for long. Any share is valid; most modes are short.
SHARE_FOR_SHORT_WAVES = 0.9


class Spectrum(NamedTuple):
    """An interval that holds every eigenvalue."""

    low: float
    high: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> float:
        return (self.high - self.low) / 2


class Evolving(Protocol):
    """The operator on one discrete space, whose vectors are amplitudes."""

    spectrum: Spectrum
    is_real: bool

    def step(self, current: Array, previous: Array, out: Array) -> None:
        """Chebyshev's recurrence: out = 2 (A - centre) / radius times `current`, less `previous`."""

    def mass(self, u: Array) -> Array:
        """rho u."""

    def stiffness(self, u: Array) -> Array:
        """(-div(a grad) + v) u."""

    def mean(self, u: Array) -> complex: ...


def semi_axes(rho: Array) -> tuple[Array, Array]:
    return (rho + 1 / rho) / 2, (rho - 1 / rho) / 2


class Propagator(ABC):
    """An equation in time. Its state is u, and for some equations a second vector in the unit of u over time."""

    name: ClassVar[str]
    # The user's names for v and for the second vector, if the equation has them.
    potential_name: ClassVar[str | None] = None
    second_name: ClassVar[str | None] = None
    conserved_name: ClassVar[str]
    # The conserved quantity goes as this power of the state.
    conserved_degree: ClassVar[int] = 1
    order_in_time: ClassVar[int] = 1
    is_reversible: ClassVar[bool] = True
    keeps_real: ClassVar[bool] = True
    # Whether it keeps the norm of u, so that errors which lie apart stay apart.
    is_unitary: ClassVar[bool] = False

    @abstractmethod
    def matrix(self, eigenvalues: Array, times: Array, spectrum: Spectrum) -> Array:
        """It takes a state on by these times, but for `phase`: states x states x eigenvalues x times."""

    def phase(self, times: Array, spectrum: Spectrum) -> Array:
        return np.ones(len(times))

    @abstractmethod
    def growth_in_spectrum(self, spectrum: Spectrum, span: float, rho: Array) -> Array:
        """log M on the ellipse round the spectrum, for times up to `span`."""

    @abstractmethod
    def growth_in_time(self, spectrum: Spectrum, start: float, end: float, rho: Array) -> Array:
        """log M on the ellipse round these times, for eigenvalues in the spectrum."""

    @abstractmethod
    def longest_window(self, spectrum: Spectrum) -> float: ...

    @abstractmethod
    def reach(self, stiffest: float, wave_numbers: Array, span: float, accuracy: float) -> Array | float:
        """How far waves up to these numbers travel in `span`, but for `accuracy`, if a / rho is at most `stiffest`."""

    def panels(self, spectrum: Spectrum, span: float) -> Array:
        """Times from 0 to `span`, between which the solution is nearly a short polynomial."""
        return np.array([0, span])

    def growth_rate(self, spectrum: Spectrum) -> float:
        """An error grows at most as the exponential of this times the time."""
        return 0.0

    def sensitivity(self, spectrum: Spectrum, span: float, horizon: float) -> float:
        """By the horizon, what a relative error in each entry of `matrix` can do to u."""
        return 1.0

    def residual_weights(self, least_energies: Array, span: float, horizon: float, deficit: float) -> Array:
        """Those of the norm in which a residual drives the error.

        On each mode the form of -div(a grad) is at least `least_energies`, and v is at least -`deficit`.
        """
        return np.ones(len(least_energies))

    def duhamel(self, span: float, integral: float) -> float:
        """A bound on the error that a residual causes, from the integral of its squared norm over a window."""
        return math.sqrt(span * integral)

    @abstractmethod
    def conserved(self, state: Sequence[Array], operator: Evolving) -> complex: ...
