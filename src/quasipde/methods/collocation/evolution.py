"""Collocation in time: the whole span on one grid after another, until they agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...functions.trajectory import Trajectory
from ...physics.core.initial_value import InitialValueProblem
from ...ranges.survey import survey
from ...runtime.arrays import EPS, Array
from ...runtime.errors import InputError, shape_for
from ...runtime.memory import require_memory
from ...solvers.chebyshev import BLOCK
from ..comparison import SAFETY, Comparison
from ..march import LARGEST_GROWTH, conserved_by, marches_for, relative
from ..outcome import Evolved
from ..task import Task
from ..window import Window, degree_of, longest_window, panels_of, size_of
from .grids import describe_grid, too_large
from .growth import DataSpectra, affordable, next_sizes, odd_and_fast
from .hamiltonian import GridHamiltonian, Shifts, numbers_on
from .resolution import Edge, Sizes

# Shares of the tolerance: for the state's series, for ending the series in time, and for the medium's own truncation.
_STATE_SHARE, _SERIES_SHARE, _MEDIUM_SHARE = 0.02, 1e-3, 0.1
# The first grid resolves the medium to this power of the tolerance.
_ROUGH_POWER = 0.5
_PROBE_ACCURACY = 1e-4
_TIMES_COMPARED = 48
# The medium's modes beyond a grid are negligible at this share of the tolerance, if they act for the whole time.
_NEGLIGIBLE_SHARE = 1e-3
# Complex numbers at each point beside the outputs: a block of the series, the waves, indices and fields in work.
_NUMBERS_A_POINT = BLOCK + 20
# A grid whose outer modes hold less than this share of the squared error changes the answer only by rounding.
_RESOLVED, _ROUNDINGS_A_TERM = 1e-4, 100
# A time is refused if rounding, times it and the fastest rate, exceeds both this and the tolerance.
_TOLERABLE_ROUNDING = 1e-6


class _Level(NamedTuple):
    """One grid's solution. `error` is absolute, and leaves out that of the grid."""

    sizes: Sizes
    evolved: Evolved
    largest: float
    error: float

    def on_grid(self, place: int) -> Array:
        return self.evolved.trajectory.snapshots[place].amplitudes().reshape(-1, *self.sizes)

    def distance(self, coarser: "_Level", place: int) -> float:
        difference = self.on_grid(place)
        difference[np.ix_(np.arange(len(difference)), *map(numbers_on, coarser.sizes))] -= coarser.on_grid(place)
        return float(np.linalg.norm(difference))

    def edges(self, places: Sequence[int]) -> list[Edge]:
        power = np.sum([np.abs(self.on_grid(place)) ** 2 for place in places], axis=(0, 1)) / (self.largest or 1.0) ** 2
        lines = (np.moveaxis(power, axis, 0).reshape(size, -1).sum(axis=1) for axis, size in enumerate(self.sizes))
        return [Edge.of(np.bincount(np.abs(numbers_on(len(line))), line / len(places))) for line in lines]


