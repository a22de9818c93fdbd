"""The engine that drives the fused kernels, and the order in which they want their data.

The spectrum is a matrix whose rows run over the leading axes and whose columns run over the trailing ones. The columns
are cut into blocks of 16 lanes, so a vector is p x blocks x (real, imaginary) x rows x lanes.
"""

import math

import numpy as np

from ..runtime.arrays import Array
from ..runtime.threads import in_parallel
from .engines import aligned_bytes
from .fused import spread_and_invert, through_real_space, transform_and_gather
from .layout import Layout
from .plans import LANES, Plans

# About this many vectors of 16 lanes fit in the cache.
_VECTORS_IN_CACHE = 40_000


def _padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _aligned(*shape: int) -> Array:
    return aligned_bytes(8 * math.prod(shape)).view(float).reshape(shape)


def _best_cut(layout: Layout, size: int) -> int:
    """Where to part the axes so that little is padding, and a pass's block stays in the cache."""

    def cost(cut: int) -> float:
        rows, columns = math.prod(layout.sizes[:cut]), math.prod(layout.shape[cut:])
        beyond_cache = 1 + max(rows, 2 * size * columns) / _VECTORS_IN_CACHE
        return _padded(rows, 2 * LANES) * _padded(columns, LANES) * beyond_cache

    return min(range(1, len(layout.sizes)), key=cost)


class FusedEngine:
    """`varies[i, axis]` says whether component i of the flux involves an entry that varies along the axis."""

    def __init__(self, layout: Layout, bases: Array, pattern: Array, varies: Array, turns_last: bool = False) -> None:
        self.turned = len(pattern) - 1 if turns_last else -1
        self.layout, self.pattern, self.varies = layout, pattern, varies
        sizes = layout.sizes
        self.size, self.components = bases.shape[:2]
        cut = _best_cut(layout, self.size)
        self.rows = math.prod(sizes[:cut])
        self.columns = math.prod(layout.shape[cut:])
        self.padded_rows = _padded(self.rows, 2 * LANES)
        self.blocks = _padded(self.columns, LANES) // LANES
        self.row_points = math.prod(sizes[cut:])
        self.points = self.padded_rows * self.row_points
        self.scales = 1 / np.where(varies, sizes, 1).prod(axis=1)
        self.plans = Plans.of(sizes, cut)
        blocked = _aligned(self.size, self.components, self.blocks, self.rows, LANES)
        for entry in np.ndindex(self.size, self.components):
            self._into_blocks(bases[entry], blocked[entry])
        self.bases = {blocked.dtype: blocked}
        self.work = aligned_bytes(8 * self.size * self.blocks * 2 * self.padded_rows * LANES)
        modes = np.indices(layout.shape[cut:]).reshape(len(sizes) - cut, -1)
        self.slots, self.mirror_slots = (np.ravel_multi_index(k, sizes[cut:], mode="wrap") for k in (modes, -modes))

    def _into_blocks(self, values: Array, out: Array) -> None:
        matrix, whole = values.reshape(self.rows, self.columns), self.columns // LANES
        out[:whole] = matrix[:, : whole * LANES].reshape(self.rows, whole, LANES).swapaxes(0, 1)
        out[whole:] = 0
        out[whole:, :, : self.columns % LANES] = matrix[:, whole * LANES :]

    def pack(self, spectrum: Array) -> Array:
        vector = _aligned(self.components, self.blocks, 2, self.rows, LANES)
        for component, blocks in zip(spectrum, vector):
            self._into_blocks(component.real, blocks[:, 0])
            self._into_blocks(component.imag, blocks[:, 1])
        return vector.reshape(-1)

    def unpack(self, vector: Array) -> Array:
        blocks = vector.reshape(self.components, self.blocks, 2, self.rows, LANES).swapaxes(1, 3)
        spectrum = np.empty((self.components, self.rows, self.blocks, LANES), dtype=complex)
        spectrum.real, spectrum.imag = blocks[:, :, 0], blocks[:, :, 1]
        return spectrum.reshape(self.components, self.rows, -1)[..., : self.columns].reshape(-1, *self.layout.shape)

    def lay_out(self, values: Array, out: Array) -> None:
        matrix = np.broadcast_to(values, self.layout.sizes).reshape(self.rows, self.row_points)
        groups, whole = out.reshape(-1, self.row_points, LANES), self.rows // LANES
        groups[:whole] = matrix[: whole * LANES].reshape(whole, LANES, self.row_points).swapaxes(1, 2)
        # The padding repeats a real row, so that it too can be inverted.
        groups[whole:] = matrix[-1, :, None]
        groups[whole : whole + 1, :, : self.rows % LANES] = matrix[whole * LANES :].T

    def apply(self, entries: Array, v: Array, out: Array, mean_field: Array) -> Array:
        if v.dtype not in self.bases:
            self.bases[v.dtype] = self.bases[np.dtype(float)].astype(v.dtype)
        bases, table = self.bases[v.dtype], self.plans.table.astype(v.dtype, copy=False)
        shape = (self.size, self.blocks, 2, self.padded_rows, LANES)
        work = self.work.view(v.dtype)[: math.prod(shape)].reshape(shape)
        operations = work.size * len(self.layout.sizes) / 2
        leading = (self.plans.leading, self.varies, table)
        trailing = (self.plans.trailing, self.varies, table)
        product = (entries, self.pattern, self.slots, self.mirror_slots, self.row_points)
        in_parallel(
            spread_and_invert,
            self.blocks,
            operations,
            v,
            bases,
            self.turned,
            mean_field * math.sqrt(0.5),
            work,
            *leading,
        )
        in_parallel(through_real_space, self.padded_rows // (2 * LANES), 2 * operations, work, *product, *trailing)
        in_parallel(
            transform_and_gather,
            self.blocks,
            operations,
            work,
            bases,
            self.turned,
            self.scales.astype(v.dtype),
            out,
            *leading,
        )
        return work[:, 0, 0, 0, 0] * self.scales * math.sqrt(0.5)
