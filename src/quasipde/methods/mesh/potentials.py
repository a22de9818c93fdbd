"""Continuous potentials and displacements. Their energy bounds a tensor from above (Dirichlet's principle)."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...solvers.vectors import dot
from .cell import Cell
from .elements import Elements
from .iteration import Iteration, System
from .loads import Load, symmetry_classes
from .multigrid import by_component
from .network import Network
from .volumes import network_system

# Multilinear elements resist the shortest waves up to nine times less than the lumped network does.
_BOOST = 0.8


class Potentials(NamedTuple):
    """loads x p x nodes, and their matrix of mean energies."""

    nodes: Array
    energies: Array


def continuous_fields(cell: Cell, loads: Sequence[Load], iteration: Iteration) -> Potentials:
    nodes = iteration.unknowns(f"nodes {cell.subdivide} {cell.components}", (len(loads), cell.components, *cell.shape))
    elements = Elements(cell)
    energies = np.zeros((len(loads),) * 2)
    for numbers in symmetry_classes(cell, loads):
        _solve_one_class(elements, [(nodes[number], loads[number]) for number in numbers], iteration)
        # The loads of a class are neighbours, so they can be had without a copy.
        own = slice(numbers[0], numbers[-1] + 1)
        slopes = np.array([load.slopes for load in loads[own]])
        energies[own, own] = elements.energies(nodes[own], slopes, iteration.slab_of(cell))
    return Potentials(nodes, energies)


def _lumped(cell: Cell, component: int, slopes: Array, iteration: Iteration) -> Network:
    """The seven-point part of one component's own block of the operator."""
    odd = cell.odd_axes(slopes, component) if cell.mirrored else np.zeros(3, dtype=bool)
    weights = Network.of_corners(cell.labels, cell.conductances(component), iteration.dtype).weights
    pinned = tuple((0, size - 1) * int(is_odd) for size, is_odd in zip(cell.shape, odd))
    return Network(weights, pinned, iteration.slab_of(cell) if cell.is_network else None)


def _solve_one_class(elements: Elements, loads: Sequence[tuple[Array, Load]], iteration: Iteration) -> None:
    cell = elements.cell
    networks = [_lumped(cell, component, loads[0][1].slopes, iteration) for component in range(cell.components)]

    make = cache(partial(by_component, networks, boost=0.0 if cell.is_network else _BOOST))
    systems = []
    for x, (slopes, source) in loads:
        for network, component in zip(networks, x):
            network.clear_pinned(component)
        scale = cell.plain_energy(slopes)
        if cell.is_network:  # Lumping changes the energy far less than the mesh errs, at a third of the cost.
            system = network_system(networks[0], slopes[0], None if source is None else source[0], scale, make)
        else:
            system = System(elements.apply, partial(_residual, elements, slopes, source), make, scale)
        systems.append(system)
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
