"""The engine that drives the fused kernels, and the order in which they want their data.

The spectrum is a matrix whose rows run over the leading axes and whose columns run over the trailing ones. The columns
are cut into blocks of 16 lanes, so a vector is p x blocks x (real, imaginary) x rows x lanes.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import Array
from ..runtime.threads import in_parallel
from .engines import aligned_bytes
from .fused import Columns, spread_and_invert, through_real_space, transform_and_gather
from .layout import Layout
from .plans import LANES, Plans, point_order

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


def columns_of(boxes: Sequence[Sequence[range]], sizes: tuple[int, ...]) -> Columns:
    """For some boxes of the trailing axes' modes, each of which starts a new block."""
    parts = []
    for box in boxes:
        modes = np.array(np.meshgrid(*box, indexing="ij")).reshape(len(box), -1)
        count = modes.shape[1]
        slots = (np.pad(np.ravel_multi_index(k, sizes, mode="wrap"), (0, -count % LANES)) for k in (modes, -modes))
        parts.append((np.minimum(LANES, count - np.arange(0, count, LANES)), *slots))
    return Columns(*map(np.concatenate, zip(*parts)))


def padded_rows_for(rows: int) -> int:
    return _padded(rows, 2 * LANES)


class FusedEngine:
    """`varies[i, axis]` says whether component i of the flux involves an entry that varies along the axis."""

    def __init__(
        self, layout: Layout, bases: Array, pattern: Array, varies: Array, turns_last: bool = False, cut: int = 0
    ) -> None:
        self.layout, self.pattern, self.varies, sizes = layout, pattern, varies, layout.sizes
        self.turned = len(pattern) - 1 if turns_last else -1
        self.size, self.components = bases.shape[:2]
        self.cut = cut = cut or _best_cut(layout, self.size)
        self.rows, self.columns = math.prod(sizes[:cut]), math.prod(layout.shape[cut:])
        self.blocks = _padded(self.columns, LANES) // LANES
        # In real space this rank has some of the rows, and all their points.
        self.own_rows, self.row_points = math.prod(layout.grid.shape[:cut]), math.prod(sizes[cut:])
        self.points = padded_rows_for(self.own_rows) * self.row_points
        self.scales = 1 / np.where(varies, sizes, 1).prod(axis=1)
        self.plans = Plans.of(sizes, cut)
        blocked = _aligned(self.size, self.components, self.blocks, self.rows, LANES)
        for entry in np.ndindex(self.size, self.components):
            self._into_blocks(bases[entry], blocked[entry])
        self.bases = {blocked.dtype: blocked}
        self.all_columns = columns_of(self._column_boxes(), sizes[cut:])
        self.work_shape = (len(self.all_columns.counts), self.size, 2, padded_rows_for(self.own_rows), LANES)
        self.work = aligned_bytes(8 * math.prod(self.work_shape))
        self.reordered_axes = range(len(sizes))

    def _column_boxes(self) -> list[Sequence[range]]:
        return [self.layout.modes[self.cut :]]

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
        values = values.reshape((1,) * (len(self.layout.sizes) - values.ndim) + values.shape)
        for axis in self.reordered_axes:
            order = point_order(values.shape[axis])
            values = values if (np.diff(order) > 0).all() else values.take(order, axis)
        matrix = np.broadcast_to(values, self.layout.grid.shape).reshape(self.own_rows, self.row_points)
        groups, whole = out.reshape(-1, self.row_points, LANES), self.own_rows // LANES
        groups[:whole] = matrix[: whole * LANES].reshape(whole, LANES, self.row_points).swapaxes(1, 2)
        # The padding repeats a real row, so that it too can be inverted.
        groups[whole:] = matrix[-1, :, None]
        groups[whole : whole + 1, :, : self.own_rows % LANES] = matrix[whole * LANES :].T

    def apply(self, entries: Array, v: Array, out: Array, mean_field: Array) -> Array:
        if v.dtype not in self.bases:
            self.bases[v.dtype] = self.bases[np.dtype(float)].astype(v.dtype)
        table = self.plans.table.astype(v.dtype, copy=False)
        work = self.work.view(v.dtype)[: math.prod(self.work_shape)].reshape(self.work_shape)
        self._towards_points(v, mean_field * math.sqrt(0.5), work)
        product = entries, self.pattern, self.all_columns, self.row_points, self.plans.trailing, self.varies, table
        in_parallel(
            through_real_space, work.shape[3] // (2 * LANES), work.size * len(self.layout.sizes), work, *product
        )
        return self._towards_modes(work, out) * self.scales * math.sqrt(0.5)

    def _towards_points(self, v: Array, mean_field: Array, work: Array, first: int = 0) -> None:
        given = first, v, self.bases[v.dtype], self.turned, mean_field, work
        in_parallel(spread_and_invert, len(work), self._operations(work), *given, *self._leading(work))

    def _towards_modes(self, work: Array, out: Array, first: int = 0) -> Array:
        """Returns the first block's mean."""
        given = first, work, self.bases[out.dtype], self.turned, self.scales.astype(out.dtype), out
        in_parallel(transform_and_gather, len(work), self._operations(work), *given, *self._leading(work))
        return work[0, :, 0, 0, 0].astype(float)

    def _leading(self, work: Array) -> tuple[Array, Array, Array]:
        return self.plans.leading, self.varies, self.plans.table.astype(work.dtype, copy=False)

    def _operations(self, work: Array) -> float:
        return work.size * len(self.layout.sizes) / 2
