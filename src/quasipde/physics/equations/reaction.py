"""Conduction with a reaction: -div(a grad u) + c u = f, with c >= 0 of positive mean.

u itself is the last component of D u, and c the last entry on the coefficient's diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node
from ...lattice.torus import Torus
from ...ranges.floor import floor
from ...ranges.survey import survey
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ..core.coefficient import Coefficient
from ..core.ellipticity import Ellipticity, check_ellipticity, place_of
from ..core.pattern import Pattern
from ..core.zero_order import ZeroOrder
from .conduction import Conduction

_NAME = "the reaction"
# A value this far below zero, against the mean, is not rounding.
_NEGATIVE = 1e-12


@dataclass(frozen=True)
class Reaction(Conduction):
    """Conduction with a term of order zero."""

    has_zero_order = True
    has_balanced_fluxes = False

    @property
    def derivative(self) -> Array:
        return np.eye(self.dim, self.dim + 1)[:, :, None]

    def ellipticity(self, coefficient: Coefficient, torus: Torus) -> Ellipticity:
        *entries, reaction = coefficient.entries
        conductor = Coefficient(Pattern(coefficient.pattern.numbers[:-1, :-1]), tuple(entries), np.eye(self.dim))
        of_conductor = check_ellipticity(conductor)
        highest, landmarks = _checked_range(reaction)
        bounds = ZeroOrder.of(torus, conductor, of_conductor.floor, reaction, _NAME)
        if not bounds.mean > 0:
            raise InputError(f"{_NAME} is zero nearly everywhere; leave it out, or give it a positive mean")
        proved = bounds.sharpened(reaction).coercivity
        return replace(
            of_conductor,
            floor=proved if proved > 0 else bounds._replace(least=0.0).coercivity,
            ceiling=max(of_conductor.ceiling, highest / bounds.mean),
            proved=of_conductor.proved and isinstance(reaction, Series) and proved > 0,
            landmarks=np.concatenate([of_conductor.landmarks, landmarks]),
        )


def _checked_range(reaction: Node) -> tuple[float, Array]:
    """Its highest value, and its landmarks. Raises InputError where it is negative."""
    if isinstance(reaction, Series) and reaction.mean.real > 0:
        half, mean = reaction.select(reaction.signs > 0), reaction.mean.real
        least = floor(half.indices, half.amplitudes[:, None, None] / mean)
        lowest, highest, landmarks = least.lowest * mean, reaction.amplitude_sum, least.point[None]
    else:
        found = survey(reaction, _NAME)
        lowest, highest, landmarks = found.lowest, found.highest, found.landmarks
    if lowest < -_NEGATIVE * highest:
        raise InputError(
            f"{_NAME} is negative: it is {lowest:.6g} {place_of([reaction], landmarks[0])}, and there may be no "
            "solution; it must be 0 or more everywhere"
        )
    return highest, landmarks
