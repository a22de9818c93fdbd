"""The coefficient C(y): a symmetric matrix of expressions on the torus."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...expressions.points import Scattered, random_angles
from ...expressions.series import Series, add
from ...expressions.tree import Node, evaluate, extents, is_zero
from ...ranges.jumps import has_jumps
from ...ranges.kinks import has_kinks
from ...ranges.survey import Survey, at_rows, survey
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from .pattern import Pattern, upper_triangle

_SAME_SERIES = 1e-14  # Two series are the same if they differ by this share of their size.
_SAME_VALUES = 1e-13  # The share for other entries, which are compared at random points.
_POINTS_COMPARED = 64


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A symmetric matrix C of expressions. `basis` takes a field from the user's components to those of C.

    So the user's matrix is basis^T C basis. A good basis makes an isotropic stiffness diagonal. `name` is for messages.
    """

    pattern: Pattern
    entries: tuple[Node, ...]
    basis: Array
    name: str = "the coefficient"

    @classmethod
    def scalar(cls, node: Node, size: int = 1, name: str = "the coefficient") -> "Coefficient":
        return cls(Pattern.diagonal([0] * size), (node,), np.eye(size), name)

    @classmethod
    def symmetric(cls, nodes: Sequence[Node], name: str = "the coefficient") -> "Coefficient":
        """From all the entries of a square matrix, row by row."""
        size = math.isqrt(len(nodes))
        for i, j in itertools.combinations(range(size), 2):
            if not _same(nodes[i * size + j], nodes[j * size + i]):
                raise InputError(f"{name} is not symmetric: entries ({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ")
        places = [(i, j) for i, j in upper_triangle(size) if i == j or not is_zero(nodes[i * size + j])]
        return cls(Pattern.of_places(size, places), tuple(nodes[i * size + j] for i, j in places), np.eye(size), name)

    @property
    def size(self) -> int:
        return self.pattern.size

    @property
    def is_polynomial(self) -> bool:
        return all(isinstance(node, Series) for node in self.entries)

    @cached_property
    def _surveys(self) -> dict[int, Survey]:
        return {}

    def survey_of(self, entry: Node) -> Survey:
        """Made once: a callable's takes half a million of its values."""
        if id(entry) not in self._surveys:
            self._surveys[id(entry)] = survey(entry, self.name)
        return self._surveys[id(entry)]

    @cached_property
    def jumps(self) -> bool:
        return any(has_jumps(entry, self.survey_of) for entry in self.entries)

    @cached_property
    def kinks(self) -> bool:
        return any(map(has_kinks, self.entries))

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.entries], axis=0)

    def nonzero(self) -> Iterator[tuple[int, int, Node]]:
        return ((i, j, self.entries[number]) for i, j, number in self.pattern.nonzero)

    def with_entries(self, entries: Iterable[Node]) -> "Coefficient":
        return replace(self, entries=tuple(entries))

    def at_rows(self, rows: Array) -> Array:
        """The matrix at each row of angles."""
        return self.pattern.dense([at_rows(node, rows, self.name) for node in self.entries])


def _same(left: Node, right: Node) -> bool:
    if left is right:
        return True
    if isinstance(left, Series) and isinstance(right, Series):
        return add([left, right.scaled(-1)]).amplitude_sum <= _SAME_SERIES * left.amplitude_sum
    points = Scattered.from_rows(random_angles(_POINTS_COMPARED, len(extents(left))))
    mine, theirs = evaluate(left, points), evaluate(right, points)
    return bool(np.allclose(mine, theirs, rtol=0, atol=_SAME_VALUES * np.abs(mine).max(), equal_nan=True))
