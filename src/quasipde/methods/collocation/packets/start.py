"""The first box of a packet, and its initial state there."""

import math
from typing import NamedTuple

import numpy as np

from ....expressions.tree import is_zero
from ....functions.function import Function
from ....physics.core.packet import PacketProblem
from ....ranges.support import decaying_terms, support_of
from ....runtime.arrays import EPS, Array
from ....runtime.errors import InputError
from ....runtime.memory import require_memory
from ...comparison import Comparison
from ...task import Task
from ..growth import DataSpectra
from .box import Box, ramp
from .defects import PROBE_RATIO

# Of the accuracy asked of the initial state, for what lies outside the box.
_TAIL_SHARE = 0.1
# A velocity or a source acts for the whole time, so its tail is cut this much further out.
_FURTHER = 1e-2
# The first grid has so many points across the state, and across each of its terms down to this share of its norm.
_POINTS_ACROSS = 12
_TERM_ACCURACY = 1e-3
_MOST_TERMS = 24
_CORE_ACCURACY = (
    0.05  # So many also lie across the part of the state that leaves out this share, if its tails are long.
)
# Points beyond the support on each side, over which the state can be faded out.
MARGIN = 6
# An irrational share of a cell: every aliased mode changes its phase when the grid moves by it.
_SHIFT = 0.381966
# The error of an interpolant, for each unit of its mismatch on the shifted grids.
_SAFETY = 1.5
# An axis is refined by the first factor, and by the second where its error falls slowly: by less than the third.
_REFINEMENT = 1.25
_REFINEMENT_IF_SLOW = 1.6
_SLOW_FALL = 0.4
_FADED_FROM = 0.7  # The share of a grid's radius at which a smoothed spectrum starts to fade.
_ROOM_FOR_SMOOTHING = 0.2  # Of the box's width, on each side.
_ROUNDINGS = 30
_BYTES_A_POINT = 200
_ROUGH_POWER = 0.5  # The first grid resolves the medium to this power of `tol`.
_MEDIUM_SHARE = 0.1  # Of `tol`, for the modes of the medium that not even the probe would see.


class Start(NamedTuple):
    """The state in a box. `error` is the most that its sampling can change u by, and `size` about the norm of u."""

    box: Box
    state: list[Array]
    error: float
    size: float


def medium_cutoffs(problem: PacketProblem, tol: float) -> Array:
    """Wave numbers on each axis of space that roughly resolve the medium, with no narrow feature between the points."""
    waves = np.abs(problem.torus.projection) * (problem.at_rest.extents > 0)
    spectra = DataSpectra(problem.at_rest.medium_nodes, _MEDIUM_SHARE * tol)
    sizes = spectra.sizes_for(spectra.unseen, tol**_ROUGH_POWER)
    comparison = Comparison(spectra.left_out, 0.0)
    for axis, needed in enumerate(spectra.sizes_for(spectra.unseen, _MEDIUM_SHARE * tol).tolist()):
        # The probe shows even a wave that it aliases, if it has about a point to each half of that wave.
        while 2 * PROBE_RATIO * sizes[axis] < needed and not comparison.is_steady(axis, int(sizes[axis])):
            sizes[axis] = math.ceil(_REFINEMENT * sizes[axis])
    return np.asarray((waves * (sizes // 2)).max(axis=1))


def _sampled(problem: PacketProblem, which: int, box: Box) -> Array:
    values = Function(problem.state_torus, problem.state[which])(*box.coordinates)
    if not np.isfinite(values).all():
        place = box.low + box.steps * np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{problem.names[which]}: it is NaN or infinite at ({', '.join(f'{x:.6g}' for x in place)}): "
            "a log, root, power or quotient is outside its domain there, or it overflows"
        )
    return values.astype(float if box.is_real else complex)


def _weights(problem: PacketProblem, which: int, box: Box) -> Array | float:
    """How far each mode of one of the state's vectors can move u."""
    if not which:
        return 1.0
    medium = problem.at_rest
    rates = (box.form(problem.least_coefficient) / medium.least_density) ** (1 / problem.law.order_in_time)
    return np.asarray(medium.horizon / np.maximum(1, medium.horizon * rates))


def _mismatches(problem: PacketProblem, box: Box) -> tuple[list[Array], Array, float]:
    """The state, how far its interpolant is from it on a grid shifted along each axis, and the size of u."""
    state, errors, size = [], np.zeros(len(box.sizes)), 0.0
    for which, node in enumerate(problem.state):
        state.append(_sampled(problem, which, box))
        spectrum, weights = box.forward(state[-1]), _weights(problem, which, box)
        size = max(size, math.sqrt(box.power(weights * spectrum).sum()))
        for axis, offset in enumerate(() if is_zero(node) else _SHIFT * np.eye(len(box.sizes))):
            between = box.forward(_sampled(problem, which, box.from_point(offset, box.sizes)))
            between -= spectrum * np.exp(1j * _SHIFT * box.steps[axis] * box.waves[axis])
            errors[axis] += _SAFETY * math.sqrt(box.power(weights * between).sum())
    return state, errors, size


def _extent(problem: PacketProblem, accuracy: float) -> tuple[Array, Array, float]:
    """A box around the state, the widths of its narrowest term, and how far what is outside can move u."""
    boxes, widths, left_out = [], [], 0.0
    for which, node in enumerate(problem.state):
        if support := support_of(node, problem.state_torus, accuracy * _FURTHER**which):
            terms = decaying_terms(node, problem.state_torus, _TERM_ACCURACY, _MOST_TERMS)
            terms += filter(None, [support_of(node, problem.state_torus, _CORE_ACCURACY)])
            boxes.append(support.box)
            widths += [np.ptp(own.box, axis=1) for own in (support, *terms)]
            left_out += support.left_out * problem.at_rest.horizon**which
    ends = np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])
    return ends, np.min(widths, axis=0), left_out


