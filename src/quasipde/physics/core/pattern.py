"""Where the distinct entries of a symmetric matrix stand, and algebra on matrices that are stored by those entries."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.arrays import Array, connected_labels

T = TypeVar("T")
Place = tuple[int, int]
ZERO = -1


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a symmetric matrix's entries: `numbers[i, j]` is the entry at (i, j), or ZERO. A scalar has one."""

    numbers: Array

    @classmethod
    def diagonal(cls, numbers: Sequence[int]) -> "Pattern":
        return cls(np.where(np.eye(len(numbers), dtype=bool), numbers, ZERO))

    @classmethod
    def of_places(cls, size: int, places: Iterable[Place]) -> "Pattern":
        numbers = np.full((size, size), ZERO)
        for number, (i, j) in enumerate(places):
            numbers[i, j] = numbers[j, i] = number
        return cls(numbers)

    @classmethod
    def full(cls, size: int) -> "Pattern":
        return cls.of_places(size, upper_triangle(size))

    @property
    def size(self) -> int:
        return len(self.numbers)

    @cached_property
    def places(self) -> list[Place]:
        """The first place of each entry."""
        first = {number: (i, j) for i, j, number in reversed(self.nonzero)}
        return [first[number] for number in range(len(first))]

    @cached_property
    def nonzero(self) -> list[tuple[int, int, int]]:
        """Row, column and entry number of every place that is not zero."""
        return [(i, j, int(self.numbers[i, j])) for i, j in np.argwhere(self.numbers != ZERO).tolist()]

    @property
    def is_scalar(self) -> bool:
        return len(self.places) == 1

    @property
    def is_diagonal(self) -> bool:
        return len(self.nonzero) == self.size

    @cached_property
    def coupled(self) -> Array:
        """Whether rows i and j are joined by a chain of entries; the inverse is zero elsewhere."""
        labels = connected_labels(self.numbers != ZERO)
        return labels[:, None] == labels

    def filled(self) -> "Pattern":
        """A pattern that holds this matrix and its inverse."""
        if self.is_diagonal:
            return self
        return Pattern.of_places(self.size, [place for place in upper_triangle(self.size) if self.coupled[place]])

    def entries_at(self, places: Iterable[Place], entries: Sequence[T], zero: T) -> list[T]:
        return [zero if self.numbers[place] == ZERO else entries[self.numbers[place]] for place in places]

    def dense(self, entries: Sequence[ArrayLike]) -> Array:
        """The matrices, on two more axes after those of the entries."""
        values = np.broadcast_arrays(*entries)
        matrices = np.zeros((*values[0].shape, self.size, self.size), dtype=np.result_type(*values))
        for i, j, number in self.nonzero:
            matrices[..., i, j] = values[number]
        return matrices

    def norm_bound(self, entries: Sequence[Array]) -> float:
        """The largest absolute row sum anywhere, which no eigenvalue exceeds."""
        rows = {tuple(row[row != ZERO].tolist()) for row in self.numbers}
        return max(float(np.max(sum(np.abs(entries[number]) for number in row))) for row in rows)

    def inverse(self, entries: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The inverse's entries, and pivots that are all positive exactly where the matrix is positive definite.

        The pattern must be filled. This is Gauss-Jordan elimination in the symmetric form of Goodnight (1979), which
        leaves minus the inverse.
        """
        if self.is_diagonal:
            return [1 / entry for entry in entries], list(entries)
        a, at = list(entries), self.numbers
        pivots = []
        for k in range(self.size):
            pivots.append(a[at[k, k]])
            others = [i for i in range(self.size) if i != k and self.coupled[i, k]]
            multipliers = {i: a[at[i, k]] / pivots[k] for i in others}
            for i, j in itertools.combinations_with_replacement(others, 2):
                a[at[i, j]] = a[at[i, j]] - multipliers[i] * a[at[k, j]]
            for i in others:
                a[at[i, k]] = multipliers[i]
            a[at[k, k]] = -1 / pivots[k]
        return [-entry for entry in a], pivots

    def pivots(self, entries: Sequence[Array]) -> list[Array]:
        """Those of `inverse`, for any pattern."""
        filled = self.filled()
        with np.errstate(all="ignore"):
            return filled.inverse(self.entries_at(filled.places, entries, np.zeros_like(entries[0])))[1]


def upper_triangle(size: int) -> list[Place]:
    return list(itertools.combinations_with_replacement(range(size), 2))
