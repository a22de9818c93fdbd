"""A packet's whole run: its start, a march in each direction of time, and the outcome."""

import math
from dataclasses import replace

import numpy as np

from ....functions.boxes import from_box_samples
from ....physics.core.packet import PacketProblem
from ....runtime.memory import format_bytes
from ...march import relative
from ...outcome import Spread
from ...task import Task
from .march import Frame, OutOfRoom, PacketMarch
from .operator import BoxOperator
from .resuming import PacketCheckpoint
from .start import first_box, medium_cutoffs, smoothed

# Of `tol`, for sampling the initial state. A state with kinks gets more, and more again for dropping its short waves.
_START_SHARE = 0.05
_START_SHARE_WITH_KINKS = 0.1
_SMOOTHING_SHARE = 0.4
# A run may miss `tol` because errors grew, or the norm did not. The next aims at this share of it.
_AIM = 0.5
_MOST_RUNS = 3
_LEAST_TOL = 1e-15
_ROUNDING = "rounding allows no smaller error for this problem; raise tol"
_OVERTAKEN = "the reaction makes the faintest parts of the packet grow fastest; shorten the time, or raise tol"


def _conserved(problem: PacketProblem, frame: Frame) -> complex:
    scaled = [math.sqrt(frame.box.cell) * vector.ravel() for vector in frame.state]
    return problem.law.conserved(scaled, BoxOperator(problem, frame.box))


def _run(task: Task[PacketProblem], checkpoint: PacketCheckpoint) -> tuple[Spread, bool]:
    """The outcome, and whether rounding limits it."""
    problem, times = task.problem, task.problem.at_rest.times
    start = first_box(task, task.tol * (_START_SHARE_WITH_KINKS if problem.has_kinked_state else _START_SHARE))
    if problem.has_kinked_state:
        start = smoothed(problem, start, _SMOOTHING_SHARE * task.tol)
        task = replace(task, tol=(1 - _SMOOTHING_SHARE) * task.tol)
    cutoffs = medium_cutoffs(problem, task.tol)
    first = Frame(start.box, start.state, start.error)
    frames, ends, failure, is_at_rounding = {0.0: first}, {0.0: first}, None, False
    for direction in (1, -1):
        if not len(wanted := np.unique(direction * times[direction * times > 0])):
            continue
        room = task.max_memory - sum(frame.state[0].nbytes for frame in frames.values())
        march = PacketMarch(task, start, cutoffs, wanted, direction, room)
        checkpoint.resume(march)
        try:
            march.run(checkpoint.save_if_due)
        except OutOfRoom as reason:
            sizes, needed = " x ".join(map(str, reason.sizes)), format_bytes(task.max_memory - room + reason.needed)
            failure = (
                f"beyond t = {direction * march.time:g}, the packet would take a box of {sizes} points and {needed}, "
                f"and max_memory is {format_bytes(task.max_memory)}; raise it, or tol, or ask for fewer times"
            )
        frames |= dict(zip((direction * wanted).tolist(), march.frames))
        ends[direction * march.time] = Frame(march.box, march.state, march.error)
        is_at_rounding |= march.is_at_rounding
        del march
    furthest = max(ends, key=abs)
    reached = [time for time in times.tolist() if time in frames] or [furthest]
    chosen = [frames.get(time, ends[furthest]) for time in reached]
    largest = max(frame.box.norm(frame.state[0]) for frame in (first, *chosen))
    # Before u has started, it has the shape of what starts it.
    centres, spreads = zip(*(own.box.moments(next(filter(np.any, own.state), own.state[0])) for own in chosen))
    widest = max(chosen, key=lambda frame: frame.box.points).box
    outcome = Spread(
        u=tuple(from_box_samples(frame.state[0], frame.box.ends) for frame in chosen),
        times=np.array(reached),
        centre=np.array(centres),
        spread=np.array(spreads),
        conserved=(_conserved(problem, first), _conserved(problem, ends[furthest])),
        modes=widest.points,
        # At the start there is no error if u is zero.
        error=relative(max(frame.error for frame in chosen), largest) if largest or any(reached) else 0.0,
        failure=failure,
        settings={"size": list(widest.sizes)},
    )
    return outcome, is_at_rounding


def spread_in_a_box(task: Task[PacketProblem]) -> Spread:
    tol, last_error, checkpoint = task.tol, math.inf, PacketCheckpoint(task.checkpoint)
    for run in range(_MOST_RUNS):
        outcome, is_at_rounding = _run(replace(task, tol=tol), checkpoint)
        error = outcome.error or 0.0
        if outcome.failure or error <= task.tol:
            return outcome
        tol *= _AIM * task.tol / min(error, 1.0)
        if is_at_rounding or tol < _LEAST_TOL or last_error < error / _AIM or run == _MOST_RUNS - 1:
            may_grow = not task.problem.law.is_reversible and task.problem.at_rest.bottom < 0
            return replace(outcome, failure=_OVERTAKEN if may_grow else _ROUNDING)
        last_error = error
        del outcome  # It holds every frame.
    raise AssertionError
