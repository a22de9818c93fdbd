"""Galerkin's method in time, on a set of modes that grows with the solution, with a proved error.

The solution on the set satisfies the true equation but for a residual r(t) on the halo. Duhamel's principle bounds the
error by integrals of |r|^2 over time, in the equation's own norm. On each panel of a window r is a polynomial in t, to
within the window's accuracy, so Gauss's rule gives those integrals exactly. A window that exceeds its share of the
tolerance is run again on a larger set.
"""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from ...expressions.series import Series
from ...expressions.terms import leading_signs
from ...functions.trajectory import Snapshot, Trajectory
from ...physics.core.initial_value import InitialValueProblem, StateSeries
from ...runtime.arrays import Array
from ...runtime.memory import format_bytes
from ...solvers.chebyshev import BLOCK
from ..march import LARGEST_GROWTH, March, conserved_by, marches_for, relative
from ..outcome import Evolved
from ..task import Saved, Task
from ..window import Window, degree_of, longest_window, panels_of, size_of
from .hamiltonian import ModeOperator, ModeSpace
from .marking import Marking, Pace
from .packing import Exhausted, OutOfRoom, no_room_for_modes

_STATE_SHARE = 0.02  # Of `tol`, for the series of the initial state.
_WINDOWS_SHARE = 0.9  # Of `tol`, for all windows.
_SERIES_SHARE = 0.01  # Of a window's allowance, for ending its series.
_NEARLY_FULL = 0.2  # After a window that used this share of its allowance, the set grows ahead of the next.
_AHEAD = 1e-2  # It then aims to cut the squared residual by this factor.
_SET_SHARE = 0.45  # Of the memory, for the set.
_VALUES_SHARE = 0.4  # Of the memory, for a window's values with the outputs.
_FEWEST_COLUMNS = 24  # The set stays small enough for a short window, which has about so many.
_MOST_HALVINGS = 10  # Of a window in all, once the set cannot grow.
_BEST_EFFORT = 0.1  # To reach any time at all, the error may then rise to this.
_TOLERABLE_ROUNDING = 1e-6  # The work goes on past `tol` if only rounding below this is in the way.
_OF_INTERPOLATION = 100  # About what interpolating in time multiplies the error of the series by.
_FINEST_ACCURACY = 1e-24
_MOST_RUNS = 3


class _Bound(NamedTuple):
    """What a window adds to the error; and each halo mode's squared residual, over time."""

    of_residual: float
    of_series: float
    of_rounding: float
    squares: Array


def _bytes_a_mode(columns: int) -> int:
    """For a window with so many columns of values, which may be complex."""
    return 16 * (columns + BLOCK)


class _Stopped(Exception):
    """The end of a march that cannot go on. The message says why."""


