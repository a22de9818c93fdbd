"""A function at several times, on one set of modes. Each time's amplitudes are worked out when they are asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..expressions.series import distinct_indices
from ..lattice.torus import Torus
from ..runtime.arrays import Array
from .modes import Modes, Piece, summed


class Snapshot(NamedTuple):
    """A combination of the columns of `basis`, which may be shorter than the final set of modes."""

    basis: Array
    weights: Array

    @classmethod
    def of(cls, amplitudes: Array) -> "Snapshot":
        return cls(np.array(amplitudes)[:, None], np.ones(1))

    def amplitudes(self) -> Array:
        return np.einsum("mr,r->m", self.basis, self.weights)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Amplitudes at equal indices add up. If `real`, the function is the real part of `unit` times the snapshots.

    If it `is_folded`, the zero mode comes first, and each other one stands for k and -k, with sqrt(2) times u_k.
    """

    torus: Torus
    indices: Array
    snapshots: Sequence[Snapshot]
    real: bool
    unit: float
    is_folded: bool = False

    @property
    def modes(self) -> int:
        return 2 * len(self.indices) - 1 if self.is_folded else len(self.indices)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return distinct_indices(np.concatenate([self.indices, -self.indices]) if self.real else self.indices)

    def _pieces(self, snapshot: Snapshot) -> list[Piece]:
        own, (indices, places) = snapshot.amplitudes(), self._distinct
        amplitudes = np.pad(self.unit * own, (0, len(self.indices) - len(own)))
        if self.is_folded:
            amplitudes[1:] *= math.sqrt(2)
        if self.real:
            amplitudes = np.concatenate([amplitudes, amplitudes.conj()]) / 2
        return [(indices, summed(amplitudes, places, len(indices))[None])]

    def states(self) -> tuple[Modes, ...]:
        return tuple(Modes(self.torus, 1, self.real, partial(self._pieces, own)) for own in self.snapshots)
