"""Chebyshev's recurrence for a Fourier multiplier plus a potential, in two compiled passes a step.

The field is complex, and is taken as a matrix whose rows run over the first axis. As in `fused`, the vector lanes run
across the lines that are transformed. A vector is groups of 16 rows x (real, imaginary) x padded columns x 16, and
`work` is blocks of 16 columns x (real, imaginary) x padded rows x 16. The modes stay in the order in which the
transforms leave them.
"""

import math

import numpy as np

from ..physics.core.propagator import Spectrum
from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.simd import aligned_zeros, fma, load, minus, store, times, transpose, width
from ..runtime.threads import in_parallel
from .engines import aligned_bytes
from .fused import TILE
from .plans import LANES, LARGEST_FACTOR, Plans, point_order
from .short_transforms import transform

_OPERATIONS_A_NUMBER = 10
# Zeros at the end of a vector. Without them, the vectors of a series would all compete for the same sets of the cache.
_SPARE = 72


@kernel
def _along_rows(
    start: int, stop: int, finishes: bool, u: Array, previous: Array, out: Array, diagonal: Array, work: Array,
    plans: Array, varies: Array, table: Array,
) -> None:  # fmt: skip
    """work = the transform of each row of u.

    If it `finishes` a step, out = the transform back of work + diagonal * u - previous, and that takes the place of u.
    """
    blocks, _, padded_rows, _ = work.shape
    length = blocks * TILE
    scratch, lines = aligned_zeros(1, 2 * LARGEST_FACTOR * LANES, work)[0], aligned_zeros(1, 2 * length, work)[0]
    for group in range(start, stop):
        first = 2 * length * group
        if finishes:
            for part in range(2 * blocks):
                transpose(work, part * padded_rows * LANES + group * TILE, lines, part % 2 * length + part // 2 * TILE)
            transform(lines, 0, length, plans, varies, table, scratch, True)
            for real in range(0, length, width(work)):
                factor = load(diagonal, length * group + real)
                for at in (real, real + length):
                    value = fma(factor, load(u, first + at), minus(load(lines, at), load(previous, first + at)))
                    store(out, first + at, value)
                    store(lines, at, value)
        else:
            for at in range(0, 2 * length, width(work)):
                store(lines, at, load(u, first + at))
        transform(lines, 0, length, plans, varies, table, scratch, False)
        for part in range(2 * blocks):
            transpose(lines, part % 2 * length + part // 2 * TILE, work, part * padded_rows * LANES + group * TILE)


@kernel
def _along_columns(
    start: int, stop: int, work: Array, symbol: Array, plans: Array, varies: Array, table: Array
) -> None:
    """For each block of columns: their transform, the product with the symbol, and the transform back."""
    scratch, flat = aligned_zeros(1, 2 * LARGEST_FACTOR * LANES, work)[0], work.reshape(-1)
    length = work.shape[2] * LANES
    for block in range(start, stop):
        real, imaginary = 2 * block * length, (2 * block + 1) * length
        transform(flat, real, imaginary, plans, varies, table, scratch, False)
        for at in range(0, length, width(work)):
            factor = load(symbol, block * length + at)
            store(flat, real + at, times(factor, load(flat, real + at)))
            store(flat, imaginary + at, times(factor, load(flat, imaginary + at)))
        transform(flat, real, imaginary, plans, varies, table, scratch, True)


class Multiplier:
    """The operator symbol(D) + potential on a grid of two axes or more, for one series. The symbol is real and even.

    Its vectors are real, since it acts on the two parts of a field alike.
    """

    is_real = True

    def __init__(self, symbol: Array, potential: Array, spectrum: Spectrum) -> None:
        self.sizes, self.spectrum = symbol.shape, spectrum
        self.rows, self.columns = len(symbol), math.prod(symbol.shape[1:])
        self.plans, self.varies = Plans.of(self.sizes, 1), np.ones(symbol.ndim, dtype=bool)
        scale = 2 / spectrum.radius
        ordered = self._padded(symbol[np.ix_(*map(point_order, self.sizes))] * (scale / symbol.size))
        self.groups, self.blocks = (count // LANES for count in ordered.shape)
        self.symbol = np.ascontiguousarray(ordered.reshape(-1, self.blocks, LANES).swapaxes(0, 1))
        diagonal = self._padded(np.broadcast_to(scale * (potential - spectrum.centre), self.sizes))
        self.diagonal = np.ascontiguousarray(diagonal.reshape(self.groups, LANES, -1).swapaxes(1, 2))
        self.work = aligned_bytes(16 * ordered.size).view(float).reshape(self.blocks, 2, -1, LANES)
        self.steps = 0

    def _padded(self, values: Array) -> Array:
        return np.pad(values.reshape(self.rows, self.columns), ((0, -self.rows % LANES), (0, -self.columns % LANES)))

    def pack(self, field: Array) -> Array:
        parts = self._padded(field).view(float).reshape(self.groups, LANES, -1, 2)
        return np.append(parts.transpose(0, 3, 2, 1), np.zeros(_SPARE))

    def unpack(self, vector: Array) -> Array:
        """The field, from a combination of vectors with real or complex weights."""
        parts = vector[:-_SPARE].reshape(self.groups, 2, -1, LANES)
        matrix = (parts[:, 0] + 1j * parts[:, 1]).swapaxes(1, 2).reshape(self.groups * LANES, -1)
        return np.ascontiguousarray(matrix[: self.rows, : self.columns]).reshape(self.sizes)

    def step(self, current: Array, previous: Array, out: Array) -> None:
        """From the third step on, `current` must be the last step's `out`, whose rows that step has transformed."""
        operations = _OPERATIONS_A_NUMBER * current.size
        leading, trailing = ((plans, self.varies, self.plans.table) for plans in self.plans[:2])
        given = current, previous, out, self.diagonal, self.work, *trailing
        if self.steps < 2:
            in_parallel(_along_rows, self.groups, operations, False, *given)
        in_parallel(_along_columns, self.blocks, operations, self.work, self.symbol, *leading)
        in_parallel(_along_rows, self.groups, operations, True, *given)
        out[-_SPARE:] = 0
        self.steps += 1
