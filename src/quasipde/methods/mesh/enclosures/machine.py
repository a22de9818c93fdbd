"""Runs a program on a convex polygon, for every way in which its switches may fall there.

The decisions of a polygon have a row for each switch: the least and the greatest value that it may take, and its mode.
"""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, kernel
from . import affine
from . import instructions as op
from .affine import CENTRE, FORM_SIZE, HIGH, LOW, RADIUS, SLOPE_X, SLOPE_Y, Form
from .instructions import Program

# Interfaces that are closer than this, in units of the cell, are taken to coincide. A formula's constants are rounded,
# so without some such rule x < 0.3 and 10 x < 3 would have a sliver between them.
RESOLUTION = 1e-12
LEAST = 0
GREATEST = 1
MODE = 2
# A DOUBTFUL switch is not to be cut along: the polygon is the band that holds its curve. A GUESSED one is being tried.
FREE = 0
DOUBTFUL = 1
GUESSED = 2
MOST_CORNERS = 48
_MOST_CASES = 48
NO_SWITCH = -1
_SLOPE_OF_NOISE = 100.0
_UNKNOWN = 0
_KNOWN = 1
_KNOWN_BY_GUESS = 2


class Machine(NamedTuple):
    """A program and its work space, for one thread.

    points: the polygon's corners, from `centre`. span: the values left open by the switch that stopped the last run.
    cases: the forms of the outputs, for each way in which the switches may fall.
    """

    code: Array
    numbers: Array
    outputs: Array
    forms: Array
    status: Array
    pending: Array
    points: Array
    centre: Array
    span: Array
    trials: Array
    cases: Array


def machine_for(program: Program) -> Machine:
    size = len(program.code)
    return Machine(
        program.code,
        program.numbers,
        program.outputs,
        forms=np.zeros((size, FORM_SIZE)),
        status=np.zeros(size, dtype=np.int8),
        pending=np.zeros(size + 1, dtype=np.int64),
        points=np.zeros((MOST_CORNERS, 2)),
        centre=np.zeros(2),
        span=np.zeros(2),
        trials=np.zeros((_MOST_CASES + 1, program.switches, 3), dtype=np.float32),
        cases=np.zeros((_MOST_CASES, len(program.outputs), FORM_SIZE)),
    )


def undecided(program: Program) -> Array:
    return np.tile(np.array([-np.inf, np.inf, FREE], dtype=np.float32), (program.switches, 1))


@inlined_kernel
def form_at(forms: Array, row: int) -> Form:
    return forms[row, 0], forms[row, 1], forms[row, 2], forms[row, 3], forms[row, 4], forms[row, 5]


@kernel
def copy_rows(source: Array, target: Array) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@kernel
def place(points: Array, centre: Array, corners: Array, count: int) -> None:
    """Put the machine on the polygon whose corners are the first two columns of these rows."""
    for axis in range(2):
        least, most = np.inf, -np.inf
        for corner in range(count):
            least, most = min(least, corners[corner, axis]), max(most, corners[corner, axis])
        centre[axis] = (least + most) / 2
        for corner in range(count):
            points[corner, axis] = corners[corner, axis] - centre[axis]


@kernel
def slack(level: Form) -> float:
    """How much the level changes over a distance of RESOLUTION. Its interface is straight if its radius is less."""
    return RESOLUTION * math.hypot(level[SLOPE_X], level[SLOPE_Y])


@kernel
def _may_be_flat(kind: int, level: Form) -> bool:
    """Whether a level may vanish on a whole region. One that cancels to nothing has a form with hardly any slope."""
    return kind == op.FLAT_SIGN or math.hypot(level[SLOPE_X], level[SLOPE_Y]) <= _SLOPE_OF_NOISE * level[RADIUS]


@kernel
def _values_of_switch(kind: int, level: Form, points: Array, count: int) -> tuple[float, float]:
    low, high = level[LOW], level[HIGH]
    if low < high and level[RADIUS] < slack(level):
        low, high = np.inf, -np.inf
        for corner in range(count):
            value = level[CENTRE] + level[SLOPE_X] * points[corner, 0] + level[SLOPE_Y] * points[corner, 1]
            low, high = min(low, value), max(high, value)
        shrinking = min(slack(level), (high - low) / 2)
        low += shrinking
        high = max(low, high - shrinking)
    if kind == op.FLOOR:
        return np.floor(low), np.floor(high)
    if _may_be_flat(kind, level):
        return np.sign(low), np.sign(high)
    if low >= 0:
        return 1.0, 1.0
    return -1.0, 1.0 if high > 0 else -1.0


