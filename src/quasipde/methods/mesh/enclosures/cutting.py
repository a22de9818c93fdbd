"""Cuts convex polygons along a formula's interfaces.

A straight interface makes one cut. A curved one makes two, with a thin band between them that is proved to hold it.
Every side of every piece lies on a numbered line, and knows where on that line it starts and stops.
"""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import kernel
from . import instructions as op
from .affine import CENTRE, HIGH, LOW, RADIUS, SLOPE_X, SLOPE_Y, Form
from .instructions import Program
from .machine import (
    DOUBTFUL,
    GREATEST,
    LEAST,
    MODE,
    MOST_CORNERS,
    NO_SWITCH,
    RESOLUTION,
    Machine,
    copy_rows,
    explore,
    form_at,
    machine_for,
    place,
    run,
    slack,
    undecided,
)

# The columns of a corner. The last three describe the side that starts there.
X = 0
Y = 1
LINE = 2
START = 3
STOP = 4
COLUMNS = 5
# A polygon that needs more pieces is left in doubt, and so is refined.
_MOST_PIECES = 200
# A corner this near a cut lies on it.
_ON_THE_LINE = RESOLUTION / 2
_FIRST_PIECES_EACH = 3
# Nearer to zero than this many radii, a form does not show where the layers lie.
_LAYERS_ABOVE_RADIUS = 2.0

# The points p with (p - (x, y)) . (normal_x, normal_y) = offset, as (x, y, normal_x, normal_y, offset).
Cut = tuple[float, float, float, float, float]


class Pieces(NamedTuple):
    """Cut polygons. Piece i has the corners from starts[i] to starts[i + 1], anticlockwise, and is of owners[i]."""

    corners: Array
    starts: Array
    owners: Array
    decisions: Array
    is_doubtful: Array


def cut(program: Program, polygons: Array, layer_ratio: float = math.inf) -> Pieces:
    """`polygons` is polygons x corners x COLUMNS. The cuts' lines are numbered after theirs.

    A steep coefficient is also cut into layers, over each of which it grows by `layer_ratio`.
    """
    machine, capacity = machine_for(program), _FIRST_PIECES_EACH * len(polygons) + _MOST_PIECES
    first_line = polygons[:, :, LINE].max() + 1
    while True:
        pieces = Pieces(
            np.empty((5 * capacity + MOST_CORNERS, COLUMNS)),
            np.zeros(capacity + 1, dtype=np.int64),
            np.empty(capacity, dtype=np.int64),
            np.empty((capacity, program.switches, 3), dtype=np.float32),
            np.empty(capacity, dtype=bool),
        )
        count = _cut_all(machine, polygons, undecided(program), first_line, layer_ratio, pieces)
        if count >= 0:
            corners, starts, *others = pieces
            return Pieces(corners[: starts[count]], starts[: count + 1], *(each[:count] for each in others))
        capacity *= 3


@kernel
def _distance(line: Cut, corners: Array, corner: int) -> float:
    distance = (corners[corner, X] - line[0]) * line[2] + (corners[corner, Y] - line[1]) * line[3] - line[4]
    return 0.0 if abs(distance) <= _ON_THE_LINE else distance


@kernel
def _clipped(corners: Array, count: int, line: Cut, side: float, number: float, part: Array) -> int:
    """Write the part of a polygon on one side of a line, and return its number of corners: 0 if there is none."""
    size, is_any_inside = 0, False
    for corner in range(count):
        following = (corner + 1) % count
        here, there = side * _distance(line, corners, corner), side * _distance(line, corners, following)
        is_any_inside |= here > 0
        if here >= 0:
            for column in range(COLUMNS):
                part[size, column] = corners[corner, column]
            if here == 0 and there < 0:
                part[size, LINE] = number
            size += 1
        if here * there < 0:
            share = here / (here - there)
            along = corners[corner, START] + share * (corners[corner, STOP] - corners[corner, START])
            for axis in range(2):
                part[size, axis] = corners[corner, axis] + share * (corners[following, axis] - corners[corner, axis])
            if here > 0:
                part[size - 1, STOP], part[size, LINE] = along, number
            else:
                part[size, LINE] = corners[corner, LINE]
                part[size, START], part[size, STOP] = along, corners[corner, STOP]
            size += 1
    for corner in range(size):
        if part[corner, LINE] == number:
            for column, end in ((START, corner), (STOP, (corner + 1) % size)):
                part[corner, column] = (part[end, Y] - line[1]) * line[2] - (part[end, X] - line[0]) * line[3]
    return size if is_any_inside else 0


