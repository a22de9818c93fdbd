"""Wave vectors in high precision, each with how far rounding may have moved it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import mpmath

from ..runtime.arrays import EPS

# Enough to tell a true relation from a chance one among the most waves that a torus may have.
BITS = 768
mp = mpmath.MPContext()
mp.prec = BITS
# A number of the context `mp`, for which mpmath has no static type.
Precise: TypeAlias = Any

# A double that was computed, and not typed, is taken to be this many roundings off.
_ROUNDINGS = 4


@dataclass(frozen=True)
class Wave:
    """A wave vector of three components. Its `uncertainty` is 0 if it is exact."""

    vector: tuple[Precise, ...]
    uncertainty: float = 0.0

    @classmethod
    def exact(cls, vector: Sequence[Precise]) -> "Wave":
        return cls((*vector, mp.zero, mp.zero)[:3])

    @classmethod
    def rounded(cls, vector: Sequence[Precise], uncertainty: float = 0.0) -> "Wave":
        """A component within the uncertainty of zero is zero."""
        uncertainty = max(uncertainty, _ROUNDINGS * EPS * math.hypot(*map(float, vector)))
        padded = [*vector, 0, 0][:3]
        return cls(tuple(mp.mpf(part) if abs(part) > uncertainty else mp.zero for part in padded), uncertainty)

    def __reduce__(self) -> tuple[Any, ...]:
        # Numbers of a private mpmath context cannot be pickled as they are.
        return _unpickled, (tuple(part._mpf_ for part in self.vector), self.uncertainty)

    @cached_property
    def floats(self) -> tuple[float, ...]:
        return tuple(float(part) for part in self.vector)

    @cached_property
    def length(self) -> float:
        return math.hypot(*self.floats)


def _unpickled(parts: tuple[Any, ...], uncertainty: float) -> Wave:
    return Wave(tuple(mp.make_mpf(part) for part in parts), uncertainty)


def combine(factors: Sequence[int], waves: Sequence[Wave]) -> Wave:
    """The integer combination of waves."""
    terms = [(int(factor), wave) for factor, wave in zip(factors, waves) if factor]
    vector = tuple(mp.fsum(factor * wave.vector[axis] for factor, wave in terms) for axis in range(3))
    return Wave(vector, sum(abs(factor) * wave.uncertainty for factor, wave in terms))
