"""What drives one solve on a mesh."""

from collections.abc import Sequence
from typing import NamedTuple

from ....runtime.arrays import Array
from ..grid.cell import Cell


class Load(NamedTuple):
    """One load on a mesh: the mean field as p x 3 slopes, and any source."""

    slopes: Array
    source: Array | None = None


def mean_loads(cell: Cell, basis: Array) -> list[Load]:
    return [Load(cell.slopes_of(mean_field)) for mean_field in basis]


def symmetry_classes(cell: Cell, loads: Sequence[Load]) -> list[list[int]]:
    """The loads' numbers, by the mirrors that reverse them."""
    keys = [cell.reversed_by(load.slopes).tobytes() if cell.mirrored else b"" for load in loads]
    return [[number for number, own in enumerate(keys) if own == key] for key in dict.fromkeys(keys)]