class _Run:
    """One pass from the start to the horizon, which aims at an error of `aim` times the size of u.

    That size is first taken to be `scale`.
    """

    def __init__(
        self, space: ModeSpace, task: Task[InitialValueProblem], series: StateSeries, aim: float, scale: float
    ) -> None:
        self.space, self.task, self.aim, self.scale = space, task, aim, scale
        self.problem, self.law = space.problem, space.problem.law
        self.operator, self.state = ModeOperator(space), list(series.amplitudes)
        self.marches = marches_for(self.problem.times, self.state, series.left_out)
        self.unit = series.unit
        self.exhausted: str | None = None
        self.halvings, self.rounding = 0, 0.0
        self.pace = Pace()
        # The operator is Hermitian in the inner product of the density.
        highest_density = space.mean_density + space.ripple_of_density.amplitude_sum
        self.distortion = math.sqrt(highest_density / self.problem.least_density)

    def _weights(self, modes: Array, span: float) -> Array:
        problem, potential = self.problem, self.problem.potential
        assert isinstance(potential, Series)
        deficit = max(0.0, potential.amplitude_sum - abs(potential.mean) - potential.mean.real)
        energies = problem.ellipticity.floor * self.operator.kinetic[modes] / problem.least_density
        return self.law.residual_weights(energies, span, problem.horizon, deficit) / problem.least_density

    def _of_steady_residual(self, size: float, span: float) -> float:
        return self.law.duhamel(span, span * size**2)

    def _unseen(self, span: float) -> float:
        """What a relative error in the values could hide from the bound: at the nodes, and twice in the polynomial."""
        heaviest = self._weights(np.zeros(1, dtype=int), span)[0]
        return self._of_steady_residual(3 * self.operator.leak_size * heaviest, span)

    def _bound(self, window: Window, march: March) -> _Bound:
        operator, span = self.operator, window.span
        squares = operator.squared_residuals(window.values, window.quadrature())
        of_residual = self.law.duhamel(span, float(self._weights(operator.halo, span) ** 2 @ squares))
        of_series = window.accuracy * window.size * self._unseen(span) + window.series_error(march.left)
        on_members = self._weights(operator.members, span) * self.space.mean_density
        weighted = max(np.linalg.norm(on_members * u) for u in (march.state[0], window.last_state[0]))
        of_rounding = window.rounding(self._of_steady_residual(float(weighted), span))
        return _Bound(of_residual, self.distortion * of_series, self.distortion * of_rounding, squares)

    def _window(self, march: March, longest: float, aim_a_time: float) -> Window:
        """As long as memory allows. Its series ends where it adds little to an error of `aim_a_time` times its span."""
        spectrum, size = self.operator.spectrum, self.operator.size
        room = _VALUES_SHARE * self.task.max_memory - sum(own.stored_bytes for own in self.marches)
        allowed = longest_window(self.law, self.operator, march.state, march.left, self.task.max_memory)
        span = march.span_within(min(longest, allowed))
        for _ in range(_MOST_HALVINGS):
            gain = _OF_INTERPOLATION + self.law.sensitivity(spectrum, span, march.left) + self._unseen(span)
            accuracy = (
                _SERIES_SHARE * aim_a_time * span / (self.distortion * gain * (size_of(march.state, span) or 1.0))
            )
            accuracy = min(max(accuracy, _FINEST_ACCURACY), _SERIES_SHARE)
            panels, outputs = panels_of(self.law, spectrum, span, accuracy), march.outputs_within(span)
            nodes = panels[-1].columns.stop
            if size * _bytes_a_mode(nodes + min(nodes, len(outputs))) <= room:
                degree = degree_of(self.law, spectrum, span, accuracy)
                self.task.log.expect(self.operator.represented, degree * march.left / span)
                window = Window(self.law, self.operator, march.state, march.direction, span, accuracy, panels, outputs)
                self.task.log.iterate(self.operator.represented, window.degree)
                return window
            span /= 2
        raise _Stopped(
            f"the solution would not fit in max_memory ({format_bytes(self.task.max_memory)}); raise it, or tol"
        )

    def _grow(self, bound: _Bound, aim: float) -> None:
        operator = self.operator
        halo, squares = operator.halo, bound.squares / operator.factors[operator.halo] ** 2
        del self.operator, operator
        try:
            self.space.grow(halo, squares, aim)
        except Exhausted:
            self.exhausted = no_room_for_modes(self.task.max_memory)
        self.operator = ModeOperator(self.space)

    def _advance(self, march: March) -> None:
        """By one window."""
        tol, longest, pace = self.aim, math.inf, self.pace
        size = max(self.scale, march.largest)
        while True:
            self._save_if_due()
            march.lengthen(self.operator.size)
            rate = self.law.growth_rate(self.operator.spectrum)
            # What is left of the tolerance, spread over the time that is left.
            left = max(_WINDOWS_SHARE * tol * size - march.error, _SERIES_SHARE * max(march.error, tol * size))
            allowed_a_time = left / march.left
            window = self._window(march, longest, max(allowed_a_time, pace.expected))
            bound, growth = self._bound(window, march), math.exp(rate * window.span)
            error = growth * (march.error + bound.of_residual + bound.of_series + bound.of_rounding)
            allowed = max(allowed_a_time * window.span - bound.of_rounding, _SERIES_SHARE * bound.of_rounding)
            self.task.log.note(self.operator.represented, relative(error, size))
            if self.exhausted:
                if error <= size * (tol if len(march.snapshots) > 1 else max(tol, _BEST_EFFORT)):
                    break
                self.halvings += 1
                if self.halvings > _MOST_HALVINGS:
                    raise _Stopped(self.exhausted)
                longest = window.span / 2
            elif bound.of_residual > allowed:
                aim = pace.aim(bound.of_residual, allowed, window.span)
                del window
                self._grow(bound, aim)
            elif bound.of_series <= allowed / 2 or not pace.expected:
                break
            else:  # The residual fell further than the series was made for.
                pace.expected = 0.0
        pace.expected = 0.0
        foreseen = bound.of_rounding * march.next_output / window.span
        if not size_of(window.last_state, window.span) < LARGEST_GROWTH:
            raise _Stopped(f"the solution has grown {LARGEST_GROWTH:g} times; shorten the time")
        if foreseen > max(tol, _TOLERABLE_ROUNDING) * max(size, window.size):
            raise _Stopped("over so long a time rounding allows no smaller error; shorten it, or raise tol")
        march.accept(window, error)
        self.rounding = growth * (self.rounding + bound.of_rounding)
        if march.left and not self.exhausted and bound.of_residual > _NEARLY_FULL * allowed:
            del window
            self._grow(bound, _AHEAD)

    def _save_if_due(self) -> None:
        """Once the set cannot grow the error may outrun its share, so the last checkpoint before that is kept."""
        checkpoint = self.task.checkpoint
        if checkpoint and not self.exhausted and checkpoint.due():
            state = {
                "unit": self.unit,
                "aim": self.aim,
                "scale": self.scale,
                "rounding": self.rounding,
                "pace": asdict(self.pace),
                "marking": asdict(self.space.marking),
            }
            records = [record for march in self.marches for record in march.records()]
            checkpoint.save(state, [[self.space.modes.indices()], *records])

    def restore(self, saved: Saved) -> None:
        """The set must be the saved one already."""
        self.rounding = saved.state["rounding"]
        self.pace, self.space.marking = Pace(**saved.state["pace"]), Marking(**saved.state["marking"])
        records = iter(saved.records[1:])
        for march in self.marches:
            march.restore(records)

    def finish(self) -> Evolved:
        failure = None
        for march in self.marches:
            try:
                while march.left:
                    self._advance(march)
            except _Stopped as reason:
                failure = f"at t = {march.direction * march.time:g}, {reason}"
        for march in self.marches:
            march.lengthen(self.operator.size)
        modes, problem = self.space.modes, self.problem
        snapshots = {time: own for march in self.marches for time, own in march.snapshots.items()}
        times = np.array([time for time in problem.times.tolist() if time in snapshots])
        error = max(march.error_of_outputs for march in self.marches)
        if not len(times):  # Then the furthest time that was reached is better than none.
            march = self.marches[0]
            times, error = np.array([march.direction * march.time]), march.error
            snapshots[times[0]] = Snapshot.of(march.state[0])
        indices, chosen = modes.indices(), [snapshots[time] for time in times.tolist()]
        trajectory = Trajectory(problem.torus, indices, chosen, problem.is_real, self.unit, is_folded=problem.is_real)
        return Evolved(
            trajectory=trajectory,
            times=times,
            conserved=conserved_by(self.law, self.operator, self.state, self.marches),
            modes=trajectory.modes,
            error=relative(error, max(march.largest for march in self.marches)),
            certified=problem.is_polynomial and problem.ellipticity.proved and problem.is_density_proved,
            failure=failure,
            reach=modes.reach,
        )


