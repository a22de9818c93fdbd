"""Conductors made of rectangles, such as checkerboards, whose corners no even mesh can resolve.

The grid is graded geometrically towards every interface. Stretching it back to an even one leaves the effective tensor
as it is, and gives a medium of voxels, which the two bounds bracket.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....functions.function import Function
from ....physics.certificate import relative_size
from ....physics.posing import pose
from ....physics.problem import Problem
from ....runtime.arrays import Array
from ....runtime.memory import TooLarge, require_memory
from ...job import Job, Outcome
from ..cell import Cell, without_rounding
from ..memory import memory_needed
from ..tensor import homogenize_voxels
from .features import Features
from .folding import lazy_modes, on_an_even_mesh
from .medium import SharpMedium

_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))
_LINES, _POINTS_A_LINE, _BISECTIONS, _MOST_CUTS = 8, 2048, 42, 12
_SAME_PLACE, _POINTS_COMPARED = 1e-10, 1 << 14
_BYTES_FACTORISED, _MOST_BYTES = 1500, 1 << 30
# A round that leaves more than this share of the error is the last.
_LEAST_PROGRESS = 0.8
# A round grades the grid over these decades, with this ratio between neighbouring cells. Beyond seven decades the
# longest cells are too slender for double precision, so the bounds are extrapolated from three depths instead.
_ROUNDS = (((2,), 2.0), ((4,), 1.7), ((3, 5, 7), 1.5), ((3, 5, 7), 1.25), ((3, 5, 7), 1.12), ((3, 5, 7), 1.06))
# This share of what the extrapolation gains counts as error. It is trusted only up to this ratio between changes.
_OF_THE_GAIN, _SLOWEST = 0.2, 0.8


@dataclass(frozen=True, eq=False)
class Board:
    """`cuts` are the interfaces along each side of the cell, as shares of it. The last is the first plus 1."""

    turns: Array
    cuts: tuple[Array, Array]

    @classmethod
    def found_in(cls, medium: SharpMedium) -> "Board | None":
        if medium.derivative.shape != (2, 2, 1) or not medium.is_periodic or not medium.is_piecewise_constant:
            return None
        rng = np.random.default_rng(0)
        for pair in itertools.combinations(_DIRECTIONS, 2):
            turns = np.transpose(pair)
            first = _cuts(medium, turns, 0, rng)
            second = None if first is None else _cuts(medium, turns, 1, rng)
            if (
                first is not None
                and second is not None
                and (board := cls(turns, (first, second)))._is_all_of(medium, rng)
            ):
                return board
        return None

    def _is_all_of(self, medium: SharpMedium, rng: np.random.Generator) -> bool:
        extremes = np.linalg.solve(2 * np.pi * self.turns, medium.landmarks)
        places = np.hstack([rng.uniform(size=(2, _POINTS_COMPARED)), extremes + 1e-8 * rng.normal(size=extremes.shape)])
        indices = [np.searchsorted(cuts, (along - cuts[0]) % 1 + cuts[0]) - 1 for cuts, along in zip(self.cuts, places)]
        return bool((medium.at(2 * np.pi * self.turns @ places)[0] == self.entries(medium)[:, *indices]).all())

    def entries(self, medium: SharpMedium) -> Array:
        """entries x rectangles x rectangles. Off the centres, where a formula's symmetry may hide a border."""
        inner = np.meshgrid(*(cuts[:-1] + 0.4142 * np.diff(cuts) for cuts in self.cuts), indexing="ij")
        return medium.at(2 * np.pi * self.turns @ np.reshape(inner, (2, -1)))[0].reshape(-1, *inner[0].shape)


