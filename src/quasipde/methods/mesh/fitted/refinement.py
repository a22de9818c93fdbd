"""Choosing the cell, and then refining its mesh until the error is within the tolerance.

A quasiperiodic medium is replaced by a periodic approximant, at several random phases on the torus. The cell grows, on
the coarsest mesh, until their tensors agree. The finer meshes then correct that mean, at the first of the same phases.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ....expressions.points import random_angles
from ....lattice.approximants import Approximant, approximants
from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ....runtime.memory import format_bytes, require_memory
from ...job import Job, Outcome
from ..cell import Shape
from ..locking import locking_factor
from .estimates import Extrapolation, Gauge, MeshLevel, extrapolated
from .features import Features
from .folding import folded, lazy_modes
from .medium import SharpMedium
from .necks import narrowest_neck
from .snapping import CellGrid
from .solving import ITERATION_SHARE, Solved, memory_for, solve_mesh

_REFINEMENT = {2: 2.0, 3: 1.5}
_FEWEST_NODES_A_SIDE = {2: 16, 3: 12}
_FIRST_WAVELENGTHS = {2: 6, 3: 3}
_PHASES = 6
# The cell's error: multiples of the standard deviation among the phases, and of the bending of the waves times how far
# the tensor is below the mean coefficient. It may take this share of the tolerance.
_OF_THE_SPREAD, _OF_THE_BENDING, _CELL_SHARE = 1.25, 0.25, 0.6
# Up to this factor, the spread on the coarsest mesh may be the mesh's own noise, and the next mesh decides.
_NOISE_OF_THE_COARSEST = 3
# A periodic cell's mesh is placed at random several times while that is cheap, which averages the fitting's noise.
_SMALL_MESH, _PLACEMENTS = 20_000, 3
# Up to this size, every phase is solved on the finer meshes too. Beyond it, this share of what the first phase alone
# shows is taken for that phase's own, in a cell of the first size.
_CHEAP_MESH, _OF_ONE_PHASE = 30_000, 0.3
# Every phase is solved again while that may take more than this share of the tolerance.
_LUCK_SHARE, _USUAL_CORRECTION = 0.25, 0.03
# Above this contrast a single unresolved neck can mislead.
_CONTRAST_OF_A_NECK = 20
# An estimate that falls faster than at this order has been lucky.
_FASTEST_ORDER = 4
# Beyond the first, a run goes on only if it can hope to reach the tolerance within the second.
_BEST_EFFORT, _MOST_NODES = 1 << 19, 1 << 26
_CURE = "raise tol or max_memory"


class Refinement:
    def __init__(self, job: Job, medium: SharpMedium, features: Features, subdivide: int) -> None:
        self.job, self.medium, self.step = job, medium, features.step / subdivide
        self.ratio = _REFINEMENT[medium.rank]
        self.phases = random_angles(_PHASES, len(medium.axes), seed=1)
        self.converged = True
        self.last: tuple[CellGrid, Solved]

    def _shape(self, cell: Approximant, level: float) -> Shape:
        lengths = np.linalg.norm(cell.sides, axis=0)
        step = min(self.step, lengths.max() / _FEWEST_NODES_A_SIDE[self.medium.rank])
        return tuple(round(max(4, math.ceil(length / step)) * self.ratio**level) for length in lengths)

    def _memory(self, shape: Shape) -> float:
        return memory_for(self.medium, math.prod(map(float, shape)), self.job.tol)

    def _fits(self, shape: Shape) -> bool:
        return math.prod(shape) <= _MOST_NODES and self._memory(shape) <= self.job.max_memory

    def _solve(self, cell: Approximant, level: int, phases: Array) -> list[MeshLevel]:
        levels = []
        for own in phases:
            grid = CellGrid(cell, self._shape(cell, level), own)
            self.last = grid, solve_mesh(self.medium, grid, self.job.tol, self.job.log)
            self.converged &= self.last[1].converged
            levels.append(MeshLevel.of(self.last[1]))
        return levels

    def _gauge(self, tensor: Array) -> Gauge:
        return Gauge(tensor, self.last[1].mean, self.medium.problem.hole is not None)

    def _cell_error(self, cell: Approximant, samples: Sequence[MeshLevel]) -> float:
        mean = _mean(samples).tensor
        gauge = self._gauge(mean)
        spread = math.sqrt(sum(gauge.size(sample.tensor - mean) ** 2 for sample in samples) / (len(samples) - 1))
        self.job.log.record(self._outcome(mean, None))
        return _OF_THE_SPREAD * spread + _OF_THE_BENDING * cell.bending * min(1.0, gauge.size(self.last[1].mean - mean))

    def _chosen_cell(self) -> tuple[Approximant, list[list[MeshLevel]], float]:
        """A cell; for its coarsest meshes, the tensor at each phase; and the cell's error."""
        medium, allowed = self.medium, _CELL_SHARE * self.job.tol
        cells = approximants(medium.waves, _FIRST_WAVELENGTHS[medium.rank] * medium.wavelength)
        cell = next(cells, None)
        if cell is None:
            raise InputError("Mesh found no periodic cell near this medium; use Collocation")
        shape = self._shape(cell, 0)
        what = f"a mesh of {' x '.join(map(str, shape))} nodes, the coarsest that shows this medium's thinnest phase,"
        require_memory(self._memory(shape), self.job.max_memory, what, "raise max_memory")
        if medium.is_periodic:
            return cell, [self._solve(cell, 0, self._placements(cell, 0))], 0.0
        while True:
            levels = [self._solve(cell, 0, self.phases)]
            # A small cell has few necks, and each weighs much once the mesh resolves it.
            while len(levels) < 3 and math.prod(self._shape(cell, len(levels))) <= _CHEAP_MESH:
                levels.append(self._solve(cell, len(levels), self.phases))
            error = self._cell_error(cell, levels[-1])
            if (
                len(levels) == 1
                and allowed < error < _NOISE_OF_THE_COARSEST * allowed
                and self._fits(self._shape(cell, 1))
            ):
                levels.append(self._solve(cell, 1, self.phases))
                error = self._cell_error(cell, levels[-1])
            larger = next(cells, None) if error > allowed else None
            if not larger or not self._may_grow(cell, larger, error):
                return cell, levels, error
            cell = larger

    def _may_grow(self, cell: Approximant, larger: Approximant, error: float) -> bool:
        """The spread falls at best as one over the cell's volume."""
        needed = math.prod(self._shape(cell, 2)) * error / self.job.tol
        is_hopeless = needed > _MOST_NODES and math.prod(self._shape(larger, 2)) > 4 * _BEST_EFFORT
        return self._fits(self._shape(larger, 2)) and not is_hopeless

    def _placements(self, cell: Approximant, level: int) -> Array:
        is_small = math.prod(self._shape(cell, level)) <= _SMALL_MESH
        return self.phases[: _PLACEMENTS if is_small else 1]

    def _luck_of_one_phase(self, cell: Approximant, correction: float) -> float:
        first_size = _FIRST_WAVELENGTHS[self.medium.rank] * self.medium.wavelength
        return (
            0.0
            if self.medium.is_periodic
            else _OF_ONE_PHASE * correction * (first_size / cell.size) ** (self.medium.rank / 2)
        )

    @cached_property
    def _neck(self) -> float:
        return narrowest_neck(self.medium, self.step)

    def _levels_for_necks(self, cell: Approximant, gauge: Gauge) -> int:
        """How many meshes it takes to open every neck, where one alone could decide the answer.

        A quasiperiodic medium has necks of all widths, which the meshes open a few at a time.
        """
        problem = self.medium.problem
        is_stark = problem.hole is not None or problem.ellipticity.contrast > _CONTRAST_OF_A_NECK
        if not (gauge.is_singular or (is_stark and self.medium.is_periodic)) or math.isinf(self._neck):
            return 0
        first_step = float((np.linalg.norm(cell.sides, axis=0) / self._shape(cell, 0)).max())
        # The last two must both see it.
        return 2 + math.ceil(math.log(first_step / self._neck, self.ratio))

    def _limit(self, levels: Sequence[MeshLevel]) -> Extrapolation:
        gauge = self._gauge(levels[-1].tensor)
        limit, before = (
            extrapolated(
                own, self.ratio, gauge, locking_factor(self.medium.locking_ratio, self.ratio ** (len(own) - 1))
            )
            for own in (levels, levels[:-1] or levels)
        )
        least = min(before.error, 1.0) / self.ratio**_FASTEST_ORDER if math.isfinite(before.error) else 0.0
        return limit._replace(error=max(limit.error, least))

    def run(self) -> Outcome:
        cell, first_levels, cell_error = self._chosen_cell()
        samples, levels, tol = first_levels[-1], list(map(_mean, first_levels)), self.job.tol
        over_phases = levels[-1].tensor
        while True:
            gauge, limit = self._gauge(levels[-1].tensor), self._limit(levels)
            of_the_cell = cell_error + self._luck_of_one_phase(cell, gauge.size(limit.tensor - over_phases))
            error = of_the_cell + limit.error + ITERATION_SHARE * tol if self.converged else math.inf
            needed = self._levels_for_necks(cell, gauge)
            error = math.inf if len(levels) < needed else error
            outcome = self._outcome(gauge.cleaned(limit.tensor if error < 1 else levels[-1].tensor), error)
            self.job.log.record(outcome)
            if error > tol:
                outcome.failure = self._obstacle(cell, len(levels), limit, of_the_cell)
            if len(levels) >= 3 and not self._fits(self._shape(cell, needed - 1)):
                outcome.failure = f"no mesh that fits resolves a neck, gap or contact of width {self._neck:.1g} or less"
            if error <= tol or outcome.failure:
                return outcome
            del outcome  # It holds this mesh's correctors.
            # As much may be to come as the last mesh brought.
            to_come = gauge.size(levels[-1].tensor - levels[-2].tensor) if len(levels) > 1 else _USUAL_CORRECTION
            needs_all = len(samples) == _PHASES and self._luck_of_one_phase(cell, to_come) > _LUCK_SHARE * tol
            finer = self._solve(cell, len(levels), self.phases if needs_all else self._placements(cell, len(levels)))
            # Only the change counts, at the same phases. A periodic cell has no error of its own to remove.
            offset = 0 if self.medium.is_periodic else levels[-1].tensor - _mean(samples[: len(finer)]).tensor
            levels.append(_mean(finer)._replace(tensor=_mean(finer).tensor + offset))
            samples = finer
            if needs_all:
                over_phases, cell_error = levels[-1].tensor, self._cell_error(cell, finer)

    def _obstacle(self, cell: Approximant, level: int, limit: Extrapolation, cell_error: float) -> str | None:
        """Why not to go on to this level."""
        shape, room = self._shape(cell, level), self.job.tol - cell_error
        if not self.converged:
            return f"the iteration does not converge on this medium's mesh; {_CURE}"
        if level >= 3 and room <= 0 and limit.error < cell_error:
            return f"a larger periodic approximant is needed than fits; {_CURE}"
        if not self._fits(shape):
            return f"the next mesh would need {format_bytes(self._memory(shape))} of memory; {_CURE}"
        if level >= 3 and room > 0 and math.prod(shape) > _BEST_EFFORT:
            # Give up early only if even second order from here on, or twice the order seen, would not get there.
            hoped = max(limit.ratio**2, self.ratio**-2)
            further = math.ceil(min(50, math.log(limit.error / room) / -math.log(hoped)))
            if not self._fits(self._shape(cell, level - 1 + further)):
                return f"the error falls too slowly for any mesh that fits; {_CURE}"
        return None

    def _outcome(self, tensor: Array, error: float | None) -> Outcome:
        grid, solved = self.last
        modes = lazy_modes(self.medium, partial(folded, self.medium, grid, solved))
        return Outcome(
            modes,
            solved.correctors[0].size,
            error,
            tensor=self.medium.in_users_terms(tensor),
            settings={"size": list(grid.shape)},
        )


def _mean(levels: Sequence[MeshLevel]) -> MeshLevel:
    gaps = [level.gap for level in levels if level.gap is not None]
    return MeshLevel(np.mean([level.tensor for level in levels], axis=0), float(np.mean(gaps)) if gaps else None)