@kernel
def edges_of_band(level: Form, threshold: float, centre: Array) -> tuple[Cut, Cut]:
    """Behind the first line the level is below the threshold, and beyond the second it is above."""
    slope = math.hypot(level[SLOPE_X], level[SLOPE_Y])
    normal_x, normal_y = level[SLOPE_X] / slope, level[SLOPE_Y] / slope
    middle = (threshold - level[CENTRE]) / slope
    half_width = 0.0 if level[RADIUS] < slack(level) else level[RADIUS] / slope + _ON_THE_LINE
    x, y = centre[0], centre[1]
    return (x, y, normal_x, normal_y, middle - half_width), (x, y, normal_x, normal_y, middle + half_width)


@kernel
def threshold_of(kind: int, span: Array) -> float:
    """The level at which to cut: for FLOOR, the whole number that halves what is open."""
    return np.ceil((span[0] + span[1]) / 2) if kind == op.FLOOR else 0.0


@kernel
def _reaches(corners: Array, count: int, line: Cut, side: float) -> bool:
    for corner in range(count):  # noqa: SIM110 (Numba compiles no generators.)
        if side * _distance(line, corners, corner) > 0:
            return True
    return False


@kernel
def _band(
    machine: Machine, level: int, threshold: float, corners: Array, count: int, decisions: Array, scratch: Array
) -> tuple[Cut, Cut]:
    """The level is enclosed anew on its first band, where it bends less than on the whole polygon.

    The new lines hold on the rest of the polygon too, provided that what they cut off meets the first band: a convex
    part could not reach the wrong side of that band without crossing its edge, where both enclosures hold.
    """
    below, above = edges_of_band(form_at(machine.forms, level), threshold, machine.centre)
    if below == above:
        return below, above
    size = _clipped(corners, count, below, 1.0, -1.0, scratch[0])
    size = _clipped(scratch[0], size, above, -1.0, -2.0, scratch[1])
    if not size:
        return below, above
    place(machine.points, machine.centre, scratch[1], size)
    machine.status[:] = 0
    copy_rows(decisions, machine.trials[0])
    if run(machine, level, size, machine.trials[0]) != NO_SWITCH or not slack(form_at(machine.forms, level)) > 0:
        return below, above
    new_below, new_above = edges_of_band(form_at(machine.forms, level), threshold, machine.centre)
    for line, side in ((new_below, -1.0), (new_above, 1.0)):
        if _reaches(corners, count, line, side) and not _reaches(scratch[1], size, line, side):
            return below, above
    # Where the polygon reaches beyond the first band on both sides, so must it beyond the second.
    if _reaches(corners, count, below, -1.0) and not _reaches(corners, count, new_below, -1.0):
        return below, above
    if _reaches(corners, count, above, 1.0) and not _reaches(corners, count, new_above, 1.0):
        return below, above
    return new_below, new_above


@kernel
def decide(decisions: Array, kind: int, row: int, threshold: float, side: int) -> None:
    """For the part below the band, in it, or above it: `side` is -1, 0 or 1."""
    if side < 0:
        decisions[row, GREATEST] = threshold - 1
    elif side > 0:
        decisions[row, LEAST] = threshold if kind == op.FLOOR else 1
    else:
        decisions[row, MODE] = DOUBTFUL


