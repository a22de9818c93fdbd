"""The nodes of an expression: operations, and leaves such as a series, a user's callable or an array of samples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..runtime.arrays import Array
from .points import Points


class Record(NamedTuple):
    """A leaf as a result file holds it: an entry in JSON, arrays by name, and the oldest format that can say this."""

    entry: dict[str, Any]
    arrays: dict[str, Array]
    version: int = 1


class Leaf(ABC):
    """A function on the torus. The defaults are those of one about which nothing more is known."""

    # An opaque leaf is a user's code: it shows no terms, cannot be stored, and is never called from our threads.
    is_opaque: ClassVar[bool] = False
    # Whether its slope is known to jump.
    is_kinked: ClassVar[bool] = False

    @property
    @abstractmethod
    def real(self) -> bool: ...

    @property
    @abstractmethod
    def extents(self) -> Array:
        """The largest index written on each axis; 0 on an axis that the leaf ignores."""

    @abstractmethod
    def values(self, points: Points) -> Array:
        """Values that broadcast against the points."""

    @abstractmethod
    def remapped(self, mapping: Array) -> Leaf:
        """The same function on another torus; row i of `mapping` is the old axis i there."""

    @abstractmethod
    def identity(self) -> Iterator[bytes | memoryview]:
        """The bytes that tell this leaf from others; none if it is opaque. Checkpoints store their hash."""

    @abstractmethod
    def record(self) -> Record: ...

    def enclosure(self, centres: Array, widths: Array) -> tuple[Array, Array]:
        """Lower and upper bounds on the boxes with these centres and half-widths."""
        return np.asarray(-np.inf), np.asarray(np.inf)

    @property
    def terms(self) -> int:
        """How many modes an evaluation sums."""
        return 0

    @property
    def sampled_sizes(self) -> Array:
        """On each axis, the size of the grid that it was sampled on; 0 where it was not."""
        return 0 * self.extents

    @property
    def is_rough(self) -> bool:
        """Whether its samples have notable modes in the upper third of their spectrum."""
        return False

    @property
    def is_piecewise(self) -> bool:
        """Whether it is constant around each sample."""
        return False

    @property
    def first_node(self) -> float | None:
        """If it is a polynomial in each cell of its grid: where the first cell starts, in steps of that grid."""
        return None

    def slope(self, wave_numbers: Array) -> Node | None:
        """Its derivative along a direction in which the angles grow at these rates, if it needs no series for that."""
        return None

    @property
    def data_rounding(self) -> float:
        """How far the rounding of its samples may have moved its mean."""
        return 0.0

    def sample_index(self, point: Array) -> tuple[int, ...] | None:
        """The index of the sample nearest to a torus point."""
        return None

    def between_samples(self, piecewise: bool) -> Leaf:
        """The same samples, joined as nearest values or by the trigonometric interpolant."""
        return self


class MixedLeaf(Leaf):
    """A dataclass of a leaf with axes of its own, of which axis i has the angle `mixing[i] . y`."""

    mixing: Array

    @property
    def extents(self) -> Array:
        return np.abs(self.mixing).max(axis=0, initial=0)

    def remapped(self, mapping: Array) -> Self:
        return replace(self, mixing=self.mixing @ mapping)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class Operation:
    """One of `tree.RULES`, applied to nodes."""

    name: str
    arguments: tuple[Any, ...]


Node = Leaf | Operation
