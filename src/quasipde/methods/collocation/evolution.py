"""Collocation in time: the whole span on one grid after another, until they agree."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...functions.trajectory import Snapshot, Trajectory
from ...physics.core.initial_value import InitialValueProblem
from ...ranges.survey import survey
from ...runtime.arrays import EPS, Array
from ...runtime.errors import InputError
from ...solvers.chebyshev import BLOCK
from ..comparison import SAFETY, Comparison
from ..march import LARGEST_GROWTH, March, conserved_by, marches_for, relative
from ..outcome import Evolved
from ..task import Task
from ..window import Window, degree_of, longest_window, panels_of, size_of
from .growth import DataSpectra, sizes_for_goal
from .hamiltonian import GridHamiltonian, Shifts, numbers_on
from .refinement import Level, Refinement
from .resolution import Edge, Sizes, odd_and_fast

_STATE_SHARE = 0.02  # Of `tol`, for the series of the initial state.
_SERIES_SHARE = 1e-3  # Of `tol`, for ending the series in time.
_MEDIUM_SHARE = 0.1  # Of `tol`, for the medium's own truncation.
_ROUGH_POWER = 0.5  # The first grid resolves the medium to this power of `tol`.
_PROBE_ACCURACY = 1e-4
_TIMES_COMPARED = 48
# The medium's modes beyond a grid are negligible at this share of the tolerance, if they act for the whole time.
_NEGLIGIBLE_SHARE = 1e-3
# Complex numbers at each point beside the outputs: a block of the series, the waves, indices and fields in work.
_NUMBERS_A_POINT = BLOCK + 20
_RESOLVED = 1e-4  # A grid has resolved the solution if its outer modes hold less than this share of the squared error.
_ROUNDINGS_A_TERM = 100
# A time is refused if rounding, times it and the fastest rate, exceeds both this and the tolerance.
_TOLERABLE_ROUNDING = 1e-6


@dataclass(frozen=True)
class _TimeLevel(Level):
    """A level of an initial-value problem, which has no iteration. Its numbers are absolute.

    `error` leaves out that of the grid. `moved` is the distance from the level before, at each time that is compared.
    """

    largest: float
    error: float
    moved: list[float]

    def distance(self, coarser: "_TimeLevel") -> Array:
        return np.array(self.moved)


class _Probe:
    """The solution from a uniform state. It is positive, so it grows as fast as an error can."""

    def __init__(self, problem: InitialValueProblem, sizes: Sizes, projects_potential: bool) -> None:
        shifts = Shifts.of(problem, np.zeros((1, problem.torus.axes), dtype=np.int64), np.ones((1, 1)))
        self.law, self.operator = problem.law, GridHamiltonian(problem, shifts, sizes, projects_potential)
        self.state = shifts.placed(np.array([[1], [0]]), sizes)

    def growth_over(self, span: float) -> float:
        later = Window(self.law, self.operator, self.state, 1, span, _PROBE_ACCURACY, [], np.zeros(0)).last_state[0]
        growth = float(np.linalg.norm(later))
        if growth > 1:
            self.state[0] = later / growth
        return max(1.0, growth)


def _on_grid(snapshot: Snapshot, sizes: Sequence[int]) -> Array:
    return snapshot.amplitudes().reshape(-1, *sizes)


class GridEvolution(Refinement[InitialValueProblem, _TimeLevel, Evolved]):
    """The refinement of an initial-value problem. `samples` has the last level's u at the times that are compared."""

    level_type = _TimeLevel
    memory_cure = "use fewer times, a larger tol or max_memory"

    def __init__(self, task: Task[InitialValueProblem]) -> None:
        problem = task.problem
        self.indices, self.amplitudes, self.first_error, self.unit = problem.series_of_state(_STATE_SHARE * task.tol)
        self.has_rough_medium = False
        self.may_grow = not problem.law.is_reversible and survey(problem.potential, "the reaction").lowest < 0
        self.shifts = Shifts.of(problem, self.indices, self.amplitudes, around_long_waves=self.may_grow)
        by_size = np.argsort(np.abs(problem.times), kind="stable")
        spread = np.concatenate([np.linspace(0, 1, _TIMES_COMPARED), np.geomspace(1 / len(by_size), 1, 12)])
        self.compared = by_size[np.unique(np.rint(spread * (len(by_size) - 1)).astype(int))].tolist()
        self.samples: list[Snapshot] = []
        assumptions = {"unit": self.unit, "origins": self.shifts.origins.tolist()}
        super().__init__(task, problem.medium.axes, assumptions)
        self.earlier_terms = self.saved.state["terms"] if self.saved else 0

    @property
    def _terms(self) -> int:
        """Of all the series so far, with those before a checkpoint."""
        return self.earlier_terms + self.task.log.iterations

    def memory(self, sizes: Sequence[int]) -> float:
        points = len(self.shifts.origins) * math.prod(map(float, sizes))
        return 16 * points * (_NUMBERS_A_POINT + 3 * len(self.problem.times))

    def on_fixed_grid(self, sizes: Sizes, iteration_tol: float) -> Evolved:
        if (self.shifts.least_sizes > sizes).any():
            raise InputError(f"the initial data need a size of at least {self.shifts.least_sizes.tolist()}; raise it")
        return super().on_fixed_grid(sizes, iteration_tol)

    def _sizes_for_reflections(self, spectra: DataSpectra) -> Array:
        """A faint mode of the medium may reflect a short wave in resonance, which no grid without that mode shows."""
        problem, tol = self.problem, self.task.tol
        strengths = np.abs(self.amplitudes).max(axis=0)
        notable = self.indices[strengths >= min(tol, 1) * strengths.max()]
        wave_number = np.linalg.norm(problem.torus.wave_vectors(notable), axis=1).max()
        reflecting = np.ceil(2 * wave_number / np.linalg.norm(problem.medium.projection, axis=0))
        mattering = spectra.sizes_for(spectra.unseen, _MEDIUM_SHARE * tol / (1 + problem.time_scales()))
        return np.minimum(2 * reflecting + 1, mattering).astype(int)

    def prepare(self) -> Sizes:
        problem, tol = self.problem, self.tol
        self.spectra = spectra = DataSpectra(problem.medium_nodes, _MEDIUM_SHARE * tol)
        self.gain = 1 + problem.time_scales()
        self.comparison = Comparison(spectra.left_out, _NEGLIGIBLE_SHARE * tol / self.gain)
        self.least_step = 2 * problem.extents  # To see each wave's next harmonic.
        self.needed = spectra.sizes_for(spectra.unseen, _MEDIUM_SHARE * tol)
        rough = spectra.sizes_for(spectra.unseen, tol**_ROUGH_POWER)
        self.has_rough_medium = bool(self.comparison.slow_axes(self.needed.tolist()))
        if self.has_rough_medium and problem.law.is_reversible:
            rough = np.maximum(rough, self._sizes_for_reflections(spectra))
        return odd_and_fast(np.maximum(rough, self.shifts.least_sizes + 4 * problem.extents))

    def solve(self, sizes: Sizes, tol: float) -> _TimeLevel:
        problem, law = self.problem, self.problem.law
        operator = GridHamiltonian(problem, self.shifts, sizes, self.has_rough_medium)
        state = self.shifts.placed(self.amplitudes, sizes)
        marches = marches_for(problem.times, state, self.first_error)
        rate = max(map(abs, operator.spectrum)) ** (1 / law.order_in_time)
        if EPS * rate * problem.horizon > max(tol, _TOLERABLE_ROUNDING):
            raise InputError(
                f"over a time of {problem.horizon:g} rounding exceeds tol "
                "on the grid that the data need; shorten it, raise tol, or make them smoother"
            )
        probe = _Probe(problem, sizes, self.has_rough_medium) if self.may_grow else None
        if self.saved:
            self._restore(iter(self.saved.records), marches, probe)
        for march in marches:
            while march.left:
                self._advance(march, operator, probe)
                self.save_if_due(sizes, self._records(marches, probe), terms=self._terms)
        snapshots = {time: own for march in marches for time, own in march.snapshots.items()}
        chosen = [snapshots[time] for time in problem.times.tolist()]
        self.trajectory = Trajectory(problem.torus, operator.indices, chosen, problem.is_real, self.unit)
        self.conserved = conserved_by(law, operator, state, marches)
        coarser, self.samples = self.samples, [chosen[place] for place in self.compared]
        moved = [self._distance(old, _on_grid(new, sizes)) for old, new in zip(coarser, self.samples)]
        largest, error = max(march.largest for march in marches), max(march.error for march in marches)
        return _TimeLevel(list(sizes), 0.0, largest, error, moved)

    def _advance(self, march: March, operator: GridHamiltonian, probe: _Probe | None) -> None:
        """By one window."""
        law, spectrum, modes = self.problem.law, operator.spectrum, len(march.state[0])
        columns = len(march.wanted) + len(march.state)
        span = march.span_within(longest_window(law, operator, march.state, march.left, self.task.max_memory, columns))
        accuracy = _SERIES_SHARE * self.tol * span / self.problem.horizon / law.sensitivity(spectrum, span, march.left)
        accuracy /= max(1.0, size_of(march.state, span) / (march.largest or math.inf))
        panels, outputs = panels_of(law, spectrum, span, _SERIES_SHARE * accuracy), march.outputs_within(span)
        if len(outputs) < panels[-1].columns.stop:
            panels = []
        accuracy *= _SERIES_SHARE
        self.task.log.expect(modes, degree_of(law, spectrum, span, accuracy) * march.left / span)
        window = Window(law, operator, march.state, march.direction, span, accuracy, panels, outputs)
        self.task.log.iterate(modes, window.degree)
        growth = probe.growth_over(span) if probe else 1.0
        march.accept(window, growth * (march.error + window.series_error(march.left) + window.rounding(0.0)))
        if not max(march.error, size_of(march.state, span)) < LARGEST_GROWTH:
            raise InputError(f"by t = {march.time:g} the solution has grown {LARGEST_GROWTH:g} times; shorten the time")

    def _records(self, marches: Sequence[March], probe: _Probe | None) -> Iterator[list[Array]]:
        for march in marches:
            yield from march.records()
        yield [sample.amplitudes() for sample in self.samples]
        yield probe.state if probe else []

    def _restore(self, records: Iterator[Sequence[Array]], marches: Sequence[March], probe: _Probe | None) -> None:
        for march in marches:
            march.restore(records)
        self.samples = list(map(Snapshot.of, next(records)))
        if probe:
            probe.state = list(next(records))

    def _distance(self, sample: Snapshot, finer: Array) -> float:
        """From a sample of the last level. `finer` is overwritten."""
        finer[np.ix_(np.arange(len(finer)), *map(numbers_on, self.sizes))] -= _on_grid(sample, self.sizes)
        return float(np.linalg.norm(finer))

    def _grid_errors(self) -> Array:
        """The absolute error that the last grid causes, at each time that is compared."""
        comparison, axes = self.comparison, list(enumerate(self.sizes))
        if len(self.levels) < 2:
            return np.full(len(self.compared), math.inf if max(self.sizes) > 1 else 0.0)
        if any(size < self.needed[axis] and not comparison.is_steady(axis, size) for axis, size in axes):
            return np.full(len(self.compared), math.inf)  # The medium has modes that no grid has seen, nor any alike.
        # The grids are not spaced to show modes that are negligible, so those are counted outright.
        faint = sum(min(self.spectra.left_out(axis, size), comparison.negligible) for axis, size in axes)
        return self.error_from_changes() + self.gain * faint * self.levels[-1].largest

    def error(self) -> float:
        return relative(float(self._grid_errors().max()) + self.levels[-1].error, self.levels[-1].largest)

    def outcome(self, error: float | None) -> Evolved:
        return Evolved(
            trajectory=self.trajectory,
            times=self.problem.times,
            conserved=self.conserved,
            modes=self.trajectory.modes,
            error=error,
            reach=None if error is None else 2 * np.abs(self.trajectory.indices).max(axis=0),
            settings={"size": list(self.sizes)},
        )

    def _edges(self) -> list[Edge]:
        few = self.samples[:: -(1 + len(self.samples) // 4)]
        power = np.sum([np.abs(_on_grid(sample, self.sizes)) ** 2 for sample in few], axis=(0, 1))
        power /= (self.levels[-1].largest or 1.0) ** 2
        lines = (np.moveaxis(power, axis, 0).reshape(size, -1).sum(axis=1) for axis, size in enumerate(self.sizes))
        return [Edge.of(np.bincount(np.abs(numbers_on(len(line))), line / len(few))) for line in lines]

    def asked_sizes(self) -> list[int] | None:
        level, error, edges = self.levels[-1], self.errors[-1], self._edges()
        is_resolved = max(edge.beyond for edge in edges) < _RESOLVED * error**2
        is_noise = is_resolved and error < _ROUNDINGS_A_TERM * EPS * self._terms
        if is_noise or level.error > max(self._grid_errors().max(), self.tol * level.largest):
            return None
        return sizes_for_goal(self.sizes, edges, (self.tol / SAFETY) ** 2, self.needed)

    def out_of_memory(self, best: Evolved, failure: str) -> Evolved:
        """The times up to which the tolerance was met; or if there is none, all of them with their error."""
        times, level = self.problem.times, self.levels[-1]
        so_far = np.maximum.accumulate(self._grid_errors()) + level.error
        good = int(np.searchsorted(so_far, self.tol * level.largest / (1 + self.tol)))
        furthest = abs(times[self.compared[good - 1]]) if good else 0.0
        if not furthest:
            return replace(best, failure=failure)
        kept = np.flatnonzero(np.abs(times) <= furthest)
        snapshots = [best.trajectory.snapshots[place] for place in kept.tolist()]
        norms = (float(np.linalg.norm(sample.amplitudes())) for sample in self.samples[:good])
        return replace(
            best,
            trajectory=replace(best.trajectory, snapshots=snapshots),
            times=times[kept],
            error=relative(float(so_far[good - 1]), max(float(np.linalg.norm(self.amplitudes[0])), *norms)),
            failure=f"beyond t = {furthest:g}, {failure}",
        )
