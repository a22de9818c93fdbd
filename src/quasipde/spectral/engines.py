"""What applies B^H F C F^-1 B on a grid, and the engine that does so with a library's transforms.

An engine's vectors are flat and real. They hold sqrt(2) w on the unknowns, so that their plain inner product is that of
the fields, and zero elsewhere. A spectrum is p x the block of modes, and `bases` is m x p x that block. With
`turns_last`, the last row of B is -i times what `bases` holds: see `symbol` on a term of order zero.
"""

import math
from typing import Protocol

import numpy as np

from ..runtime.arrays import Array
from ..runtime.threads import in_parallel
from .pointwise import gather, spread
from .transforms import Transforms

_CACHE_LINE_BYTES = 64


class Engine(Protocol):
    points: int

    def pack(self, spectrum: Array) -> Array: ...

    def unpack(self, vector: Array) -> Array: ...

    def lay_out(self, values: Array, out: Array) -> None:
        """Copy values at the points, which broadcast against the block, into a row of `points` numbers."""

    def apply(self, entries: Array, v: Array, out: Array, mean_field: Array) -> Array:
        """out = B^H C (mean_field + B v), in the precision of `v`. Returns the mean flux on the rank that holds it."""


def aligned_bytes(count: int) -> Array:
    spare = np.empty(count + _CACHE_LINE_BYTES, dtype=np.uint8)
    return spare[-spare.ctypes.data % _CACHE_LINE_BYTES :][:count]


class LibraryEngine:
    def __init__(self, transforms: Transforms, bases: Array, pattern: Array, turns_last: bool = False) -> None:
        self.turns_last = turns_last
        self.transforms, self.layout, self.pattern = transforms, transforms.layout, pattern
        self.points = math.prod(self.layout.grid.shape)
        by_rows = bases.reshape(*bases.shape[:2], -1, self.layout.shape[-1])
        self.bases = {by_rows.dtype: by_rows}
        self.work = aligned_bytes(16 * len(bases) * math.prod(self.layout.shape))
        self.weights = self.layout.weights

    def pack(self, spectrum: Array) -> Array:
        return spectrum.reshape(-1).view(float)

    def unpack(self, vector: Array) -> Array:
        return vector.view(complex).reshape(-1, *self.layout.shape)

    def lay_out(self, values: Array, out: Array) -> None:
        out.reshape(self.layout.grid.shape)[...] = values

    def apply(self, entries: Array, v: Array, out: Array, mean_field: Array) -> Array:
        if v.dtype not in self.bases:
            self.bases[v.dtype] = self.bases[np.dtype(float)].astype(v.dtype)
        bases = self.bases[v.dtype]
        size, components, rows, columns = bases.shape
        work = self.work.view(v.dtype)[: 2 * size * rows * columns].reshape(size, rows, 2 * columns)
        weights = self.weights.astype(v.dtype)
        in_parallel(spread, rows, bases.size, bases, v.reshape(components, rows, -1), weights, work)
        spectra = work.view(np.result_type(v.dtype, np.complex64)).reshape(size, *self.layout.shape)
        if self.turns_last:
            spectra[-1] *= -1j
        if self.layout.holds_mean:
            work[:, 0, 0] += mean_field
        self.transforms.multiply(spectra, entries, self.pattern)
        if self.turns_last:
            spectra[-1] *= 1j
        in_parallel(
            gather, rows, bases.size, bases, work, v.dtype.type(math.sqrt(2)), out.reshape(components, rows, -1)
        )
        return work[:, 0, 0].astype(float) if self.layout.holds_mean else np.zeros(size)
