"""The modes as a graph, in compiled loops: a hash table of their keys, and the links along the stencil.

A mode is kept only if its key is positive; its mirror image has the conjugate field. A link to a mode is twice its
number, plus one if it means the mirror image. Mode 0 is the zero mode. Without `mirrors`, every mode is kept as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from ...lattice.wave_vectors import wave_vector
from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel
from ...runtime.intrinsics import prefetch

EMPTY = -1
_FIRST_MIXER = np.uint64(0x9E3779B97F4A7C15)  # A multiplier of the hash: 2^64 over the golden ratio.
_SECOND_MIXER = np.uint64(0xD6E8FEB86659FD93)  # Another odd number with well-mixed bits.


class Frame(NamedTuple):
    """The layout of the keys: the bits of each axis, the first axis of the low word, and each axis's WAVE_PARTS.

    A member's indices may go up to `limits`, so that its neighbours' still fit.
    """

    widths: Array
    split: int
    limits: Array
    axis_parts: Array


class Offsets(NamedTuple):
    """Index vectors, as keys and as WAVE_PARTS. `mirrors` is 1 if a mode stands for its mirror image too."""

    keys: Array
    parts: Array
    mirrors: int


@inlined_kernel
def home_slot(table: Array, high: int, low: int) -> int:
    mixed = (np.uint64(high) ^ (np.uint64(high) >> np.uint64(29))) * _FIRST_MIXER + np.uint64(low)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _SECOND_MIXER
    return int(np.int64(mixed >> np.uint64(32))) & (len(table) - 1)


@inlined_kernel
def probe(table: Array, keys: Array, high: int, low: int, slot: int) -> int:
    """From the key's home slot on: where it is in the table, or the empty slot where it belongs."""
    while table[slot] != EMPTY and (keys[table[slot], 0] != high or keys[table[slot], 1] != low):
        slot = (slot + 1) & (len(table) - 1)
    return slot


@inlined_kernel
def neighbour_key(keys: Array, mode: int, offset_keys: Array, term: int, mirrors: int) -> tuple[int, int, int]:
    """The positive key of mode + offset or of its mirror image, and 1 if it is the latter."""
    high, low = keys[mode, 0] + offset_keys[term, 0], keys[mode, 1] + offset_keys[term, 1]
    mirrored = mirrors if (high if high != 0 else low) < 0 else 0
    return (1 - 2 * mirrored) * high, (1 - 2 * mirrored) * low, mirrored


@kernel
def enter(start: int, stop: int, table: Array, keys: Array) -> None:
    for mode in range(start, stop):
        high, low = keys[mode, 0], keys[mode, 1]
        table[probe(table, keys, high, low, home_slot(table, high, low))] = mode


@inlined_kernel
def unpack_key(keys: Array, mode: int, widths: Array, split: int, indices: Array, row: int) -> None:
    key = keys[mode, 1]
    for axis in range(len(widths) - 1, -1, -1):
        if axis == split - 1:
            key = keys[mode, 0]
        half = 1 << (widths[axis] - 1)
        indices[row, axis] = ((key + half) & (2 * half - 1)) - half
        key = (key - indices[row, axis]) >> widths[axis]


@kernel
def unpack_keys(start: int, stop: int, keys: Array, widths: Array, split: int, indices: Array) -> None:
    for mode in range(start, stop):
        unpack_key(keys, mode, widths, split, indices, mode)


@inlined_kernel
def link_neighbours(
    mode: int, centre: Any, offset_keys: Array, offset_parts: Array, mirrors: int, keys: Array, table: Array,
    count: int, links: Array, row: int, new_waves: Array,
) -> tuple[int, float]:  # fmt: skip
    """Fill links[row] with the neighbours of `mode`, whose WAVE_PARTS are `centre`.

    Those that are new get the numbers from `count` on, and their wave vectors go to `new_waves`. Returns how many they
    are, and the worst relative error of those vectors.
    """
    # Each look-up waits for memory twice, so all of them are started before any is finished.
    for term in range(len(offset_keys)):
        high, low, _ = neighbour_key(keys, mode, offset_keys, term, mirrors)
        links[row, term] = home_slot(table, high, low)
        prefetch(table, links[row, term])
    for term in range(len(offset_keys)):
        prefetch(keys, max(0, table[links[row, term]]))
    added, worst = 0, 0.0
    for term in range(len(offset_keys)):
        high, low, mirrored = neighbour_key(keys, mode, offset_keys, term, mirrors)
        slot = probe(table, keys, high, low, links[row, term])
        if table[slot] == EMPTY:
            table[slot] = count + added
            keys[count + added, 0], keys[count + added, 1] = high, low
            sign = 1 - 2 * mirrored
            x, y, z, error = wave_vector(centre, offset_parts[term])
            new_waves[added, 0], new_waves[added, 1], new_waves[added, 2] = sign * x, sign * y, sign * z
            worst = max(worst, error)
            added += 1
        links[row, term] = 2 * table[slot] + mirrored
    return added, worst
