"""The seven-point schemes as systems for CG, and the flux that the cell-centred one gives."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ....expressions.points import along
from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ....solvers.vectors import dot
from ..grid.cell import Cell
from ..grid.multigrid import Precondition, preconditioner
from ..grid.network import Network
from ..grid.slabs import Slab
from .fluxes import Flux, flux_in_network, imbalance
from .iteration import System
from .loads import Load

_WORK_A_CORNER = 16
_TINY = 1e-300  # Keeps a corner within a void from dividing by zero.


def network_system(
    network: Network, slopes: Array, source: Array | None, scale: float, make: Callable[[bool], Precondition]
) -> System:
    """For a potential with these mean slopes, and a source at each node."""
    slab = network.slab

    def work_of(forces: Array, x: Array) -> float:
        return sum(dot(left, right, slab.team) for left, right in zip(slab.own_parts(forces), slab.own_parts(x)))

    def residual(x: Array) -> tuple[Array, float]:
        slab.fetch_ghosts(x)
        flux, r = flux_in_network(network, x.reshape(network.shape), slopes), np.empty_like(x)
        totals = imbalance(flux, source, r.reshape(network.shape), slab)
        energy = float(slopes @ totals) - work_of(r, x)
        return r, energy if source is None else energy - work_of(source, x)

    return System(network.apply, residual, make, scale, slab)


class FiniteVolumes:
    """The scheme for fluxes that has a potential in each element. No slope may drive a flux along another axis."""

    def __init__(self, cell: Cell, dtype: DTypeLike, electrodes: Array, slab: Slab) -> None:
        """The mirrors of the axes in `electrodes` conduct perfectly, and the others insulate."""
        self.cell, conductances = cell, cell.conductances()
        weights = Network.of_centres(cell.labels, conductances, dtype).weights
        for axis in np.flatnonzero(electrodes):
            for edges, elements in ((-1, 0), (-2, -2)):
                weights[axis].swapaxes(0, axis)[edges] = 2 * conductances[cell.labels.swapaxes(0, axis)[elements], axis]
        pinned = tuple((size - 1,) * int(held) for size, held in zip(cell.shape, electrodes))
        self.network = Network(weights, pinned, slab)

    def preconditioner(self, exact: bool) -> Precondition:
        return preconditioner(self.network, exact)

    def system(self, load: Load, make: Callable[[bool], Precondition]) -> System:
        return network_system(self.network, load.slopes[0], load.source, self.cell.plain_energy(load.slopes), make)

    def flux(self, x: Array, load: Load) -> Flux:
        return flux_in_network(self.network, x, load.slopes[0])


@reordering_kernel
def _at_corners(start: int, stop: int, labels: Array, table: Array, x: Array, out: Array) -> None:
    n1, n2 = labels.shape[1:]
    weights, sums = np.empty(n2 + 1), np.empty(n2 + 1)
    for i in range(start, stop):
        for j in range(n1):
            weights[:], sums[:] = 0, 0
            for below, beside in ((i, j), (i, j - 1), (i - 1, j), (i - 1, j - 1)):
                own, values = labels[below, beside], x[below, beside]
                for k in range(n2):
                    weights[k + 1] += table[own[k]]
                    sums[k + 1] += table[own[k]] * values[k]
            weights[0], sums[0] = weights[n2], sums[n2]
            for k in range(n2):
                out[i, j, k] = (sums[k] + sums[k + 1]) / (weights[k] + weights[k + 1] + _TINY)


def move_to_corners(cell: Cell, x: Array, load: Load, slab: Slab) -> None:
    """Turn the potentials of the elements into a first guess at the nodes, with more say for the good conductors."""
    for axis in np.flatnonzero(cell.odd_axes(load.slopes, 0)).tolist() if cell.mirrored else ():
        # The electrodes were a whole step from the first and the last centre, not half of one.
        steps = np.arange(cell.shape[axis])
        shrinking = float(cell.sizes[axis] / len(steps))
        x *= shrinking
        x += along(load.slopes[0, axis] * (shrinking * (steps + 1) - (steps + 0.5)), axis, 3).astype(x.dtype)
    table = cell.conductances().sum(axis=1)
    centres = np.empty_like(x)
    centres[slab.planes] = x[slab.planes]
    slab.fetch_ghosts(centres)
    slab.run(_at_corners, _WORK_A_CORNER * x.size, cell.labels, table, centres, x)
