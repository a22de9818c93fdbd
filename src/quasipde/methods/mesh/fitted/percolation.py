"""Which mean fields a medium with holes can resist at most, from the boxes of a grid that are not proved to be empty.

A mesh may find the material in pieces where a thin bridge joins them. Only this says that an entry is zero.
"""

import numpy as np

from ....ranges.intervals import enclose
from ....runtime.arrays import Array
from ..grid.clusters import across_faces, loads_resisted_by
from ..sharp.cell_grid import CellGrid
from ..sharp.medium import SharpMedium, in_pieces

_POINTS_A_BOX = 4


def possible_loads(medium: SharpMedium, grid: CellGrid) -> int:
    """The dimension of the mean fields that some cluster of such boxes would resist."""
    from scipy import ndimage

    pieces, count = ndimage.label(_may_hold_material(medium, grid))
    wraps = across_faces(pieces.reshape(*grid.shape, *[1] * (3 - medium.rank)), count + 1)[2]
    constant = np.eye(medium.problem.dim) - medium.frame.T @ medium.frame
    spans = [constant]
    for loops in wraps.values():
        directions = medium.frame.T @ grid.cell.sides @ np.array(loops)[:, : medium.rank].T
        spans.append(constant + directions @ np.linalg.pinv(directions))
    return len(loads_resisted_by(medium.problem.derivative, spans))


def _may_hold_material(medium: SharpMedium, grid: CellGrid) -> Array:
    hole, axes = medium.problem.hole, medium.problem.torus.axes
    assert hole is not None
    widths, may_hold = np.zeros(axes), np.empty(grid.count, dtype=bool)
    widths[medium.axes] = np.abs(grid.rates).sum(axis=1) / 2

    def fill(start: int, stop: int) -> None:
        centres = np.zeros((stop - start, axes))
        centres[:, medium.axes] = grid.angles(grid.indices(np.arange(start, stop))).T
        may_hold[start:stop] = ~(enclose(hole, centres, widths)[0] > 0)

    in_pieces(fill, grid.count, _POINTS_A_BOX)
    return may_hold.reshape(grid.shape)
