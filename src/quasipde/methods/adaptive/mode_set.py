"""A growing set of modes, with the halo that the coefficient's stencil reaches from it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...functions.modes import Piece
from ...lattice.torus import Torus
from ...physics.core.loading import Readout
from ...physics.core.symbol import Symbol
from ...runtime.arrays import Array
from ...runtime.threads import in_parallel
from .answer import Answer
from .batches import couple, look_up, number_new_modes, orient_modes, relax
from .galerkin import GalerkinMatrix, apply_adjoint, serial_calls, subtract_image
from .graph import EMPTY, Frame, Offsets, enter
from .growth import IN_HALO, NEEDS_MODES, NEEDS_ROWS, NEEDS_WIDER_KEYS, Known, Rows, find_or_add, spread
from .packing import OutOfRoom, Packing, no_room_for_modes

_MODES_A_CALL = 1 << 21  # Of a serial kernel, so that Ctrl-C is seen between calls.
# A smaller set lies in the cache, where `spread` is as fast, and would not repay compiling more kernels.
_LINKS_OF_A_LARGE_SET = 1 << 20
# A batch has between half this many links and this many: enough for all threads, and within the cache.
_LINKS_A_BATCH = 1 << 17
WORK_A_LINK = 40
_MOST_MODES = 1 << 29  # A link is twice a mode's number, in 32 bits.
_SPARE = 1.2  # Tables are made this much larger than the growth expected.
_LEAST_GROWTH = 1 / 16  # A table grows by at least this share of itself.
# A greater growth is only ever expected of a tiny set, and is a wild guess. Room for it would be slow to clear.
_MOST_GROWTH = 32
_WITH_OLD_COPY = 1.6  # While a table is enlarged its old copy lives on, which on average adds this much.
_BYTES_A_MODE = 34  # Its key, its place, its slot in the queue and its squared residual.
_BYTES_OF_THE_TABLE = 28  # Up to four slots for each mode.
_BYTES_A_MEMBER = 48  # Its start in the matrix, and its key and indices in the answer.
_COPIES_OF_UNKNOWNS = 4  # In the set, in two answers, and gathered from the residual.
_VECTORS_OF_CG = 4


def _lengthened(array: Array, length: int, kept: int, fill: int | None = None) -> Array:
    shape = (length, *array.shape[1:])
    longer = np.empty(shape, dtype=array.dtype) if fill is None else np.zeros(shape, dtype=array.dtype)
    longer[:kept] = array[:kept]
    if fill:
        longer[kept:] = fill
    return longer


class Expected(NamedTuple):
    """The sizes that a round of growth should reach."""

    members: int
    modes: int


class ModeSet:
    """A set of `size` modes, its members. `count` modes are known: the zero mode, the members and their halo.

    The coefficient is I plus `amplitudes[s]` (m x m) at each of `offsets`, which have both signs. A mode stands for its
    mirror image too, unless the symbol has a term of order zero. With `mirrors` it does even then; across a mirror the
    couplings then hold that term with the opposite sign to the rest.
    """

    def __init__(
        self, torus: Torus, symbol: Symbol, offsets: Array, amplitudes: Array, columns: int, budget: int,
        mirrors: bool = False,
    ) -> None:  # fmt: skip
        self.torus, self.symbol, self.offsets, self.budget = torus, symbol, offsets, budget
        self.terms, p, dtype = len(offsets), symbol.components, amplitudes.dtype
        self.copies = 1 if symbol.has_zero_order and not mirrors else 2
        is_diagonal = not (amplitudes * (1 - np.eye(symbol.size))).any()
        self.amplitudes = np.array(
            amplitudes.diagonal(axis1=1, axis2=2)[..., None] if is_diagonal else amplitudes, order="C"
        )
        self.stencil_extents = np.abs(offsets).max(axis=0, initial=0)
        self.extents = np.zeros(torus.axes, dtype=np.int64)
        self.count, self.size, self.queued, self.direction_error = 1, 0, 0, 0.0
        self.most_members = _MOST_MODES  # Lower it to leave room for arrays that the budget does not count.
        self.known = Known(
            keys=np.zeros((1, 2), dtype=np.int64),
            bases=np.ascontiguousarray(np.moveaxis(symbol.factorise(np.zeros((1, torus.dim)))[0], 2, 0)),
            places=np.full(1, IN_HALO, dtype=np.int32),
            residual=np.zeros((1, p, columns), dtype=dtype),
            table=np.zeros(0, dtype=np.int32),
            orders=np.ones(1, dtype=np.int16),
            pairs=np.zeros((1, 0), dtype=np.uint16),
        )
        self.rows = Rows(
            members=np.empty(0, dtype=np.int32),
            links=np.empty((0, self.terms), dtype=np.int32),
            couplings=np.empty((0, self.terms, p, p), dtype=dtype),
            w=np.empty((0, p, columns), dtype=dtype),
            elements=np.empty((0, 0), dtype=np.uint16),
        )
        self.packing = Packing(self.extents)

    @property
    def members(self) -> Array:
        return self.rows.members[: self.size]

    @property
    def w(self) -> Array:
        return self.rows.w[: self.size]

    @property
    def residual(self) -> Array:
        return self.known.residual[: self.count]

    def indices(self) -> Array:
        """The members' indices, in the order of their rows."""
        return self.packing.unpack(self.known.keys[self.members])

    def gram(self, left: Array, right: Array) -> Array:
        """Inner products of columns over all the modes that the stored ones stand for."""
        columns = left.shape[-1]
        return self.copies * (left.reshape(-1, columns).conj().T @ right.reshape(-1, columns)).real

    @property
    def represented(self) -> int:
        """How many modes the members stand for."""
        return self.copies * self.size

    @property
    def reach(self) -> Array:
        """No two known modes differ by more on any axis."""
        return 2 * (self.extents + self.stencil_extents)

    def loaded(self, indices: Array, values: Array) -> tuple[Array, Array]:
        """The numbers of the modes that hold a right side, and its values there, as modes x p x columns."""
        return self.find(indices), values

    def subtract_image(self) -> None:
        """residual -= A w, on the set and its halo."""
        for start, stop in serial_calls(self.size, self.terms):
            subtract_image(start, stop, self.rows, self.symbol.unrolled, self.known.residual)

    def adjoint(self, values: Array, out: Array) -> None:
        """A times values on all the known modes, on the members."""
        in_parallel(apply_adjoint, self.size, 2 * self.terms * out.size, self.rows, self.symbol.unrolled, values, out)

    def matrix(self) -> Callable[[Array, Array], None]:
        """The Galerkin matrix on the members, as `apply(w, out)`. It holds until the set grows."""
        return GalerkinMatrix(self.rows, self.size, self.known.places, self.symbol.unrolled).apply

    def column_groups(self, count: int) -> list[slice]:
        """The columns to iterate on together. Blocks are too large to read from memory again for each column."""
        return [slice(count)] if self.symbol.components > 1 else [slice(column, column + 1) for column in range(count)]

    def answer(self, readout: Readout) -> Callable[[], Iterator[Piece]]:
        """The amplitudes of u as they are now, worked out only when somebody asks for them."""
        keys = self.known.keys.take(self.members, axis=0)
        return Answer(self.torus, self.packing, keys, self.w.copy(), readout).pieces

    def _peak_bytes(self) -> tuple[float, float]:
        """For each known mode and for each member, with the matrix and CG's vectors."""
        number, (_, p, columns) = self.amplitudes.itemsize, self.rows.w.shape
        for_mode = (
            _WITH_OLD_COPY * (_BYTES_A_MODE + 8 * self.symbol.size * p + number * p * columns) + _BYTES_OF_THE_TABLE
        )
        links_and_matrix = 2 * self.terms * (4 + number * p * p)
        vectors = number * p * (_COPIES_OF_UNKNOWNS * columns + _VECTORS_OF_CG * (columns if p > 1 else 1))
        return for_mode, links_and_matrix + vectors + _BYTES_A_MEMBER

    def _affordable(self, wanted: int, least: int, bytes_each: float, bytes_taken: float) -> int:
        """From `least` up to `wanted`, but at most half of what is left, so that the other table can follow."""
        room = int((self.budget - bytes_taken) / bytes_each)
        capacity = min(wanted, _MOST_MODES, room, max(least, (least + room) // 2))
        if capacity < least:
            raise OutOfRoom(no_room_for_modes(self.budget))
        return capacity

    def _make_room_for_modes(self, wanted: int, needed: int = 0) -> None:
        for_mode, for_member = self._peak_bytes()
        least = max(needed, len(self.known.keys) + self.terms + int(_LEAST_GROWTH * self.count))
        self._hold_modes(self._affordable(max(wanted, 2 * least), least, for_mode, for_member * len(self.rows.links)))

    def _make_room_for_members(self, wanted: int) -> None:
        for_mode, for_member = self._peak_bytes()
        least = self.size + 1 + int(_LEAST_GROWTH * self.size)
        capacity = self._affordable(min(wanted, self.most_members), least, for_member, for_mode * len(self.known.keys))
        self.rows = Rows(self.rows.members, *(_lengthened(table, capacity, self.size) for table in self.rows[1:]))

    def _hold_modes(self, capacity: int) -> None:
        old = self.known
        self.known = Known(
            keys=_lengthened(old.keys, capacity, self.count),
            bases=_lengthened(old.bases, capacity, self.count),
            places=_lengthened(old.places, capacity, self.count, fill=IN_HALO),
            residual=_lengthened(old.residual, capacity, self.count, fill=0),
            table=old.table,
            orders=_lengthened(old.orders, capacity, self.count),
            pairs=_lengthened(old.pairs, capacity, self.count, fill=0),
        )
        del old
        self.rows = self.rows._replace(members=_lengthened(self.rows.members, capacity, len(self.rows.members)))
        self._rebuild_table()

    def _rebuild_table(self) -> None:
        """It is at most half full."""
        table = np.full(1 << (2 * len(self.known.keys) - 1).bit_length(), EMPTY, dtype=np.int32)
        for start in range(0, self.count, _MODES_A_CALL):
            enter(start, min(self.count, start + _MODES_A_CALL), table, self.known.keys)
        self.known = self.known._replace(table=table)

    def _widen_keys(self) -> None:
        wider = Packing(self.extents + self.stencil_extents)
        for start in range(1, self.count, _MODES_A_CALL // 8):  # The zero mode's key never changes.
            keys = self.known.keys[start : min(self.count, start + _MODES_A_CALL // 8)]
            keys[:] = wider.pack(self.packing.unpack(keys))
        self.packing = wider
        self.split = self.torus.split(wider.limits)
        axis_parts = self.split.parts(np.eye(self.torus.axes))
        self.frame = Frame(wider.widths, wider.split, wider.limits - self.stencil_extents, axis_parts)
        self.stencil_offsets = self._as_offsets(self.offsets)

    def _as_offsets(self, indices: Array) -> Offsets:
        return Offsets(self.packing.pack(indices), self.split.parts(indices), self.copies - 1)

    def find(self, indices: Array) -> Array:
        """The numbers of modes that are kept as they are. New ones join the halo, whatever the budget."""
        self.extents = np.maximum(self.extents, np.abs(indices).max(axis=0, initial=0))
        self._widen_keys()
        self._hold_modes(self.count + len(indices) + min(4096, self.budget // 1024))
        links, waves = np.empty((1, len(indices)), dtype=np.int32), np.empty((len(indices), 3))
        added, error = find_or_add(
            self._as_offsets(indices), self.known.keys, self.known.table, self.count, links, waves
        )
        self.known.bases[self.count : self.count + added] = np.moveaxis(self.symbol.factorise(waves[:added])[0], 2, 0)
        self.count += added
        self.direction_error = max(self.direction_error, error)
        return links[0] >> 1

    def admit(self, modes: Array, threshold: float, growth: float = 1.0) -> None:
        """Make members of these halo modes, and of those beyond whose squared residual then exceeds `threshold`.

        `growth` is the factor by which the set is expected to grow. After Exhausted the set is whole, only smaller.
        """
        room = _SPARE * min(growth, _MOST_GROWTH)
        expected = Expected(int(room * self.size) + 64, int(room * self.count))
        self.queued = self.size + len(modes)
        self.rows.members[self.size : self.queued] = modes
        self.known.places[modes] = np.arange(self.size, self.queued)
        try:
            while self.size < self.queued:
                self._take_up(threshold, expected)
        finally:
            self.known.places[self.rows.members[self.size : self.queued]] = IN_HALO

    def _take_up(self, threshold: float, expected: Expected) -> None:
        """Some of the queue, or else make room for that."""
        if self._take_up_batch(threshold):
            return
        status, counts = spread(
            self.known, self.rows, self.frame, self.stencil_offsets, self.amplitudes,
            self.symbol.derivative, self.symbol.unrolled, self.extents, threshold,
            (self.count, self.size, self.queued, self.direction_error),
            self.size + 1 + _LINKS_A_BATCH // (1 + self.terms),
        )  # fmt: skip
        self.count, self.size, self.queued, self.direction_error = counts
        if status == NEEDS_MODES:
            self._make_room_for_modes(expected.modes)
        elif status == NEEDS_ROWS:
            self._make_room_for_members(max(expected.members, self.queued + self.size))
        elif status == NEEDS_WIDER_KEYS:
            self._widen_keys()
            self._rebuild_table()

    def _orient_from(self, first: int) -> int:
        """Give the modes from this number on their B. Returns their largest index."""
        new, symbol = self.count - first, self.symbol
        given = first, self.known, self.frame, symbol.derivative, symbol.unrolled
        errors, indices = zip(*in_parallel(orient_modes, new, 2 * WORK_A_LINK * new, *given))
        self.direction_error = max(self.direction_error, *errors)
        return int(max(indices))

    def _take_up_batch(self, threshold: float) -> bool:
        """False, with nothing done, if the set or its queue is small, or it first needs more room or wider keys."""
        if self.size * self.terms < _LINKS_OF_A_LARGE_SET:
            return False
        first, known, rows, offsets = self.size, self.known, self.rows, self.stencil_offsets
        most_links = min(_LINKS_A_BATCH, len(known.keys) - self.count)
        count = min(self.queued - first, len(rows.links) - first, most_links // self.terms)
        if 2 * count * self.terms < _LINKS_A_BATCH:
            return False
        work, unrolled = WORK_A_LINK * count * self.terms, self.symbol.unrolled

        def extents_after(start: int, stop: int) -> Array:
            own = self.extents.copy()
            look_up(start, stop, first, known, rows, self.frame, offsets, own)
            return own

        extents = np.max(in_parallel(extents_after, count, work), axis=0)
        if (extents > self.frame.limits).any():
            return False
        self.extents = extents
        known_before = self.count
        self.count = number_new_modes(first, first + count, known, rows, offsets, self.count)
        self._orient_from(known_before)
        in_parallel(couple, count, work, first, known, rows, self.amplitudes, unrolled)
        self.queued = relax(first, first + count, known, rows, unrolled, threshold, self.queued)
        self.size += count
        return True