def _cuts(medium: SharpMedium, turns: Array, axis: int, rng: np.random.Generator) -> Array | None:
    """None unless neighbouring lines along this side meet their interfaces at the same places."""
    across = np.repeat(rng.uniform(size=_LINES), 2) + np.tile([0, 1e-6], _LINES)
    along = (np.arange(_POINTS_A_LINE) + rng.uniform()) / _POINTS_A_LINE
    places = np.array(np.broadcast_arrays(along, across[:, None]))[:: 1 - 2 * axis].reshape(2, -1)
    angles, step = 2 * np.pi * turns @ places, 2 * np.pi * turns[:, [axis]] / _POINTS_A_LINE
    codes = medium.regions(angles).reshape(2 * _LINES, -1)
    cut = np.flatnonzero(codes != np.roll(codes, -1, axis=1))
    # A curved interface shows already in the steps that it cuts.
    if not 0 < len(np.unique(cut % _POINTS_A_LINE)) <= min(_MOST_CUTS, len(cut) // 4):
        return None
    found = np.sort(
        places[axis, cut] + medium.crossings(angles[:, cut], step, codes.ravel()[cut], _BISECTIONS) / _POINTS_A_LINE
    )
    distinct = found[np.diff(found, prepend=-1) > _SAME_PLACE]
    return np.append(distinct, distinct[0] + 1) if 2 * len(distinct) <= len(found) else None


def _graded(cuts: Array, decades: int, ratio: float) -> tuple[Array, Array]:
    """The width of each cell of the grid, and the rectangle that it lies in."""
    count = decades * math.ceil(1 / math.log10(ratio))
    half = np.diff(ratio ** np.arange(-count, 1.0), prepend=0) / 2
    return np.outer(np.diff(cuts), np.append(half, half[::-1])).ravel(), np.repeat(
        np.arange(len(cuts) - 1), 2 * len(half)
    )


def _as_voxels(medium: SharpMedium, board: Board, decades: int, ratio: float) -> Problem:
    """In coordinates in which the cell is the unit square."""
    (widths, columns), (heights, rows) = (_graded(cuts, decades, ratio) for cuts in board.cuts)
    to_cell = np.linalg.solve(2 * np.pi * board.turns, medium.waves.T)
    phases = to_cell @ medium.problem.coefficient.pattern.dense(list(board.entries(medium))) @ to_cell.T
    values = without_rounding((phases + phases.swapaxes(2, 3)) / 2)[np.ix_(columns, rows)]
    stretch = np.outer(1 / (widths * len(widths)), heights * len(heights))

    def voxels(array: Array) -> Function | int:
        return Function.from_samples(array, 2 * np.pi * np.eye(2), kind="voxels") if array.any() else 0

    coupling = voxels(values[..., 0, 1])
    return pose(
        [[voxels(values[..., 0, 0] * stretch), coupling], [coupling, voxels(values[..., 1, 1] / stretch)]]
    ).problem


def _bracketed(job: Job, medium: SharpMedium, board: Board, decades: int, ratio: float) -> Outcome:
    """In the cell's coordinates. Raises TooLarge."""
    problem = _as_voxels(medium, board, decades, ratio)
    cell = Cell.of(problem, 1)
    needed = memory_needed(cell, problem, np.float64) + _BYTES_FACTORISED * cell.count
    require_memory(needed, min(job.max_memory, _MOST_BYTES), "a grid graded towards the corners", "raise max_memory")
    graded = Job(problem, min(1e-8, job.tol / 100), job.max_memory, job.log)
    return homogenize_voxels(graded, cell, factorises=True)


def _limit(depths: Sequence[Outcome]) -> tuple[Array, float]:
    """The tensor and its error. A corner's error falls geometrically with the depth, so Aitken's method applies.

    A slower corner hides among faster ones, but then the extrapolation falls short, and the bounds stay apart.
    """
    last = depths[-1]
    assert last.tensor is not None and last.error is not None
    if len(depths) < 3 or last.findings.blocked:
        return last.tensor, last.error
    limits = []
    for name in ("lower", "upper"):
        first, second, third = (getattr(depth, name) for depth in depths)
        ratio = np.trace(third - second) / (np.trace(second - first) or 1.0)
        limits.append(third + (third - second) * ratio / (1 - ratio) if 0 < ratio < _SLOWEST else third)
    tensor = (limits[0] + limits[1]) / 2
    left = relative_size(limits[1] - tensor, tensor)
    return (tensor, left + _OF_THE_GAIN * (last.error - left)) if left < last.error else (last.tensor, last.error)


def solve_board(job: Job, medium: SharpMedium, board: Board, features: Features) -> Outcome:
    from_cell = np.linalg.solve(medium.waves.T, 2 * np.pi * board.turns)
    correctors = lazy_modes(medium, partial(on_an_even_mesh, medium, features))
    best, least = None, math.inf
    for decades, ratio in _ROUNDS:
        try:
            depths = [_bracketed(job, medium, board, depth, ratio) for depth in decades]
        except TooLarge:
            if best is None:
                raise
            break
        tensor, error = _limit(depths)
        error += _SAME_PLACE
        outcome = Outcome(
            correctors, depths[-1].modes, error, tensor=medium.in_users_terms(from_cell @ tensor @ from_cell.T)
        )
        job.log.record(outcome)
        if error <= job.tol:
            return outcome
        is_stuck = len(depths) > 1 and error > _LEAST_PROGRESS * least
        if best is None or error < least:
            best, least = outcome, error
        if is_stuck:
            break
    assert best
    return replace(best, failure="the corners of this medium are too sharp for any grid that fits; raise tol")
