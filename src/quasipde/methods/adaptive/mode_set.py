"""A growing set of modes, with the halo that the coefficient's stencil reaches from it."""

from collections.abc import Callable, Iterator

import numpy as np

from ...functions.torus import Torus
from ...runtime.arrays import Array
from ...runtime.memory import format_bytes
from ...runtime.threads import in_parallel
from . import kernels
from .kernels import Frame, Known, Rows
from .packing import Exhausted, Packing

# Links or modes for one serial kernel call, so that Ctrl-C is seen between calls.
_BATCH = 1 << 21
_MOST_MODES = 1 << 29


def _lengthened(array: Array, length: int, kept: int, fill: int | None = None) -> Array:
    shape = (length, *array.shape[1:])
    longer = np.empty(shape, dtype=array.dtype) if fill is None else np.zeros(shape, dtype=array.dtype)
    longer[:kept] = array[:kept]
    if fill:
        longer[kept:] = fill
    return longer


class ModeSet:
    """The first `size` rows are the members. `count` modes are known: the zero mode, the members and their halo."""

    def __init__(self, torus: Torus, metric: Array, offsets: Array, stencil: Array, columns: int, budget: int) -> None:
        self.torus, self.offsets, self.stencil, self.budget = torus, offsets, stencil, budget
        self.metric = np.zeros((torus.dim, 3))
        self.metric[:, : torus.dim] = metric
        self.stencil_extents = np.abs(offsets).max(axis=0, initial=0)
        self.extents = np.zeros(torus.axes, dtype=np.int64)
        self.count, self.size, self.direction_error = 1, 0, 0.0
        zero_mode = (np.zeros((1, 2), dtype=np.int64), np.zeros((1, torus.dim)), np.ones(1), np.full(1, -1, np.int32))
        self.known = Known(*zero_mode, np.zeros((1, columns), dtype=stencil.dtype), np.zeros(0, dtype=np.int32))
        self.rows = Rows(
            np.empty(0, dtype=np.int32),
            np.empty((0, len(offsets)), dtype=np.int32),
            np.empty((0, len(offsets)), dtype=stencil.dtype),
            np.empty((0, columns), dtype=stencil.dtype),
        )
        self.packing: Packing | None = None

    @property
    def members(self) -> Array:
        return self.rows.members[: self.size]

    @property
    def w(self) -> Array:
        return self.rows.w[: self.size]

    @property
    def residual(self) -> Array:
        return self.known.residual[: self.count]

    def _affordable(self, wanted: int, least: int, for_rows: bool) -> int:
        """The largest capacity up to `wanted` whose peak fits: old copies, the matrix and CG's vectors included."""
        item, columns = self.stencil.itemsize, self.rows.w.shape[1]
        per_mode = 1.6 * (32 + 8 * self.torus.dim + columns * item) + 16 + 12
        per_row = 2 * len(self.offsets) * (4 + item) + (4 * columns + 4) * item + 48
        taken = len(self.known.keys) * per_mode if for_rows else len(self.rows.links) * per_row
        # One table takes at most half of what is left, so that the other can still follow it.
        room = int((self.budget - taken) / (per_row if for_rows else per_mode))
        capacity = min(wanted, _MOST_MODES, room, max(least, (least + room) // 2))
        if capacity < least:
            raise Exhausted(f"more modes would not fit in max_memory ({format_bytes(self.budget)}); raise it, or tol")
        return capacity

    def _hold_modes(self, capacity: int) -> None:
        fills = (None, None, None, -1, 0)
        arrays = [_lengthened(array, capacity, self.count, fill) for array, fill in zip(self.known, fills)]
        self.known = Known._make([*arrays, self.known.table])
        self.rows = self.rows._replace(members=_lengthened(self.rows.members, capacity, len(self.rows.members)))
        self._index()

    def _hold_rows(self, wanted: int) -> None:
        capacity = self._affordable(wanted, self.size + 1 + self.size // 16, True)
        self.rows = Rows(self.rows.members, *(_lengthened(table, capacity, self.size) for table in self.rows[1:]))

    def _index(self) -> None:
        table = np.full(1 << (2 * len(self.known.keys) - 1).bit_length(), -1, dtype=np.int32)
        for start in range(0, self.count, _BATCH):
            kernels.enter(start, min(self.count, start + _BATCH), table, self.known.keys)
        self.known = self.known._replace(table=table)

    def _widen_keys(self) -> None:
        wider = Packing(self.extents + self.stencil_extents)
        for start in range(0, self.count if self.packing else 0, _BATCH // 8):
            keys = self.known.keys[start : min(self.count, start + _BATCH // 8)]
            keys[:] = wider.pack(self.indices_of(keys))
        self.packing = wider
        coarse, fine = self.torus.split(wider.limits)
        parts = np.zeros((7, self.torus.axes))
        parts[: len(coarse)], parts[3 : 3 + len(fine)], parts[6] = coarse, fine, np.abs(fine).sum(axis=0)
        self.frame = Frame(wider.widths, wider.split, wider.limits - self.stencil_extents, parts, self.metric)
        self._index()

    def indices_of(self, keys: Array) -> Array:
        assert self.packing
        return self.packing.unpack(keys)

    def _keys_and_steps(self, indices: Array) -> tuple[Array, Array]:
        assert self.packing
        steps = np.column_stack([indices @ self.frame.parts[:6].T, np.abs(indices) @ self.frame.parts[6]])
        return self.packing.pack(indices), np.ascontiguousarray(steps)

    def find(self, indices: Array) -> Array:
        """The numbers of modes whose first non-zero index is positive. New ones join the halo, whatever the budget."""
        self.extents = np.maximum(self.extents, np.abs(indices).max(axis=0, initial=0))
        self._widen_keys()
        self._hold_modes(self.count + len(indices) + min(4096, self.budget // 1024))
        numbers = np.empty(len(indices), dtype=np.int64)
        self.count, error = kernels.find(*self._keys_and_steps(indices), self.metric, self.known, self.count, numbers)
        self.direction_error = max(self.direction_error, error)
        return numbers

    def admit(self, modes: Array, threshold: float, growth: float = 1.0) -> None:
        """Make members of these halo modes, and of those beyond whose squared residual then exceeds `threshold`.

        `growth` is the factor by which the set is expected to grow. After Exhausted the set is whole, only smaller.
        """
        expected_rows, expected_modes = int(1.2 * growth * self.size) + 64, int(1.2 * growth * self.count)
        queued = self.size + len(modes)
        self.rows.members[self.size : queued] = modes
        self.known.places[modes] = np.arange(self.size, queued)
        try:
            while self.size < queued:
                stop = self.size + 1 + _BATCH // (1 + len(self.offsets))
                status, self.count, self.size, queued, error = kernels.spread(
                    self.known, self.rows, self.frame, *self._keys_and_steps(self.offsets), self.stencil, self.extents,
                    threshold, self.count, self.size, queued, stop,
                )  # fmt: skip
                self.direction_error = max(self.direction_error, error)
                if status == kernels.NEEDS_MODES:
                    least = len(self.known.keys) + len(self.offsets) + self.count // 16
                    self._hold_modes(self._affordable(max(expected_modes, 2 * least), least, False))
                elif status == kernels.NEEDS_ROWS:
                    self._hold_rows(max(expected_rows, queued + self.size))
                elif status == kernels.NEEDS_WIDER_KEYS:
                    self._widen_keys()
        finally:
            self.known.places[self.rows.members[self.size : queued]] = -1

    def _batches(self) -> Iterator[tuple[int, int]]:
        step = 1 + 4 * _BATCH // (1 + len(self.offsets))
        return ((start, min(start + step, self.size)) for start in range(0, self.size, step))

    def galerkin_matrix(self) -> Callable[[Array, Array], object]:
        size, most = self.size, self.size * len(self.offsets) + 1
        matrix = (np.zeros(size + 1, dtype=np.int64), np.empty(most, np.int32), np.empty(most, self.stencil.dtype))
        for start, stop in self._batches():
            kernels.assemble(start, stop, self.rows, self.known.places, *matrix)
        work = int(matrix[0][-1]) + 4 * size
        return lambda w, out: in_parallel(kernels.multiply, size, work, *matrix, w, out)

    def update_residual(self, loaded: Array, loads: Array) -> None:
        """Compute b - A w afresh, so that no drift from the iteration enters the bound."""
        self.residual[:] = 0
        self.residual[loaded] = loads
        for start, stop in self._batches():
            kernels.subtract_image(start, stop, self.rows, self.known.residual)
