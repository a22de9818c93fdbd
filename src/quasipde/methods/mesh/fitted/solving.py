"""The tensor of one fitted mesh."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....expressions.points import random_angles
from ....lattice.approximants import approximants
from ....runtime.arrays import Array
from ....runtime.ranks import Team
from ....solvers.cg import conjugate_gradients
from ....solvers.vectors import dot
from ...task import Log
from ..grid.multigrid import by_component
from ..grid.stopping import StoppingRule
from ..sharp.cell_grid import CellGrid
from ..sharp.chords import Chords
from ..sharp.correctors import modes_on_torus
from ..sharp.features import Features
from ..sharp.medium import SharpMedium
from .assembly import AssembledSystem
from .remeasure import unseen_energy
from .snapping import FittedMesh, fitted_mesh

# The iteration's share of the tolerance.
ITERATION_SHARE = 0.01
# Single precision rounds the energy by about this much times the contrast.
_ROUNDING_IN_SINGLE = 2e-7
_MOST_ITERATIONS = 5000
_PLACEMENT = 4  # An interface is placed to about this multiple of `tol`, in steps, since those errors average out.
_FEWEST_BISECTIONS = 8
# Bytes for each node in finding the mesh.
_SNAPPING = 110
# A mesh that serves only for correctors: its cell's size, its tolerance, and its steps along a side.
_EVEN_MESH_WAVELENGTHS = 12
_EVEN_MESH_TOL = 1e-3
_STEPS_A_FEATURE = 8
_FEWEST_STEPS = 128
_MOST_STEPS = 640


class MeshSolution(NamedTuple):
    """The tensors and correctors of one mesh, in the coefficient's basis. Any dual gives `lower` for the same mesh.

    `is_material` marks the nodes that are not inside a hole. `unseen` is what the true medium adds, if it was measured.
    """

    upper: Array
    lower: Array | None
    mean: Array
    correctors: Array
    is_material: Array
    converged: bool
    unseen: Array | None = None


def _precision(medium: SharpMedium, tol: float) -> type[np.floating[Any]]:
    return np.float32 if _ROUNDING_IN_SINGLE * medium.contrast < tol / 4 else np.float64


def memory_for(medium: SharpMedium, nodes: float, tol: float) -> float:
    rank, size, p = medium.derivative.shape
    numbers = (2**rank - 1) * p * p + p * (8 + 4 * size + 3)
    in_solving = numbers * np.dtype(_precision(medium, tol)).itemsize + 4 * rank + 1
    return nodes * (max(in_solving, _SNAPPING) + 16 * len(medium.problem.coefficient.entries))


def solve_mesh(medium: SharpMedium, grid: CellGrid, tol: float, log: Log, chords: Chords | None = None) -> MeshSolution:
    bisections = math.ceil(-math.log2(_PLACEMENT * tol * max(grid.shape) ** 0.5))
    mesh = fitted_mesh(medium, grid, max(_FEWEST_BISECTIONS, bisections))
    lower, dual_converged = None, True
    if medium.has_dual:
        dual = mesh._replace(entries=medium.dual_entries(mesh.entries), central=medium.dual_entries(mesh.central))
        rotated = _minimised(medium, grid, dual, tol, log)
        lower, dual_converged = rotated.upper / np.linalg.det(rotated.upper), rotated.converged
        del rotated, dual
    solved = _minimised(medium, grid, mesh, tol, log)
    unseen = chords and unseen_energy(medium, grid, mesh, solved.correctors, chords)
    return solved._replace(lower=lower, unseen=unseen, converged=solved.converged and dual_converged)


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
    is_material = mesh.is_moved | (np.count_nonzero(mesh.entries, axis=0) > 0)
    return MeshSolution(tensor, None, stiffness.mean, correctors, is_material, converged)


def correctors_on_an_even_mesh(medium: SharpMedium, features: Features) -> tuple[Array, Array]:
    """For a method whose own graded mesh a series could not follow."""
    cell = next(approximants(medium.waves, _EVEN_MESH_WAVELENGTHS * medium.wavelength))
    steps = _STEPS_A_FEATURE * np.linalg.norm(cell.sides, axis=0) / features.step
    shape = np.ceil(steps).clip(_FEWEST_STEPS, _MOST_STEPS).astype(int)
    grid = CellGrid(cell, tuple(shape.tolist()), random_angles(1, len(medium.axes))[0])
    solved = solve_mesh(medium, grid, _EVEN_MESH_TOL, Log())
    return modes_on_torus(medium, grid, solved.correctors, solved.is_material)
