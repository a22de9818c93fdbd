"""Galerkin's method in time, on a set of modes that grows with the solution, with a proved error.

The solution on the set satisfies the true equation but for a residual r(t) on the halo. Duhamel's principle bounds the
error by integrals of |r|^2 over time, in the equation's own norm. On each panel of a window r is a polynomial in t, to
within the window's accuracy, so Gauss's rule gives those integrals exactly. A window that exceeds its share of the
tolerance is run again on a larger set.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...expressions.series import Series
from ...functions.trajectory import Snapshot, Trajectory
from ...physics.core.initial_value import InitialValueProblem, StateSeries
from ...runtime.arrays import Array
from ...runtime.memory import format_bytes
from ...solvers.chebyshev import BLOCK
from ..march import LARGEST_GROWTH, March, conserved_by, marches_for, relative
from ..outcome import Evolved
from ..task import Task
from ..window import Window, degree_of, longest_window, panels_of, size_of
from .hamiltonian import ModeOperator, ModeSpace
from .pace import Pace
from .packing import Exhausted, OutOfRoom, no_room_for_modes

# Shares of the tolerance: for the state's series, and for all windows; and of a window's, for ending its series.
_STATE_SHARE, _WINDOWS_SHARE, _SERIES_SHARE = 0.02, 0.9, 0.01
# After a window that used this share of its allowance, the set grows ahead of the next, by this factor in the squares.
_NEARLY_FULL, _AHEAD = 0.2, 1e-2
# The shares of the memory for the set, and for a window's values with the outputs.
_SET_SHARE, _VALUES_SHARE = 0.45, 0.4
# The set stays small enough for a short window, which has about this many columns.
_FEWEST_COLUMNS = 24
# Once the set cannot grow, a window is halved so often in all. To reach any time at all, the error may rise to this.
_MOST_HALVINGS, _BEST_EFFORT = 10, 0.1
# The work goes on past the tolerance if only rounding below this is in the way.
_TOLERABLE_ROUNDING = 1e-6
# About what interpolating in time multiplies the error of the series by.
_OF_INTERPOLATION = 100
_FINEST_ACCURACY, _MOST_RUNS = 1e-24, 3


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
    """The message says why the march cannot go on."""


class _Run:
    """From the start to the horizon. `scale` is the size of u that the tolerance is first taken against."""

    def __init__(self, space: ModeSpace, task: Task[InitialValueProblem], series: StateSeries, scale: float) -> None:
        self.space, self.task, self.scale = space, task, scale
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
        tol, longest, expected = self.task.tol, math.inf, 0.0
        size = max(self.scale, march.largest)
        while True:
            march.lengthen(self.operator.size)
            rate = self.law.growth_rate(self.operator.spectrum)
            # What is left of the tolerance, spread over the time that is left.
            left = max(_WINDOWS_SHARE * tol * size - march.error, _SERIES_SHARE * max(march.error, tol * size))
            allowed_a_time = left / march.left
            window = self._window(march, longest, max(allowed_a_time, expected))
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
                aim = self.pace.aim(bound.of_residual, allowed, follows=bool(expected))
                expected = self.pace.wanted / window.span
                del window
                self._grow(bound, aim)
            elif bound.of_series <= allowed / 2 or not expected:
                break
            else:  # The residual fell further than the series was made for.
                expected = 0.0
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
        indices = modes.packing.unpack(modes.known.keys[modes.members])
        chosen = [snapshots[time] for time in times.tolist()]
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


def evolve_on_modes(task: Task[InitialValueProblem]) -> Evolved:
    """Raises Exhausted if not even the initial state fits."""
    problem = task.problem
    series = problem.series_of_state(_STATE_SHARE * task.tol)
    series = series if series.amplitudes.imag.any() else series._replace(amplitudes=series.amplitudes.real)
    space = ModeSpace(problem, int(_SET_SHARE * task.max_memory))
    space.modes.most_members = int(_VALUES_SHARE * task.max_memory / _bytes_a_mode(_FEWEST_COLUMNS))
    try:
        series = series._replace(amplitudes=space.start_from(series.indices, series.amplitudes))
    except OutOfRoom:  # The set knows only its own share of the memory.
        raise Exhausted(no_room_for_modes(task.max_memory)) from None
    scale, own_task = _first_scale(problem, ModeOperator(space), series.amplitudes), task
    for _ in range(_MOST_RUNS):
        run = _Run(space, own_task, series, scale)
        evolved = run.finish()
        assert evolved.error is not None
        if evolved.failure or evolved.error <= task.tol:
            return evolved
        if run.exhausted or run.rounding > task.tol * max(march.largest for march in run.marches):
            break
        # Errors grew faster than the solution, or that stayed smaller than was foreseen.
        own_task = replace(own_task, tol=own_task.tol * task.tol / min(evolved.error, 1.0) / 4)
    failure = "rounding allows no smaller error for this problem; raise tol"
    if problem.law.growth_rate(run.operator.spectrum):
        failure = (
            "a negative reaction magnifies the proved bound faster than the solution; use Collocation, or raise tol"
        )
    return replace(evolved, failure=run.exhausted or failure)
