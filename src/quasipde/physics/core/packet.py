"""An initial-value problem whose state decays in space, so that it lives in a box and not on a torus."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...expressions.points import random_angles
from ...expressions.tree import Node, is_real
from ...lattice.torus import Torus
from ...runtime.arrays import Array
from .initial_value import InitialValueProblem
from .propagator import Propagator

_POINTS_FOR_A_MEAN = 256


@dataclass(frozen=True, eq=False)
class PacketProblem:
    """A checked packet. `at_rest` has the equation, the times and the medium, with a state of zero.

    `state` has u, and any second vector of the equation. Their waves are on `state_torus`, and `names` are the user's.
    """

    at_rest: InitialValueProblem
    state_torus: Torus
    state: tuple[Node, ...]
    names: tuple[str, ...]
    has_kinked_state: bool

    @property
    def law(self) -> Propagator:
        return self.at_rest.law

    @property
    def torus(self) -> Torus:
        return self.at_rest.medium

    @property
    def kinks(self) -> bool:
        return self.has_kinked_state or self.at_rest.kinks

    @property
    def is_real(self) -> bool:
        return self.law.keeps_real and all(map(is_real, self.state))

    @cached_property
    def least_coefficient(self) -> Array:
        """A constant matrix that is about the greatest below the coefficient everywhere."""
        medium = self.at_rest
        mean = medium.coefficient.at_rows(random_angles(_POINTS_FOR_A_MEAN, self.torus.axes)).mean(axis=0)
        return np.asarray(medium.ellipticity.floor * mean)
