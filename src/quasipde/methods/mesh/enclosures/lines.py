"""Cuts intervals of straight lines at a formula's interfaces. A line is where the second coordinate is constant."""

from typing import NamedTuple

import numpy as np

from ....runtime.arrays import EPS, Array
from ....runtime.compiled import kernel
from .affine import CENTRE, FORM_SIZE, HIGH, LOW, RADIUS, SLOPE_X
from .cutting import decide, threshold_of
from .instructions import Program
from .machine import NO_SWITCH, RESOLUTION, Machine, copy_rows, explore, form_at, machine_for, place, slack, undecided

# The columns of an interval: its ends, by how much its length may be wrong, and its line.
START = 0
STOP = 1
UNCERTAINTY = 2
LINE = 3
_DEEPEST = 256
_FIRST_PIECES_EACH = 2


class Intervals(NamedTuple):
    """Pieces of lines, with the forms of the program's outputs about the middle of each."""

    ends: Array
    forms: Array

    def joined(self, other: "Intervals") -> "Intervals":
        return Intervals(*map(np.concatenate, zip(self, other)))

    def picked(self, which: Array) -> "Intervals":
        return Intervals(self.ends[which], self.forms[which])


def cut_intervals(program: Program, ends: Array, most: float, fineness: float = 0.0) -> Intervals | None:
    """None if that makes more than `most` pieces.

    With a `fineness`, every interface is sought out and placed to within that. Without, an interval that is too long
    to show where one lies is left in doubt.
    """
    machine, capacity = machine_for(program), _FIRST_PIECES_EACH * len(ends) + _DEEPEST
    while True:
        pieces = Intervals(np.empty((capacity, 4)), np.empty((capacity, len(program.outputs), FORM_SIZE)))
        if (count := _cut_all(machine, ends, undecided(program), fineness, pieces)) >= 0:
            return pieces.picked(np.arange(count))
        if capacity > most:
            return None
        capacity *= 4


@kernel
def _write_hull(cases: Array, count: int, forms: Array) -> None:
    """The form of the one case, or a constant one that holds them all."""
    copy_rows(cases[0], forms)
    for entry in range(len(forms) if count != 1 else 0):
        low, high = (np.inf, -np.inf) if count else (-np.inf, np.inf)
        for case in range(count):
            low, high = min(low, cases[case, entry, LOW]), max(high, cases[case, entry, HIGH])
        middle = (low + high) / 2 if high - low < np.inf else 0.0
        forms[entry, CENTRE], forms[entry, SLOPE_X] = middle, 0.0
        forms[entry, RADIUS] = (high - low) / 2 + (EPS * abs(middle) if low < high else 0.0)


@kernel
def _cut_all(machine: Machine, ends: Array, open_decisions: Array, fineness: float, pieces: Intervals) -> int:
    """A band is enclosed anew while that halves it, which finds a simple root as fast as Newton's method.

    Returns the number of pieces, or -1 if there is no room for them.
    """
    stack, stacked = np.empty((_DEEPEST, 3)), np.empty((_DEEPEST, len(open_decisions), 3), dtype=np.float32)
    corners, decisions, done = np.zeros((2, 2)), open_decisions.copy(), 0
    for interval in range(len(ends)):
        copy_rows(ends[interval : interval + 1, :LINE], stack)
        copy_rows(open_decisions, stacked[0])
        corners[0, 1] = corners[1, 1] = ends[interval, LINE]
        waiting = 1
        while waiting:
            waiting -= 1
            start, stop, uncertainty = stack[waiting, START], stack[waiting, STOP], stack[waiting, UNCERTAINTY]
            copy_rows(stacked[waiting], decisions)
            corners[0, 0], corners[1, 0] = start, stop
            place(machine.points, machine.centre, corners, 2)
            switch, cases = explore(machine, 2, decisions, waiting < _DEEPEST - 3)
            if switch == NO_SWITCH:
                if done == len(pieces.ends):
                    return -1
                copy_rows(stack[waiting : waiting + 1], pieces.ends[done : done + 1])
                pieces.ends[done, LINE] = ends[interval, LINE]
                _write_hull(machine.cases, cases, pieces.forms[done])
                done += 1
                continue
            kind, row = machine.code[switch, 0], machine.code[switch, 2]
            level, threshold = form_at(machine.forms, machine.code[switch, 1]), threshold_of(kind, machine.span)
            slope = level[SLOPE_X]
            root, blur = machine.centre[0] + (threshold - level[CENTRE]) / slope, level[RADIUS] / abs(slope) + EPS
            is_sharp = level[RADIUS] < slack(level) or blur < fineness
            half_width = 0.0 if is_sharp else blur + RESOLUTION
            is_located = 4 * half_width < stop - start and slope != 0
            if not is_located:
                if not 0 < fineness < stop - start:
                    decide(stacked[waiting], kind, row, threshold, 0)
                    waiting += 1
                    continue
                root, half_width = machine.centre[0], 0.0
            ticks = start, min(max(root - half_width, start), stop), min(max(root + half_width, start), stop), stop
            for part in range(2, -1, -1):  # So that the pieces come out in order.
                if ticks[part] < ticks[part + 1]:
                    stack[waiting, START], stack[waiting, STOP] = ticks[part], ticks[part + 1]
                    stack[waiting, UNCERTAINTY] = uncertainty + (blur if is_sharp else 0.0)
                    copy_rows(decisions, stacked[waiting])
                    if is_located and part != 1:
                        decide(stacked[waiting], kind, row, threshold, (part - 1) * (1 if slope > 0 else -1))
                    waiting += 1
    return done
