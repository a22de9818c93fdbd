"""Compiled loops over a set of modes.

A mode is kept only if its key is positive; its mirror image has the conjugate field. A link to a mode is twice its
number, plus one if it means the mirror image. Mode 0 is the zero mode, which has no direction and couples to nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import EPS, Array
from ...runtime.compiled import inlined_kernel, kernel, reordering_kernel

DONE, NEEDS_MODES, NEEDS_ROWS, NEEDS_WIDER_KEYS = range(4)


class Known(NamedTuple):
    """Every mode met so far. `places` is a member's row, or -1 in the halo. `table` is an open-addressed index."""

    keys: Array
    directions: Array
    lengths: Array
    places: Array
    residual: Array
    table: Array


class Rows(NamedTuple):
    """The members, with their neighbour and the matrix entry for each term of the stencil, and their unknowns.

    `members` has room for every known mode, since it also holds the queue.
    """

    members: Array
    links: Array
    couplings: Array
    w: Array


class Frame(NamedTuple):
    """How keys become wave vectors. The rows of `parts` are P's coarse part, its fine part, and the latter's size."""

    widths: Array
    split: int
    limits: Array
    parts: Array
    metric: Array


@inlined_kernel
def _slot(table: Array, keys: Array, high: int, low: int) -> int:
    """Where the key is in the table, or the empty slot where it belongs."""
    mixed = (np.uint64(high) ^ (np.uint64(high) >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(low)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    mask = len(table) - 1
    slot = int(np.int64(mixed >> np.uint64(32))) & mask
    while table[slot] >= 0 and (keys[table[slot], 0] != high or keys[table[slot], 1] != low):
        slot = (slot + 1) & mask
    return slot


@kernel
def enter(start: int, stop: int, table: Array, keys: Array) -> None:
    for mode in range(start, stop):
        table[_slot(table, keys, keys[mode, 0], keys[mode, 1])] = mode


@inlined_kernel
def _unpack(keys: Array, mode: int, widths: Array, split: int, indices: Array, row: int) -> None:
    key = keys[mode, 1]
    for axis in range(len(widths) - 1, -1, -1):
        if axis == split - 1:
            key = keys[mode, 0]
        half = 1 << (widths[axis] - 1)
        indices[row, axis] = ((key + half) & (2 * half - 1)) - half
        key = (key - indices[row, axis]) >> widths[axis]


@kernel
def unpack(start: int, stop: int, keys: Array, widths: Array, split: int, indices: Array) -> None:
    for mode in range(start, stop):
        _unpack(keys, mode, widths, split, indices, mode)


@inlined_kernel
def _orient(centre: Array, steps: Array, term: int, sign: int, metric: Array, directions: Array, mode: int) -> tuple:
    """Store the direction of metric P k for k = sign (centre + step). Returns its length and its relative error."""
    x = (centre[0] + steps[term, 0]) + (centre[3] + steps[term, 3])
    y = (centre[1] + steps[term, 1]) + (centre[4] + steps[term, 4])
    z = (centre[2] + steps[term, 2]) + (centre[5] + steps[term, 5])
    size, doubt = abs(x) + abs(y) + abs(z), EPS * (centre[6] + steps[term, 6])
    squared = 0.0
    for i in range(directions.shape[1]):
        directions[mode, i] = metric[i, 0] * x + metric[i, 1] * y + metric[i, 2] * z
        squared += directions[mode, i] ** 2
    # A wave vector that is zero, by a relation not yet used, gets no direction and so no part in the system.
    length = math.sqrt(squared) if size > 8 * doubt else np.inf
    for i in range(directions.shape[1]):
        directions[mode, i] *= sign / length
    return length, doubt / size if size > 8 * doubt else 1.0


@kernel
def find(wanted: Array, steps: Array, metric: Array, known: Known, count: int, numbers: Array) -> tuple[int, float]:
    """The numbers of the `wanted` keys, adding those that are new. Returns the new count, and the worst error."""
    origin, worst = np.zeros(7), 0.0
    for row in range(len(wanted)):
        slot = _slot(known.table, known.keys, wanted[row, 0], wanted[row, 1])
        if known.table[slot] < 0:
            known.table[slot], known.keys[count, 0], known.keys[count, 1] = count, wanted[row, 0], wanted[row, 1]
            known.lengths[count], error = _orient(origin, steps, row, 1, metric, known.directions, count)
            worst, count = max(worst, error), count + 1
        numbers[row] = known.table[slot]
    return count, worst


@kernel
def spread(
    known: Known, rows: Rows, frame: Frame, offsets: Array, steps: Array, stencil: Array, extents: Array,
    threshold: float, count: int, done: int, queued: int, stop: int,
) -> tuple[int, int, int, int, float]:  # fmt: skip
    """Take up the queued members: link each, give it its residual as its unknown, and pass the change on.

    A halo mode whose squared residual then exceeds `threshold` joins the queue, so one call can add many layers.
    Returns why it stopped, the new count, done and queued, and the worst relative error of a direction.
    """
    keys, directions, lengths, places, residual, table = known
    members, links, couplings, w = rows
    widths, split, limits, parts, metric = frame
    index, centre, worst = np.zeros((1, len(extents)), dtype=np.int64), np.zeros(7), 0.0
    terms, dim = len(offsets), directions.shape[1]
    while done < min(queued, stop):
        if count + terms > len(keys) or done == len(links):
            return NEEDS_ROWS if done == len(links) else NEEDS_MODES, count, done, queued, worst
        mode = members[done]
        _unpack(keys, mode, widths, split, index, 0)
        centre[:] = 0
        for axis in range(len(extents)):
            extents[axis] = max(extents[axis], abs(index[0, axis]))
            if extents[axis] > limits[axis]:
                return NEEDS_WIDER_KEYS, count, done, queued, worst
            for i in range(6):
                centre[i] += index[0, axis] * parts[i, axis]
            centre[6] += abs(index[0, axis]) * parts[6, axis]
        for column in range(w.shape[1]):
            w[done, column], residual[mode, column] = residual[mode, column], 0
        for term in range(terms):
            high, low = keys[mode, 0] + offsets[term, 0], keys[mode, 1] + offsets[term, 1]
            mirrored = 1 if (high if high != 0 else low) < 0 else 0
            sign = 1 - 2 * mirrored
            slot = _slot(table, keys, sign * high, sign * low)
            if table[slot] < 0:
                table[slot], keys[count, 0], keys[count, 1] = count, sign * high, sign * low
                lengths[count], error = _orient(centre, steps, term, sign, metric, directions, count)
                worst, count = max(worst, error), count + 1
            links[done, term] = 2 * table[slot] + mirrored
        for term in range(terms):
            other = links[done, term] >> 1
            if stencil.shape[1] == 1:
                cosine = 0.0
                for i in range(dim):
                    cosine += directions[mode, i] * directions[other, i]
                coupling = cosine * stencil[term, 0, 0]
            else:
                coupling = 0 * stencil[term, 0, 0]
                for i in range(dim):
                    for j in range(dim):
                        coupling += directions[mode, i] * directions[other, j] * stencil[term, i, j]
            couplings[done, term] = coupling
            squared = 0.0
            for column in range(w.shape[1]):
                value = coupling * w[done, column]
                residual[other, column] -= np.conj(value) if links[done, term] & 1 else value
                squared += residual[other, column].real ** 2 + residual[other, column].imag ** 2
            joins = (squared > threshold) & (places[other] < 0)
            members[queued] = other
            places[other] = queued if joins else places[other]
            queued += joins
        done += 1
    return DONE, count, done, queued, worst


@kernel
def assemble(start: int, stop: int, rows: Rows, places: Array, starts: Array, columns: Array, values: Array) -> None:
    """The off-diagonal part of the Galerkin matrix, row by row. Its diagonal is 1."""
    links, couplings = rows.links, rows.couplings
    entry = starts[start]
    for row in range(start, stop):
        for term in range(links.shape[1]):
            place = places[links[row, term] >> 1]
            columns[entry] = 2 * place + (links[row, term] & 1)
            values[entry] = np.conj(couplings[row, term])
            entry += place >= 0
        starts[row + 1] = entry


@reordering_kernel
def multiply(start: int, stop: int, starts: Array, columns: Array, values: Array, w: Array, out: Array) -> None:
    for row in range(start, stop):
        total = w[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            value = w[np.uint32(columns[entry] >> 1)]
            total += values[entry] * (np.conj(value) if columns[entry] & 1 else value)
        out[row] = total


@reordering_kernel
def subtract_image(start: int, stop: int, rows: Rows, residual: Array) -> None:
    """residual -= A w, on the set and its halo."""
    members, links, couplings, w = rows
    for row in range(start, stop):
        for column in range(w.shape[1]):
            amplitude = w[row, column]
            residual[members[row], column] -= amplitude
            for term in range(links.shape[1]):
                value = couplings[row, term] * amplitude
                residual[np.uint32(links[row, term] >> 1), column] -= np.conj(value) if links[row, term] & 1 else value
