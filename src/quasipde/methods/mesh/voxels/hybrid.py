"""The flux for a full matrix: hybridised Raviart-Thomas elements (Arnold and Brezzi, 1985).

The unknowns are a potential on each face.
In an element with the conductivity K, the potentials of opposite faces give the mean gradient g and the midpoints m.
The flux on the faces of axis a is (K g)_a +- s_a (m_a - u) / 2, where s_a = 12 / (K^-1)_aa, and u makes it balance.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ....runtime.threads import in_parallel
from ..grid.cell import Cell
from ..grid.multigrid import Precondition, preconditioner
from ..grid.network import Network
from .fluxes import Flux, conductivities, resistivity_factors
from .iteration import System
from .loads import Load

_WORK_AN_ELEMENT = 60


@reordering_kernel
def _element_fluxes(
    start: int,
    stop: int,
    labels: Array,
    matrices: Array,
    springs: Array,
    x: Array,
    slopes: Array,
    source: Array,
    low: Array,
    high: Array,
) -> float:
    """The fluxes on the low and the high faces of each element. Returns the energy. `source` may be empty."""
    gradient, middle, energy = np.empty(3), np.empty(3), 0.0
    for i in range(start, stop):
        for j in range(labels.shape[1]):
            for k in range(labels.shape[2]):
                label = labels[i, j, k]
                before = x[0, i - 1, j, k], x[1, i, j - 1, k], x[2, i, j, k - 1]
                given = source[i, j, k] if source.size else 0.0
                pull, stiffness = given, 0.0
                for axis in range(3):
                    gradient[axis] = np.float64(x[axis, i, j, k]) - before[axis] + slopes[axis]
                    middle[axis] = (np.float64(x[axis, i, j, k]) + before[axis]) / 2
                    pull += springs[label, axis] * middle[axis]
                    stiffness += springs[label, axis]
                potential = pull / stiffness if stiffness else 0.0
                energy -= 2 * given * potential
                for axis in range(3):
                    mean = 0.0
                    for other in range(3):
                        mean += matrices[label, axis, other] * gradient[other]
                    rise = springs[label, axis] * (middle[axis] - potential)
                    low[axis, i, j, k], high[axis, i, j, k] = mean - rise / 2, mean + rise / 2
                    energy += mean * gradient[axis] + rise * (middle[axis] - potential)
    return energy


def _next(values: Array) -> Array:
    """For each axis, the values of the following element along it."""
    return np.array([np.roll(values[axis], -1, axis) for axis in range(3)])


class HybridElements:
    """The scheme for fluxes that has a potential on each face."""

    def __init__(self, cell: Cell, dtype: DTypeLike) -> None:
        self.cell, self.matrices = cell, conductivities(cell)
        with np.errstate(divide="ignore"):
            self.springs = np.where(cell.conductances() > 0, resistivity_factors(cell)[:, 3] ** -2.0, 0.0)
        self.network = Network.of_centres(cell.labels, cell.conductances(), dtype)
        own = np.ascontiguousarray(np.moveaxis(cell.conductances().astype(dtype)[cell.labels], -1, 0))
        both = own + _next(own)
        self.inverse_diagonal = np.divide(0.5, both, out=np.zeros_like(both), where=both > 0)
        # The share that an element's own potential has in that of its high face.
        self.shares = 2 * own * self.inverse_diagonal

    def _sides(self, x: Array, slopes: Array, source: Array | None) -> tuple[Array, Array, float]:
        """The flux through each face as the element before it has it, and as the one after it has; and the energy."""
        labels, low, high = self.cell.labels, np.empty_like(x), np.empty_like(x)
        given = np.empty((0, 0, 0)) if source is None else source
        arguments = labels, self.matrices, self.springs, x, slopes, given, low, high
        energy = sum(in_parallel(_element_fluxes, len(labels), _WORK_AN_ELEMENT * labels.size, *arguments))
        return high, _next(low), energy

    def preconditioner(self, exact: bool) -> Precondition:
        """The inverse of the lumped scheme for the diagonal of K, which without its faces is the network."""
        in_elements = preconditioner(self.network, exact)

        def precondition(r: Array, out: Array) -> None:
            own = self.shares * r
            gathered = own.sum(axis=0) + sum(np.roll(r[axis] - own[axis], 1, axis) for axis in range(3))
            potentials = np.empty_like(gathered)
            in_elements(gathered, potentials)
            following = _next(np.broadcast_to(potentials, r.shape))
            out[...] = self.inverse_diagonal * r + following + self.shares * (potentials - following)

        return precondition

    def system(self, load: Load, make: Callable[[bool], Precondition]) -> System:
        slopes, source = load.slopes, load.source

        def apply(x: Array, out: Array) -> None:
            np.subtract(*self._sides(x, np.zeros(3), None)[:2], out=out)

        def residual(x: Array) -> tuple[Array, float]:
            before, after, energy = self._sides(x, slopes[0], source)
            return after - before, energy

        return System(apply, residual, make, self.cell.plain_energy(slopes))

    def flux(self, x: Array, load: Load) -> Flux:
        """The poorer conductor has more say in a face's flux, and a void has all."""
        before, after, _ = self._sides(x, load.slopes[0], load.source)
        values = (before + self.shares * (after - before)) * (self.network.weights > 0)
        return lambda start, stop: values[:, start:stop].astype(float, order="C")