def _first_scale(problem: InitialValueProblem, operator: ModeOperator, state: Array) -> float:
    """The size of u at the start; or what the second vector builds up before its own modes answer."""
    scale = float(np.linalg.norm(state[0]))
    if len(state) > 1 and state[1].any():
        stiffness, mass = (np.vdot(state[1], apply(state[1])).real for apply in (operator.stiffness, operator.mass))
        quotient = abs(stiffness / mass)
        rate = quotient ** (1 / problem.law.order_in_time)
        scale = max(scale, float(np.linalg.norm(state[1])) / (rate + 1 / (problem.horizon or 1.0)) / 2)
    return scale


def _initial_state(problem: InitialValueProblem, tol: float) -> StateSeries:
    """On the first members of the set, which is folded if the solution is real."""
    series = problem.series_of_state(_STATE_SHARE * tol)
    indices, amplitudes = series.indices, series.amplitudes if series.amplitudes.imag.any() else series.amplitudes.real
    if problem.is_real:
        signs = leading_signs(indices)
        indices = np.concatenate([0 * indices[:1], indices[signs > 0]])
        means = amplitudes[:, signs == 0].real.sum(axis=1)
        amplitudes = np.column_stack([means, math.sqrt(2) * amplitudes[:, signs > 0]])
    return series._replace(indices=indices, amplitudes=amplitudes)


def _space_of(task: Task[InitialValueProblem], members: Array) -> ModeSpace:
    space = ModeSpace(task.problem, int(_SET_SHARE * task.max_memory))
    space.modes.most_members = int(_VALUES_SHARE * task.max_memory / _bytes_a_mode(_FEWEST_COLUMNS))
    try:
        space.modes.admit(space.modes.find(members), math.inf)
    except OutOfRoom:  # The set knows only its own share of the memory.
        raise Exhausted(no_room_for_modes(task.max_memory)) from None
    return space


def _first_run(task: Task[InitialValueProblem], series: StateSeries) -> _Run:
    """From a checkpoint, if that began with the same state, and its set fits in memory."""
    saved = task.checkpoint.restore() if task.checkpoint else None
    if saved and saved.state.get("unit") == series.unit:
        members = saved.records[0][0]
        if np.array_equal(members[: len(series.indices)], series.indices):
            with suppress(Exhausted):
                run = _Run(_space_of(task, members), task, series, saved.state["aim"], saved.state["scale"])
                run.restore(saved)
                return run
    space = _space_of(task, series.indices)
    return _Run(space, task, series, task.tol, _first_scale(task.problem, ModeOperator(space), series.amplitudes))


def evolve_on_modes(task: Task[InitialValueProblem]) -> Evolved:
    """Raises Exhausted if not even the initial state fits."""
    series = _initial_state(task.problem, task.tol)
    run = _first_run(task, series)
    for runs in range(1, _MOST_RUNS + 1):
        evolved = run.finish()
        assert evolved.error is not None
        if evolved.failure or evolved.error <= task.tol:
            return evolved
        if runs == _MOST_RUNS or run.exhausted or run.rounding > task.tol * max(own.largest for own in run.marches):
            break
        # Errors grew faster than the solution, or that stayed smaller than was foreseen.
        run = _Run(run.space, task, series, run.aim * task.tol / min(evolved.error, 1.0) / 4, run.scale)
    failure = "rounding allows no smaller error for this problem; raise tol"
    if run.law.growth_rate(run.operator.spectrum):
        failure = (
            "a negative reaction magnifies the proved bound faster than the solution; use Collocation, or raise tol"
        )
    return replace(evolved, failure=run.exhausted or failure)
