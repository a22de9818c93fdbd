"""The seven-point schemes as systems for CG, and the flux that the cell-centred one gives."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...solvers.vectors import dot
from .cell import Cell, Shape
from .fluxes import Flux, flux_in_network, imbalance
from .iteration import Precondition, System
from .loads import Load
from .multigrid import preconditioner
from .network import Network


def network_system(
    network: Network, slopes: Array, source: Array | None, scale: float, make: Callable[[bool], Precondition]
) -> System:
    """For a potential with these mean slopes, and a source at each node."""

    def residual(x: Array) -> tuple[Array, float]:
        r = np.empty_like(x)
        totals = imbalance(flux_in_network(network, x.reshape(network.shape), slopes), source, r.reshape(network.shape))
        work = 0.0 if source is None else dot(source, x, Team())
        return r, float(slopes @ totals) - dot(x, r, Team()) - work

    return System(network.apply, residual, make, scale)


class FiniteVolumes:
    """A potential in each element. It serves where no slope drives a flux along another axis."""

    def __init__(self, cell: Cell, dtype: DTypeLike, electrodes: Array) -> None:
        """The mirrors of the axes in `electrodes` conduct perfectly, and the others insulate."""
        self.cell, conductances = cell, cell.conductances()
        weights = Network.of_centres(cell.labels, conductances, dtype).weights
        for axis in np.flatnonzero(electrodes):
            for edges, elements in ((-1, 0), (-2, -2)):
                weights[axis].swapaxes(0, axis)[edges] = 2 * conductances[cell.labels.swapaxes(0, axis)[elements], axis]
        self.network = Network(weights, tuple((size - 1,) * int(held) for size, held in zip(cell.shape, electrodes)))

    @staticmethod
    def shape(cell: Cell) -> Shape:
        return cell.shape

    def preconditioner(self, exact: bool) -> Precondition:
        return preconditioner(self.network, exact)

    def system(self, load: Load, make: Callable[[bool], Precondition]) -> System:
        return network_system(self.network, load.slopes[0], load.source, self.cell.typical_energy(load.slopes), make)

    def flux(self, x: Array, load: Load) -> Flux:
        return flux_in_network(self.network, x, load.slopes[0])
