"""The whole operator as three compiled passes, for grids whose sizes split into small factors.

The axes fall into a leading and a trailing group. A pass transforms one group with its 16 vector lanes running across
the other, so no transform ever runs along the lanes, and the middle pass turns 16 x 16 tiles.

`work` is blocks x m x (real, imaginary) x padded rows x 16, and `bases` is m x p x blocks x rows x 16. In the outer
passes `work` may hold only the blocks from `first` on.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import inlined_kernel, kernel
from ..runtime.simd import VECTOR_BYTES, fma, load, minus, plus, splat, store, times, transpose, width
from .plans import LANES, LARGEST_FACTOR, ROOT_HALF
from .pointwise import multiply_fields
from .short_transforms import transform

TILE = LANES * LANES


class Columns(NamedTuple):
    """How many lanes of each block hold a mode; each lane's place in the full spectrum, and its mirror image's."""

    counts: Array
    slots: Array
    mirror_slots: Array


@kernel
def _aligned(size: int, like: Array) -> Array:
    spare = np.empty(size + LANES, dtype=like.dtype)
    skip = (-np.int64(spare.ctypes.data) % VECTOR_BYTES) // spare.itemsize
    return spare[skip : skip + size]


@kernel
def spread_and_invert(
    start: int, stop: int, first: int, v: Array, bases: Array, turned: int, mean_field: Array,
    work: Array, plans: Array, varies: Array, table: Array,
) -> None:  # fmt: skip
    """work = the leading axes' inverse transform of B v."""
    size, components, blocks, rows, _ = bases.shape
    length, padded_length = rows * LANES, work.shape[3] * LANES
    scratch, flat = _aligned(2 * LARGEST_FACTOR * LANES, work), work.reshape(-1)
    for block in range(first + start, first + stop):
        for i in range(size):
            real = ((block - first) * size + i) * 2 * padded_length
            imaginary = real + padded_length
            for a in range(components):
                basis = ((i * components + a) * blocks + block) * length
                unknown = (a * blocks + block) * 2 * length
                for at in range(0, length, width(work)):
                    entry = load(bases, basis + at)
                    _add_product(work, real + at, entry, load(v, unknown + at), a == 0)
                    _add_product(work, imaginary + at, entry, load(v, unknown + length + at), a == 0)
            for at in range(length, padded_length):
                flat[real + at] = flat[imaginary + at] = 0
            if i == turned:
                _quarter_turn(flat, real, imaginary, length)
            if block == 0:
                flat[real] += mean_field[i]
            transform(flat, real, imaginary, plans, varies[i], table, scratch, False)


@kernel
def _quarter_turn(flat: Array, real: int, imaginary: int, length: int) -> None:
    """Multiply by -i; or with the parts swapped, by i."""
    for at in range(length):
        flat[real + at], flat[imaginary + at] = flat[imaginary + at], -flat[real + at]


@inlined_kernel
def _add_product(target: Array, place: int, left: Array, right: Array, is_first: bool) -> None:
    store(target, place, times(left, right) if is_first else fma(left, right, load(target, place)))


