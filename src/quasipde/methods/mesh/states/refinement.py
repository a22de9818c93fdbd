"""The choice of discretisations for a problem of eigenstates, and the estimate of their error."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....expressions.elements import BoxElements
from ....expressions.tree import constant_value
from ....functions.function import Function
from ....lattice.torus import Torus
from ....physics.core.window_problem import WindowProblem
from ....ranges.seams import may_jump
from ....runtime.arrays import EPS, Array, frozen
from ....runtime.errors import InputError
from ....runtime.memory import TooLarge, format_bytes, require_memory
from ...outcome import Diagonalised
from ...task import Task
from .element_grid import ElementGrid
from .level import Goal, Level, Stalled
from .partition import Partition, split
from .solver import StateSolver, by_sines, memory_of_vectors

# The first degree, its step and its limit, by dimension.
_DEGREES = {1: (12, 4, 20), 2: (6, 2, 12), 3: (6, 2, 12)}
_MOST_LEVELS = 60
# The iteration's error, and the margin of the count, as shares of tol.
_ITERATION_SHARE = 0.02
_MARGIN_SHARE = 0.1
# A line is cheap, so it is solved to this in any case. States that nearly share an energy then come apart.
_TOL_ON_A_LINE = 1e-9
_SMALLEST_ACCURACY = 1e-13
_ROUNDINGS = 64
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
_GROWTH = 1.5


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


class _Refinement:
    def __init__(self, task: Task[WindowProblem], subdivide: int) -> None:
        self.task, self.problem = task, task.problem
        problem, tol = task.problem, task.tol
        aim = min(tol, _TOL_ON_A_LINE) if problem.dim == 1 else tol
        self._require_room([math.ceil((problem.count ** (1 / problem.dim)) / _DEGREES[problem.dim][0])] * problem.dim)
        self.partition = Partition(problem, max(aim, _SMALLEST_ACCURACY), self._require_room)
        self.partition.fit()
        self._require_room([subdivide * (len(edges) - 1) for edges in self.partition.edges])
        self.partition.replace([split(edges, subdivide) for edges in self.partition.edges])
        accuracy = max(_ITERATION_SHARE * aim, _SMALLEST_ACCURACY)
        margin = max(_MARGIN_SHARE * min(tol, 10 * aim), 5 * accuracy)
        self.solver = StateSolver(task, Goal(problem.count, problem.near, self.partition.floor, accuracy, margin))

    def _require_room(self, elements: Sequence[float]) -> None:
        problem = self.problem
        nodes = math.prod(count * _DEGREES[problem.dim][0] + 1.0 for count in elements)
        what = f"finding {problem.count} state{'s' * (problem.count > 1)} on about {nodes:.2g} points"
        cure = "lower count" if problem.count > 1 else ""
        cure = ", ".join(filter(None, [cure, "lower near" * (problem.near is not None), "narrow the window"]))
        require_memory(memory_of_vectors(nodes, problem), self.task.max_memory, what, f"{cure}, or raise max_memory")

    def _scheme(self) -> _Scheme | None:
        seams, problem = self.partition.seams, self.problem
        jumping = [node for node in problem.nodes if any(map(may_jump, seams.within(node)))]
        if any(node in jumping for node in problem.coefficient.values()):
            return _JUMPS_OF_THE_COEFFICIENT
        return _OBLIQUE_JUMPS if jumping else _OBLIQUE_KINKS if seams.oblique else None

    def _height(self, level: Level) -> float:
        return max(level.top - min(self.solver.goal.floor, self.partition.floor), EPS * abs(level.top), 1e-300)

    def _relative(self, error: float, level: Level) -> float:
        """With the errors of the iteration, and of rounding."""
        rounding = _ROUNDINGS * EPS * (np.abs(level.energies[level.wanted]).max() + self._height(level))
        return float((error + level.errors[level.wanted].max() + rounding) / self._height(level))

    def run(self) -> Diagonalised:
        problem = self.problem
        is_uniform = problem.has_uniform_coefficient and constant_value(problem.density) is not None
        if is_uniform and (found := by_sines(self.solver, self.partition, self._relative)):
            return self._outcome(found.grid, found.level, found.error, {"sines": list(found.shape)}, None)
        return self._by_elements()

    def _by_elements(self) -> Diagonalised:
        problem, partition, solver, tol = self.problem, self.partition, self.solver, self.task.tol
        scheme = self._scheme()
        degree, step, top = _DEGREES[problem.dim]
        degree, parts = (scheme.degree, scheme.parts) if scheme else (degree, 1)
        # At a corner of the coefficient's jumps, or of the window if it is not diagonal, states may be singular.
        has_corners = problem.dim > 1 and (not problem.is_diagonal or any(map(may_jump, problem.coefficient.values())))
        changes: list[float] = []
        last: tuple[ElementGrid, Level, float] | None = None
        unrefined, failure = 0.0, "the states converge too slowly; raise tol"
        for _ in range(_MOST_LEVELS):
            grid = ElementGrid(problem, partition.seams, [split(edges, parts) for edges in partition.edges], degree)
            try:
                solver.require_room(grid)
                guesses = last and replace(last[1], vectors=grid.taken_from(last[0], last[1].vectors))
                carried = grid.energies(guesses.vectors) if guesses and not scheme else None
                level = solver.solve(grid, guesses)
                rate = (_FIRST_ORDER if grid.data.has_hard_walls else scheme.rate) if scheme else 0.0
                for is_complete in (False, True):
                    change = last and level.change_from(last[1], carried)
                    known = [] if change is None else [*changes, change]
                    error = self._relative(unrefined + self._estimate(known, rate, has_corners, level), level)
                    if is_complete or error > tol:
                        break
                    level = solver.completed(grid, level)
                changes, last = known, (grid, level, error)
                self.task.log.note(grid.unknowns, error if error < math.inf else None)
                if partition.fit(level.top, _SLACK):
                    changes = changes[-1:] if not scheme else []
                    if scheme:
                        continue
                elif error <= tol:
                    failure = ""
                    break
                if obstacle := self._obstacle(grid, level, changes, scheme, error):
                    failure = obstacle
                    break
                if scheme:
                    parts = math.ceil(_GROWTH * parts)
                else:
                    unrefined = self._split_where_needed(grid, level, (top - degree) // step)
                    degree = min(top, degree + step)
            except (TooLarge, Stalled) as trouble:
                failure = str(trouble) or "rounding keeps the eigenvalue iteration from converging; raise tol"
                if last is None:
                    raise (trouble if isinstance(trouble, TooLarge) else InputError(failure)) from None
                break
        assert last is not None
        settings = {"degree": last[0].degree, "elements": list(last[0].elements)}
        return self._outcome(*last, settings, failure or None)

    def _estimate(self, changes: Sequence[float], rate: float, has_corners: bool, level: Level) -> float:
        """The error of the discretisation. If it falls fast, the last change is far more than that."""
        if len(changes) < (2 if rate or has_corners else 1):
            return math.inf
        is_noise = changes[-1] < 2 * self.solver.goal.accuracy * self._height(level)
        return changes[-1] if len(changes) < 2 or (is_noise and not rate) else _remaining_error(changes, rate)

    def _obstacle(self, grid: ElementGrid, level: Level, changes: Sequence[float], scheme: _Scheme | None, error: float) -> str:
        """Why no finer grid will reach tol, if that is plain already."""
        tol = self.task.tol
        if changes and self._relative(0.0, level) > max(tol, error / 4):
            return f"rounding leaves an error of {self._relative(0.0, level):.1g} of the energies' height; raise tol"
        if scheme and len(changes) > 2:
            # Even if the error fell with the square of the believed rate.
            nodes = grid.size * _GROWTH ** (grid.dim * math.log(tol / error) / math.log(scheme.rate**2))
            if (needed := memory_of_vectors(nodes, self.problem)) > self.task.max_memory:
                return f"oblique jumps or kinks would need over {format_bytes(needed)} for it; raise tol or max_memory"
        return ""

    def _split_where_needed(self, grid: ElementGrid, level: Level, steps_left: int) -> float:
        """Split the elements that the highest degree would not resolve. Returns the error in any left as they were."""
        allowed = self.task.tol * self._height(level) / (2 * grid.dim)
        edges, unrefined = [], np.zeros(self.problem.count)
        for axis, own in enumerate(self.partition.edges):
            if len(own) != len(grid.edges[axis]):
                edges.append(own)
                continue
            tails, before = grid.tails(level.vectors[level.wanted], axis)
            foreseen = tails * np.minimum(1, tails / before.clip(min=np.finfo(float).tiny)) ** steps_left
            is_short = (foreseen.sum(axis=1, keepdims=True) > allowed) | (not steps_left)
            is_marked = (is_short & (foreseen > _MARKED_SHARE * foreseen.max(axis=1, keepdims=True))).any(axis=0)
            radians = self.partition.radians(level.top, axis)
            is_marked |= radians >= _ABOUT * radians[is_marked & (radians > _MANY_RADIANS)].min(initial=np.inf)
            edges.append(split(own, 1 + is_marked))
            unrefined += tails[:, ~is_marked].sum(axis=1)
        self.partition.replace(edges)
        return 0.0 if steps_left else float(unrefined.max())

    def _outcome(self, grid: ElementGrid, level: Level, error: float, settings: dict[str, object], failure: str | None) -> Diagonalised:
        fourth_weights = grid.assembled(grid.weights * grid.data.density**2)
        states, ipr = [], []
        for vector in level.vectors[level.wanted]:
            values = grid.values_of(vector)[0]
            values /= math.copysign(np.linalg.norm(vector), values.flat[np.abs(values).argmax()])
            ipr.append(np.vdot(fourth_weights, np.square(values * values)))
            states.append(Function(Torus(grid.dim, ()), BoxElements(0, frozen(values), self.problem.box, (), grid.edges)))
        return Diagonalised(
            modes=math.prod(settings["sines"]) if "sines" in settings else grid.unknowns,  # type: ignore[call-overload]
            error=error,
            failure=failure,
            settings=settings,
            energies=frozen(level.energies[level.wanted].copy()),
            states=tuple(states),
            ipr=frozen(np.array(ipr)),
            height=self._height(level),
            first=level.below + level.wanted.start,
            count_check="" if failure else self.solver.count_check,
        )
