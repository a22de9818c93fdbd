"""The compiled loops for a set that holds one mode of each orbit of a point group.

That mode is the one with the largest key. Keys are linear in the indices, so those of all the images of a neighbour are
the sums of the member's and the offset's. A link also has the element that takes the neighbour to its orbit's mode.

Unknowns and residuals are stored over the root of a mode's order, the number of elements that fix it. The matrix is
then Hermitian, but only on values that those elements leave as they are; `project` takes that part.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel, reordering_kernel
from ...runtime.intrinsics import prefetch, upto
from .graph import EMPTY, Frame, home_slot, probe, unpack_key
from .growth import IN_HALO, Known, Rows

_AHEAD = 4
_LOWEST_KEY = np.iinfo(np.int64).min


class Action(NamedTuple):
    """The group's action on keys. `radices` is words x axes x elements, and `offsets` terms x words x elements."""

    radices: Array
    offsets: Array
    on_fields: Array
    conjugates: Array


@inlined_kernel
def _image_keys(keys: Array, mode: int, frame: Frame, radices: Array, index: Array, images: Array) -> None:
    unpack_key(keys, mode, frame.widths, frame.split, index, 0)
    for word in range(2):
        for g in upto(images.shape[1]):
            images[word, g] = 0
        for axis in range(index.shape[1]):
            k = index[0, axis]
            for g in upto(images.shape[1]):
                images[word, g] += k * radices[word, axis, g]


@kernel
def find_neighbours(
    start: int, stop: int, first: int, known: Known, rows: Rows, frame: Frame, action: Action, found: Array
) -> None:
    """For the members from row `first` on: fill their elements, and links or EMPTY; and in `found` keys and orders."""
    keys, table, offsets, size = known.keys, known.table, action.offsets, len(action.conjugates)
    index, images = np.empty((1, len(frame.widths)), np.int64), np.empty((2, size), np.int64)
    for place in range(start, stop):
        row = first + place
        _image_keys(keys, rows.members[row], frame, action.radices, index, images)
        for term in range(len(offsets)):
            high = low = _LOWEST_KEY
            for g in upto(size):
                high = max(high, images[0, g] + offsets[term, 0, g])
            for g in upto(size):
                own = images[1, g] + offsets[term, 1, g]
                low = max(low, own if images[0, g] + offsets[term, 0, g] == high else _LOWEST_KEY)
            order = element = 0
            for g in upto(size):
                is_it = (images[0, g] + offsets[term, 0, g] == high) & (images[1, g] + offsets[term, 1, g] == low)
                order += is_it
                element = max(element, np.int64(g) * is_it)
            found[place, term, 0], found[place, term, 1], found[place, term, 2] = high, low, order
            rows.elements[row, term] = element
            rows.links[row, term] = home_slot(table, high, low)
            prefetch(table, rows.links[row, term])
        for term in range(len(offsets)):
            prefetch(keys, max(0, table[rows.links[row, term]]))
        for term in range(len(offsets)):
            rows.links[row, term] = table[
                probe(table, keys, found[place, term, 0], found[place, term, 1], rows.links[row, term])
            ]


@kernel
def add_missing(first: int, found: Array, known: Known, links: Array, count: int) -> int:
    """Give the neighbours that are new the numbers from `count` on. Returns the new count."""
    keys, table = known.keys, known.table
    for place in range(len(found)):
        for term in range(found.shape[1]):
            if links[first + place, term] == EMPTY:
                high, low = found[place, term, 0], found[place, term, 1]
                slot = probe(table, keys, high, low, home_slot(table, high, low))
                if table[slot] == EMPTY:
                    table[slot] = count
                    keys[count, 0], keys[count, 1], known.orders[count] = high, low, found[place, term, 2]
                    count += 1
                links[first + place, term] = table[slot]
    return count


@reordering_kernel
def couple(start: int, stop: int, first: int, known: Known, rows: Rows, turned: Array, p: tuple, m: tuple) -> None:
    """couplings[row, term] = B_neighbour^T R amplitude B_mode, times the root of the ratio of their orders.

    `turned` is R times the amplitude, for each term and element. The lengths of `p` and `m` are those numbers.
    """
    bases, orders = known.bases, known.orders
    for row in range(first + start, first + stop):
        mode = rows.members[row]
        for term in range(rows.links.shape[1]):
            other, g = np.uint32(rows.links[row, term]), rows.elements[row, term]
            weight = np.sqrt(orders[other] / orders[mode])
            for a in range(len(p)):
                for b in range(len(p)):
                    total = 0 * turned[0, 0, 0, 0]
                    for i in range(len(m)):
                        for j in range(len(m)):
                            total += bases[other, i, a] * turned[term, g, i, j] * bases[mode, j, b]
                    rows.couplings[row, term, a, b] = weight * total


