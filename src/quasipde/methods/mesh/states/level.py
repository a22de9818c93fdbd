"""The eigenpairs of one discretisation, and what is asked of them."""

from dataclasses import dataclass

import numpy as np

from ....runtime.arrays import EPS, Array

_LEAST_GUARDS = 4
_ROUNDINGS = 16


class Stalled(Exception):
    """An eigenvalue iteration makes no more progress."""


def block_width(count: int) -> int:
    """The further vectors hasten the last of those that are wanted, and catch states that lie close to them."""
    return count + max(_LEAST_GUARDS, count // 3)


@dataclass(frozen=True)
class Goal:
    """Errors are relative to the height above `floor`.

    accuracy: for the iteration. margin: how far below the last energy a state of a large cluster may go unfound.
    blur: what the rounding of the coordinates adds.
    """

    count: int
    near: float | None
    floor: float
    accuracy: float
    margin: float
    blur: float

    def allowance(self, energies: Array, share: float) -> Array:
        return np.maximum(share * np.abs(energies - self.floor), _ROUNDINGS * EPS * np.abs(energies))

    def height(self, level: "Level") -> float:
        return max(level.top - self.floor, EPS * abs(level.top), float(np.finfo(float).tiny))

    def relative(self, error: float, level: "Level") -> float:
        """An error of the discretisation, with those of the iteration and of rounding, over the height."""
        rounding = _ROUNDINGS * EPS * (np.abs(level.energies[level.wanted]).max() + 4 * self.height(level))
        return float((error + level.errors[level.wanted].max() + rounding) / self.height(level) + self.blur)


@dataclass
class Level:
    """Ritz pairs in order of energy, with the errors of the iteration. Those outside `wanted` may be rough.

    below: how many states lie below the first pair.
    """

    energies: Array
    vectors: Array
    errors: Array
    wanted: slice
    below: int = 0

    @classmethod
    def empty(cls, size: int) -> "Level":
        return cls(np.zeros(0), np.zeros((0, size)), np.zeros(0), slice(0))

    @property
    def top(self) -> float:
        return float(self.energies[self.wanted][-1])

    def change_from(self, coarser: "Level", carried: Array | None = None) -> float:
        """How far a wanted energy has moved, or by how much another's move exceeds its distance from them.

        `carried` has the energies that the coarser vectors have here. They cannot agree with these by chance, as two
        eigenvalues can, since their excess is a sum of squares.
        """
        partners = np.arange(len(self.energies)) + self.below - coarser.below
        nearest = np.abs(self.energies[:, None] - coarser.energies).argmin(axis=1)
        partners = np.where((partners >= 0) & (partners < len(coarser.energies)), partners, nearest)
        moves = np.abs(coarser.energies[partners] - self.energies)
        if carried is not None:
            moves[self.wanted] = np.maximum(moves, np.abs(carried[partners] - self.energies))[self.wanted]
        wanted = self.energies[self.wanted]
        excuses = np.abs(self.energies - self.energies.clip(wanted[0], wanted[-1]))
        excuses += coarser.errors[partners] + self.errors
        excuses[self.wanted] = 0
        return float((moves - excuses).max())
