"""Two ways to apply the operator t . F a F^-1 t: with a library's transforms, or with the fused kernels.

An engine's vectors are flat and real. They hold sqrt(2) w on the unknowns, so that their plain inner product is that of
the fields, and zero elsewhere.
"""

import math
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from ...runtime.arrays import Array
from ...runtime.threads import in_parallel
from . import fused, pointwise
from .fused import LANES
from .layout import Layout
from .short_transforms import LARGEST_FACTOR
from .transforms import Transforms

_CYCLES_A_PASS = 8
# A longer line of 16 lanes would leave the cache.
_LONGEST_AXIS = 10_000


class Engine(Protocol):
    def pack(self, spectrum: Array) -> Array: ...

    def unpack(self, vector: Array) -> Array: ...

    def lay_out(self, values: Array, out: Array) -> None:
        """Copy values at the points, which broadcast against the block, into a row of `points` numbers."""

    def apply(self, entries: Array, v: Array, out: Array, drive: Array) -> Array:
        """out = t . a (drive + t v), in the precision of `v`. Returns the mean flux on the rank that holds it."""

    points: int


def _aligned_bytes(count: int) -> Array:
    spare = np.empty(count + 64, dtype=np.uint8)
    return spare[-spare.ctypes.data % 64 :][:count]


class LibraryEngine:
    def __init__(self, transforms: Transforms, directions: Array, pattern: Array) -> None:
        self.transforms, self.layout, self.pattern = transforms, transforms.layout, pattern
        self.directions = {directions.dtype: directions}
        self.points = math.prod(self.layout.grid.shape)
        self.shape = directions.shape
        self.work = _aligned_bytes(16 * directions.size)
        # The inverse real transform takes the Hermitian part of the planes k_n = 0 and N/2, where half is stored.
        self.weights = np.where(2 * self.layout.numbers[-1] % self.layout.sizes[-1] == 0, math.sqrt(2), math.sqrt(0.5))

    def pack(self, spectrum: Array) -> Array:
        return spectrum.reshape(-1).view(float)

    def unpack(self, vector: Array) -> Array:
        return vector.view(complex).reshape(self.layout.shape)

    def lay_out(self, values: Array, out: Array) -> None:
        out.reshape(self.layout.grid.shape)[...] = values

    def apply(self, entries: Array, v: Array, out: Array, drive: Array) -> Array:
        if v.dtype not in self.directions:
            self.directions[v.dtype] = self.directions[np.dtype(float)].astype(v.dtype)
        t, (dim, rows, columns) = self.directions[v.dtype], self.shape
        work = self.work.view(v.dtype)[: 2 * t.size].reshape(dim, rows, 2 * columns)
        weights = self.weights.astype(v.dtype)
        in_parallel(pointwise.spread, rows, t.size, t, v.reshape(rows, -1), weights, work)
        if self.layout.holds_mean:
            work[:, 0, 0] = drive
        spectra = work.view(np.result_type(v.dtype, np.complex64)).reshape(dim, *self.layout.shape)
        self.transforms.multiply(spectra, entries, self.pattern)
        in_parallel(pointwise.gather, rows, t.size, t, work, v.dtype.type(math.sqrt(2)), out.reshape(rows, -1))
        return work[:, 0, 0].astype(float) if self.layout.holds_mean else np.zeros(dim)


