"""A growing set of modes, with the halo that the coefficient's stencil reaches from it."""

from collections.abc import Callable

import numpy as np

from ...functions.torus import Torus
from ...runtime.arrays import Array
from ...runtime.memory import format_bytes
from ...runtime.threads import in_parallel
from . import kernels

# Links or modes for one serial kernel call, so that Ctrl-C is seen between calls.
_BATCH = 1 << 21
_MOST_MODES = 1 << 30


class Exhausted(Exception):
    """The set cannot grow. The message says why."""


class Packing:
    """Indices as two 64-bit words of signed digits: keys add as indices do, and keep their lexicographic sign."""

    def __init__(self, extents: Array) -> None:
        needed = np.array([max(1, int(2 * extent).bit_length()) for extent in extents])
        self.split = min(range(1, len(needed) + 1), key=lambda cut: max(needed[:cut].sum(), needed[cut:].sum()))
        self.widths = needed.copy()
        self.radix = np.zeros((len(needed), 2), dtype=np.int64)
        for word, axes in enumerate((slice(self.split), slice(self.split, None))):
            spare = 64 - int(needed[axes].sum())
            if spare < 0:
                raise Exhausted("the modes' indices outgrew their 128-bit keys; use fewer waves or a larger tol")
            self.widths[axes] = np.minimum(48, needed[axes] + spare // max(1, len(needed[axes])))
            self.radix[axes, word] = 1 << (self.widths[axes].sum() - np.cumsum(self.widths[axes]))

    def holds(self, extents: Array) -> bool:
        return bool((extents < 1 << (self.widths - 1)).all())

    def pack(self, indices: Array) -> Array:
        return indices @ self.radix

    def unpack(self, keys: Array) -> Array:
        indices = np.empty((len(keys), len(self.widths)), dtype=np.int64)
        in_parallel(kernels.unpack, len(keys), indices.size, keys, self.widths, self.split, indices)
        return indices


def _lengthened(array: Array, length: int, kept: int) -> Array:
    longer = np.empty((length, *array.shape[1:]), dtype=array.dtype)
    longer[:kept] = array[:kept]
    return longer


class ModeSet:
    """Every mode met so far has a number. `members` are the unknowns; `places` gives a mode's row, or -1 in the halo."""

    def __init__(self, torus: Torus, metric: Array, offsets: Array, stencil: Array, columns: int, budget: int) -> None:
        self.torus, self.metric, self.offsets, self.stencil = torus, metric, offsets, stencil
        self.columns, self.budget = columns, budget
        self.stencil_extents = np.abs(offsets).max(axis=0, initial=0)
        self.extents = self.stencil_extents
        self.packing = Packing(self.extents)
        self.count = 0
        self.keys = np.empty((0, 2), dtype=np.int64)
        self.table = np.full(1, -1, dtype=np.int32)
        self.directions, self.lengths = np.empty((0, torus.dim)), np.empty(0)
        self.places = np.empty(0, dtype=np.int32)
        self.members = np.empty(0, dtype=np.int64)
        self.links = np.empty((0, len(offsets)), dtype=np.int32)
        self.direction_error = 0.0

    def _afford(self, capacity: int, members: int) -> None:
        """Raise unless the peak fits: the tables, an old copy while one grows, the matrix, and the vectors."""
        item = self.stencil.itemsize
        per_mode = 1.5 * (16 + 8 * self.torus.dim + 8 + 4) + 8 + 24 + self.columns * item
        per_member = len(self.offsets) * (12 + item) + (4 * self.columns + 5) * item + 24 * self.torus.axes + 64
        # A set this small is allowed whatever the budget, so that there is always a first answer with its bounds.
        if members and (capacity * per_mode + members * per_member > self.budget or capacity > _MOST_MODES):
            raise Exhausted(f"more modes would not fit in max_memory ({format_bytes(self.budget)}); raise it, or tol")

    def _enlarge(self, capacity: int, members: int) -> None:
        self._afford(capacity, members)
        for name in ("keys", "directions", "lengths", "places"):
            setattr(self, name, _lengthened(getattr(self, name), capacity, self.count))
        self._rehash()

    def _rehash(self) -> None:
        self.table = np.full(1 << (2 * len(self.keys) - 1).bit_length(), -1, dtype=np.int32)
        for start in range(0, self.count, _BATCH):
            kernels.enter(start, min(self.count, start + _BATCH), self.table, self.keys)

    def _cover(self, extents: Array) -> None:
        extents = np.maximum(self.extents, extents)
        if not self.packing.holds(extents):
            wider = Packing(extents)
            for start in range(0, self.count, _BATCH // 8):
                keys = self.keys[start : min(self.count, start + _BATCH // 8)]
                keys[:] = wider.pack(self.packing.unpack(keys))
            self.packing = wider
            self._rehash()
        self.extents = extents

    def _link(self, centres: Array, offsets: Array, links: Array, members: int) -> None:
        first, done = self.count, 0
        while done < len(centres):
            if self.count + len(offsets) > len(self.keys):
                expected = self.count + len(offsets) + (len(centres) - done) * len(offsets) // 8
                self._enlarge(1 << min(expected, 8 * self.count + len(offsets)).bit_length(), members)
            batch = slice(done, done + 1 + _BATCH // (1 + len(offsets)))
            rows, self.count = kernels.link(centres[batch], offsets, self.table, self.keys, self.count, links[batch])
            done += rows
        self.places[first : self.count] = -1
        coarse, fine = self.torus.split(self.extents)

        def orient(start: int, stop: int) -> float:
            worst = 0.0
            for begin in range(first + start, first + stop, 4096):
                part = slice(begin, min(first + stop, begin + 4096))
                indices = self.packing.unpack(self.keys[part])
                directions, lengths = self.directions[part], self.lengths[part]
                worst = max(worst, kernels.orient(indices, coarse, fine, self.metric, directions, lengths))
            return worst

        new = self.count - first
        self.direction_error = max(self.direction_error, *in_parallel(orient, new, new * 4 * coarse.size))

    def find(self, indices: Array) -> Array:
        """The numbers of modes whose first non-zero index is positive. New ones join the halo."""
        self._cover(np.abs(indices).max(axis=0, initial=0))
        links = np.empty((len(indices), 1), dtype=np.int32)
        self._link(self.packing.pack(indices), np.zeros((1, 2), dtype=np.int64), links, 0)
        return links[:, 0].astype(np.int64) >> 1

    def admit(self, modes: Array) -> None:
        """Make members of these halo modes."""
        old, total = len(self.members), len(self.members) + len(modes)
        self._afford(len(self.keys), total)
        self._cover(np.abs(self.packing.unpack(self.keys[modes])).max(axis=0, initial=0) + self.stencil_extents)
        self.links = _lengthened(self.links, total, old)
        self._link(self.keys[modes], self.packing.pack(self.offsets), self.links[old:], total)
        self.places[modes] = np.arange(old, total)
        self.members = np.concatenate([self.members, modes])

    def galerkin_matrix(self) -> Callable[[Array, Array], object]:
        rows = len(self.members)
        starts = np.zeros(rows + 1, dtype=np.int64)
        in_parallel(kernels.count_inner_links, rows, self.links.size, self.links, self.places, starts)
        np.cumsum(starts, out=starts)
        matrix = (starts, np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1], dtype=self.stencil.dtype))
        tables = (self.members, self.links, self.places, self.directions, self.stencil)
        in_parallel(kernels.assemble, rows, 5 * self.links.size, *tables, *matrix)
        work = 2 * int(starts[-1]) + 8 * rows
        return lambda w, out: in_parallel(kernels.multiply, rows, work, *matrix, w, out)

    def residual(self, loaded: Array, loads: Array, w: Array) -> Array:
        """b - A w on every mode, as modes x columns. `w` is columns x members."""
        residual = np.zeros((self.count, self.columns), dtype=self.stencil.dtype)
        residual[loaded] = loads
        step = 1 + _BATCH // (1 + len(self.offsets))
        for start in range(0, len(self.members), step):
            part = slice(start, start + step)
            amplitudes = np.ascontiguousarray(w[:, part].T)
            kernels.subtract_image(
                self.members[part], self.links[part], self.directions, self.stencil, amplitudes, residual
            )
        return residual
