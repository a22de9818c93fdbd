"""Fluxes through the faces of the elements, in double precision, a few planes at a time.

Entry (a, i, j, k) is the flux through the high face of an element along axis a. Within the element each component is
linear along its own axis: the lowest Raviart-Thomas space.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ....physics.core.voxels import VOID
from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ..grid.cell import Cell, Shape
from ..grid.network import Network
from ..grid.slabs import Slab

# flux(start, stop) gives 3 x planes x n1 x n2 values.
Flux = Callable[[int, int], Array]

_ELEMENTS_A_LAYER = 1 << 14
_WORK_AN_ELEMENT = 20


@reordering_kernel
def _ohms_law(start: int, weights: Array, x: Array, slopes: Array, out: Array) -> None:
    n0, n1, n2 = x.shape
    along_0, along_1, along_2 = slopes
    for plane in range(out.shape[1]):
        i = start + plane
        above = (i + 1) % n0
        for j in range(n1):
            beside = (j + 1) % n1
            for k in range(n2):
                out[0, plane, j, k] = weights[0, i, j, k] * (np.float64(x[above, j, k]) - x[i, j, k] + along_0)
            for k in range(n2):
                out[1, plane, j, k] = weights[1, i, j, k] * (np.float64(x[i, beside, k]) - x[i, j, k] + along_1)
            for k in range(n2 - 1):
                out[2, plane, j, k] = weights[2, i, j, k] * (np.float64(x[i, j, k + 1]) - x[i, j, k] + along_2)
            out[2, plane, j, -1] = weights[2, i, j, -1] * (np.float64(x[i, j, 0]) - x[i, j, -1] + along_2)


def flux_in_network(network: Network, x: Array, slopes: Array) -> Flux:
    """Along each edge, for the potential x plus a linear one of these slopes."""

    def flux(start: int, stop: int) -> Array:
        out = np.empty((3, stop - start, *x.shape[1:]))
        _ohms_law(start, network.weights, x, slopes, out)
        return out

    return flux


def _layers(flux: Flux, start: int, stop: int, shape: Shape) -> Iterator[tuple[slice, Array, Array]]:
    """Some planes, the flux that enters the first of them from below, and their fluxes."""
    before = (start - 1) % shape[0]
    below = flux(before, before + 1)[0, 0]
    step = max(1, _ELEMENTS_A_LAYER // math.prod(shape[1:]))
    for first in range(start, stop, step):
        planes = slice(first, min(stop, first + step))
        values = flux(planes.start, planes.stop)
        yield planes, below, values
        below = values[0, -1]


@reordering_kernel
def _divergence(below: Array, flux: Array, out: Array) -> None:
    for i in range(len(out)):
        entering = flux[0, i - 1] if i else below
        for j in range(out.shape[1]):
            before = j - 1 if j else out.shape[1] - 1
            for k in range(out.shape[2]):
                out[i, j, k] = (flux[0, i, j, k] - entering[j, k]) + (flux[1, i, j, k] - flux[1, i, before, k])
            for k in range(out.shape[2] - 1):
                out[i, j, k + 1] += flux[2, i, j, k + 1] - flux[2, i, j, k]
            out[i, j, 0] += flux[2, i, j, 0] - flux[2, i, j, -1]


def imbalance(flux: Flux, source: Array | None, out: Array, slab: Slab) -> Array:
    """Write div flux + source on the slab. Returns the sum of each of the flux's components."""

    def of_planes(start: int, stop: int) -> Array:
        totals = np.zeros(3)
        for planes, below, values in _layers(flux, start, stop, out.shape):
            divergence = np.empty(values.shape[1:])
            _divergence(below, values, divergence)
            out[planes] = divergence if source is None else divergence + source[planes]
            totals += values.sum(axis=(1, 2, 3))
        return totals

    return slab.sum(of_planes, _WORK_AN_ELEMENT * out.size)


@reordering_kernel
def _whiten(below: Array, flux: Array, labels: Array, factors: Array, out: Array) -> tuple[float, float, float]:
    """Six numbers for each element, whose squares add up to its energy. Returns the sums of the mean fluxes."""
    total_0 = total_1 = total_2 = 0.0
    for i in range(len(labels)):
        entering = flux[0, i - 1] if i else below
        for j in range(labels.shape[1]):
            low_2 = flux[2, i, j, -1]
            for k in range(labels.shape[2]):
                label = labels[i, j, k]
                low_0, high_0 = entering[j, k], flux[0, i, j, k]
                low_1, high_1 = flux[1, i, j - 1, k], flux[1, i, j, k]
                high_2 = flux[2, i, j, k]
                mean_0, mean_1, mean_2 = (low_0 + high_0) / 2, (low_1 + high_1) / 2, (low_2 + high_2) / 2
                for row in range(3):
                    means = factors[label, row, 0] * mean_0 + factors[label, row, 1] * mean_1
                    out[row, i, j, k] = means + factors[label, row, 2] * mean_2
                out[3, i, j, k] = factors[label, 3, 0] * (high_0 - low_0)
                out[4, i, j, k] = factors[label, 3, 1] * (high_1 - low_1)
                out[5, i, j, k] = factors[label, 3, 2] * (high_2 - low_2)
                if label != VOID:  # A mirror's layer may carry the flux round.
                    total_0 += mean_0
                    total_1 += mean_1
                    total_2 += mean_2
                low_2 = high_2
    return total_0, total_1, total_2


def conductivities(cell: Cell) -> Array:
    """labels x 3 x 3, in the cell's coordinates."""
    return np.tensordot(cell.entries, cell.couplings[:, 0, :, 0, :], 1)


def resistivity_factors(cell: Cell) -> Array:
    """labels x 4 x 3: a root of the resistivity, and then the root of its diagonal over 12, which weighs a slope."""
    matrices = conductivities(cell)[1:] + np.diag(~cell.is_spatial)
    factors = np.zeros((len(cell.entries), 4, 3))
    factors[1:, :3] = np.linalg.inv(np.linalg.cholesky(matrices))
    factors[:, 3] = np.sqrt((factors**2).sum(axis=1) / 12)
    return factors


def moments(cell: Cell, fluxes: Sequence[Flux], slab: Slab) -> tuple[Array, Array]:
    """The mean of each flux, and the matrix of the means of flux . resistivity flux. Both are exact."""
    factors, labels = resistivity_factors(cell), cell.labels

    def of_planes(start: int, stop: int) -> Array:
        means, energies = np.zeros((len(fluxes), 3)), np.zeros((len(fluxes),) * 2)
        for layers in zip(*(_layers(flux, start, stop, cell.shape) for flux in fluxes)):
            own = labels[layers[0][0]]
            whitened = np.empty((len(fluxes), 6, *own.shape))
            means += [_whiten(below, values, own, factors, out) for (_, below, values), out in zip(layers, whitened)]
            energies += [[np.vdot(first, second) for second in whitened] for first in whitened]
        return np.hstack([means, energies])

    both = slab.sum(of_planes, _WORK_AN_ELEMENT * len(fluxes) * labels.size) / cell.count
    return both[:, :3], both[:, 3:]