@cache
def _factors(size: int) -> tuple[float, tuple[int, ...]]:
    """The cycles for one vector of an axis of this size, and the coprime factors that take the fewest."""
    if size == 1:
        return 0, ()
    options: list[tuple[float, tuple[int, ...]]] = [
        (_CYCLES_A_PASS * (size not in (3, 5)) + size if size <= LARGEST_FACTOR else math.inf, (size,))
    ]
    for factor in range(2, min(LARGEST_FACTOR, math.isqrt(size)) + 1):
        if size % factor == 0 and math.gcd(factor, size // factor) == 1:
            (first, left), (second, right) = _factors(factor), _factors(size // factor)
            options.append((first + second, left + right))
    return min(options)


def axis_cycles(size: int) -> float:
    return _factors(size)[0] if size <= _LONGEST_AXIS else math.inf


def suits_fused_kernels(sizes: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in sizes) > 1 and max(map(axis_cycles, sizes)) <= _CYCLES_A_PASS + LARGEST_FACTOR


def _padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class FusedEngine:
    """`needed[i, axis]` says whether component i of the flux involves an entry that varies along the axis."""

    def __init__(self, layout: Layout, directions: Array, pattern: Array, needed: Array) -> None:
        self.layout, self.pattern, sizes = layout, pattern, layout.sizes

        def cost(cut: int) -> float:
            rows, columns = math.prod(sizes[:cut]), math.prod(layout.shape[cut:])
            beyond_cache = 1 + max(rows, 2 * len(directions) * columns) / 40_000
            return _padded(rows, 2 * LANES) * _padded(columns, LANES) * beyond_cache

        self.cut = cut = min(range(1, len(sizes)), key=cost)
        self.rows, self.columns = math.prod(sizes[:cut]), math.prod(layout.shape[cut:])
        self.row_points, self.padded_rows = math.prod(sizes[cut:]), _padded(self.rows, 2 * LANES)
        self.blocks = _padded(self.columns, LANES) // LANES
        self.points = self.padded_rows * self.row_points
        self.needed = needed
        self.scales = 1 / np.where(needed, sizes, 1).prod(axis=1)
        t = self._empty(len(directions), self.blocks, self.rows, LANES)
        for component, packed in zip(directions, t):
            self._into_blocks(component, packed)
        self.by_precision: dict[Any, tuple[Array, Array]] = {t.dtype: (t, self._tables[0])}
        self.work = _aligned_bytes(8 * len(t) * self.blocks * 2 * self.padded_rows * LANES)
        modes = np.indices(layout.shape[cut:]).reshape(len(sizes) - cut, -1)
        self.slots = np.stack([np.ravel_multi_index(k, sizes[cut:], mode="wrap") for k in (modes, -modes)], axis=1)

    @staticmethod
    def _empty(*shape: int) -> Array:
        return _aligned_bytes(8 * math.prod(shape)).view(float).reshape(shape)

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        """The cosines and sines for every factor, and the two groups' plans."""
        sizes, cut = self.layout.sizes, self.cut
        tables, plans = [np.array([0.5, math.sqrt(0.5)])], (list[list[int]](), list[list[int]]())
        for axis, size in enumerate(sizes):
            first, last = (0, cut) if axis < cut else (cut, len(sizes))
            outer, inner = math.prod(sizes[first:axis]), LANES * math.prod(sizes[axis + 1 : last])
            for factor in _factors(size)[1]:
                plans[axis >= cut].append([outer, size, inner, factor, sum(map(len, tables)), axis])
                k = np.arange(1, factor // 2 + 1)
                turns = (np.outer(k, k) * (size // factor) + factor // 2) % factor - factor // 2
                tables.append(np.exp(2j * np.pi * turns / factor).view(float).ravel())
        return np.concatenate(tables), *(np.array(group, dtype=np.int64).reshape(-1, 6) for group in plans)

    def _into_blocks(self, values: Array, out: Array) -> None:
        matrix, whole = values.reshape(self.rows, self.columns), self.columns // LANES
        out[:whole] = matrix[:, : whole * LANES].reshape(self.rows, whole, LANES).swapaxes(0, 1)
        out[whole:] = 0
        out[whole:, :, : self.columns % LANES] = matrix[:, whole * LANES :]

    def pack(self, spectrum: Array) -> Array:
        vector = self._empty(self.blocks, 2, self.rows, LANES)
        self._into_blocks(spectrum.real, vector[:, 0])
        self._into_blocks(spectrum.imag, vector[:, 1])
        return vector.reshape(-1)

    def unpack(self, vector: Array) -> Array:
        spectrum, blocks = (
            np.empty((self.rows, self.blocks, LANES), dtype=complex),
            vector.reshape(self.blocks, 2, -1, LANES),
        )
        spectrum.real, spectrum.imag = blocks[:, 0].swapaxes(0, 1), blocks[:, 1].swapaxes(0, 1)
        return spectrum.reshape(self.rows, -1)[:, : self.columns].reshape(self.layout.shape)

    def lay_out(self, values: Array, out: Array) -> None:
        matrix = np.broadcast_to(values, self.layout.sizes).reshape(self.rows, self.row_points)
        groups, whole = out.reshape(-1, self.row_points, LANES), self.rows // LANES
        groups[:whole] = matrix[: whole * LANES].reshape(whole, LANES, self.row_points).swapaxes(1, 2)
        # The padding repeats a real row, so that it too can be inverted.
        groups[whole:] = matrix[-1, :, None]
        groups[whole : whole + 1, :, : self.rows % LANES] = matrix[whole * LANES :].T

    def apply(self, entries: Array, v: Array, out: Array, drive: Array) -> Array:
        if v.dtype not in self.by_precision:
            double_t, double_tables = self.by_precision[np.dtype(float)]
            self.by_precision[v.dtype] = double_t.astype(v.dtype), double_tables.astype(v.dtype)
        (t, tables), (_, leading, trailing) = self.by_precision[v.dtype], self._tables
        shape = (len(t), self.blocks, 2, self.padded_rows, LANES)
        work = self.work.view(v.dtype)[: math.prod(shape)].reshape(shape)
        effort, rows = work.size * len(self.layout.sizes) / 2, self.padded_rows // (2 * LANES)
        first, middle = (leading, self.needed, tables), (trailing, self.needed, tables)
        in_parallel(fused.spread_and_invert, self.blocks, effort, v, t, drive * math.sqrt(0.5), work, *first)
        product = (entries, self.pattern, self.slots, self.row_points)
        in_parallel(fused.through_real_space, rows, 2 * effort, work, *product, *middle)
        scales = self.scales.astype(v.dtype)
        in_parallel(fused.transform_and_gather, self.blocks, effort, work, t, scales, out, *first)
        return work[:, 0, 0, 0, 0] * self.scales * math.sqrt(0.5)
