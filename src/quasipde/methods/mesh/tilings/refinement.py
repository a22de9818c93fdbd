"""Tilings by rhombi: larger periodic tilings until two agree, and then finer elements within the tiles."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ....expressions.points import random_angles
from ....functions.modes import Modes
from ....lattice.approximants import approximants
from ....lattice.rhombi import Rhombi
from ....physics.core.certificate import relative_size
from ....runtime.arrays import Array
from ....runtime.memory import require_memory
from ...outcome import Solved
from ...task import LinearTask
from ..grid.gauge import between
from .tiled import Resolution, TiledMedium, Tiles
from .tiles import GRADING

# The first cell's size, in edges.
_FIRST_SIZE = 4
_CELL_SHARE = 0.6
_OF_THE_SLOPE = 1.25  # The cell's error is linear in the bending. This multiplies the larger of the last two slopes.
_LEAST_SLOPE = 0.25  # The slope is at least this times how far the tensor is below the mean.
# Deeper layers would be too slender for double precision.
_MOST_LAYERS = 11
_MOST_LEVELS = 6
_SAFETY = 2.0  # Without a lower bound, the error is this multiple of the changes to come.
_LEAST_RATIO = 0.3  # The changes are taken to fall no faster than by this ratio.
_SLOWEST = 0.9  # Changes that fall more slowly give no estimate.
_BYTES_OF_THE_FRONTS = 900  # The peak in bytes, over the tiles times the square of a side's unknowns.
_MOST_BYTES = 2e9  # A larger run would take minutes.
# Rounding changes the energy by about this times the contrast, over the width of the thinnest element.
_ROUNDING = 1e-16
# A smaller change shows no rate.
_NOISE = 1e-8


class TilingRefinement:
    """One run on a tiling. It passes on `correctors`, since no series could follow its own graded mesh."""

    def __init__(self, task: LinearTask, tiled: TiledMedium, correctors: Modes) -> None:
        self.task, self.tiled, self.medium = task, tiled, tiled.medium
        self.correctors = correctors

    def _resolution(self, level: int) -> Resolution:
        """The higher the contrast, the more singular the struts' corners, and the more layers each degree deserves."""
        if not self.tiled.has_struts:
            return Resolution(level + 2, 0)
        layers_a_level = min(2, math.ceil(math.log10(max(2.0, self.medium.problem.ellipticity.contrast))))
        return Resolution(level + 2, min(_MOST_LAYERS, layers_a_level * (level + 1)))

    def _unknowns_a_side(self, level: int) -> int:
        return (self.tiled.sides(self._resolution(level).degree).node_count - 1) * self.medium.derivative.shape[2]

    def _memory(self, rhombi: Rhombi, level: int) -> float:
        return _BYTES_OF_THE_FRONTS * rhombi.vertices * self._unknowns_a_side(level) ** 2

    def _fits(self, rhombi: Rhombi, level: int) -> bool:
        return self._memory(rhombi, level) <= min(self.task.max_memory, _MOST_BYTES)

    def _can_refine(self, larger: Rhombi, rhombi: Rhombi, first: Array) -> bool:
        """Whether the meshes that a larger cell will need fit. The first will do if it does on this cell."""
        if self._fits(larger, 1 if self.medium.has_dual else 2):
            return True
        return self._fits(larger, 0) and self._estimate(rhombi, [first])[1] <= (1 - _CELL_SHARE) * self.task.tol

    def _estimate(self, rhombi: Rhombi, uppers: Sequence[Array]) -> tuple[Array, float]:
        """The cell's tensor and the mesh's error, from its upper bound at each level so far."""
        resolution = self._resolution(len(uppers) - 1)
        if self.medium.has_dual:
            rotated = Tiles(self.tiled, resolution, is_dual=True).tensor(rhombi)
            tensor, error = between(rotated / np.linalg.det(rotated), uppers[-1])
        else:
            tensor, error = uppers[-1], _still_to_come(uppers)
        return tensor, error + _ROUNDING * self.medium.contrast / GRADING**resolution.layers

    def _cells(self) -> Iterator[tuple[Rhombi, float]]:
        """With the bending of each. Each has phases of its own, so that their luck shows in the changes."""
        for seed, cell in enumerate(approximants(self.medium.waves, _FIRST_SIZE)):
            if rhombi := self.tiled.rhombi(cell, random_angles(1, len(self.medium.axes), seed)[0]):
                yield rhombi, cell.bending

    def _chosen_cell(self, tiles: Tiles) -> tuple[Rhombi, Array, float]:
        """The cell, its tensor with these tiles, and its error."""
        cells = self._cells()
        rhombi, bending = next(cells)
        require_memory(
            self._memory(rhombi, 0), self.task.max_memory, "the smallest periodic tiling", "raise max_memory"
        )
        tensor, error, slope = tiles.tensor(rhombi), math.inf, math.inf
        for larger, new_bending in cells:
            if error <= _CELL_SHARE * self.task.tol or not self._can_refine(larger, rhombi, tensor):
                break
            previous, tensor, mean = tensor, tiles.tensor(larger), tiles.mean(larger)
            earlier_slope, slope = slope, relative_size(tensor - previous, tensor) / (bending - new_bending)
            rhombi, bending = larger, new_bending
            least_slope = _LEAST_SLOPE * min(1.0, relative_size(mean - tensor, tensor))
            error = bending * max(_OF_THE_SLOPE * max(slope, earlier_slope), least_slope)
            # Chains of good tiles that are longer than the cell put it outside the first order, and show in this.
            error = max(error, tiles.anisotropy(tensor))
            self.task.log.record(self._outcome(rhombi, 0, tensor, None))
        return rhombi, tensor, error

    def run(self) -> Solved:
        if self.tiled.is_cut_apart:
            size = self.medium.problem.coefficient.size
            return Solved(amplitudes=self.correctors, modes=0, error=0.0, tensor=np.zeros((size, size)))
        rhombi, first, cell_error = self._chosen_cell(Tiles(self.tiled, self._resolution(0)))
        uppers, tol = [first], self.task.tol
        for level in itertools.count():
            if level:
                uppers.append(Tiles(self.tiled, self._resolution(level)).tensor(rhombi))
            tensor, error = self._estimate(rhombi, uppers)
            outcome = self._outcome(rhombi, level, tensor, error + cell_error)
            self.task.log.record(outcome)
            if error + cell_error <= tol:
                return outcome
            is_hopeless = cell_error > tol and (error < cell_error or level >= 2)
            if is_hopeless or level + 1 == _MOST_LEVELS or not self._fits(rhombi, level + 1):
                break
        if cell_error > min(tol, error):
            return replace(outcome, failure="a larger periodic tiling is needed than fits; raise tol or max_memory")
        return replace(outcome, failure="the tiles' corners are too sharp for any mesh that fits; raise tol")

    def _outcome(self, rhombi: Rhombi, level: int, tensor: Array, error: float | None) -> Solved:
        unknowns = 2 * rhombi.vertices * self._unknowns_a_side(level)
        settings = {"tiles": rhombi.vertices, "degree": self._resolution(level).degree}
        return Solved(
            amplitudes=self.correctors,
            modes=unknowns,
            error=error,
            tensor=self.medium.in_users_terms(tensor),
            settings=settings,
        )


def _still_to_come(uppers: Sequence[Array]) -> float:
    """The changes from mesh to mesh fall geometrically."""
    if len(uppers) < 3:
        return math.inf
    earlier, later = (relative_size(coarse - fine, uppers[-1]) for coarse, fine in itertools.pairwise(uppers[-3:]))
    if later < _NOISE:
        return _NOISE
    ratio = max(_LEAST_RATIO, later / earlier) if earlier else 1.0
    return _SAFETY * later * ratio / (1 - ratio) if ratio < _SLOWEST else math.inf
