"""One periodic cell's tensors, on ever finer meshes and at random phases on the torus.

The mean over all phases differs from the quasiperiodic medium's tensor only by the bending of the waves, and by the
square of the spread. It is estimated by multilevel Monte Carlo (Giles, 2008): many phases on the coarse meshes, and on
each finer mesh the change at the first few of them.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from ....expressions.points import random_angles
from ....lattice.approximants import Approximant
from ....runtime.arrays import Array
from ...task import LinearTask
from ..grid.cell import Shape
from ..grid.gauge import Gauge
from ..sharp.cell_grid import CellGrid
from ..sharp.chords import Chords, measure_chords
from ..sharp.medium import SharpMedium
from .estimates import MeshLevel
from .percolation import possible_loads
from .solving import MeshSolution, solve_mesh

REFINEMENT = {2: 2.0, 3: 1.5}
FIRST_WAVELENGTHS = {2: 6, 3: 3}
FEWEST_PHASES = 6  # No spread is measured on fewer.
_MOST_PHASES = 256
STANDARD_ERRORS = 3.0
_FEWEST_NODES_A_SIDE = {2: 16, 3: 12}
# A periodic cell's mesh is placed at random several times while that is cheap, which averages the fitting's noise.
_SMALL_MESH = 20_000
_PLACEMENTS = 3
# Up to this size a mesh takes hardly longer than its set-up, and is solved at the fewest phases that show a spread.
CHEAP_MESH = 30_000
_OF_THE_BENDING = 0.25  # The bias has this share of the bending, times how far the tensor is below the mean.
_OF_THE_VARIANCE = 10.0  # The bias has this multiple of the variance among the phases.
# The spread of a change is foreseen from that of the last one measured, by the ratio of their sizes, within these.
_LEAST_RATIO = 0.4
_GREATEST_RATIO = 2.0
# Where necks decide, it is at least this share of the change, in a cell of the first size.
_OF_A_CHANGE = 0.1
# Up to this size, percolation is also tested on a grid finer than the last mesh.
_MOST_BOXES = 1 << 22


def mesh_shape(cell: Approximant, first_step: float, level: int) -> Shape:
    lengths, rank = np.linalg.norm(cell.sides, axis=0), len(cell.sides)
    step = min(first_step, lengths.max() / _FEWEST_NODES_A_SIDE[rank])
    return tuple(round(max(4, math.ceil(length / step)) * REFINEMENT[rank] ** level) for length in lengths)


class Ensemble:
    """A cell's tensors, as `samples[level][phase]`. `finest` is the last mesh at the first phase, with its solution."""

    def __init__(self, task: LinearTask, medium: SharpMedium, cell: Approximant, first_step: float) -> None:
        self.task, self.medium, self.cell, self.first_step = task, medium, cell, first_step
        self.phases = random_angles(_MOST_PHASES, len(medium.axes), seed=1)
        self.samples: list[list[MeshLevel]] = []
        self.converged = True
        self.finest: tuple[CellGrid, MeshSolution]

    def shape(self, level: int) -> Shape:
        return mesh_shape(self.cell, self.first_step, level)

    def nodes(self, level: int) -> int:
        return math.prod(self.shape(level))

    @property
    def counts(self) -> list[int]:
        return list(map(len, self.samples))

    def _solve(self, level: int, count: int) -> None:
        """The ranks take the phases in turn. All get the first one's solution, for its correctors."""
        team, phases = self.task.team, range(len(self.samples[level]), count)
        found, first = {}, None
        with team.together():
            for phase in phases[team.rank :: team.size]:
                grid = CellGrid(self.cell, self.shape(level), self.phases[phase])
                solved = solve_mesh(self.medium, grid, self.task.tol, self.task.log, self._chords_for(level, phase))
                found[phase] = MeshLevel.of(solved), solved.converged
                first = first if phase else (grid, solved)
                del solved
        gathered = {phase: own for each in team.allgather(found) for phase, own in each.items()}
        self.samples[level] += [gathered[phase][0] for phase in phases]
        self.converged &= all(converged for _, converged in gathered.values())
        if 0 in phases:
            self.finest = cast(tuple[CellGrid, MeshSolution], team.alltoall([first] * team.size)[0])

    @cached_property
    def _chords(self) -> Chords:
        return measure_chords(self.medium, self.phases[0], self.cell.turns, np.linalg.inv(self.cell.sides))

    def _chords_for(self, level: int, phase: int) -> Chords | None:
        """Only the first phase is measured in the true medium, once there are meshes enough for an estimate."""
        return self._chords if phase == 0 and level >= 2 else None

    def unseen_error(self) -> float:
        unseen = self.finest[1].unseen
        return math.inf if unseen is None else self.gauge().size(unseen)

    def has_unproved_zeros(self) -> bool:
        """Whether the mesh carries nothing in a direction in which the material may yet hang together."""
        gauge, level = self.gauge(), len(self.samples)
        if not gauge.is_singular or self.medium.problem.hole is None:
            return gauge.is_singular
        shapes = [self.shape(each) for each in range(level + 1) if each < level or self.nodes(each) < _MOST_BOXES]
        phases = self.phases[: 1 if self.medium.is_periodic else FEWEST_PHASES]
        return any(
            all(possible_loads(self.medium, CellGrid(self.cell, shape, own)) > len(gauge.whitening) for shape in shapes)
            for own in phases
        )

    def refine(self) -> None:
        level = len(self.samples)
        if self.medium.is_periodic:
            count = _PLACEMENTS if self.nodes(level) <= _SMALL_MESH else 1
        else:
            count = FEWEST_PHASES if level < 2 or self.nodes(level) <= CHEAP_MESH else 1
        self.samples.append([])
        self._solve(level, count)

    def _tensors(self, level: int, count: int | None = None) -> Array:
        return np.array([sample.tensor for sample in self.samples[level][:count]])

    def means(self) -> list[MeshLevel]:
        """The estimate on each mesh. A periodic cell has no error of its own that the coarser meshes could remove."""
        levels: list[MeshLevel] = []
        for level, own in enumerate(self.samples):
            tensor = self._tensors(level).mean(axis=0)
            if level and not self.medium.is_periodic:
                tensor += levels[-1].tensor - self._tensors(level - 1, len(own)).mean(axis=0)
            gaps = [sample.gap for sample in own if sample.gap is not None]
            levels.append(MeshLevel(tensor, float(np.mean(gaps)) if gaps else None))
        return levels

    def gauge(self) -> Gauge:
        has_holes = self.medium.problem.hole is not None
        return Gauge(self.means()[-1].tensor, self.finest[1].mean, has_holes, self.medium.contrast)

    def spreads(self) -> list[float]:
        """For each level, the standard deviation of the finest tensor less the tensor of the level before."""
        gauge, means = self.gauge(), [level.tensor for level in self.means()]
        known = sum(count >= FEWEST_PHASES for count in self.counts) - 1
        finest_known = self._tensors(known)
        changes = [finest_known, *(finest_known - self._tensors(level, len(finest_known)) for level in range(known))]
        measured = [math.sqrt(np.sum(gauge.sizes(own - own.mean(axis=0)) ** 2) / (len(own) - 1)) for own in changes]
        last_change = gauge.size(means[known] - means[known - 1]) or np.finfo(float).tiny
        first_size = FIRST_WAVELENGTHS[self.medium.rank] * self.medium.wavelength
        of_necks = (
            _OF_A_CHANGE * (first_size / self.cell.size) ** (self.medium.rank / 2) * self.medium.has_high_contrast
        )
        foreseen = []
        for steps, mean in enumerate(means[known:-1], 1):
            change = gauge.size(means[-1] - mean)
            ratio = min(max(change / last_change, _LEAST_RATIO**steps), _GREATEST_RATIO)
            foreseen.append(max(ratio * measured[-1], of_necks * change))
        return [math.hypot(spread, *foreseen[:1]) for spread in measured] + foreseen

    def sampling_error(self) -> float:
        return 0.0 if self.medium.is_periodic else STANDARD_ERRORS * math.sqrt(_variance(self.spreads(), self.counts))

    def bias(self) -> float:
        if self.medium.is_periodic:
            return 0.0
        spread, below_the_mean = self.spreads()[0], self.gauge().size(self.finest[1].mean - self.means()[-1].tensor)
        of_bending = _OF_THE_BENDING * self.cell.bending * min(1.0, below_the_mean)
        return of_bending + min(spread, _OF_THE_VARIANCE * spread**2)

    def add_phases(self) -> bool:
        """Half as many again, up to the level where they cut the variance most for their cost. False if none can be."""
        counts, spreads = np.array(self.counts), self.spreads()
        costs = np.array([self.nodes(level) + CHEAP_MESH for level in range(len(counts))])
        options = [
            np.where(np.arange(len(counts)) <= level, counts.clip(min=more), counts)
            for level, more in enumerate((3 * counts + 1) // 2)
            if more <= _MOST_PHASES
        ]
        if not options:
            return False
        now = _variance(spreads, self.counts)
        best = max(options, key=lambda new: (now - _variance(spreads, new.tolist())) / ((new - counts) @ costs))
        for level, count in enumerate(best):
            self._solve(level, count)
        return True


def _variance(spreads: Sequence[float], counts: Sequence[int]) -> float:
    """Of the multilevel mean, where each level's phases are the first of those of the level before."""
    pairs = itertools.pairwise([math.inf, *counts])
    return sum(spread**2 * (1 / count - 1 / before) for spread, (before, count) in zip(spreads, pairs))
