"""Making a flux exactly divergence-free where there is no void, by running sums along the axes.

Each row evens out its imbalance. What is left, one number a row, is evened out along the second axis, and the rest
along the first. This spreads the correction far better than a tree, but takes no notice of the conductivity.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ..grid.cell import Cell
from ..grid.network import Network
from ..grid.slabs import Slab
from .fluxes import Flux

_WORK_AN_ELEMENT = 4


@reordering_kernel
def _even_out(start: int, stop: int, excess: Array, length: int, is_open: bool, flux: Array, means: Array) -> float:
    """The flux that leaves each row's first `length` elements with their mean; with none, if its end `is_open`.

    Returns the sum of the squared fluxes.
    """
    squares = 0.0
    for row in range(start, stop):
        own = excess[row, :length]
        means[row] = 0.0 if is_open else own.sum() / length
        running = total = 0.0
        for k in range(length):
            running += means[row] - own[k]
            own[k] = running
            total += running
        # Round a periodic row any constant may be added, and the least energy has the mean zero.
        shift = total / length if length == excess.shape[1] else 0.0
        for k in range(length):
            flux[row, k] = own[k] - shift
            squares += (own[k] - shift) ** 2
    return squares


class RunningSums:
    """The correction of a flux by running sums along the axes."""

    def __init__(self, cell: Cell, network: Network) -> None:
        self.cell, self.is_open = cell, [bool(planes) for planes in network.pinned]

    def balanced(self, flux: Flux, excess: Array, dtype: DTypeLike, slab: Slab) -> tuple[Flux, float]:
        """The flux without its imbalance, and a bound on the energy of the correction, which is kept in this precision.

        `excess` is that imbalance, on the slab. It is overwritten.
        """
        shape, weakest = self.cell.shape, self.cell.conductances()[1:].min(axis=0)
        rows_of_slabs = Slab(slab.team, tuple(cut * shape[1] for cut in slab.cuts))
        corrections, energy = {}, 0.0
        for axis in (2, 1, 0):
            rows = excess.reshape(-1, shape[axis])
            along, excess = np.zeros(rows.shape, dtype), np.empty(len(rows))
            arguments = rows, int(self.cell.sizes[axis]), self.is_open[axis], along, excess
            # The slabs share the rows of the last axis. What those leave is small, and every rank evens it out.
            own_rows = rows_of_slabs if axis == 2 else Slab.whole(len(rows))
            squares = own_rows.sum(_even_out, _WORK_AN_ELEMENT * rows.size, *arguments)
            own_rows.join(excess)
            corrections[axis] = along.reshape(shape[: axis + 1] + (1,) * (2 - axis))
            if squares:  # A spare axis has no flux, and no conductance to divide by.
                energy += squares * math.prod(shape[axis + 1 :]) / weakest[axis]

        def corrected(start: int, stop: int) -> Array:
            values = flux(start, stop)
            for axis, correction in corrections.items():
                values[axis] += correction[start:stop]
            return values

        return corrected, energy
