"""One step of Chebyshev's recurrence for a Fourier multiplier plus a potential, in three compiled passes.

The field is complex, and is taken as a matrix whose rows run over the first axis. As in `fused`, the vector lanes run
across the lines that are transformed. The outer passes take 16 rows at a time, which lie together in memory, and the
middle one 16 columns. `work` is blocks of columns x (real, imaginary) x padded rows x 16. The modes stay in the order in
which the transforms leave them.
"""

import math

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel, reordering_kernel
from ..runtime.simd import aligned_zeros, load, store, times, transpose, width
from ..runtime.threads import in_parallel
from .engines import aligned_bytes
from .fused import TILE
from .plans import LANES, LARGEST_FACTOR, Plans, point_order
from .short_transforms import transform

_OPERATIONS_A_POINT = 10
# Rows are turned into lanes for so many columns at a time, which stay in the fastest cache.
_COLUMNS_A_PIECE = 64


@kernel
def _spread(start: int, stop: int, u: Array, work: Array, plans: Array, varies: Array, table: Array) -> None:
    """work = the transform of each row of u, which has the two parts of each number side by side."""
    blocks, _, padded_rows, _ = work.shape
    length, columns = blocks * TILE, u.shape[1] // 2
    scratch, lines = aligned_zeros(1, 2 * LARGEST_FACTOR * LANES, work)[0], aligned_zeros(1, 2 * length, work)[0]
    for group in range(start, stop):
        for first in range(0, columns, _COLUMNS_A_PIECE):
            for lane in range(min(LANES, len(u) - group * LANES)):
                row = np.uint64(group * LANES + lane)
                for column in range(first, min(columns, first + _COLUMNS_A_PIECE)):
                    lines[np.uint64(column * LANES + lane)] = u[row, np.uint64(2 * column)]
                    lines[np.uint64(length + column * LANES + lane)] = u[row, np.uint64(2 * column + 1)]
        transform(lines, 0, length, plans, varies, table, scratch, False)
        for part in range(2 * blocks):
            transpose(lines, part % 2 * length + part // 2 * TILE, work, part * padded_rows * LANES + group * TILE)


@kernel
def _multiply(start: int, stop: int, work: Array, symbol: Array, plans: Array, varies: Array, table: Array) -> None:
    """For each block of columns: their transform, the product with the symbol, and the transform back."""
    scratch, flat, length = aligned_zeros(1, 2 * LARGEST_FACTOR * LANES, work)[0], work.reshape(-1), work[0, 0].size
    for block in range(start, stop):
        real, imaginary = 2 * block * length, (2 * block + 1) * length
        transform(flat, real, imaginary, plans, varies, table, scratch, False)
        for at in range(0, length, width(work)):
            factor = load(symbol, block * length + at)
            store(flat, real + at, times(factor, load(flat, real + at)))
            store(flat, imaginary + at, times(factor, load(flat, imaginary + at)))
        transform(flat, real, imaginary, plans, varies, table, scratch, True)


@reordering_kernel
def _gather(
    start: int, stop: int, u: Array, previous: Array, out: Array, diagonal: Array, work: Array, plans: Array,
    varies: Array, table: Array,
) -> None:  # fmt: skip
    """out = the transform back of each row of work, plus diagonal * u - previous."""
    blocks, _, padded_rows, _ = work.shape
    length, columns = blocks * TILE, u.shape[1] // 2
    scratch, lines = aligned_zeros(1, 2 * LARGEST_FACTOR * LANES, work)[0], aligned_zeros(1, 2 * length, work)[0]
    turned = aligned_zeros(1, 2 * length, work)[0]
    for group in range(start, stop):
        for part in range(2 * blocks):
            transpose(work, part * padded_rows * LANES + group * TILE, lines, part % 2 * length + part // 2 * TILE)
        transform(lines, 0, length, plans, varies, table, scratch, True)
        for tile in range(0, 2 * length, TILE):
            transpose(lines, tile, turned, tile)
        for lane in range(min(LANES, len(u) - group * LANES)):
            row = np.uint64(group * LANES + lane)
            for column in range(columns):
                at, factor = column // LANES * TILE + lane * LANES + column % LANES, diagonal[row, np.uint64(column)]
                real, imaginary = np.uint64(2 * column), np.uint64(2 * column + 1)
                out[row, real] = turned[np.uint64(at)] + factor * u[row, real] - previous[row, real]
                out[row, imaginary] = turned[np.uint64(length + at)] + factor * u[row, imaginary] - previous[row, imaginary]


class MultiplierStep:
    """out = symbol(D) u + diagonal u - previous, on a grid of two axes or more. The symbol is real and even."""

    def __init__(self, symbol: Array, diagonal: Array) -> None:
        sizes = symbol.shape
        self.rows, columns = sizes[0], math.prod(sizes[1:])
        self.groups, blocks = -(-self.rows // LANES), -(-columns // LANES)
        self.plans, self.varies = Plans.of(sizes, 1), np.ones(len(sizes), dtype=bool)
        ordered = symbol[np.ix_(*map(point_order, sizes))].reshape(self.rows, columns) / symbol.size
        padded = np.pad(ordered, ((0, -self.rows % LANES), (0, -columns % LANES)))
        self.symbol = np.ascontiguousarray(padded.reshape(-1, blocks, LANES).swapaxes(0, 1))
        self.diagonal = np.broadcast_to(diagonal, sizes).reshape(self.rows, columns).copy()
        self.work = aligned_bytes(16 * blocks * self.groups * TILE).view(float).reshape(blocks, 2, -1, LANES)

    def __call__(self, current: Array, previous: Array, out: Array) -> None:
        u, before, after = (vector.view(float).reshape(self.rows, -1) for vector in (current, previous, out))
        work, operations = self.work, _OPERATIONS_A_POINT * current.size
        leading, trailing = ((plans, self.varies, self.plans.table) for plans in self.plans[:2])
        in_parallel(_spread, self.groups, operations, u, work, *trailing)
        in_parallel(_multiply, len(work), operations, work, self.symbol, *leading)
        in_parallel(_gather, self.groups, operations, u, before, after, self.diagonal, work, *trailing)