@kernel
def _fixing_elements(mode: int, known: Known, frame: Frame, action: Action, out: Array) -> None:
    index, images = np.empty((1, len(frame.widths)), np.int64), np.empty((2, len(action.conjugates)), np.int64)
    _image_keys(known.keys, mode, frame, action.radices, index, images)
    count = 0
    for g in range(len(action.conjugates)):
        if images[0, g] == known.keys[mode, 0] and images[1, g] == known.keys[mode, 1]:
            out[count] = g
            count += 1


@reordering_kernel
def project(
    start: int, stop: int, modes: Array, known: Known, frame: Frame, action: Action, p: tuple, m: tuple, values: Array
) -> None:
    """Average values[place] over the elements that fix modes[place]."""
    bases, on_fields, pairs = known.bases, action.on_fields, known.pairs
    total, elements = np.empty((len(p), len(m)), values.dtype), np.empty(len(on_fields), np.int64)
    for place in range(start, stop):
        mode = modes[place]
        order = known.orders[mode]
        if order == 1:
            continue
        # Most such modes are fixed by just two elements, which `pairs` keeps. They are equal until they are found.
        if order > 2 or pairs[mode, 0] == pairs[mode, 1]:
            _fixing_elements(mode, known, frame, action, elements)
            pairs[mode, 0], pairs[mode, 1] = elements[0], elements[1]
        elements[0], elements[1] = pairs[mode, 0], pairs[mode, 1]
        for a, i in np.ndindex(len(p), len(m)):
            total[a, i] = 0
        for number in range(order):
            g = elements[number]
            for a, b in np.ndindex(len(p), len(p)):
                mixing = 0.0
                for i in range(len(m)):
                    for j in range(len(m)):
                        mixing += bases[mode, i, a] * on_fields[g, i, j] * bases[mode, j, b]
                for j in range(len(m)):
                    value = np.conj(values[place, b, j]) if action.conjugates[g] else values[place, b, j]
                    for i in range(len(m)):
                        total[a, i] += mixing * value * on_fields[g, i, j]
        for a, i in np.ndindex(len(p), len(m)):
            values[place, a, i] = total[a, i] / order


@reordering_kernel
def scatter(
    start: int, stop: int, known: Known, rows: Rows, action: Action, p: tuple, m: tuple, threshold: float, queued: int
) -> int:
    """Take the members' images from their neighbours' residuals. Halo modes beyond `threshold` join the queue."""
    residual, places, on_fields, w = known.residual, known.places, action.on_fields, rows.w
    for row in range(start, stop):
        for term in range(rows.links.shape[1]):
            prefetch(residual, rows.links[min(row + 1, stop - 1), term])
        for term in range(rows.links.shape[1]):
            other, g, squared = np.uint32(rows.links[row, term]), rows.elements[row, term], 0.0
            for a in range(len(p)):
                for i in range(len(m)):
                    image = 0 * w[0, 0, 0]
                    for b in range(len(p)):
                        for j in range(len(m)):
                            image += rows.couplings[row, term, a, b] * (w[row, b, j] * on_fields[g, i, j])
                    value = residual[other, a, i] - (np.conj(image) if action.conjugates[g] else image)
                    residual[other, a, i] = value
                    squared += value.real**2 + value.imag**2
            if squared > threshold and places[other] == IN_HALO:
                rows.members[queued], places[other] = other, queued
                queued += 1
    return queued


@reordering_kernel
def gather(
    start: int,
    stop: int,
    rows: Rows,
    own: Array,
    columns: Array,
    action: Action,
    p: tuple,
    m: tuple,
    w: Array,
    out: Array,
) -> None:
    """The adjoint of `scatter` plus the unit diagonal. `own` and `columns` are each mode's row in w, if it has one."""
    on_fields, turned, total = action.on_fields, np.empty(len(p) * len(m), w.dtype), np.empty(len(p) * len(m), w.dtype)
    for row in range(start, stop):
        for entry in range(len(p) * len(m)):
            total[entry] = w[own[row], entry // len(m), entry % len(m)]
        for term in range(columns.shape[1]):
            prefetch(w, max(0, columns[min(row + _AHEAD, stop - 1), term]))
            if columns[row, term] == IN_HALO:
                continue
            other, g = np.uint32(columns[row, term]), rows.elements[row, term]
            for a in range(len(p)):
                for j in range(len(m)):
                    value = 0 * w[0, 0, 0]
                    for i in range(len(m)):
                        value += w[other, a, i] * on_fields[g, i, j]
                    turned[a * len(m) + j] = np.conj(value) if action.conjugates[g] else value
            for b in range(len(p)):
                for a in range(len(p)):
                    for j in range(len(m)):
                        total[b * len(m) + j] += np.conj(rows.couplings[row, term, a, b]) * turned[a * len(m) + j]
        for entry in range(len(p) * len(m)):
            out[row, entry // len(m), entry % len(m)] = total[entry]
