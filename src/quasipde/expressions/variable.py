"""A named unknown in an expression, such as the size of the gradient in an energy density."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from .leaf import Leaf, Record
from .points import Points


@dataclass(frozen=True, eq=False)
class Variable(Leaf):
    name: str
    axes: int

    real = True

    @property
    def extents(self) -> Array:
        return np.zeros(self.axes, dtype=np.int64)

    def values(self, points: Points) -> Array:
        raise TypeError(f"{self.name} has no value until one is put in its place")

    def remapped(self, mapping: Array) -> "Variable":
        return Variable(self.name, mapping.shape[1])

    def identity(self) -> Iterator[bytes | memoryview]:
        yield self.name.encode()

    def record(self) -> Record:
        return Record({"kind": "variable", "name": self.name}, {}, 2)
