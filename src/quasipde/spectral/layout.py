"""Which points and modes of a grid this rank holds, and moving amplitudes from one grid to another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..expressions.points import Grid
from ..runtime.arrays import Array
from ..runtime.ranks import Team
from .partition import half_shape

# The wave numbers along each axis, then values on the box that they span, with one more axis in front for the fields.
ModeBox = Sequence[Array]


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

    @property
    def weights(self) -> Array:
        """Along the last axis, from sqrt(2) times a field's unknowns to the input of the inverse real transform.

        That takes the Hermitian part of the planes k_n = 0 and N/2, where half is stored.
        """
        return np.where(2 * self.numbers[-1] % self.sizes[-1] == 0, math.sqrt(2), math.sqrt(0.5))

    def boxes(self, fields: Sequence[Array]) -> Iterator[ModeBox]:
        """The fields, each on this rank's block of modes, in pieces of moderate size."""
        for place, _ in Grid.whole(self.shape).slabs():
            numbers = [*(numbers[part] for numbers, part in zip(self.numbers, place)), *self.numbers[len(place) :]]
            yield [*numbers, np.stack([values[place] for values in fields])]

    def fill(self, fields: Sequence[Array] | Array, boxes: Iterable[ModeBox]) -> None:
        """Copy into the fields whatever of the boxes falls on this rank's modes."""
        axes = len(self.sizes)
        for box in boxes:
            chosen = self._within([box[axis] for axis in range(axes)])
            if not all(mask.any() for mask in chosen):
                continue
            slots = [box[axis][mask] % self.sizes[axis] - self.modes[axis].start for axis, mask in enumerate(chosen)]
            is_whole = all(mask.all() for mask in chosen)
            for values, given in zip(fields, box[axes]):
                values[np.ix_(*slots)] = given if is_whole else given[np.ix_(*chosen)]

    def _within(self, numbers: Sequence[Array]) -> list[Array]:
        return [
            (-size < 2 * k) & (2 * k <= size) & (k % size >= block.start) & (k % size < block.stop)
            for k, size, block in zip(numbers, self.sizes, self.modes)
        ]

    def moved_from(self, old: "Layout", spectrum: Array) -> Array:
        """A spectrum of another grid on this one. Its first axis is the components."""
        moved = np.zeros((len(spectrum), *self.shape), dtype=complex)
        if old.team.size == 1:
            self.fill(moved, [[*old.numbers, spectrum]])
            return moved
        parcels = []
        for modes in old.team.allgather(self.modes):
            chosen = Layout(self.grid, modes)._within(old.numbers)
            parcels.append(
                [
                    *(k[mask] for k, mask in zip(old.numbers, chosen)),
                    spectrum[np.ix_(np.arange(len(spectrum)), *chosen)],
                ]
            )
        self.fill(moved, old.team.alltoall(parcels))
        return moved

    def shells(self, fields: Sequence[Array]) -> list[Array]:
        """For each axis, the squared amplitudes summed by |k| along it."""
        squares = sum((values.real**2 + values.imag**2 for values in fields), np.zeros(self.shape))
        sums = []
        for axis, (numbers, size) in enumerate(zip(self.numbers, self.sizes)):
            line = squares.reshape(math.prod(self.shape[:axis]), len(numbers), -1).sum(axis=0).sum(axis=1)
            sums.append(self.team.sum(np.bincount(np.abs(numbers), line, size // 2 + 1))[: (size + 1) // 2])
        return sums
