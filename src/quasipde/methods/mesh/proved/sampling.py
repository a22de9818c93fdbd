"""The potentials of a cut mesh at the points of an even grid."""

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import kernel
from .energies import minimised
from .envelopes import PRIMAL
from .mesh import CutMesh
from .rays import further_functions, shapes_on_a_side

# A grid point counts to an element if no barycentric coordinate is below minus this.
_LEEWAY = 1e-9


def correctors_on_grid(mesh: CutMesh, shape: tuple[int, ...], accuracy: float) -> tuple[Array, Array]:
    """Points x 2 periodic parts of the potentials that grow by 1 over each period, and which points are solid."""
    minimum = minimised(mesh, PRIMAL, accuracy, every_load=True)
    owners, places = np.full(shape, -1), np.zeros((*shape, 3))
    _locate(mesh.points, np.flatnonzero(mesh.hulls[PRIMAL, :, 0] > 0), owners, places)
    owners, places = owners.ravel(), places.reshape(-1, 3)
    values = minimum.values[owners]
    shapes = np.hstack([places * (2 * places - 1), 4 * places * np.roll(places, -1, axis=1)])
    potentials = np.einsum("pn,pnl->pl", shapes, values)
    for fan, (elements, amounts) in zip(mesh.fans, minimum.in_fans):
        own = np.flatnonzero(np.isin(owners, elements))
        radii = (1 - places[own, 0]).clip(_LEEWAY, 1)
        across = shapes_on_a_side(places[own, 2] / radii)
        on_rim = np.einsum("pn,pnl->pl", across, values[own][:, [1, 2, 4]])
        count = amounts.shape[1] // 3
        further = amounts[np.searchsorted(elements, owners[own])].reshape(len(own), count, 3, 2)
        potentials[own] = values[own, 0] + radii[:, None] * (on_rim - values[own, 0])
        potentials[own] += np.einsum(
            "pf,pn,pfnl->pl", further_functions(fan.powers, radii), across, further, optimize=True
        )
    return potentials - np.einsum("pc,pcl->pl", places, mesh.points[owners]), owners >= 0


@kernel
def _locate(points: Array, elements: Array, owners: Array, places: Array) -> None:
    """For each grid point, an element that holds it and its barycentric coordinates there."""
    rows, columns = owners.shape
    for element in elements:
        x, y = points[element, :, 0], points[element, :, 1]
        twice_area = (x[1] - x[0]) * (y[2] - y[0]) - (y[1] - y[0]) * (x[2] - x[0])
        for row in range(int(np.ceil(x.min() * rows)), int(np.floor(x.max() * rows)) + 1):
            for column in range(int(np.ceil(y.min() * columns)), int(np.floor(y.max() * columns)) + 1):
                from_x, from_y = row / rows - x[0], column / columns - y[0]
                second = (from_x * (y[2] - y[0]) - from_y * (x[2] - x[0])) / twice_area
                third = (from_y * (x[1] - x[0]) - from_x * (y[1] - y[0])) / twice_area
                if min(second, third, 1 - second - third) >= -_LEEWAY:
                    i, j = row % rows, column % columns
                    owners[i, j] = element
                    places[i, j, 0], places[i, j, 1], places[i, j, 2] = 1 - second - third, second, third
