"""Fluxes that balance exactly. Their energy bounds a conductivity from below (Thomson's principle)."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..grid.cell import Cell, without_rounding
from ..grid.slabs import Slab
from .fluxes import Flux, imbalance, moments
from .hybrid import HybridElements
from .iteration import Iteration
from .loads import Load, mean_loads, symmetry_classes
from .running_sums import RunningSums
from .tree import SpanningTree
from .volumes import FiniteVolumes, move_to_corners

# If the correction has too much energy, the iteration goes on; but rounding may keep it from falling.
_MOST_ROUNDS = 3
# The correction usually has this many times the energy of the iteration's error.
_USUAL_EXCESS = {RunningSums: 300, SpanningTree: 1000}
# Beyond this contrast the correction must keep to the good conductors.
_MOST_EVEN_CONTRAST = 100
# Storing a correction rounds it. This is in units of its type's own EPS, and covers both the energy and the mean.
_ROUNDINGS_OF_A_CORRECTION = 8

Scheme = FiniteVolumes | HybridElements


class Equilibrium(NamedTuple):
    """Balanced fluxes: for each load the mean in space, their matrix of energies, and each correction's energy."""

    means: Array
    energies: Array
    corrections: Array


def balanced_fluxes(cell: Cell, loads: Sequence[Load], iteration: Iteration) -> Equilibrium:
    shape, slab = cell.shape if cell.is_network else (3, *cell.shape), iteration.slab_of(cell)
    unknowns = iteration.unknowns(f"fluxes {cell.subdivide} {cell.components}", (len(loads), *shape))
    found = Equilibrium(np.zeros((len(loads), cell.equation.dim)), np.zeros((len(loads),) * 2), np.zeros(len(loads)))
    for numbers in symmetry_classes(cell, loads):
        electrodes = cell.odd_axes(loads[numbers[0]].slopes, 0) if cell.mirrored else np.zeros(3, dtype=bool)
        own = [(unknowns[number], loads[number]) for number in numbers]
        means, energies, corrections = _of_one_class(cell, _scheme(cell, electrodes, iteration), own, iteration)
        if cell.mirrored:  # The images of a flux cancel, but for its component along the load.
            means *= loads[numbers[0]].slopes != 0
        found.means[numbers] = means @ without_rounding(np.linalg.pinv(cell.metric)).T
        found.energies[np.ix_(numbers, numbers)] = energies
        found.corrections[numbers] = corrections
    if cell.is_network:
        for x, load in zip(unknowns, loads):
            move_to_corners(cell, x, load, slab)
        iteration.offer(cell.contacts.extended(unknowns[:, None]))
    return found


def _scheme(cell: Cell, electrodes: Array, iteration: Iteration) -> Scheme:
    if cell.is_network:
        return FiniteVolumes(cell, iteration.dtype, electrodes, iteration.slab_of(cell))
    assert not electrodes.any()  # A mirrored cell of such phases is unfolded.
    return HybridElements(cell, iteration.dtype)


def _corrected(
    scheme: Scheme, corrector: RunningSums | SpanningTree, loads: Sequence[tuple[Array, Load]], slab: Slab
) -> tuple[list[Flux], Array]:
    """The balanced fluxes, and the energy of each one's correction."""
    fluxes, energies, excess = [], [], np.empty(scheme.cell.shape)
    for x, load in loads:
        flux = scheme.flux(x, load)
        imbalance(flux, load.source, excess, slab)
        flux, energy = corrector.balanced(flux, excess, x.dtype, slab)
        fluxes.append(flux)
        energies.append(energy)
    return fluxes, np.array(energies) / scheme.cell.count


def _of_one_class(
    cell: Cell, scheme: Scheme, loads: Sequence[tuple[Array, Load]], iteration: Iteration
) -> tuple[Array, Array, Array]:
    slab = iteration.slab_of(cell)
    is_even = cell.voxels.all() and iteration.contrast <= _MOST_EVEN_CONTRAST
    corrector = RunningSums(cell, scheme.network) if is_even else SpanningTree(scheme.network, cell.labels)
    shares = np.full(len(loads), 1 / _USUAL_EXCESS[type(corrector)])
    excess = np.full(len(loads), np.inf)
    for _ in range(_MOST_ROUNDS):
        make = cache(scheme.preconditioner)
        for number in np.flatnonzero(excess > 1).tolist():
            x, load = loads[number]
            iteration.minimise(scheme.system(load, make), x, shares[number])
        make.cache_clear()  # The corrections need its memory.
        fluxes, corrections = _corrected(scheme, corrector, loads, slab)
        means, energies = moments(cell, fluxes, slab)
        del fluxes
        excess = corrections / (iteration.worth_reaching * np.diag(energies) + np.finfo(float).tiny)
        if (excess <= 1).all():
            break
        shares /= 4 * np.maximum(excess, 1)
    return means, energies, corrections


def lower_bound(cell: Cell, basis: Array, iteration: Iteration) -> Array:
    """For divergence-free fluxes of means Q and energies H, E . A* E >= 2 E . Q c - c . H c for every c."""
    means, energies, corrections = balanced_fluxes(cell, mean_loads(cell, basis), iteration)
    sizes = np.sqrt(np.diag(energies)) + np.finfo(float).tiny
    drives = basis @ means.T
    best = np.linalg.pinv(energies / sizes / sizes[:, None], hermitian=True) @ (drives / sizes).T / sizes[:, None]
    bound = drives @ best + (drives @ best).T - best.T @ energies @ best
    # Rounding a correction moves the mean flux by at most the root of its energy, since no conductivity is above 1.
    stored = np.sqrt(corrections.sum()) * np.abs(best).max(initial=0)
    slack = _ROUNDINGS_OF_A_CORRECTION * float(np.finfo(iteration.dtype).eps) * stored
    return bound - slack * np.eye(len(bound))
