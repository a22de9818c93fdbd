"""The tensor of one fitted mesh."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....physics.core.pattern import ZERO
from ....runtime.arrays import Array
from ....runtime.ranks import Team
from ....solvers.cg import conjugate_gradients
from ....solvers.vectors import dot
from ...task import Log
from ..grid.multigrid import by_component
from ..grid.stopping import StoppingRule
from ..sharp.chords import Chords
from ..sharp.medium import SharpMedium
from .assembly import AssembledSystem
from .remeasure import unseen_energy
from .snapping import CellGrid, FittedMesh, fitted_mesh

# The iteration's share of the tolerance.
ITERATION_SHARE = 0.01
# Single precision rounds the energy by about this much times the contrast.
_ROUNDING_IN_SINGLE = 2e-7
_MOST_ITERATIONS = 5000
# An interface is placed to within about this share of `tol`, in steps of the mesh; those errors also average out.
_PLACEMENT, _FEWEST_BISECTIONS = 4, 8
# Bytes for each node in finding the mesh.
_SNAPPING = 110


class MeshSolution(NamedTuple):
    """In the coefficient's basis. In the plane, the dual conductor a / det(a) gives a lower bound for the same mesh.

    `is_held` marks the nodes that are not inside a hole. `unseen` is what the true medium adds, if it was measured.
    """

    upper: Array
    lower: Array | None
    mean: Array
    correctors: Array
    is_held: Array
    converged: bool
    unseen: Array | None = None


def has_dual(medium: SharpMedium) -> bool:
    return medium.derivative.shape == (2, 2, 1) and medium.problem.hole is None


def _precision(medium: SharpMedium, tol: float) -> type[np.floating[Any]]:
    return np.float32 if _ROUNDING_IN_SINGLE * medium.contrast < tol / 4 else np.float64


def memory_for(medium: SharpMedium, nodes: float, tol: float) -> float:
    rank, size, p = medium.derivative.shape
    numbers = (2**rank - 1) * p * p + p * (8 + 4 * size + 3)
    in_solving = numbers * np.dtype(_precision(medium, tol)).itemsize + 4 * rank + 1
    return nodes * (max(in_solving, _SNAPPING) + 16 * len(medium.problem.coefficient.entries))


def solve_mesh(medium: SharpMedium, grid: CellGrid, tol: float, log: Log, chords: Chords | None = None) -> MeshSolution:
    mesh = fitted_mesh(
        medium, grid, max(_FEWEST_BISECTIONS, math.ceil(-math.log2(_PLACEMENT * tol * max(grid.shape) ** 0.5)))
    )
    lower, dual_converged = None, True
    if has_dual(medium):
        dual = mesh._replace(entries=dual_entries(medium, mesh.entries), central=dual_entries(medium, mesh.central))
        rotated = _minimised(medium, grid, dual, tol, log)
        lower, dual_converged = rotated.upper / np.linalg.det(rotated.upper), rotated.converged
        del rotated, dual
    solved = _minimised(medium, grid, mesh, tol, log)
    unseen = chords and unseen_energy(medium, grid, mesh, solved.correctors, chords)
    return solved._replace(lower=lower, unseen=unseen, converged=solved.converged and dual_converged)


def dual_entries(medium: SharpMedium, entries: Array) -> Array:
    numbers = medium.problem.coefficient.pattern.numbers
    coupling = 0 if numbers[0, 1] == ZERO else entries[numbers[0, 1]] ** 2
    return entries / (entries[numbers[0, 0]] * entries[numbers[1, 1]] - coupling)


def _minimised(medium: SharpMedium, grid: CellGrid, mesh: FittedMesh, tol: float, log: Log) -> MeshSolution:
    pattern, dtype = medium.problem.coefficient.pattern, _precision(medium, tol)
    parts = pattern.dense(list(np.eye(len(mesh.entries))))
    stiffness = AssembledSystem(grid, mesh, parts, medium.derivative, dtype)
    precondition = by_component(stiffness.networks)
    correctors = np.zeros_like(stiffness.right_sides)
    tensor, converged = stiffness.mean.copy(), True
    for load, (x, b) in enumerate(zip(correctors, stiffness.right_sides)):
        start = grid.count * stiffness.mean[load, load]
        rule = StoppingRule(start, ITERATION_SHARE * tol, dtype, start, medium.contrast)
        r = b.copy()
        step = partial(log.iterate, x.size)
        conjugate_gradients(
            stiffness.apply, x, r, rule.is_noise, _MOST_ITERATIONS, step, precondition, is_enough=rule.is_enough
        )
        converged &= len(rule.gains) < _MOST_ITERATIONS
        stiffness.apply(x, r)
        r -= b
        for other in range(load + 1):
            change = dot(correctors[other], r, Team()) - dot(stiffness.right_sides[other], x, Team())
            tensor[load, other] = tensor[other, load] = tensor[load, other] + change / grid.count
    is_held = mesh.is_moved | (np.count_nonzero(mesh.entries, axis=0) > 0)
    return MeshSolution(tensor, None, stiffness.mean, correctors, is_held, converged)
