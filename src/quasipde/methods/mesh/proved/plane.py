"""Conduction in a periodic plane: a mesh is refined where the gap between two proved bounds lies, until it closes."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ....expressions.series import Series
from ....lattice.approximants import Approximant
from ....physics.core.pattern import upper_triangle
from ....results.findings import Findings
from ....runtime.arrays import Array
from ....runtime.memory import format_bytes, require_memory
from ...bounded import PROMISED_TOL
from ...outcome import Solved
from ...task import LinearTask
from ..enclosures.compiler import NotProvable
from ..grid.clusters import aligned_basis
from ..sharp.cell_grid import CellGrid
from ..sharp.correctors import lazy_modes, modes_on_torus
from ..sharp.medium import SharpMedium
from ..sharp.outcome import proved_outcome
from .background import first_triangles
from .bracket import Bracket
from .conforming import Tangled
from .marking import FAR_APART, next_background
from .mesh import CutMesh, cut_mesh
from .sampling import correctors_on_grid

# The mesh starts here, in periods, so that no interface of a formula runs along its lines.
_ORIGIN = np.array([math.sqrt(2) - 1, math.sqrt(3) - 1]) / 7
_FIRST_STEPS = 4
_MOST_FIRST_STEPS = 1 << 13
_BYTES_AN_ELEMENT = 9000
# Beyond this the factorisation's indices overflow.
_MOST_ELEMENTS = 2_000_000
# Past this many elements, a proof goes on only if it can hope to reach the tolerance.
_BEST_EFFORT = 100_000
# Below the promised tolerance, more elements than this are not worth their time, and an estimate takes over.
_MOST_FOR_MORE_DIGITS = 400_000
_MOST_PASSES = 60
_AIM = 0.75  # The last pass aims at this share of the tolerance.
# One pass aims to divide the error by a factor between these.
_MOST_REDUCTION = 40.0
_LEAST_REDUCTION = 5.0
_VARIATION_SHARE = 0.5  # The share of that aim for a coefficient which varies within an element.
_ITERATION_SHARE = 0.01  # The share for the iteration.
_STEPS_FOR_CORRECTORS = 512
_UNDECIDED = (
    "the bounds disagree on whether the material percolates, as they must where holes just touch; "
    "let the holes overlap or part, or give them a small value"
)


def _reduced_cell(waves: Array) -> Approximant:
    """The two shortest periods, by Lagrange's reduction."""
    periods, turns = 2 * np.pi * np.linalg.inv(waves.T), np.eye(2, dtype=np.int64)
    while True:
        turns = turns[:, np.argsort(np.linalg.norm(periods @ turns, axis=0), kind="stable")]
        short, long = (periods @ turns).T
        # Just over a half, so that a hexagonal lattice ends the loop.
        if abs(short @ long) <= 0.5001 * (short @ short):
            return Approximant(turns, periods @ turns, 0.0)
        turns[:, 1] -= round(short @ long / (short @ short)) * turns[:, 0]


