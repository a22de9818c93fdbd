"""Compiled loops over a set of modes.

A mode is kept only if its key is positive; its mirror image has the conjugate field. A link to a mode is twice its
number, plus one if it means the mirror image, and -1 for the zero mode.
"""

import math

import numpy as np

from ...runtime.arrays import EPS, Array
from ...runtime.compiled import kernel, reordering_kernel


@kernel
def _slot(table: Array, keys: Array, high: int, low: int) -> int:
    """Where the key is in the open-addressed table, or the empty slot where it belongs."""
    mixed = (np.uint64(high) ^ (np.uint64(high) >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(low)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    mask = len(table) - 1
    slot = np.int64(mixed >> np.uint64(32)) & mask
    while table[slot] >= 0 and (keys[table[slot], 0] != high or keys[table[slot], 1] != low):
        slot = (slot + 1) & mask
    return int(slot)


@kernel
def enter(start: int, stop: int, table: Array, keys: Array) -> None:
    for mode in range(start, stop):
        table[_slot(table, keys, keys[mode, 0], keys[mode, 1])] = mode


@kernel
def link(centres: Array, offsets: Array, table: Array, keys: Array, count: int, links: Array) -> tuple[int, int]:
    """Link each centre + offset, adding the modes that are new. Returns the rows done and the new count."""
    for row in range(len(centres)):
        if count + len(offsets) > len(keys):
            return row, count
        for term in range(len(offsets)):
            high, low = centres[row, 0] + offsets[term, 0], centres[row, 1] + offsets[term, 1]
            if high == 0 and low == 0:
                links[row, term] = -1
                continue
            mirrored = 1 if (high if high != 0 else low) < 0 else 0
            high, low = high * (1 - 2 * mirrored), low * (1 - 2 * mirrored)
            slot = _slot(table, keys, high, low)
            if table[slot] < 0:
                table[slot], keys[count, 0], keys[count, 1] = count, high, low
                count += 1
            links[row, term] = 2 * table[slot] + mirrored
    return len(centres), count


@kernel
def unpack(start: int, stop: int, keys: Array, widths: Array, split: int, indices: Array) -> None:
    for mode in range(start, stop):
        key = keys[mode, 1]
        for axis in range(len(widths) - 1, -1, -1):
            if axis == split - 1:
                key = keys[mode, 0]
            half = 1 << (widths[axis] - 1)
            indices[mode, axis] = ((key + half) & (2 * half - 1)) - half
            key = (key - indices[mode, axis]) >> widths[axis]


@reordering_kernel
def orient(indices: Array, coarse: Array, fine: Array, metric: Array, directions: Array, lengths: Array) -> float:
    """Unit vectors and lengths of metric P k. Returns the largest relative error of a wave vector."""
    dim, axes = coarse.shape
    parts = np.zeros((2, 3))
    worst = 0.0
    for mode in range(len(indices)):
        doubt = size = 0.0
        for i in range(dim):
            exact = rest = 0.0
            for axis in range(axes):
                exact += indices[mode, axis] * coarse[i, axis]
                rest += indices[mode, axis] * fine[i, axis]
                doubt += abs(indices[mode, axis] * fine[i, axis])
            parts[0, i], parts[1, i] = exact, rest
        for i in range(dim):
            parts[0, i] += parts[1, i]
            size += abs(parts[0, i])
        squared = 0.0
        for i in range(dim):
            component = 0.0
            for j in range(dim):
                component += metric[i, j] * parts[0, j]
            directions[mode, i] = component
            squared += component**2
        # A wave vector that is zero, by a relation not yet used, gets no direction and so no part in the system.
        vanishes = size <= 8 * EPS * doubt
        lengths[mode] = np.inf if vanishes else math.sqrt(squared)
        worst = max(worst, 1.0 if vanishes else EPS * doubt / size)
        for i in range(dim):
            directions[mode, i] /= lengths[mode]
    return worst


@reordering_kernel
def _coupling(directions: Array, mode: int, other: int, stencil: Array, term: int) -> complex:
    """t_mode . a_term t_other"""
    if stencil.shape[1] == 1:
        cosine = 0.0
        for i in range(directions.shape[1]):
            cosine += directions[mode, i] * directions[other, i]
        return cosine * stencil[term, 0, 0]
    total = stencil[term, 0, 0] * 0
    for i in range(directions.shape[1]):
        for j in range(directions.shape[1]):
            total += directions[mode, i] * directions[other, j] * stencil[term, i, j]
    return total


@kernel
def count_inner_links(start: int, stop: int, links: Array, places: Array, counts: Array) -> None:
    for row in range(start, stop):
        count = 0
        for term in range(links.shape[1]):
            count += links[row, term] >= 0 and places[links[row, term] >> 1] >= 0
        counts[row + 1] = count


@reordering_kernel
def assemble(
    start: int, stop: int, members: Array, links: Array, places: Array, directions: Array, stencil: Array,
    row_starts: Array, columns: Array, values: Array,
) -> None:  # fmt: skip
    """The off-diagonal part of the Galerkin matrix, row by row. Its diagonal is 1."""
    for row in range(start, stop):
        entry = row_starts[row]
        for term in range(links.shape[1]):
            other = links[row, term] >> 1
            if other >= 0 and places[other] >= 0:
                columns[entry] = 2 * places[other] + (links[row, term] & 1)
                values[entry] = np.conj(_coupling(directions, members[row], other, stencil, term))
                entry += 1


@reordering_kernel
def multiply(start: int, stop: int, row_starts: Array, columns: Array, values: Array, w: Array, out: Array) -> None:
    for row in range(start, stop):
        total = w[row]
        for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            value = w[np.uint32(columns[entry] >> 1)]
            total += values[entry] * (np.conj(value) if columns[entry] & 1 else value)
        out[row] = total


@reordering_kernel
def subtract_image(members: Array, links: Array, directions: Array, stencil: Array, w: Array, residual: Array) -> None:
    """residual -= A w on the set and its halo. `w` is members x columns."""
    for row in range(len(members)):
        for column in range(w.shape[1]):
            residual[members[row], column] -= w[row, column]
        for term in range(links.shape[1]):
            other = links[row, term] >> 1
            if other >= 0:
                coupling = _coupling(directions, members[row], other, stencil, term)
                for column in range(w.shape[1]):
                    value = coupling * w[row, column]
                    residual[other, column] -= np.conj(value) if links[row, term] & 1 else value
