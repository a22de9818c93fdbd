"""What drives one solve on a mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..grid.cell import Cell
from ..grid.contacts import SIDES


class Load(NamedTuple):
    """One load on a mesh: its mean field as p x 3 slopes, the nodal forces of any source, and its polarisation.

    The forces of a polarisation are in `source` too.
    """

    slopes: Array
    source: Array | None = None
    polarisation: float = 0.0


def mean_loads(cell: Cell, basis: Array) -> list[Load]:
    strengths = basis[:, -1] * cell.equation.has_polarisation
    forces = _forces_of_polarisation(cell) if strengths.any() else np.zeros(0)
    return [Load(cell.slopes_of(field), own * forces if own else None, own) for field, own in zip(basis, strengths)]


def polarisations(cell: Cell) -> tuple[Array, Array]:
    """For each label: its polarisation as p x 3 fluxes, one against each slope; and its energy with no field."""
    last_row = cell.pattern.dense(list(cell.entries.T))[:, -1]
    return np.tensordot(last_row @ cell.basis, cell.strains, 1), last_row[:, -1]


def _forces_of_polarisation(cell: Cell) -> Array:
    """An element's mean slope along an axis is a quarter of the differences along its four edges."""
    contacts, fluxes = cell.contacts, polarisations(cell)[0]
    forces = np.zeros((cell.components, *contacts.field_shape))
    firm = cell.labels.copy()
    firm.flat[contacts.loose] = 0
    for corner, side in enumerate(SIDES):
        for own, by_label in zip(forces, (fluxes @ (1 - 2 * side) / 4).T):
            own[: cell.shape[0]] += np.roll(by_label[firm], side, (0, 1, 2))
            np.add.at(own.reshape(-1), contacts.corners[:, corner], by_label[cell.labels.flat[contacts.loose]])
    return forces


def symmetry_classes(cell: Cell, loads: Sequence[Load]) -> list[list[int]]:
    """The loads' numbers, by the mirrors that reverse them."""
    keys = [cell.reversed_by(load.slopes).tobytes() if cell.mirrored else b"" for load in loads]
    return [[number for number, own in enumerate(keys) if own == key] for key in dict.fromkeys(keys)]
