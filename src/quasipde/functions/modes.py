"""Computed amplitudes, handed out piece by piece so that a large or distributed answer is never held twice."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..expressions.series import Series, distinct_indices
from ..lattice.torus import Torus
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from ..runtime.ranks import Team

Piece = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Modes:
    """Several functions on the same modes. `pieces()` yields this rank's (m x n indices, count x m amplitudes)."""

    torus: Torus
    count: int
    real: bool
    pieces: Callable[[], Iterable[Piece]]
    team: Team = field(default_factory=Team)

    @classmethod
    def held(cls, torus: Torus, indices: Array, amplitudes: Array, real: bool) -> "Modes":
        return cls(torus, len(amplitudes), real, partial(list, [(indices, amplitudes)]))

    def __reduce__(self) -> tuple[Any, ...]:
        if self.team.size > 1:
            raise InputError("this is shared among MPI ranks, and a pickle would hold only one rank's part; use save")
        pieces = self.pieces
        if "<locals>" in getattr(pieces, "__qualname__", ""):  # A closure cannot travel, so its work is done now.
            pieces = partial(list, list(pieces()))
        return Modes, (self.torus, self.count, self.real, pieces)

    def local_series(self, which: int) -> Series:
        """Under MPI these are only terms of a sum, so they are not real by themselves."""
        pieces = [(indices, amplitudes[which]) for indices, amplitudes in self.pieces()]
        return self._joined(pieces, self.real and self.team.size == 1)

    def whole_series(self, which: int) -> Series:
        local = self.local_series(which)
        if self.team.size == 1:
            return local
        return self._joined(self.team.alltoall([(local.indices, local.amplitudes)] * self.team.size), self.real)

    def _joined(self, pieces: list[Piece], real: bool) -> Series:
        indices = np.concatenate([np.zeros((0, self.torus.axes), dtype=np.int64), *(piece[0] for piece in pieces)])
        return Series(indices, np.concatenate([np.zeros(0, dtype=complex), *(piece[1] for piece in pieces)]), real)

    def sizes(self) -> "Modes":
        """One function, whose amplitudes are the lengths of the vectors of these."""
        return Modes(self.torus, 1, self.real, self._lengths, self.team)

    def _lengths(self) -> Iterator[Piece]:
        for indices, amplitudes in self.pieces():
            yield indices, np.linalg.norm(amplitudes, axis=0)[None]

    def gradient(self, which: int) -> "Modes":
        return Modes(self.torus, self.torus.dim, self.real, partial(self._differentiated, which), self.team)

    def _differentiated(self, which: int) -> Iterator[Piece]:
        for indices, amplitudes in self.pieces():
            yield indices, 1j * self.torus.wave_vectors(indices).T * amplitudes[which]


class Computed(NamedTuple):
    """One of the functions that a run has computed."""

    modes: Modes
    which: int

    @property
    def team(self) -> Team:
        return self.modes.team

    def local_series(self) -> Series:
        return self.modes.local_series(self.which)


def with_mirror_images(indices: Array, halves: Array, join_parts: bool) -> Piece:
    """All the modes of real functions, from one of each pair.

    With `join_parts` the first half of the functions are the real parts of complex ones, and the rest the imaginary.
    """
    amplitudes = np.concatenate([halves, halves.conj()], axis=1)
    if join_parts:
        real, imaginary = np.split(amplitudes, 2)
        amplitudes = real + 1j * imaginary
    return np.concatenate([indices, -indices]), amplitudes


def without_repeats(indices: Array, amplitudes: Array) -> Piece:
    """Add up the amplitudes of each index."""
    distinct, places = distinct_indices(indices)
    return distinct, np.array([summed(row, places, len(distinct)) for row in amplitudes])


def summed(amplitudes: Array, places: Array, count: int) -> Array:
    return np.bincount(places, amplitudes.real, count) + 1j * np.bincount(places, amplitudes.imag, count)
