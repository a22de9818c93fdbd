"""A growing set of modes that holds one of each orbit of the medium's point group."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...functions.modes import Piece
from ...lattice.torus import Torus
from ...physics.core.loading import Readout
from ...physics.core.symbol import Symbol
from ...physics.core.symmetry import PointGroup
from ...runtime.arrays import Array
from ...runtime.threads import in_parallel
from . import orbits
from .answer import OrbitAnswer
from .galerkin import serial_calls
from .graph import Offsets
from .mode_set import WORK_A_LINK, Expected, ModeSet

# Members are taken up in batches of about this many links: enough for all threads, and within the cache.
_LINKS_A_BATCH = 1 << 16


class OrbitSet(ModeSet):
    """A set with one mode of each orbit, and a column for each mean field. Its equal `extents` hold every image."""

    def __init__(
        self, torus: Torus, symbol: Symbol, offsets: Array, amplitudes: Array, group: PointGroup, budget: int
    ) -> None:
        super().__init__(torus, symbol, offsets, amplitudes, symbol.size, budget)
        self.group, self.turned = group, np.ascontiguousarray(group.on_fields @ amplitudes[:, None])
        self.sizes = symbol.unrolled, (0,) * symbol.size
        self.rows = self.rows._replace(elements=np.empty((0, self.terms), dtype=np.uint16))
        self.known = self.known._replace(pairs=np.zeros((1, 2), dtype=np.uint16))
        # No element multiplies the largest index by more than this.
        self.stretch = int(np.abs(group.on_indices).sum(axis=1).max())
        self.stencil_extents = np.full(torus.axes, self.stencil_extents.max())

    def gram(self, left: Array, right: Array) -> Array:
        return self.group.summed(super().gram(left, right) / self.copies)

    @property
    def represented(self) -> int:
        return int(np.sum(len(self.group) // self.known.orders[self.members], dtype=np.int64))

    def _widen_keys(self) -> None:
        self.extents[:] = self.extents.max()
        super()._widen_keys()
        radices = np.ascontiguousarray((self.group.on_indices @ self.packing.radix).T)
        offsets = np.ascontiguousarray((self.offsets @ radices).swapaxes(0, 1))
        self.action = orbits.Action(radices, offsets, np.ascontiguousarray(self.group.on_fields), self.group.conjugates)

    def find(self, indices: Array) -> Array:
        """Each is its orbit's own mode."""
        self.extents[:] = max(self.extents.max(), self.stretch * np.abs(indices).max(initial=0))
        numbers = super().find(indices)
        self.known.orders[numbers] = (indices @ self.group.on_indices == indices).all(axis=2).sum(axis=0)
        return numbers

    def _as_offsets(self, indices: Array) -> Offsets:
        return super()._as_offsets(indices)._replace(mirrors=0)

    def loaded(self, indices: Array, values: Array) -> tuple[Array, Array]:
        # The field at -k is the conjugate, and B changes its sign with k.
        indices, values = np.concatenate([indices, -indices]), np.concatenate([values, -values.conj()])
        # Keys are in the order of their indices, so the largest is the one whose first difference is never negative.
        differences = indices - indices @ self.group.on_indices
        first = np.take_along_axis(differences, (differences != 0).argmax(axis=2)[..., None], axis=2)
        is_own = (first >= 0).all(axis=(0, 2))
        numbers = self.find(indices[is_own])
        return numbers, values[is_own] / np.sqrt(self.known.orders[numbers], dtype=float)[:, None, None]

    def _peak_bytes(self) -> tuple[float, float]:
        """The couplings serve as the matrix, and CG has all columns."""
        for_mode, number, (_, p, columns) = super()._peak_bytes()[0], self.amplitudes.itemsize, self.rows.w.shape
        return for_mode, 1.3 * self.terms * (10 + number * p * p) + 10 * number * p * columns + 48

    def project(self, modes: Array, values: Array) -> None:
        work = len(self.group) * values.size
        in_parallel(orbits.project, len(modes), work, modes, self.known, self.frame, self.action, *self.sizes, values)

    def _link(self, count: int, expected: Expected) -> None:
        """The next `count` members to their neighbours, which join the halo if they are new."""
        first, links = self.size, count * self.terms
        found = np.empty((count, self.terms, 3), dtype=np.int64)
        work = links * (WORK_A_LINK + len(self.group))
        in_parallel(orbits.find_neighbours, count, work, first, self.known, self.rows, self.frame, self.action, found)
        before, most = self.count, self.count + int(np.count_nonzero(self.rows.links[first : first + count] < 0))
        if most > len(self.known.keys):
            self._make_room_for_modes(expected.modes, most)
        self.count = orbits.add_missing(first, found, self.known, self.rows.links, before)
        self.extents[:] = max(self.extents[0], self.stretch * self._orient_from(before))
        in_parallel(orbits.couple, count, WORK_A_LINK * links, first, self.known, self.rows, self.turned, *self.sizes)

    def _take_up(self, threshold: float, expected: Expected) -> None:
        if (self.extents > self.frame.limits).any():
            self._widen_keys()
            self._rebuild_table()
        if self.size == len(self.rows.links):
            self._make_room_for_members(max(expected.members, self.queued + self.size))
        affordable = 1 + min(_LINKS_A_BATCH, self.budget // 1000) // self.terms
        stop = min(self.queued, len(self.rows.links), self.size + affordable)
        self._link(stop - self.size, expected)
        # A step of Jacobi's method for the whole batch.
        batch, w = self.rows.members[self.size : stop], self.rows.w[self.size : stop]
        w[:] = self.known.residual[batch]
        self.project(batch, w)
        self.known.residual[batch] = 0
        self.queued = orbits.scatter(
            self.size, stop, self.known, self.rows, self.action, *self.sizes, threshold, self.queued
        )
        self.size = stop

    def admit(self, modes: Array, threshold: float, growth: float = 1.0) -> None:
        try:
            super().admit(modes, threshold, growth)
        finally:
            self.project(np.arange(self.count, dtype=np.int32), self.residual)

    def subtract_image(self) -> None:
        self.known.residual[self.members] -= self.w
        for start, stop in serial_calls(self.size, self.terms):
            orbits.scatter(start, stop, self.known, self.rows, self.action, *self.sizes, math.inf, 0)
        self.project(np.arange(self.count, dtype=np.int32), self.residual)

    def gather(self, own: Array, columns: Array, w: Array, out: Array) -> None:
        work = self.size * self.terms * math.prod(w.shape[1:]) * w.shape[2]
        in_parallel(orbits.gather, self.size, work, self.rows, own, columns, self.action, *self.sizes, w, out)
        self.project(self.members, out)

    def adjoint(self, values: Array, out: Array) -> None:
        self.gather(self.members, self.rows.links, values, out)

    def matrix(self) -> Callable[[Array, Array], None]:
        """It is applied straight from the couplings."""
        own, columns = np.arange(self.size, dtype=np.int32), self.known.places[self.rows.links[: self.size]]
        return partial(self.gather, own, columns)

    def column_groups(self, count: int) -> list[slice]:
        return [slice(count)]

    def answer(self, readout: Readout) -> Callable[[], Iterator[Piece]]:
        keys, orders = self.known.keys.take(self.members, axis=0), self.known.orders[self.members]
        w = self.w * np.sqrt(orders, dtype=float)[:, None, None]
        return OrbitAnswer(self.torus, self.packing, keys, w, readout, self.group, orders).pieces