class GridEvolution:
    def __init__(self, task: Task[InitialValueProblem]) -> None:
        problem = task.problem
        self.problem, self.task = problem, task
        self.indices, self.amplitudes, self.first_error, self.unit = problem.series_of_state(_STATE_SHARE * task.tol)
        self.has_rough_medium = False
        self.may_grow = not problem.law.is_reversible and survey(problem.potential, "the reaction").lowest < 0
        self.shifts = Shifts.of(problem, self.indices, self.amplitudes, around_long_waves=self.may_grow)
        by_size = np.argsort(np.abs(problem.times), kind="stable")
        spread = np.concatenate([np.linspace(0, 1, _TIMES_COMPARED), np.geomspace(1 / len(by_size), 1, 12)])
        self.compared = by_size[np.unique(np.rint(spread * (len(by_size) - 1)).astype(int))].tolist()

    def _memory(self, sizes: Sizes) -> float:
        return (
            16.0
            * len(self.shifts.origins)
            * math.prod(map(float, sizes))
            * (_NUMBERS_A_POINT + 3 * len(self.problem.times))
        )

    def _fits(self, sizes: Sizes) -> bool:
        return self._memory(sizes) <= self.task.max_memory

    def _require_room(self, sizes: Sizes) -> None:
        what = f"a grid of {describe_grid(sizes)} points at {len(self.problem.times)} times"
        require_memory(self._memory(sizes), self.task.max_memory, what, "use fewer times, a larger tol or max_memory")

    def _operator(self, shifts: Shifts, sizes: Sizes) -> GridHamiltonian:
        return GridHamiltonian(self.problem, shifts, sizes, projects_potential=self.has_rough_medium)

    def _growth_on(self, sizes: Sizes) -> Callable[[float], float]:
        """By how much an error can grow in each span that follows: as the uniform state does, which is positive."""
        problem, origin = self.problem, np.zeros((1, self.problem.torus.axes), dtype=np.int64)
        shifts = Shifts.of(problem, origin, np.ones((1, 1)))
        operator, probe = self._operator(shifts, sizes), shifts.placed(np.array([[1], [0]]), sizes)

        def growth_over(span: float) -> float:
            later = Window(problem.law, operator, probe, 1, span, _PROBE_ACCURACY, [], np.zeros(0)).last_state[0]
            growth = float(np.linalg.norm(later))
            probe[0] = later / growth if growth > 1 else probe[0]
            return max(1.0, growth)

        return growth_over

    def _solve(self, sizes: Sizes) -> _Level:
        problem, law, tol = self.problem, self.problem.law, self.task.tol
        operator, state = self._operator(self.shifts, sizes), self.shifts.placed(self.amplitudes, sizes)
        spectrum, marches = operator.spectrum, marches_for(problem.times, state, self.first_error)
        rate = max(map(abs, spectrum)) ** (1 / law.order_in_time)
        if EPS * rate * problem.horizon > max(tol, _TOLERABLE_ROUNDING):
            raise InputError(
                f"over a time of {problem.horizon:g} rounding exceeds tol "
                "on the grid that the data need; shorten it, raise tol, or make them smoother"
            )
        growth_over = self._growth_on(sizes) if self.may_grow else lambda span: 1.0
        for march in marches:
            while march.left:
                columns = len(march.wanted) + len(march.state)
                longest = longest_window(law, operator, march.state, march.left, self.task.max_memory, columns)
                span = march.span_within(longest)
                accuracy = _SERIES_SHARE * tol * span / problem.horizon / law.sensitivity(spectrum, span, march.left)
                accuracy /= max(1.0, size_of(march.state, span) / (march.largest or math.inf))
                panels, outputs = panels_of(law, spectrum, span, _SERIES_SHARE * accuracy), march.outputs_within(span)
                if len(outputs) < panels[-1].columns.stop:
                    panels = []
                accuracy *= _SERIES_SHARE
                self.task.log.expect(len(state[0]), degree_of(law, spectrum, span, accuracy) * march.left / span)
                window = Window(law, operator, march.state, march.direction, span, accuracy, panels, outputs)
                self.task.log.iterate(len(state[0]), window.degree)
                growth = growth_over(span)
                march.accept(window, growth * (march.error + window.series_error(march.left) + window.rounding(0.0)))
                if not max(march.error, size_of(march.state, span)) < LARGEST_GROWTH:
                    raise InputError(
                        f"by t = {march.time:g} the solution has grown {LARGEST_GROWTH:g} times; shorten the time"
                    )
        snapshots = {time: own for march in marches for time, own in march.snapshots.items()}
        chosen = [snapshots[time] for time in problem.times.tolist()]
        trajectory = Trajectory(problem.torus, operator.indices, chosen, problem.is_real, self.unit)
        conserved = conserved_by(law, operator, state, marches)
        evolved = Evolved(
            trajectory=trajectory,
            times=problem.times,
            conserved=conserved,
            modes=trajectory.modes,
            settings={"size": list(sizes)},
        )
        return _Level(sizes, evolved, max(march.largest for march in marches), max(march.error for march in marches))

    def on_fixed_grid(self, size: int | tuple[int, ...]) -> Evolved:
        sizes = tuple(n if k else 1 for n, k in zip(shape_for(size, self.problem.medium.axes), self.problem.extents))
        if (self.shifts.least_sizes > sizes).any():
            raise InputError(f"the initial data need a size of at least {self.shifts.least_sizes.tolist()}; raise it")
        self._require_room(sizes)
        return self._solve(sizes).evolved

    def _sizes_for_reflections(self, spectra: DataSpectra) -> Array:
        """A faint mode of the medium may reflect a short wave in resonance, which no grid without that mode shows."""
        problem, tol = self.problem, self.task.tol
        strengths = np.abs(self.amplitudes).max(axis=0)
        notable = self.indices[strengths >= min(tol, 1) * strengths.max()]
        wave_number = np.linalg.norm(problem.torus.wave_vectors(notable), axis=1).max()
        reflecting = np.ceil(2 * wave_number / np.linalg.norm(problem.medium.projection, axis=0))
        mattering = spectra.sizes_for(spectra.unseen, _MEDIUM_SHARE * tol / (1 + problem.time_scales()))
        return np.minimum(2 * reflecting + 1, mattering).astype(int)

    def refined(self) -> Evolved:
        problem, tol = self.problem, self.task.tol
        spectra = DataSpectra(problem.medium_nodes, _MEDIUM_SHARE * tol)
        gain = 1 + problem.time_scales()
        comparison = Comparison(spectra.left_out, _NEGLIGIBLE_SHARE * tol / gain)
        needed, rough = (spectra.sizes_for(spectra.unseen, own) for own in (_MEDIUM_SHARE * tol, tol**_ROUGH_POWER))
        self.has_rough_medium = bool(comparison.slow_axes(needed.tolist()))
        if self.has_rough_medium and problem.law.is_reversible:
            rough = np.maximum(rough, self._sizes_for_reflections(spectra))
        sizes: Sizes | None = odd_and_fast(np.maximum(rough, self.shifts.least_sizes + 4 * problem.extents))
        assert sizes
        self._require_room(sizes)
        level, errors = self._solve(sizes), np.full(len(self.compared), math.inf if max(sizes) > 1 else 0.0)
        grids, changes = [sizes], list[Array]()
        while True:
            error = relative(float(errors.max()) + level.error, level.largest)
            self.task.log.note(len(level.evolved.trajectory.indices), error)
            evolved = replace(
                level.evolved, error=error, reach=2 * np.abs(level.evolved.trajectory.indices).max(axis=0)
            )
            if error <= tol:
                return evolved
            edges = level.edges(self.compared[:: -(1 + len(self.compared) // 4)])
            is_resolved = max(edge.beyond for edge in edges) < _RESOLVED * error**2
            is_noise = is_resolved and error < _ROUNDINGS_A_TERM * EPS * self.task.log.iterations
            if is_noise or errors.max() < level.error > tol * level.largest or max(level.sizes) == 1:
                return replace(evolved, failure="rounding allows no smaller error for this problem; raise tol")
            wanted = next_sizes(level.sizes, edges, (tol / SAFETY) ** 2, problem.extents, needed, comparison)
            sizes = affordable(level.sizes, wanted, self._fits)
            if sizes is None:
                return self._as_far_as_it_holds(evolved, level, errors, wanted)
            coarser, level = level, self._solve(sizes)
            grids.append(sizes)
            changes.append(np.array([level.distance(coarser, place) for place in self.compared]))
            # The grids are not spaced to show modes that are negligible, so those are counted outright.
            faint = sum(min(spectra.left_out(axis, size), comparison.negligible) for axis, size in enumerate(sizes))
            errors = comparison.error(grids, changes) + gain * faint * level.largest
            if any(size < needed[axis] and not comparison.is_steady(axis, size) for axis, size in enumerate(sizes)):
                errors[:] = math.inf  # The medium has modes that no grid has seen, nor any like them.
            del coarser, evolved

    def _as_far_as_it_holds(self, evolved: Evolved, level: _Level, errors: Array, wanted: Sizes) -> Evolved:
        """The times up to which the tolerance was met; or if there is none, all of them with their error."""
        times, task = self.problem.times, self.task
        failure = too_large(wanted, self._memory(wanted), task.max_memory)
        so_far = np.maximum.accumulate(errors) + level.error
        good = int(np.searchsorted(so_far, task.tol * level.largest / (1 + task.tol)))
        furthest = abs(times[self.compared[good - 1]]) if good else 0.0
        if not furthest:
            return replace(evolved, failure=failure)
        kept = np.flatnonzero(np.abs(times) <= furthest)
        snapshots = [evolved.trajectory.snapshots[place] for place in kept.tolist()]
        norms = (float(np.linalg.norm(level.on_grid(place))) for place in self.compared[:good])
        return replace(
            evolved,
            trajectory=replace(evolved.trajectory, snapshots=snapshots),
            times=times[kept],
            error=relative(float(so_far[good - 1]), max(float(np.linalg.norm(self.amplitudes[0])), *norms)),
            failure=f"beyond t = {furthest:g}, {failure}",
        )