@kernel
def through_real_space(
    start: int, stop: int, work: Array, entries: Array, pattern: Array, columns: Columns, points: int,
    plans: Array, varies: Array, table: Array,
) -> None:  # fmt: skip
    """The trailing axes' inverse transform, the product with the coefficient, and the transform back.

    Two sets of 16 rows, both real in space, travel as the real and imaginary parts of one complex field.
    """
    counts, slots, mirror_slots = columns
    blocks, size, _, padded_rows, _ = work.shape
    length = points * LANES
    fields, tiles = _aligned(size * 2 * length, work), _aligned(4 * TILE, work)
    scratch, scale = _aligned(2 * LARGEST_FACTOR * LANES, work), splat(table, ROOT_HALF)
    for row_group in range(start, stop):
        for i in range(size):
            real, imaginary = 2 * i * length, (2 * i + 1) * length
            for at in range(real, imaginary + length, width(work)):
                store(fields, at, minus(scale, scale))
            for block in range(blocks):
                corner = ((block * size + i) * 2 * padded_rows + 2 * LANES * row_group) * LANES
                for part in range(4):
                    transpose(work, _tile_in_work(corner, part, padded_rows), tiles, part * TILE)
                for mode in range(counts[block]):
                    up, down = slots[block * LANES + mode] * LANES, mirror_slots[block * LANES + mode] * LANES
                    for lane in range(0, LANES, width(work)):
                        _combine(fields, real + lane, imaginary + lane, up, down, scale, tiles, mode * LANES + lane)
            transform(fields, real, imaginary, plans, varies[i], table, scratch, False)
        multiply_fields(fields.reshape(size, 2 * length), entries, row_group * 2 * length, pattern)
        for i in range(size):
            real, imaginary = 2 * i * length, (2 * i + 1) * length
            transform(fields, real, imaginary, plans, varies[i], table, scratch, True)
            for block in range(blocks):
                for mode in range(counts[block]):
                    up, down = slots[block * LANES + mode] * LANES, mirror_slots[block * LANES + mode] * LANES
                    for lane in range(0, LANES, width(work)):
                        _separate(fields, real + lane, imaginary + lane, up, down, scale, tiles, mode * LANES + lane)
                corner = ((block * size + i) * 2 * padded_rows + 2 * LANES * row_group) * LANES
                for part in range(4):
                    transpose(tiles, part * TILE, work, _tile_in_work(corner, part, padded_rows))


@inlined_kernel
def _tile_in_work(corner: int, part: int, padded_rows: int) -> int:
    """The four parts are the real and imaginary parts of P, the first 16 rows, and then those of Q, the next 16."""
    return corner + part % 2 * padded_rows * LANES + part // 2 * TILE


@inlined_kernel
def _combine(data: Array, re: int, im: int, up: int, down: int, scale: Array, tiles: Array, at: int) -> None:
    """Z(k) += P + iQ and Z(-k) += conj(P) + i conj(Q)."""
    p_re, p_im = load(tiles, at), load(tiles, at + TILE)
    q_re, q_im = load(tiles, at + 2 * TILE), load(tiles, at + 3 * TILE)
    store(data, re + up, fma(scale, minus(p_re, q_im), load(data, re + up)))
    store(data, im + up, fma(scale, plus(q_re, p_im), load(data, im + up)))
    store(data, re + down, fma(scale, plus(p_re, q_im), load(data, re + down)))
    store(data, im + down, fma(scale, minus(q_re, p_im), load(data, im + down)))


@inlined_kernel
def _separate(data: Array, re: int, im: int, up: int, down: int, scale: Array, tiles: Array, at: int) -> None:
    """The adjoint of `_combine`."""
    re_up, re_down = load(data, re + up), load(data, re + down)
    im_up, im_down = load(data, im + up), load(data, im + down)
    store(tiles, at, times(scale, plus(re_up, re_down)))
    store(tiles, at + TILE, times(scale, minus(im_up, im_down)))
    store(tiles, at + 2 * TILE, times(scale, plus(im_up, im_down)))
    store(tiles, at + 3 * TILE, times(scale, minus(re_down, re_up)))


@kernel
def transform_and_gather(
    start: int, stop: int, first: int, work: Array, bases: Array, turned: int, scales: Array, out: Array,
    plans: Array, varies: Array, table: Array,
) -> None:  # fmt: skip
    """out = B^T times the leading axes' transform of work, whose component i is scaled by scales[i]."""
    size, components, blocks, rows, _ = bases.shape
    length, padded_length = rows * LANES, work.shape[3] * LANES
    scratch, flat = _aligned(2 * LARGEST_FACTOR * LANES, work), work.reshape(-1)
    for block in range(first + start, first + stop):
        for i in range(size):
            real = ((block - first) * size + i) * 2 * padded_length
            imaginary = real + padded_length
            transform(flat, real, imaginary, plans, varies[i], table, scratch, True)
            if i == turned:
                _quarter_turn(flat, imaginary, real, length)
            scale = splat(scales, i)
            for a in range(components):
                basis = ((i * components + a) * blocks + block) * length
                unknown = (a * blocks + block) * 2 * length
                for at in range(0, length, width(work)):
                    entry = times(scale, load(bases, basis + at))
                    _add_product(out, unknown + at, entry, load(work, real + at), i == 0)
                    _add_product(out, unknown + length + at, entry, load(work, imaginary + at), i == 0)
