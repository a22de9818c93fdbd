"""The whole operator as three compiled passes, for grids whose sizes split into small coprime factors.

The axes fall into a leading and a trailing group. A pass transforms one group with its 16 vector lanes running across
the other, so no transform ever runs along the lanes, and the middle pass turns 16 x 16 tiles.
"""

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel
from .pointwise import multiply_fields
from .short_transforms import LARGEST_FACTOR, ROOT_HALF, transform
from .simd import fma, load, minus, plus, splat, store, times, transpose, width

LANES = 16


@kernel
def _aligned(size: int, like: Array) -> Array:
    spare = np.empty(size + LANES, dtype=like.dtype)
    skip = (-np.int64(spare.ctypes.data) % 64) // spare.itemsize
    return spare[skip : skip + size]


@kernel
def spread_and_invert(
    start: int, stop: int, v: Array, t: Array, drive: Array, work: Array, plans: Array, needed: Array, tables: Array
) -> None:
    """work[i] = the leading axes' inverse transform of t[i] v. `work` is dim x blocks x 2 x padded rows x 16."""
    dim, blocks, _, padded, _ = work.shape
    size, scratch, flat = t.shape[2] * LANES, _aligned(2 * LARGEST_FACTOR * LANES, work), work.reshape(-1)
    for block in range(start, stop):
        for i in range(dim):
            real = (i * blocks + block) * 2 * padded * LANES
            imaginary = real + padded * LANES
            for at in range(0, size, width(work)):
                direction = load(t, (i * blocks + block) * size + at)
                store(work, real + at, times(direction, load(v, 2 * block * size + at)))
                store(work, imaginary + at, times(direction, load(v, (2 * block + 1) * size + at)))
            for at in range(size, padded * LANES):
                flat[real + at] = flat[imaginary + at] = 0
            if block == 0:
                flat[real] = drive[i]
            transform(flat, real, imaginary, plans, needed[i], tables, scratch, False)


@kernel
def through_real_space(
    start: int, stop: int, work: Array, entries: Array, pattern: Array, slots: Array, points: int,
    plans: Array, needed: Array, tables: Array,
) -> None:  # fmt: skip
    """The trailing axes' inverse transform, the product with the coefficient, and the transform back.

    Two sets of 16 rows, both real in space, travel as the real and imaginary parts of one complex field. `slots` gives
    each stored mode's place in the full spectrum, and its mirror image's.
    """
    dim, blocks, _, padded, _ = work.shape
    size, step, tile = points * LANES, width(work), LANES * LANES
    flat, tiles = _aligned(dim * 2 * size, work), _aligned(4 * tile, work)
    scratch, scale = _aligned(2 * LARGEST_FACTOR * LANES, work), splat(tables, ROOT_HALF)
    for rows in range(start, stop):
        for forward in (False, True):
            for i in range(dim):
                re, im = 2 * i * size, (2 * i + 1) * size
                if forward:
                    transform(flat, re, im, plans, needed[i], tables, scratch, True)
                else:
                    for at in range(re, im + size, step):
                        store(flat, at, minus(scale, scale))
                for block in range(blocks):
                    corner = ((i * blocks + block) * 2 * padded + 2 * LANES * rows) * LANES
                    for part in range(0 if forward else 4):
                        transpose(work, corner + part % 2 * padded * LANES + part // 2 * tile, tiles, part * tile)
                    for mode in range(min(LANES, len(slots) - block * LANES)):
                        up, down = slots[block * LANES + mode, 0] * LANES, slots[block * LANES + mode, 1] * LANES
                        for lane in range(0, LANES, step):
                            at = mode * LANES + lane
                            if forward:
                                _separate(flat, re + lane, im + lane, up, down, scale, tiles, at)
                            else:
                                _combine(flat, re + lane, im + lane, up, down, scale, tiles, at)
                    for part in range(4 if forward else 0):
                        transpose(tiles, part * tile, work, corner + part % 2 * padded * LANES + part // 2 * tile)
                if not forward:
                    transform(flat, re, im, plans, needed[i], tables, scratch, False)
            if not forward:
                multiply_fields(flat.reshape(dim, 2 * size), entries, rows * 2 * size, pattern)


@inlined_kernel
def _combine(data: Array, re: int, im: int, up: int, down: int, scale: Array, tiles: Array, at: int) -> None:
    """Z(k) += P + iQ and Z(-k) += conj(P) + i conj(Q)."""
    p_re, p_im, q_re, q_im = load(tiles, at), load(tiles, at + 256), load(tiles, at + 512), load(tiles, at + 768)
    store(data, re + up, fma(scale, minus(p_re, q_im), load(data, re + up)))
    store(data, im + up, fma(scale, plus(q_re, p_im), load(data, im + up)))
    store(data, re + down, fma(scale, plus(p_re, q_im), load(data, re + down)))
    store(data, im + down, fma(scale, minus(q_re, p_im), load(data, im + down)))


@inlined_kernel
def _separate(data: Array, re: int, im: int, up: int, down: int, scale: Array, tiles: Array, at: int) -> None:
    """The adjoint of `_combine`."""
    a, b, c, d = load(data, re + up), load(data, re + down), load(data, im + up), load(data, im + down)
    store(tiles, at, times(scale, plus(a, b)))
    store(tiles, at + 256, times(scale, minus(c, d)))
    store(tiles, at + 512, times(scale, plus(c, d)))
    store(tiles, at + 768, times(scale, minus(b, a)))


@kernel
def transform_and_gather(
    start: int, stop: int, work: Array, t: Array, scales: Array, out: Array, plans: Array, needed: Array, tables: Array
) -> None:
    """out = the sum over i of scales[i] t[i] times the leading axes' transform of work[i]."""
    dim, blocks, _, padded, _ = work.shape
    size, scratch, flat = t.shape[2] * LANES, _aligned(2 * LARGEST_FACTOR * LANES, work), work.reshape(-1)
    for block in range(start, stop):
        for i in range(dim):
            real = (i * blocks + block) * 2 * padded * LANES
            transform(flat, real, real + padded * LANES, plans, needed[i], tables, scratch, True)
            scale = splat(scales, i)
            for at in range(0, size, width(work)):
                direction = times(scale, load(t, (i * blocks + block) * size + at))
                for part in range(2):
                    value, place = load(work, real + part * padded * LANES + at), (2 * block + part) * size + at
                    store(out, place, fma(direction, value, load(out, place)) if i else times(direction, value))