def first_box(task: Task[PacketProblem], accuracy: float) -> Start:
    """The state on a grid that holds it to this share of its norm, or as well as rounding allows."""
    problem = task.problem
    ends, widths, left_out = _extent(problem, _TAIL_SHARE * accuracy)
    ends = ends + _ROOM_FOR_SMOOTHING * problem.has_kinked_state * np.ptp(ends, axis=1)[:, None] * np.array([-1, 1])
    steps, last_errors = widths / _POINTS_ACROSS, np.full(len(ends), math.inf)
    while True:
        counts = np.ceil(np.ptp(ends, axis=1) / steps) + 2 * MARGIN
        cure = "raise tol or max_memory, or use a state that is smoother or decays faster"
        require_memory(_BYTES_A_POINT * counts.prod(), task.max_memory, "a box that holds the initial state", cure)
        box = Box(ends[:, 0] - MARGIN * steps, steps, tuple(int(count) | 1 for count in counts), problem.is_real)
        state, errors, size = _mismatches(problem, box)
        task.log.iterate(box.points, 1 + len(ends))
        # Far from the origin, the rounding of the points shows in a short wave.
        rounding = _ROUNDINGS * EPS * size * (1 + float(np.abs(ends).max(axis=1) @ box.cutoffs))
        is_slow = errors > _SLOW_FALL * last_errors
        is_coarse = (errors > accuracy * size / math.sqrt(len(ends))) & ~(is_slow & (errors < rounding))
        if not is_coarse.any():
            return Start(box, state, float(np.linalg.norm(errors)) + left_out, size)
        steps = steps / np.where(is_coarse, np.where(is_slow, _REFINEMENT_IF_SLOW, _REFINEMENT), 1)
        last_errors = errors


def smoothed(problem: PacketProblem, start: Start, accuracy: float) -> Start:
    """On the coarsest grid that changes the state by at most this share of its norm.

    A kink must be sampled far more finely than its spectrum need be kept. The spectrum is faded out, since a sharp end
    would ring through all of space.
    """
    box = start.box
    spectra = [box.forward(vector) for vector in start.state]
    powers = [box.power(_weights(problem, which, box) * spectrum) for which, spectrum in enumerate(spectra)]
    best, ratio = start, 1.0
    while (ratio := ratio / _REFINEMENT) * min(box.sizes) > _POINTS_ACROSS + 2 * MARGIN:
        kept = ramp((box.radii / ratio - _FADED_FROM) / (1 - _FADED_FROM))
        lost = sum(math.sqrt(np.sum(power * (1 - kept) ** 2)) for power in powers)
        if lost > accuracy * start.size:
            break
        coarse = box.resized([math.ceil(size * ratio) | 1 for size in box.sizes])
        state = [coarse.backward(coarse.with_modes_of(box, kept * spectrum)) for spectrum in spectra]
        best = Start(coarse, state, start.error + lost, start.size)
    return best
