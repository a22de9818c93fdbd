"""The choice of discretisations for a problem of eigenstates, and the estimate of their error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ....expressions.elements import BoxElements
from ....expressions.points import along
from ....functions.function import Function
from ....lattice.torus import Torus
from ....physics.core.window_problem import WindowProblem
from ....ranges.seams import may_jump
from ....runtime.arrays import Array, frozen
from ....runtime.errors import InputError
from ....runtime.memory import TooLarge, format_bytes, require_memory
from ...outcome import Diagonalised
from ...task import Task
from .element_grid import ElementGrid
from .level import Goal, Level, Stalled
from .partition import Partition, split
from .sine_refinement import by_sines
from .solver import StateSolver, memory_of_vectors

# The first degree, its step and its limit, by dimension.
_DEGREES = {1: (12, 4, 20), 2: (6, 2, 16), 3: (6, 2, 12)}
_MOST_LEVELS = 60
# Along each axis, at the least.
_POINTS_A_STATE = 2
# The iteration's error, and the margin of the count, as shares of tol.
_ITERATION_SHARE = 0.05
_MARGIN_SHARE = 0.1
# A line is cheap, so it is solved to this in any case. States that nearly share an energy then come apart.
_TOL_ON_A_LINE = 1e-9
_SMALLEST_ACCURACY = 1e-13
# A partition that was fitted to an expected energy serves while the true one asks for no more than this factor.
_SLACK = 1.3
# An element is split if its tail is this share of the state's largest.
_MARKED_SHARE = 0.05
# If one that spans so many radians of a state is split, so are all that span about as many.
_MANY_RADIANS = 3.0
_ABOUT = 0.8
# The changes from level to level are taken to fall at least by this factor, and their sum is widened by the next.
_SLOWEST_RATE = 0.85
_SAFETY = 1.5
# States may be singular at a corner of the coefficient's jumps, and at one of the window if it is not diagonal. A small
# and slow part of the error can then hide behind a large and fast one.
_RATE_AT_CORNERS_OF_JUMPS = 0.75
_RATE_AT_CORNERS_OF_THE_WINDOW = 0.5
# A hard oblique wall may be misplaced by this share of the elements that it cuts, even if two grids agree.
_WALL_SHARE = 0.08
_GROWTH = 1.5
_SAME_ENERGY = 1e-11  # Of the height.
# Errors are relative to at most this many times the states' kinetic energy or spread.
_MOST_HEIGHT = 100
_ROUNDING = "rounding in the energies allows no more; raise tol, or take a large constant out of the potential"
_TOO_SLOW = "the states converge too slowly, as they do at sharp corners of the coefficient; raise tol"


class _Attempt(NamedTuple):
    """A grid, its states, and their relative error."""

    grid: ElementGrid
    level: Level
    error: float


class _Scheme(NamedTuple):
    """Across oblique seams the degree stays, and every element is split into more and more `parts`.

    rate: the least factor by which the error is believed to fall from one level to the next.
    """

    degree: int
    parts: int
    rate: float


_OBLIQUE_KINKS = _Scheme(8, 1, 1 / 3)
_OBLIQUE_JUMPS = _Scheme(4, 2, 1 / 2)
_FIRST_ORDER = 1 / _GROWTH
_JUMPS_OF_THE_COEFFICIENT = _Scheme(1, 8, _FIRST_ORDER)


def find_states(task: Task[WindowProblem], subdivide: int) -> Diagonalised:
    return _Refinement(task, subdivide).run()


def _remaining_error(changes: Sequence[float], least_rate: float) -> float:
    """The sum of the changes to come, from the last two. It is never less than the last."""
    before, last = changes[-2:]
    rate = min(max(last / before if before else 1.0, least_rate), _SLOWEST_RATE)
    return max(last, least_rate * before) * max(1.0, _SAFETY * rate / (1 - rate))


def _apart(grid: ElementGrid, level: Level, same: float) -> Iterator[Array]:
    """The wanted vectors. Any mixtures serve for equal energies, so take those that lie apart in space."""
    starts = 1 + np.flatnonzero(np.diff(level.energies[level.wanted]) > same)
    for vectors in np.split(level.vectors[level.wanted], starts):
        if len(vectors) > 1:
            # Along a direction that no symmetry of a window keeps.
            lines = (along(grid.nodes(axis) / math.sqrt(1 + axis), axis, grid.dim) for axis in range(grid.dim))
            places = reduce(np.add, lines).ravel()
            vectors = np.linalg.eigh((vectors * places) @ vectors.T)[1].T @ vectors
        yield from vectors


class _Refinement:
    """One run. `changes` are those of the energies from each grid to the next, up to the `last`."""

    def __init__(self, task: Task[WindowProblem], subdivide: int) -> None:
        self.task, self.problem = task, task.problem
        problem, tol = task.problem, task.tol
        aim = min(tol, _TOL_ON_A_LINE) if problem.dim == 1 else tol
        self._require_room(
            [_POINTS_A_STATE * min(problem.count, 1e30) ** (1 / problem.dim) / _DEGREES[problem.dim][0]] * problem.dim
        )
        self.partition = Partition(problem, max(aim, _SMALLEST_ACCURACY), self._require_room)
        self.partition.fit()
        self._require_room([subdivide * (len(edges) - 1) for edges in self.partition.edges])
        self.partition.replace([split(edges, subdivide) for edges in self.partition.edges])
        accuracy = max(_ITERATION_SHARE * aim, _SMALLEST_ACCURACY)
        margin = max(_MARGIN_SHARE * min(tol, 10 * aim), 5 * accuracy)
        self.goal = Goal(problem.count, problem.near, self.partition.floor, accuracy, margin, self.partition.blur())
        self.solver, self.scheme = StateSolver(task, self.goal), self._scheme()
        self.changes: list[float] = []
        self.last: _Attempt | None = None
        self.is_comparable = False

    def _require_room(self, elements: Sequence[float]) -> None:
        problem = self.problem
        nodes = math.prod(count * _DEGREES[problem.dim][0] + 1.0 for count in elements)
        what = f"finding {problem.count} state{'s' * (problem.count > 1)} on about {nodes:.2g} points"
        cure = "lower count, " * (problem.count > 1) + "lower near, " * (problem.near is not None)
        cure += "narrow the window, or raise max_memory"
        require_memory(memory_of_vectors(nodes, problem), self.task.max_memory, what, cure)

    def _scheme(self) -> _Scheme | None:
        seams, problem = self.partition.seams, self.problem
        jumping = [node for node in problem.nodes if may_jump(node) and any(map(may_jump, seams.within(node)))]
        if any(node in jumping for node in problem.coefficient.values()):
            return _JUMPS_OF_THE_COEFFICIENT
        return _OBLIQUE_JUMPS if jumping else _OBLIQUE_KINKS if seams.oblique else None

    def run(self) -> Diagonalised:
        if found := by_sines(self.solver, self.partition):
            outcome = self._outcome(_Attempt(found.grid, found.level, found.error), None)
            return replace(outcome, modes=math.prod(found.shape), settings={"sines": list(found.shape)})
        try:
            failure = self._by_parts(self.scheme) if self.scheme else self._by_degrees()
        except TooLarge as error:
            if self.last is None:
                raise
            failure = str(error)
        except Stalled:
            failure = "rounding keeps the iteration from converging; raise tol, or lessen the medium's contrast"
        if self.last is None:
            raise InputError(failure)
        return self._outcome(self.last, failure)

    def _by_degrees(self) -> str | None:
        """Raise the degree, and split the elements that the highest would not resolve. Returns any failure."""
        degree, step, top = _DEGREES[self.problem.dim]
        unrefined = 0.0
        for _ in range(_MOST_LEVELS):
            grid, level, error = self._attempt(self.partition.edges, degree, unrefined)
            is_fitted = not self.partition.fit(level.top, _SLACK)
            if is_fitted and error <= self.task.tol:
                return None
            if self._is_at_rounding(level, error):
                return _ROUNDING
            unrefined = self._split_where_needed(grid, level, (top - degree) // step) if is_fitted else 0.0
            degree = min(top, degree + step)
        return _TOO_SLOW

    def _by_parts(self, scheme: _Scheme) -> str | None:
        """Split every element into more and more parts. Returns any failure."""
        parts, tol = scheme.parts, self.task.tol
        for _ in range(_MOST_LEVELS):
            grid, level, error = self._attempt([split(edges, parts) for edges in self.partition.edges], scheme.degree)
            if self.partition.fit(level.top, _SLACK):
                self.changes, self.is_comparable = [], False
                continue
            if error <= tol:
                return None
            if self._is_at_rounding(level, error):
                return _ROUNDING
            if len(self.changes) > 2:
                # Even if the error fell half as fast again as is believed.
                nodes = grid.size * _GROWTH ** (grid.dim * math.log(tol / error) / math.log(self._rate(grid) ** 1.5))
                if (needed := memory_of_vectors(nodes, self.problem)) > self.task.max_memory:
                    return f"oblique jumps or kinks would need over {format_bytes(needed)}; raise tol or max_memory"
            parts = math.ceil(_GROWTH * parts)
        return _TOO_SLOW

    def _attempt(self, edges: Sequence[Array], degree: int, unrefined: float = 0.0) -> _Attempt:
        """Solve one grid, from the last. `unrefined` is an error that the two share."""
        grid, guesses, carried = ElementGrid(self.problem, self.partition.seams, edges, degree), None, None
        self.solver.require_room(grid)
        if last := self.last:
            guesses = replace(last.level, vectors=grid.taken_from(last.grid, last.level.vectors))
            carried = None if self.scheme else grid.energies(guesses.vectors)

        def judged(level: Level) -> tuple[list[float], float]:
            changes = [*self.changes, level.change_from(guesses, carried)] if guesses and self.is_comparable else []
            return changes, self.goal.relative(unrefined + self._estimate(changes, grid, level), level)

        level = self.solver.solve(grid, guesses)
        while self._lifts_the_floor(grid, level):
            level = self.solver.completed(grid, self.solver.solve(grid, level))
        # Only an answer is worth a count.
        if judged(level)[1] <= self.task.tol:
            level = self.solver.completed(grid, level)
        self.changes, error = judged(level)
        self.last, self.is_comparable = _Attempt(grid, level, error), True
        self.task.log.note(grid.unknowns, error if error < math.inf else None)
        return self.last

    def _lifts_the_floor(self, grid: ElementGrid, level: Level) -> bool:
        """Beside a deep and narrow minimum, errors relative to the height above it would hide the states' spacing.

        Returns whether this level was solved far too loosely for their own scale.
        """
        own = max(grid.kinetic_energies(level.vectors[level.wanted]).max(), np.ptp(level.energies[level.wanted]))
        before, floor = self.goal.height(level), max(self.partition.floor, level.top - _MOST_HEIGHT * float(own))
        self.goal = self.solver.goal = replace(self.goal, floor=floor)
        return before > _MOST_HEIGHT * self.goal.height(level)

    def _rate(self, grid: ElementGrid) -> float:
        """The least factor by which the error is believed to fall from one grid to the next; 0 if it falls fast."""
        if self.scheme:
            return _FIRST_ORDER if grid.data.is_hard_wall.any() else self.scheme.rate
        if self.problem.dim > 1 and self.problem.coefficient_jumps:
            return _RATE_AT_CORNERS_OF_JUMPS
        return 0.0 if self.problem.is_diagonal else _RATE_AT_CORNERS_OF_THE_WINDOW

    def _estimate(self, changes: Sequence[float], grid: ElementGrid, level: Level) -> float:
        """The error of the discretisation. Where it falls fast, the last change is far more than that."""
        if len(changes) < (2 if self._rate(grid) else 1):
            return math.inf
        is_noise = not self._rate(grid) and changes[-1] < 2 * self.goal.accuracy * self.goal.height(level)
        error = changes[-1] if len(changes) < 2 or is_noise else _remaining_error(changes, self._rate(grid))
        return max(error, _WALL_SHARE * grid.energy_at_hard_walls(level.vectors[level.wanted]))

    def _is_at_rounding(self, level: Level, error: float) -> bool:
        return self.goal.relative(0.0, level) > max(self.task.tol, error / 4) or error < _SMALLEST_ACCURACY

    def _split_where_needed(self, grid: ElementGrid, level: Level, steps_left: int) -> float:
        """Split the elements that the highest degree would not resolve. Returns the error in any left as they were."""
        allowed = self.task.tol * self.goal.height(level) / (2 * grid.dim)
        edges, unrefined = [], np.zeros(self.problem.count)
        for axis, own in enumerate(self.partition.edges):
            tails, before = grid.tails(level.vectors[level.wanted], axis)
            # The terms of a smooth state fall faster and faster.
            ratios = tails / np.maximum(tails, before).clip(min=np.finfo(float).tiny)
            foreseen = tails * ratios ** (steps_left * (steps_left + 1) / 2)
            is_short = (foreseen.sum(axis=1, keepdims=True) > allowed) | (not steps_left)
            is_marked = (is_short & (foreseen > _MARKED_SHARE * foreseen.max(axis=1, keepdims=True))).any(axis=0)
            radians = self.partition.radians(level.top, axis)
            is_marked |= radians >= _ABOUT * radians[is_marked & (radians > _MANY_RADIANS)].min(initial=np.inf)
            edges.append(split(own, 1 + is_marked))
            unrefined += tails[:, ~is_marked].sum(axis=1)
        self.partition.replace(edges)
        return 0.0 if steps_left else float(unrefined.max())

    def _outcome(self, attempt: _Attempt, failure: str | None) -> Diagonalised:
        grid, level, error = attempt
        fourth_weights = grid.assembled(grid.weights * grid.data.density**2)
        states, ipr = [], []
        for vector in _apart(grid, level, _SAME_ENERGY * self.goal.height(level)):
            values = grid.values_of(vector)[0]
            values /= math.copysign(np.linalg.norm(vector), values.flat[np.abs(values).argmax()])
            ipr.append(np.vdot(fourth_weights, np.square(values * values)))
            states.append(
                Function(Torus(grid.dim, ()), BoxElements(0, frozen(values), self.problem.box, (), grid.edges))
            )
        return Diagonalised(
            modes=grid.unknowns,
            error=error,
            failure=failure,
            settings={"degree": grid.degree, "elements": list(grid.elements)},
            energies=frozen(level.energies[level.wanted].copy()),
            states=tuple(states),
            ipr=frozen(np.array(ipr)),
            height=self.goal.height(level),
            first=level.below + level.wanted.start,
            count_check="" if failure else self.solver.count_check,
        )
