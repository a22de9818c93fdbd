"""The fused kernels on a grid that ranks share: each has some blocks of columns, and in real space some rows.

The outer passes go a few blocks at a time, and each batch is exchanged at once. So only the middle pass needs the whole
of this rank's field.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import inlined_kernel, kernel
from ..runtime.simd import load, store, width
from .engines import aligned_bytes
from .fused_engine import FusedEngine, padded_rows_for
from .layout import Layout
from .partition import Box, Stage, volume
from .plans import LANES, point_order

_BATCHES = 8


@inlined_kernel
def _copy_row(source: Array, source_row: int, target: Array, target_row: int) -> None:
    for lane in range(0, LANES, width(source)):
        store(target, target_row * LANES + lane, load(source, source_row * LANES + lane))


@kernel
def _pack(batch: Array, rows: Array, parcel: Array) -> None:
    """Both are sheets x rows x lanes. The parcel's padding is zeroed."""
    for sheet in range(len(batch)):
        for place in range(len(rows)):
            _copy_row(batch, sheet * batch.shape[1] + rows[place], parcel, sheet * parcel.shape[1] + place)
        parcel[sheet, len(rows) :] = 0


@kernel
def _unpack(parcel: Array, rows: Array, batch: Array) -> None:
    for sheet in range(len(batch)):
        for place in range(len(rows)):
            _copy_row(parcel, sheet * parcel.shape[1] + place, batch, sheet * batch.shape[1] + rows[place])


def _sheets(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[-2:])


class SharedFusedEngine(FusedEngine):
    """`stages` are the two of a partition into slabs."""

    def __init__(
        self, layout: Layout, stages: Sequence[Stage], bases: Array, pattern: Array, varies: Array, turns_last: bool
    ) -> None:
        self.team, (self.by_rows, self.by_columns) = layout.team, stages
        super().__init__(layout, bases, pattern, varies, turns_last, self.by_rows.axes.start)
        self.reordered_axes = self.by_rows.axes
        self.rows_of = [self._slots_of_rows(box) for box in self.by_rows.boxes]
        # For each rank, where its blocks start among all, and where each batch starts among its own.
        blocks = [-(-volume(box[self.cut :]) // LANES) for box in self.by_columns.boxes]
        self.starts = np.cumsum([0, *blocks]).tolist()
        self.batches = [(count * np.arange(_BATCHES + 1) // _BATCHES).tolist() for count in blocks]
        self.most_blocks = -(-self.blocks // _BATCHES)
        self.batch = aligned_bytes(8 * self.most_blocks * self.size * 2 * self.rows * LANES)
        self.parcels = {
            rank: aligned_bytes(8 * self.most_blocks * self.size * 2 * padded_rows_for(len(rows)) * LANES)
            for rank, rows in enumerate(self.rows_of)
            if rank != self.team.rank
        }

    def _column_boxes(self) -> list[Sequence[range]]:
        return [box[self.cut :] for box in self.by_columns.boxes]

    def _slots_of_rows(self, box: Box) -> Array:
        """Where a rank's rows lie after the leading transforms."""
        sizes = self.layout.sizes[: self.cut]
        slots = [np.argsort(point_order(size))[block] for size, block in zip(sizes, box)]
        return np.ravel_multi_index(np.ix_(*slots), sizes).ravel()

    def _room(self, buffer: Array, like: Array, blocks: int, rows: int) -> Array:
        shape = (blocks, self.size, 2, rows, LANES)
        return buffer.view(like.dtype)[: math.prod(shape)].reshape(shape)

    def _rounds(self, work: Array) -> Iterator[tuple[int, Array, dict[int, Array], dict[int, Array]]]:
        """For each batch: its first block, and room for it; each rank's rows of it; each rank's own batch in `work`."""
        me = self.team.rank
        for number in range(_BATCHES):
            spans = [range(*own[number : number + 2]) for own in self.batches]
            blocks = len(spans[me])
            batch = self._room(self.batch, work, blocks, self.rows)
            arrivals = {r: work[self.starts[r] :][span.start : span.stop] for r, span in enumerate(spans) if span}
            parcels = {
                r: arrivals[me] if r == me else self._room(self.parcels[r], work, blocks, padded_rows_for(len(rows)))
                for r, rows in enumerate(self.rows_of)
                if blocks
            }
            yield spans[me].start, batch, parcels, {r: own for r, own in arrivals.items() if r != me}

    def _for_others(self, parcels: Mapping[int, Array]) -> dict[int, Array]:
        return {rank: parcel for rank, parcel in parcels.items() if rank != self.team.rank}

    def _towards_points(self, v: Array, mean_field: Array, work: Array, first: int = 0) -> None:
        for start, batch, parcels, arrivals in self._rounds(work):
            super()._towards_points(v, mean_field * self.layout.holds_mean, batch, start)
            for rank, parcel in parcels.items():
                _pack(_sheets(batch), self.rows_of[rank], _sheets(parcel))
            self.team.transfer(self._for_others(parcels), arrivals)

    def _towards_modes(self, work: Array, out: Array, first: int = 0) -> Array:
        mean = np.zeros(self.size)
        for start, batch, parcels, departures in self._rounds(work):
            self.team.transfer(departures, self._for_others(parcels))
            for rank, parcel in parcels.items():
                _unpack(_sheets(parcel), self.rows_of[rank], _sheets(batch))
            if len(batch):
                of_first_block = super()._towards_modes(batch, out, start)
                mean = of_first_block if not start and self.layout.holds_mean else mean
        return mean
