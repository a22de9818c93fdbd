"""The effective tensor of a voxel medium: below a proved bound, and with balanced fluxes above another."""

from dataclasses import replace
from functools import partial

import numpy as np

from ....physics.core.problem import Problem
from ....physics.core.voxels import VOID
from ....results.findings import Findings
from ....runtime.arrays import EPS, Array
from ...outcome import Solved
from ...task import LinearTask
from ..grid.cell import Cell
from ..grid.clusters import Clusters
from ..grid.gauge import between, in_user_components
from .equilibrium import lower_bound
from .fields import correctors
from .iteration import Iteration
from .levels import CoarseLevel
from .loads import mean_loads
from .potentials import Potentials

# Rounding in double precision moves a field by about EPS times the elements along an axis, in units of its mean slope.
_ROUNDINGS = 32


def homogenize_voxels(task: LinearTask, whole: Cell) -> Solved:
    clusters = Clusters.of(whole)
    # A polarisation stresses even a piece that carries no mean field.
    cell = whole if whole.equation.has_polarisation else clusters.without_idle_pieces(whole)
    basis = clusters.resisted_loads(whole)
    iteration = Iteration(task, cell)
    lower = coarse = None
    if cell.equation.has_balanced_fluxes:
        lower = iteration.remembered("lower", lambda: lower_bound(cell, basis, iteration))
    elif cell.subdivide > 1 and len(basis):
        coarse = CoarseLevel.of(cell, partial(mean_loads, basis=basis), iteration)
    potentials = Potentials(cell, mean_loads(cell, basis), iteration)
    energies = potentials.energies()
    upper = energies + _rounding(cell, energies)
    if lower is None:
        tensor, error = upper, coarse.error_of(upper) if coarse else None
    else:
        lower = lower.reshape(upper.shape) - _rounding(cell, energies)
        tensor, error = between(lower, upper)

    in_full = partial(in_user_components, unit=cell.unit, basis=basis)
    findings = Findings(blocked=clusters.blocked_directions().tolist())
    if lower is not None and clusters.has_void:
        findings = _with_pores(findings, task.problem, whole.label_counts)
    return Solved(
        modes=iteration.modes,
        error=error,
        certified=lower is not None,
        tensor=in_full(tensor),
        lower=None if lower is None else in_full(lower),
        upper=in_full(upper),
        failure=iteration.failure,
        functions=partial(correctors, task.problem.torus, replace(cell), clusters, basis, potentials.nodes),
        findings=findings,
    )


def _with_pores(findings: Findings, problem: Problem, counts: Array) -> Findings:
    """The share of the voxels that conduct, and their mean conductivity along each axis."""
    assert problem.voxels
    conducting = counts.sum() - counts[VOID]
    mean = problem.coefficient.pattern.dense(list(counts / conducting @ problem.voxels.entries))
    means = np.diag(problem.coefficient.basis.T @ mean @ problem.coefficient.basis).tolist()
    porosity = float(conducting / counts.sum())
    return replace(findings, porosity=porosity, conductivity=means if len(set(means)) > 1 else means[0])


def _rounding(cell: Cell, energies: Array) -> Array:
    """What rounding may have added to a matrix of energies or taken from it, in units where no entry is above 1."""
    diagonal = np.abs(np.diag(energies))
    cancellation = 1.0 if cell.pattern.is_diagonal else _anisotropy(cell)
    return _ROUNDINGS * EPS * np.diag(max(cell.shape) * np.sqrt(diagonal) + cancellation * diagonal)


def _anisotropy(cell: Cell) -> float:
    return float(np.linalg.cond(cell.pattern.dense(list(cell.entries[1:].T))).max())
