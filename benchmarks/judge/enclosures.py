"""Intervals of symmetric matrices, in the order of quadratic forms."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

# A tensor's entries are rounded to this share of its norm, which an oblique and tiny eigenvalue feels in full.
_ENTRY_ROUNDING = 4e-15


def excess(smaller: np.ndarray, larger: np.ndarray, unit: np.ndarray) -> float:
    """The least e >= 0 with `smaller <= larger + e * unit`, up to rounding. Any of the three may be singular."""
    size = max(np.linalg.norm(own, 2) for own in (smaller, larger, unit))
    if size == 0:
        return 0.0
    scales, directions = eigh(unit / size)
    whitening = directions / np.sqrt(np.maximum(scales, 0) + _ENTRY_ROUNDING)
    difference = (smaller - larger) / size - _ENTRY_ROUNDING * np.eye(len(unit))
    return max(float(np.linalg.eigvalsh(whitening.T @ difference @ whitening)[-1]), 0.0)


class Enclosure(NamedTuple):
    """The true tensor lies between `lower` and `upper`."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, tensor: np.ndarray, error: float) -> "Enclosure":
        """What a tensor and its relative error claim."""
        return cls(tensor, tensor).widened(error)

    def widened(self, slack: float) -> "Enclosure":
        return Enclosure((1 - slack) * self.lower, (1 + slack) * self.upper)

    def turned(self, rotation: np.ndarray) -> "Enclosure":
        """From the axes that are the rows of `rotation` to those of space."""
        return Enclosure(*(rotation.T @ own @ rotation for own in self))

    def width(self) -> float:
        """Relative to `upper`, in the worst direction: 0 for an exact answer, and 1 if `lower` says nothing."""
        return excess(self.upper, self.lower, self.upper)

    def least_error(self, tensor: np.ndarray) -> float:
        """A lower bound on the least e with `-e T <= A* - T <= e T`, which is what quasipde's `error` must cover."""
        return max(excess(self.lower, tensor, tensor), excess(tensor, self.upper, tensor))

    def distance(self, other: "Enclosure") -> float:
        """Positive only if no tensor can lie in both."""
        return max(excess(self.lower, other.upper, other.upper), excess(other.lower, self.upper, self.upper))
