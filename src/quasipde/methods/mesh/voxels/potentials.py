"""Continuous potentials and displacements. Their energy bounds a tensor from above (Dirichlet's principle)."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ....runtime.arrays import Array
from ....runtime.ranks import Team
from ....solvers.vectors import dot
from ..grid.cell import Cell
from ..grid.multigrid import by_component
from ..grid.network import Network
from .elements import Elements
from .iteration import Iteration, System
from .loads import Load, polarisations, symmetry_classes
from .loose import LooseElements
from .splitting import firm_part, split_preconditioner, split_system
from .volumes import network_system

# Multilinear elements resist the shortest waves up to nine times less than the lumped network does.
_BOOST = 0.8


class Potentials:
    """The continuous fields of least energy under some loads.

    `nodes` is loads x p x nodes, with the extra planes of any contacts.
    """

    def __init__(self, cell: Cell, loads: Sequence[Load], iteration: Iteration) -> None:
        name = f"{'split ' if cell.contacts else ''}nodes {cell.subdivide} {cell.components}"
        self.nodes = iteration.unknowns(name, (len(loads), cell.components, *cell.contacts.field_shape))
        self._firm, self._loose = Elements(firm_part(cell)), LooseElements(cell) if cell.contacts else None
        self._slopes, self._slab = np.array([load.slopes for load in loads]), iteration.slab_of(cell)
        self._cell, self._loads = cell, loads
        self._classes = symmetry_classes(cell, loads)
        for numbers in self._classes:
            own = [(self.nodes[number], loads[number]) for number in numbers]
            _solve_one_class(cell, self._firm, self._loose, own, iteration)

    def energies(self) -> Array:
        """The matrix of the mean energies."""
        cell, energies = self._cell, self.average(self._cell.entries)
        strengths = np.array([load.polarisation for load in self._loads])
        if not strengths.any():
            return energies
        strongest = self._loads[int(np.abs(strengths).argmax())]
        flux, own_energy = (np.tensordot(cell.label_counts / cell.voxels.size, own, 1) for own in polarisations(cell))
        of_correctors = np.array([np.vdot(np.asarray(strongest.source), x) for x in self.nodes])
        work = np.tensordot(self._slopes, flux, 2) - of_correctors / (strongest.polarisation * cell.count)
        mixed = np.outer(strengths, work + strengths * own_energy / 2)
        return energies + mixed + mixed.T

    def average(self, weight: Array, with_mean_fields: bool = False) -> Array:
        """The exact means of field_i . weight field_j; or `with_mean_fields`, of mean field i . weight field_j.

        `weight` is laid out as `Cell.entries`, and is zero in the voids.
        """
        means = np.zeros((len(self.nodes),) * 2)
        for numbers in self._classes:
            # The loads of a class are neighbours, so they can be had without a copy.
            own = slice(numbers[0], numbers[-1] + 1)
            x, slopes = self.nodes[own], self._slopes[own]
            if with_mean_fields:
                x, slopes = np.concatenate([np.zeros_like(x), x]), np.concatenate([slopes, slopes])
            products = self._firm.energies(x, slopes, self._slab, weight)
            if self._loose:
                products += self._loose.energies(x, slopes, weight)
            means[own, own] = products[: len(numbers), -len(numbers) :]
        return means


def _lumped(cell: Cell, component: int, slopes: Array, iteration: Iteration) -> Network:
    """The seven-point part of one component's own block of the operator."""
    odd = cell.odd_axes(slopes, component) if cell.mirrored else np.zeros(3, dtype=bool)
    weights = Network.of_corners(cell.labels, cell.conductances(component), iteration.dtype).weights
    pinned = tuple((0, size - 1) * int(is_odd) for size, is_odd in zip(cell.shape, odd))
    return Network(weights, pinned, iteration.slab_of(cell) if cell.is_network else None)


def _solve_one_class(
    cell: Cell, firm: Elements, loose: LooseElements | None, loads: Sequence[tuple[Array, Load]], iteration: Iteration
) -> None:
    contacts, first_slopes = cell.contacts, loads[0][1].slopes
    networks = [_lumped(cell, component, first_slopes, iteration) for component in range(cell.components)]
    of_the_firm = _lumped(firm.cell, 0, first_slopes, iteration) if loose and cell.is_network else networks[0]
    preconditioner = partial(split_preconditioner, loose) if loose else by_component
    make = cache(partial(preconditioner, networks, boost=0.0 if cell.is_network else _BOOST))
    systems = []
    for x, load in loads:
        for network, component in zip(networks, x):
            network.clear_pinned(component)
            component.reshape(-1)[contacts.copies][network.is_pinned(contacts.originals)] = 0
        slopes, source = load.slopes, None if loose else load.source
        scale = cell.plain_energy(slopes)
        if cell.is_network:  # Lumping changes the energy far less than the mesh errs, at a third of the cost.
            system = network_system(of_the_firm, slopes[0], None if source is None else source[0], scale, make)
        else:
            system = System(firm.apply, partial(_residual, firm, slopes, source), make, scale)
        systems.append(split_system(system, loose, load) if loose else system)
    iteration.minimise_each(systems, [x for x, _ in loads])


def _residual(elements: Elements, slopes: Array, source: Array | None, x: Array) -> tuple[Array, float]:
    r = np.empty_like(x)
    elements.apply(x, r, slopes)
    r *= -1
    cell = elements.cell
    energy = (
        cell.count * float(elements.energies(x[None], slopes[None])[0, 0]) if x.any() else cell.plain_energy(slopes)
    )
    if source is not None:
        r += source
        energy -= 2 * dot(source, x, Team())
    return r, energy