@kernel
def run(machine: Machine, target: int, count: int, decisions: Array) -> int:
    """Compute a register from those that it needs. Returns the first switch that the polygon leaves open, if any.

    `machine.status` must have been cleared since the polygon or the decisions last changed.
    """
    code, forms, status, pending, points = machine.code, machine.forms, machine.status, machine.pending, machine.points
    numbers, x, y = machine.numbers, machine.centre[0], machine.centre[1]
    pending[0], depth = target, 0 if status[target] else 1
    while depth:
        register = pending[depth - 1]
        kind, first, second = code[register, 0], code[register, 1], code[register, 2]
        if kind == op.LINEAR:
            form = affine.linear(numbers[register, 0], numbers[register, 1], numbers[register, 2], x, y)
            form, known = affine.tightened(form, points, count), _KNOWN
        else:
            if kind == op.WHERE and status[first] and forms[first, CENTRE] == 0:
                second = code[register, 3]
            elif kind > op.POW and kind != op.WHERE:
                second = first
            if not (status[first] and status[second]):
                pending[depth] = second if status[first] else first
                depth += 1
                continue
            a, b, known = form_at(forms, first), form_at(forms, second), max(status[first], status[second])
            if kind >= op.FLOOR:
                row = code[register, 2]
                least, greatest = _values_of_switch(kind, a, points, count)
                least = min(max(least, decisions[row, LEAST]), decisions[row, GREATEST])
                greatest = min(max(greatest, decisions[row, LEAST]), decisions[row, GREATEST])
                if least < greatest:
                    machine.span[0], machine.span[1] = least, greatest
                    return int(register)
                decisions[row, LEAST] = decisions[row, GREATEST] = least
                form, known = affine.constant(least), _KNOWN_BY_GUESS if decisions[row, MODE] == GUESSED else known
            elif kind == op.WHERE:
                form = b
            else:
                form = _arithmetic(kind, a, b, points, count)
        for column in range(FORM_SIZE):
            forms[register, column] = form[column]
        status[register] = known
        depth -= 1
    return NO_SWITCH


@kernel
def _arithmetic(kind: int, a: Form, b: Form, points: Array, count: int) -> Form:
    if kind == op.ADD:
        form = affine.added(a, b)
    elif kind == op.MUL:
        form = affine.multiplied(a, b)
    elif kind == op.MAX:
        form = affine.greater(a, b, points, count)
    elif kind == op.FRACTION:
        form = affine.fraction(a)
    else:
        form = affine.applied(kind, a, b[CENTRE])
    return affine.tightened(form, points, count)


@kernel
def explore(machine: Machine, count: int, decisions: Array, may_cut: bool) -> tuple[int, int]:
    """Fill `machine.cases`, and return NO_SWITCH and their number, which is 0 if there are too many.

    If it `may_cut`, it stops instead at the first switch along which the polygon should be cut, and returns that.
    """
    trials, outputs, status = machine.trials, machine.outputs, machine.status
    waiting, found, trial = 0, 0, decisions
    while True:
        status[:] = _UNKNOWN
        switch = NO_SWITCH
        for output in outputs:
            switch = run(machine, output, count, trial)
            if switch != NO_SWITCH:
                break
        if switch == NO_SWITCH:
            for entry in range(len(outputs)):
                for column in range(FORM_SIZE):
                    machine.cases[found, entry, column] = machine.forms[outputs[entry], column]
            found += 1
        else:
            kind, level, row = machine.code[switch, 0], machine.code[switch, 1], machine.code[switch, 2]
            if may_cut and trial[row, MODE] == FREE and status[level] == _KNOWN:
                return switch, 0
            if not found + waiting + machine.span[1] - machine.span[0] < _MOST_CASES:
                return NO_SWITCH, 0
            for value in range(int(machine.span[0]), int(machine.span[1]) + 1):
                if value or kind == op.FLOOR or _may_be_flat(kind, form_at(machine.forms, level)):
                    copy_rows(trial, trials[waiting])
                    trials[waiting, row, LEAST] = trials[waiting, row, GREATEST] = value
                    trials[waiting, row, MODE] = GUESSED
                    waiting += 1
        if not waiting:
            return NO_SWITCH, found
        waiting, trial = waiting - 1, trials[_MOST_CASES]
        copy_rows(trials[waiting], trial)
