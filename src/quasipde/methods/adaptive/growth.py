"""The compiled loop that grows a set of modes: link each new member, couple it to its neighbours, and relax it."""

from typing import NamedTuple

import numpy as np

from ...lattice.wave_vectors import WAVE_PARTS, add_multiple
from ...physics.core.symbol import orient
from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel
from ...runtime.intrinsics import prefetch, upto
from .graph import Frame, Offsets, link_neighbours, unpack_key

DONE = 0
NEEDS_MODES = 1
NEEDS_ROWS = 2
NEEDS_WIDER_KEYS = 3
IN_HALO = -1


class Known(NamedTuple):
    """Every mode met so far: its key, its B (m x p), its row if it is a member, and its residual (p x columns).

    `orders` and `pairs`, like the `elements` of the rows, serve a set of orbits.
    """

    keys: Array
    bases: Array
    places: Array
    residual: Array
    table: Array
    orders: Array
    pairs: Array


class Rows(NamedTuple):
    """The members: for each term of the stencil their neighbour and its p x p block of the matrix; and their unknowns.

    `members` has room for every known mode, since it also holds the queue.
    """

    members: Array
    links: Array
    couplings: Array
    w: Array
    elements: Array


@inlined_kernel
def couple_member(
    mode: int, bases: Array, amplitudes: Array, unrolled: tuple, links: Array, couplings: Array, row: int, flux: Array
) -> None:
    """couplings[row, term] = B_neighbour^T amplitudes[term] B_mode."""
    size = bases.shape[1]
    for term in range(links.shape[1]):
        other = np.uint32(links[row, term] >> 1)
        for b in range(len(unrolled)):
            if amplitudes.shape[2] == 1:
                for a in range(len(unrolled)):
                    total = 0 * amplitudes[term, 0, 0]
                    for i in upto(size):
                        total += bases[other, i, a] * bases[mode, i, b] * amplitudes[term, i, 0]
                    couplings[row, term, a, b] = total
                continue
            for i in upto(size):
                total = 0 * amplitudes[term, 0, 0]
                for j in upto(size):
                    total += amplitudes[term, i, j] * bases[mode, j, b]
                flux[i] = total
            for a in range(len(unrolled)):
                total = 0 * amplitudes[term, 0, 0]
                for i in upto(size):
                    total += bases[other, i, a] * flux[i]
                couplings[row, term, a, b] = total


@inlined_kernel
def _subtract_from_neighbour(
    row: int, term: int, links: Array, couplings: Array, w: Array, unrolled: tuple, residual: Array
) -> float:
    """Take the image of one member's unknown from one neighbour's residual. Returns that residual's squared norm."""
    other, mirrored = np.uint32(links[row, term] >> 1), links[row, term] & 1
    squared = 0.0
    for a in range(len(unrolled)):
        for column in upto(w.shape[2]):
            image = couplings[row, term, a, 0] * w[row, 0, column]
            for b in range(1, len(unrolled)):
                image += couplings[row, term, a, b] * w[row, b, column]
            value = residual[other, a, column] - (np.conj(image) if mirrored else image)
            residual[other, a, column] = value
            squared += value.real**2 + value.imag**2
    return squared


@inlined_kernel
def relax_member(
    row: int, members: Array, links: Array, couplings: Array, w: Array, unrolled: tuple, residual: Array,
    places: Array, threshold: float, queued: int,
) -> int:  # fmt: skip
    """A new member gets its residual as its unknown, which is a step of Gauss-Seidel since the diagonal is I.

    A halo mode whose squared residual then exceeds `threshold` joins the queue. Returns the queue's new end.
    """
    mode = members[row]
    for a in range(len(unrolled)):
        for column in upto(w.shape[2]):
            w[row, a, column] = residual[mode, a, column]
            residual[mode, a, column] = 0
    for term in range(links.shape[1]):
        squared = _subtract_from_neighbour(row, term, links, couplings, w, unrolled, residual)
        other = np.uint32(links[row, term] >> 1)
        # Without a branch, which the processor would guess wrongly half the time.
        joins = (squared > threshold) & (places[other] == IN_HALO)
        members[queued] = other
        places[other] = queued if joins else places[other]
        queued += joins
    return queued


@kernel
def spread(
    known: Known, rows: Rows, frame: Frame, offsets: Offsets, amplitudes: Array, derivative: Array, unrolled: tuple,
    extents: Array, threshold: float, counts: tuple[int, int, int, float], stop: int,
) -> tuple[int, tuple[int, int, int, float]]:  # fmt: skip
    """Take up the queued members, up to row `stop`. Returns why it stopped, and the new counts.

    `counts` are the modes known, the members, and those with the queue; and the worst relative error of a wave vector.
    The queue grows meanwhile, so one call can add many layers. `extents` follows the members' largest indices.
    `amplitudes` is terms x m x m, or terms x m x 1 for diagonal ones.
    """
    keys, bases, places, residual, table, _, _ = known
    members, links, couplings, w, _ = rows
    widths, split, limits, axis_parts = frame
    offset_keys, offset_parts, mirrors = offsets
    count, row, queued, worst = counts
    terms = len(offset_keys)
    index = np.zeros((1, len(extents)), dtype=np.int64)
    records = np.zeros(2, dtype=WAVE_PARTS)
    new_waves, no_factors = np.empty((terms, 3)), np.empty((0, 0, 0))
    flux = np.empty(bases.shape[1], dtype=amplitudes.dtype)
    while row < min(queued, stop):
        if row == len(links) or count + terms > len(keys):
            return NEEDS_ROWS if row == len(links) else NEEDS_MODES, (count, row, queued, worst)
        mode = members[row]
        unpack_key(keys, mode, widths, split, index, 0)
        records[0] = records[1]
        centre = records[0]
        for axis in range(len(extents)):
            extents[axis] = max(extents[axis], abs(index[0, axis]))
            if extents[axis] > limits[axis]:
                return NEEDS_WIDER_KEYS, (count, row, queued, worst)
            add_multiple(centre, index[0, axis], axis_parts[axis])

        added, error = link_neighbours(
            mode, centre, offset_keys, offset_parts, mirrors, keys, table, count, links, row, new_waves
        )
        for term in range(terms):
            prefetch(bases, links[row, term] >> 1)
            prefetch(residual, links[row, term] >> 1)
            prefetch(places, links[row, term] >> 1)
        for new in range(added):
            x, y, z = new_waves[new, 0], new_waves[new, 1], new_waves[new, 2]
            orient(x, y, z, derivative, unrolled, bases, no_factors, count + new)
        count += added
        worst = max(worst, error)
        couple_member(mode, bases, amplitudes, unrolled, links, couplings, row, flux)
        queued = relax_member(row, members, links, couplings, w, unrolled, residual, places, threshold, queued)
        row += 1
    return DONE, (count, row, queued, worst)


@kernel
def find_or_add(
    wanted: Offsets, keys: Array, table: Array, count: int, links: Array, waves: Array
) -> tuple[int, float]:
    """Link the zero mode to the `wanted` modes: see `link_neighbours`."""
    origin = np.zeros(1, dtype=WAVE_PARTS)[0]
    return link_neighbours(0, origin, wanted.keys, wanted.parts, wanted.mirrors, keys, table, count, links, 0, waves)
