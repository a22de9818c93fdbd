"""The terms of a trigonometric polynomial, which are all that summing it needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array


def leading_signs(indices: Array) -> Array:
    """The sign of each row's first non-zero entry: +1 picks one of k and -k, and 0 is the mean."""
    if not indices.shape[1]:
        return np.zeros(len(indices), dtype=np.int64)
    return np.sign(indices[np.arange(len(indices)), (indices != 0).argmax(axis=1)])


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms amplitude * exp(i index . y), over distinct indices, with both signs stored."""

    indices: Array
    amplitudes: Array
    is_real: bool

    @property
    def real(self) -> bool:
        return self.is_real

    def __len__(self) -> int:
        return len(self.amplitudes)

    @cached_property
    def extents(self) -> Array:
        return np.abs(self.indices).max(axis=0, initial=0)

    @cached_property
    def signs(self) -> Array:
        return leading_signs(self.indices)

    @property
    def mean(self) -> complex:
        return complex(self.amplitudes[self.signs == 0].sum())

    @property
    def is_constant(self) -> bool:
        return not self.extents.any()