@kernel
def _layer(form: Form, centre: Array, ratio: float) -> Cut:
    """A line on which the form is a whole power of `ratio`. Its normal is zero if the form is too flat to need one."""
    low = max(form[LOW], _LAYERS_ABOVE_RADIUS * form[RADIUS])
    if not (low > 0 and form[HIGH] > ratio**2 * low and slack(form) > 0):
        return 0.0, 0.0, 0.0, 0.0, 0.0
    value = ratio ** np.rint(math.log(low * form[HIGH]) / math.log(ratio) / 2)
    return edges_of_band((form[CENTRE], form[SLOPE_X], form[SLOPE_Y], 0.0, low, form[HIGH]), value, centre)[0]


@kernel
def _cut_all(
    machine: Machine, polygons: Array, open_decisions: Array, line: float, ratio: float, pieces: Pieces
) -> int:
    """Returns the number of pieces, or -1 if there is no room for them."""
    stack = np.empty((_MOST_PIECES + 3, MOST_CORNERS, COLUMNS))
    counts = np.empty(_MOST_PIECES + 3, dtype=np.int64)
    stacked = np.empty((_MOST_PIECES + 3, len(open_decisions), 3), dtype=np.float32)
    scratch, decisions = np.empty((3, MOST_CORNERS, COLUMNS)), open_decisions.copy()
    corners, done = scratch[2], 0
    for owner in range(len(polygons)):
        copy_rows(polygons[owner], stack[0])
        copy_rows(open_decisions, stacked[0])
        counts[0], waiting, first = polygons.shape[1], 1, done
        while waiting:
            waiting -= 1
            count = counts[waiting]
            copy_rows(stack[waiting, :count], corners)
            copy_rows(stacked[waiting], decisions)
            place(machine.points, machine.centre, corners, count)
            may_cut = done - first + waiting < _MOST_PIECES and count < MOST_CORNERS - 4
            switch, cases = explore(machine, count, decisions, may_cut)
            kind, level, row = machine.code[switch, 0], machine.code[switch, 1], machine.code[switch, 2]
            threshold = threshold_of(kind, machine.span)
            if switch == NO_SWITCH:
                below = above = _layer(form_at(machine.cases[0], 0), machine.centre, ratio)
                is_split = _reaches(corners, count, below, -1.0) and _reaches(corners, count, below, 1.0)
                if not (may_cut and cases == 1 and is_split):
                    if not _keep(pieces, done, corners[:count], decisions, owner, cases != 1):
                        return -1
                    done += 1
                    continue
            elif slack(form_at(machine.forms, level)) > 0:
                below, above = _band(machine, level, threshold, corners, count, decisions, scratch)
            else:
                stacked[waiting, row, MODE] = DOUBTFUL
                waiting += 1
                continue
            before = waiting
            for side in range(-1, 2):
                size = _part(corners, count, below, above, side, line, scratch[0], stack[waiting])
                if size:
                    copy_rows(decisions, stacked[waiting])
                    if switch != NO_SWITCH:
                        decide(stacked[waiting], kind, row, threshold, side)
                    counts[waiting], waiting = size, waiting + 1
            if waiting == before:  # The polygon is thinner than the resolution.
                copy_rows(corners[:count], stack[waiting])
                decide(stacked[waiting], kind, row, threshold, 1)
                waiting += 1
            line += 2
    return done


@kernel
def _part(
    corners: Array, count: int, below: Cut, above: Cut, side: int, line: float, scratch: Array, part: Array
) -> int:
    """As `_clipped`, for the part below a band, in it, or above it. Its edges are the lines `line` and `line + 1`."""
    if side < 0 or below == above:
        return _clipped(corners, count, below, float(side), line, part) if side else 0
    size = _clipped(corners, count, below, 1.0, line, scratch)
    return _clipped(scratch, size, above, 2.0 * side - 1, line + 1, part)


@kernel
def _keep(pieces: Pieces, number: int, corners: Array, decisions: Array, owner: int, is_doubtful: bool) -> bool:
    """Returns whether there was room."""
    start = pieces.starts[number]
    if number == len(pieces.owners) or start + len(corners) > len(pieces.corners):
        return False
    copy_rows(corners, pieces.corners[start:])
    copy_rows(decisions, pieces.decisions[number])
    pieces.starts[number + 1] = start + len(corners)
    pieces.owners[number] = owner
    pieces.is_doubtful[number] = is_doubtful
    return True
