"""The solution for a source in a voxel medium.

With balanced fluxes, the error is bounded by the distance between the solution's flux and one that balances the
source's mean in each element (Prager and Synge, 1947), plus a term for the rest of it (Payne and Weinberger, 1960).
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ....expressions.series import Series
from ....expressions.tree import Node, constant_like, operate
from ....functions.function import Function
from ....lattice.torus import Torus
from ....physics.core.problem import Problem
from ....ranges.survey import Survey
from ....runtime.arrays import EPS, Array
from ...outcome import Solved
from ...task import LinearTask
from ..grid.cell import Cell
from ..grid.clusters import Clusters
from .balance import Balance
from .equilibrium import balanced_fluxes
from .fields import as_leaf
from .iteration import Iteration
from .levels import CoarseLevel
from .loads import Load
from .potentials import Potentials
from .sources import MeshSource, sampled, warn_if_in_voids

# CG cannot answer a torque, and must stop well before its residual is down to what is left of one.
_MARGIN_OVER_A_TORQUE = 100
# The distance is the root of a difference of energies, so it keeps half of their digits.
_ROUNDINGS = 64
# A displacement's gradient exceeds its strain by about this factor, in an element and but for a rotation.
_KORN = 1.5
_UNRESOLVED = (
    "the mesh is too coarse for this source, so no digit of u is sure; raise subdivide, as in Mesh(subdivide=4)"
)


class _Sources(NamedTuple):
    """A source on the mesh: for each real problem, its p components, in units of `size`."""

    columns: list[list[MeshSource]]
    size: float
    torque: float

    @classmethod
    def of(cls, problem: Problem, cell: Cell, clusters: Clusters) -> "_Sources":
        name, nodes = cell.equation.source_name, problem.loading.sources
        unit = max(map(_size_of, nodes, problem.source_surveys)) or 1.0
        scaled = [operate("mul", [node, constant_like(node, 1 / unit)]) for node in nodes]
        columns = list(zip(*(sampled(node, cell, problem.loading.is_complex, name) for node in scaled)))
        sizes = np.sqrt(sum(part.means**2 + part.variances for column in columns for part in column))
        balance = Balance(cell, clusters)
        balanced, torques = zip(*(balance.checked(column, sizes) for column in columns))
        return cls(list(balanced), unit, max(torques))

    def at_nodes(self, dtype: DTypeLike, factor: float = 1.0) -> list[Load]:
        slopes = np.zeros((len(self.columns[0]), 3))
        return [Load(slopes, np.array([factor * part.nodes for part in column], dtype)) for column in self.columns]


def _size_of(node: Node, found: Survey | None) -> float:
    if found:
        return max(abs(found.lowest), abs(found.highest))
    assert isinstance(node, Series)
    return node.norm


def solve_on_voxels(task: LinearTask, cell: Cell) -> Solved:
    problem, clusters = task.problem, Clusters.of(cell)
    sources = _Sources.of(problem, cell, clusters)
    for node in problem.loading.sources if clusters.has_void else ():
        warn_if_in_voids(node, cell, cell.equation.source_name)
    iteration = Iteration(task, cell)
    iteration.tolerance = max(iteration.tolerance, (_MARGIN_OVER_A_TORQUE * sources.torque) ** 2)

    def coarse_loads(coarse: Cell) -> list[Load]:
        return _Sources.of(problem, coarse, clusters.scaled(coarse, cell)).at_nodes(
            iteration.dtype, coarse.step / cell.step
        )

    complementary = coarse = None
    if cell.equation.has_balanced_fluxes:
        complementary = iteration.remembered("flux", lambda: _complementary_energy(cell, sources, iteration))
    elif cell.subdivide > 1:
        coarse = CoarseLevel.of(cell, coarse_loads, iteration)
    potentials = Potentials(cell, sources.at_nodes(iteration.dtype), iteration)
    nodes, energy = potentials.nodes, float(np.trace(potentials.average(cell.entries)))
    error = None
    if complementary is not None:
        error = _error(cell, sources, nodes[:, 0], energy, float(complementary))
    elif coarse:
        total = replace(coarse, energies=np.array([[np.trace(coarse.energies)]]))
        error = math.sqrt(total.error_of(np.array([[energy]])))
        if unresolved := _KORN * _oscillation(cell, sources):
            error += unresolved / math.sqrt(energy) if energy else math.inf
    unit = sources.size * cell.step**2 / cell.unit
    return Solved(
        modes=iteration.modes,
        error=error,
        certified=cell.equation.has_balanced_fluxes and sources.columns[0][0].is_piecewise,
        failure=iteration.failure,
        warning=_UNRESOLVED if (error or 0) >= 1 else None,
        functions=partial(_functions, problem.torus, cell, clusters, nodes, unit),
    )


def _complementary_energy(cell: Cell, sources: _Sources, iteration: Iteration) -> Array:
    loads = [Load(np.zeros((1, 3)), part.means) for (part,) in sources.columns]
    return np.array(np.trace(balanced_fluxes(cell, loads, iteration).energies))


def _oscillation(cell: Cell, sources: _Sources) -> float:
    """The most that the source's variation within the elements adds to the energy norm of the solution."""
    total = 0.0
    for component, parts in enumerate(zip(*sources.columns)):
        own = np.tensordot(cell.entries[1:], cell.couplings[:, component, :, component, :], 1)
        weakest = np.linalg.eigvalsh(own[:, cell.varies][:, :, cell.varies])[:, 0]
        weights = np.append(0, 1 / weakest)[cell.labels]
        total += sum(float(np.vdot(part.variances, weights)) for part in parts)
    return math.sqrt(total / cell.count) / math.pi


def _error(cell: Cell, sources: _Sources, nodes: Array, energy: float, complementary: float) -> float:
    parts = [part for (part,) in sources.columns]
    to_nodes = cell.contacts.to_nodes
    work_of_means = sum(float(np.vdot(to_nodes(part.means), u)) for part, u in zip(parts, nodes)) / cell.count
    work = sum(float(np.vdot(part.nodes, u)) for part, u in zip(parts, nodes)) / cell.count
    rounding = _ROUNDINGS * EPS * max(cell.shape) * complementary
    stored = float(np.finfo(nodes.dtype).eps) * complementary
    distance = math.sqrt(max(0.0, energy - 2 * work_of_means + complementary) + rounding + stored)
    oscillation = _oscillation(cell, sources)
    if not distance + oscillation:
        return 0.0
    # The true solution's energy norm is at least work / |u|.
    return (distance + oscillation) * math.sqrt(energy) / work if work > 0 else math.inf


def _functions(torus: Torus, cell: Cell, clusters: Clusters, nodes: Array, unit: float) -> list[Function]:
    weights, slopes = np.full(len(clusters.cluster_of), unit), np.zeros((len(clusters.cluster_of), 3))
    leaf_of = partial(as_leaf, cell, clusters, weights=weights, slopes=slopes, odd=np.zeros(3, dtype=bool))
    real, *imaginary = ([Function(torus, leaf_of(values)) for values in column] for column in nodes)
    return [first + 1j * second for first, second in zip(real, *imaginary)] if imaginary else real
