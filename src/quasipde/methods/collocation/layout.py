"""Which points and modes of a grid this rank holds, and moving amplitudes from one grid to another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...functions.points import Grid, along
from ...functions.torus import Torus
from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...runtime.threads import in_parallel
from .partition import half_shape
from .pointwise import orient

# The wave numbers along each axis, then values on the box that they span, with one more axis in front for the fields.
Box = Sequence[Array]


@dataclass(frozen=True)
class Layout:
    """`grid` is this rank's block of points, and `modes` its block of the real transform's output.

    The unknowns are one of each pair of modes k and -k, without the zero mode. On the Nyquist plane of an even axis,
    an unknown stands for sin(N y / 2) along that axis: it vanishes at the points, where its gradient lies along that
    axis's wave. Without these, flux would pass through a barrier one point thick. Where two such planes meet there is
    no symmetric choice of direction, and no unknown.
    """

    grid: Grid
    modes: tuple[range, ...]
    team: Team = field(default_factory=Team)

    @classmethod
    def whole(cls, sizes: Sequence[int]) -> "Layout":
        return cls(Grid.whole(sizes), tuple(map(range, half_shape(tuple(sizes)))))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.grid.sizes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.modes))

    @property
    def holds_mean(self) -> bool:
        return all(0 in block for block in self.modes)

    @cached_property
    def numbers(self) -> list[Array]:
        """The signed wave numbers along each axis."""
        slots = [np.arange(block.start, block.stop) for block in self.modes]
        return [np.where(2 * slot > size, slot - size, slot) for slot, size in zip(slots, self.sizes)]

    def directions(self, torus: Torus, metric: Array, with_lengths: bool) -> tuple[Array, Array]:
        """Unit vectors along metric P k (dim x rows x columns), and any lengths. `metric` is upper triangular."""
        coarse, fine = torus.split(np.array(self.sizes) // 2)
        tables = []
        for axis, (numbers, size) in enumerate(zip(self.numbers, self.sizes)):
            table = np.zeros((len(numbers), 8))
            table[:, : torus.dim] = np.outer(numbers, coarse[:, axis])
            table[:, 3 : 3 + torus.dim] = np.outer(numbers, fine[:, axis])
            table[:, 6] = np.abs(table[:, 3:6]).sum(axis=1)
            # Weights that make the sum's sign that of the last non-zero index.
            table[:, 7] = np.where(2 * numbers == size, -np.inf, np.sign(numbers) * 2.0**axis)
            tables.append(table)
        rows = np.zeros((1, 8))
        for table in tables[:-1]:
            rows = (rows[:, None] + table).reshape(-1, 8)
        padded = np.zeros((3, 3))
        padded[: torus.dim, : torus.dim] = metric
        directions = np.empty((torus.dim, len(rows), len(tables[-1])))
        lengths = np.empty(directions.shape[1:] if with_lengths else (0, 0))
        in_parallel(orient, len(rows), 8 * directions[0].size, rows, tables[-1], padded, directions, lengths)
        for axis in range(len(self.sizes)):
            self._orient_nyquist_plane(
                directions.reshape(-1, *self.shape), axis, metric @ torus.projection[:, axis], tables
            )
        return directions, lengths

    def _orient_nyquist_plane(self, directions: Array, axis: int, wave: Array, tables: list[Array]) -> None:
        for slot in np.flatnonzero(2 * self.numbers[axis] == self.sizes[axis]):
            others = [table[:, 7] for other, table in enumerate(tables) if other != axis]
            sign = sum((along(signs, place, len(others)) for place, signs in enumerate(others)), np.zeros(()))
            # A mode that is its own mirror image has half the weight of a pair.
            share = np.where(sign == 0, math.sqrt(0.5), sign > 0)
            np.moveaxis(directions, axis + 1, 1)[:, slot] = np.multiply.outer(wave / np.linalg.norm(wave), share)

    def boxes(self, fields: Sequence[Array]) -> Iterator[Box]:
        """The fields in pieces of moderate size."""
        for place, _ in Grid.whole(self.shape).slabs():
            numbers = [*(numbers[part] for numbers, part in zip(self.numbers, place)), *self.numbers[len(place) :]]
            yield [*numbers, np.stack([values[place] for values in fields])]

    def fill(self, fields: Sequence[Array], boxes: Iterable[Box]) -> None:
        """Copy into the fields whatever of the boxes falls on this rank's modes."""
        for box in boxes:
            chosen = self._within([box[axis] for axis in range(len(self.sizes))])
            if all(mask.any() for mask in chosen):
                slots = [
                    box[axis][mask] % self.sizes[axis] - self.modes[axis].start for axis, mask in enumerate(chosen)
                ]
                for values, given in zip(fields, box[len(self.sizes)]):
                    values[np.ix_(*slots)] = given if all(mask.all() for mask in chosen) else given[np.ix_(*chosen)]

    def _within(self, numbers: Sequence[Array]) -> list[Array]:
        return [
            (-size < 2 * k) & (2 * k <= size) & (k % size >= block.start) & (k % size < block.stop)
            for k, size, block in zip(numbers, self.sizes, self.modes)
        ]

    def moved_from(self, old: "Layout", values: Array) -> Array:
        """A spectrum of another grid on this one."""
        moved = np.zeros(self.shape, dtype=complex)
        if old.team.size == 1:
            self.fill([moved], [[*old.numbers, values[None]]])
            return moved
        parcels = []
        for modes in old.team.allgather(self.modes):
            chosen = Layout(self.grid, modes)._within(old.numbers)
            parcels.append([*(k[mask] for k, mask in zip(old.numbers, chosen)), values[np.ix_(*chosen)][None]])
        self.fill([moved], old.team.alltoall(parcels))
        return moved

    def shells(self, fields: Sequence[Array]) -> list[Array]:
        """For each axis, the squared amplitudes summed by |k| along it."""
        squares = sum((values.real**2 + values.imag**2 for values in fields), np.zeros(self.shape))
        sums = []
        for axis, (numbers, size) in enumerate(zip(self.numbers, self.sizes)):
            line = squares.reshape(math.prod(self.shape[:axis]), len(numbers), -1).sum(axis=0).sum(axis=1)
            sums.append(self.team.sum(np.bincount(np.abs(numbers), line, size // 2 + 1))[: (size + 1) // 2])
        return sums
