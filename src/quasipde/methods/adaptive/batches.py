"""The kernels that grow a large set a batch of members at a time, so that the threads can share most of the work.

The steps are those of `growth.spread`, each done for the whole batch before the next. Looking up the neighbours,
orienting the new ones and coupling them are shared. Numbering the new modes, and relaxation, need one thread.
"""

import numpy as np

from ...lattice.wave_vectors import WAVE_PARTS, add_multiple, wave_vector
from ...physics.core.symbol import orient
from ...runtime.arrays import Array
from ...runtime.compiled import kernel
from ...runtime.intrinsics import prefetch
from .graph import EMPTY, Frame, Offsets, home_slot, neighbour_key, probe, unpack_key
from .growth import Known, Rows, couple_member, relax_member

# Memory is asked for this many members before it is used.
_AHEAD = 3


@kernel
def look_up(
    start: int, stop: int, first: int, known: Known, rows: Rows, frame: Frame, offsets: Offsets, extents: Array
) -> None:
    """Link the members from row `first` on. `extents` follows their largest indices.

    For a neighbour that is new, the link is -1 less the empty slot of the table at which the search ended.
    """
    keys, table, members, links = known.keys, known.table, rows.members, rows.links
    offset_keys, mirrors, last = offsets.keys, offsets.mirrors, first + stop - 1
    index = np.zeros((1, len(extents)), np.int64)
    # Three members are in flight: one waits for the table, one for the keys, and one is finished.
    for row in range(first + start - 2, last + 1):
        prefetch(keys, members[min(row + 2 + _AHEAD, last)])
        for term in range(len(offset_keys) if row + 2 <= last else 0):
            high, low, _ = neighbour_key(keys, members[row + 2], offset_keys, term, mirrors)
            links[row + 2, term] = home_slot(table, high, low)
            prefetch(table, links[row + 2, term])
        for term in range(len(offset_keys) if first + start <= row + 1 <= last else 0):
            prefetch(keys, max(0, table[links[row + 1, term]]))
        if row < first + start:
            continue
        for term in range(len(offset_keys)):
            high, low, mirrored = neighbour_key(keys, members[row], offset_keys, term, mirrors)
            slot = probe(table, keys, high, low, links[row, term])
            links[row, term] = -1 - slot if table[slot] == EMPTY else 2 * table[slot] + mirrored
        unpack_key(keys, members[row], frame.widths, frame.split, index, 0)
        for axis in range(len(extents)):
            extents[axis] = max(extents[axis], abs(index[0, axis]))


@kernel
def number_new_modes(start: int, stop: int, known: Known, rows: Rows, offsets: Offsets, count: int) -> int:
    """From `count` on. Returns the new count."""
    keys, table, members, links = known.keys, known.table, rows.members, rows.links
    for row in range(start, stop):
        soon = min(row + _AHEAD, stop - 1)
        prefetch(keys, members[soon])
        for term in range(links.shape[1]):
            prefetch(table, max(0, -1 - links[soon, term]))
        for term in range(links.shape[1]):
            if links[row, term] < 0:
                high, low, mirrored = neighbour_key(keys, members[row], offsets.keys, term, offsets.mirrors)
                slot = probe(table, keys, high, low, -1 - links[row, term])
                if table[slot] == EMPTY:
                    table[slot], keys[count, 0], keys[count, 1] = count, high, low
                    count += 1
                links[row, term] = 2 * table[slot] + mirrored
    return count


@kernel
def orient_modes(
    start: int, stop: int, first: int, known: Known, frame: Frame, derivative: Array, unrolled: tuple
) -> tuple[float, int]:
    """Fill B from mode `first` on. Returns the worst relative error of a wave vector, and the largest index."""
    index, records = np.empty((1, len(frame.widths)), np.int64), np.zeros(2, dtype=WAVE_PARTS)
    no_factors, worst, largest = np.empty((0, 0, 0)), 0.0, 0
    for mode in range(first + start, first + stop):
        unpack_key(known.keys, mode, frame.widths, frame.split, index, 0)
        records[0] = records[1]
        for axis in range(index.shape[1]):
            add_multiple(records[0], index[0, axis], frame.axis_parts[axis])
            largest = max(largest, abs(index[0, axis]))
        x, y, z, error = wave_vector(records[0], records[1])
        orient(x, y, z, derivative, unrolled, known.bases, no_factors, mode)
        worst = max(worst, error)
    return worst, largest


@kernel
def couple(start: int, stop: int, first: int, known: Known, rows: Rows, amplitudes: Array, unrolled: tuple) -> None:
    bases, members, links, couplings = known.bases, rows.members, rows.links, rows.couplings
    flux = np.empty(bases.shape[1], dtype=amplitudes.dtype)
    for row in range(first + start, first + stop):
        soon = min(row + _AHEAD, first + stop - 1)
        prefetch(bases, members[soon])
        for term in range(links.shape[1]):
            prefetch(bases, links[soon, term] >> 1)
        couple_member(members[row], bases, amplitudes, unrolled, links, couplings, row, flux)


@kernel
def relax(start: int, stop: int, known: Known, rows: Rows, unrolled: tuple, threshold: float, queued: int) -> int:
    """Returns the new end of the queue."""
    residual, places = known.residual, known.places
    members, links, couplings, w, _ = rows
    for row in range(start, stop):
        soon = min(row + _AHEAD, stop - 1)
        prefetch(residual, members[soon])
        for term in range(links.shape[1]):
            prefetch(residual, links[soon, term] >> 1)
            prefetch(places, links[soon, term] >> 1)
        queued = relax_member(row, members, links, couplings, w, unrolled, residual, places, threshold, queued)
    return queued