class PlaneProof:
    """One run of proofs on ever finer meshes. Raises NotProvable if the formula cannot be enclosed."""

    def __init__(self, task: LinearTask, medium: SharpMedium, subdivide: int) -> None:
        self.task, self.medium, self.cell = task, medium, _reduced_cell(medium.waves)
        problem = medium.problem
        zero = Series.constant(0, problem.torus.axes)
        entries = problem.coefficient.pattern.entries_at(upper_triangle(2), problem.coefficient.entries, zero)
        self.program = medium.program(self.cell.turns, self.cell.turns @ _ORIGIN, entries)
        metric = medium.derivative[:, :, 0].T @ np.linalg.inv(self.cell.sides).T
        self.metric = metric / math.sqrt(abs(np.linalg.det(metric)))
        lengths = np.linalg.norm(self.cell.sides, axis=0)
        steps = (_FIRST_STEPS * subdivide * lengths / lengths.min()).clip(max=_MOST_FIRST_STEPS * subdivide)
        self.counts = 2 ** np.rint(np.log2(steps)).astype(np.int64)
        self.most = min(task.max_memory / _BYTES_AN_ELEMENT, _MOST_ELEMENTS)

    def run(self) -> Solved:
        """The best bounds found. Raises NotProvable if there are none."""
        needed = 2.0 * _BYTES_AN_ELEMENT * math.prod(map(float, self.counts))
        require_memory(needed, self.task.max_memory, "the coarsest mesh of this medium", "raise max_memory")
        tol, background = self.task.tol, first_triangles(self.counts)
        aim, error_before = max(tol, FAR_APART / _MOST_REDUCTION), math.inf
        best, failure = None, "the bounds do not close in double precision; raise tol"
        for _ in range(_MOST_PASSES):
            try:
                if (mesh := self._mesh(background, aim)) is None:
                    failure = self._too_large()
                    break
                self.task.log.iterate(2 * len(mesh.nodes))
                bracket = Bracket.on(mesh, _ITERATION_SHARE * aim)
            except (Tangled, np.linalg.LinAlgError):
                break
            if bracket.upper is not None:
                outcome = self._outcome(bracket, bracket.upper, partial(self._correctors, background, aim))
                self.task.log.record(outcome)
                if _error(outcome) <= tol:
                    return outcome
                best = outcome if best is None or _error(outcome) <= _error(best) else best
            if self._is_hopeless(len(mesh.nodes), bracket.error):
                failure = self._too_large()
                break
            aim = _next_aim(min(bracket.error, FAR_APART), _AIM * tol)
            finer = next_background(self.program, background, mesh, bracket, aim, error_before)
            if len(finer) == len(background):
                break
            background, error_before = finer, bracket.error
            del mesh, bracket
        if best is None:
            raise NotProvable
        return replace(best, failure=_UNDECIDED if math.isinf(_error(best)) else failure)

    def _too_large(self) -> str:
        if self.most < _MOST_ELEMENTS:
            return f"a proof needs more than {format_bytes(self.task.max_memory)} of memory; raise tol or max_memory"
        return f"a proof needs more than {_MOST_ELEMENTS} elements; raise tol"

    def _mesh(self, background: Array, aim: float) -> CutMesh | None:
        return cut_mesh(self.program, background, self.counts, self.metric, _VARIATION_SHARE * aim, self.most)

    def _is_hopeless(self, elements: int, error: float) -> bool:
        """A small error falls at best as the square of the number of elements. A large one may vanish at a stroke."""
        if error < PROMISED_TOL:
            return elements * math.sqrt(error / self.task.tol) > min(self.most, _MOST_FOR_MORE_DIGITS)
        return elements > _BEST_EFFORT and elements * math.sqrt(min(error, FAR_APART) / self.task.tol) > self.most

    def _outcome(self, bracket: Bracket, upper: Array, correctors: "partial[tuple[Array, Array]]") -> Solved:
        # This takes a mean field to the loads that cost as much: fewer than two, if the solid is stripes or islands.
        to_loads = np.linalg.pinv(bracket.primal.loads) @ np.linalg.inv(self.metric)
        outcome = proved_outcome(self.medium, bracket.lower, upper, to_loads)
        blocked = np.linalg.svd(to_loads @ self.medium.problem.coefficient.basis)[2][len(to_loads) :]
        return replace(
            outcome,
            amplitudes=lazy_modes(self.medium, correctors),
            modes=bracket.primal.unknowns,
            findings=Findings(blocked=aligned_basis(blocked).tolist() if len(to_loads) < 2 else []),
        )

    def _correctors(self, background: Array, aim: float) -> tuple[Array, Array]:
        mesh = self._mesh(background, aim)
        assert mesh is not None  # It has been made once before.
        shape = tuple(np.maximum(self.counts * _STEPS_FOR_CORRECTORS // self.counts.max(), self.counts).tolist())
        grid = CellGrid(self.cell, shape, 2 * np.pi * self.cell.turns @ _ORIGIN)
        by_period, is_material = correctors_on_grid(mesh, shape, _ITERATION_SHARE * aim)
        correctors = by_period @ self.cell.sides.T @ self.medium.derivative[:, :, 0] / grid.step
        return modes_on_torus(self.medium, grid, correctors.T[:, None], is_material)


def _next_aim(error: float, goal: float) -> float:
    """The last pass takes the longest step, so that the meshes before it are small."""
    passes = math.ceil(math.log(error / goal, _MOST_REDUCTION))
    return max(goal, min(goal * _MOST_REDUCTION ** (passes - 1), error / _LEAST_REDUCTION))


def _error(outcome: Solved) -> float:
    return math.inf if outcome.error is None else outcome.error
