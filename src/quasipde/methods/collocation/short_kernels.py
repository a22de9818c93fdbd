"""The whole operator as three compiled passes, for grids with short axes.

The axes fall into a leading and a trailing group. A pass transforms one group with its 16 vector lanes running across
the other, so no transform ever runs along the lanes, and the middle pass turns 16 x 16 tiles. Short transforms are
direct sums folded by symmetry: N multiply-adds a complex point, all at the vector unit's full rate.
A plan has a row for each axis: outer count, size, inner stride, and the start of its table.
"""

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel
from .pointwise import multiply_fields
from .simd import fma, load, minus, plus, splat, store, times, transpose, width

LANES = 16
LONGEST_AXIS = 128
# Every table starts with these numbers.
HALF, ROOT_HALF = 0, 1


@inlined_kernel
def _accumulate(sums: tuple, tables: Array, at: int, folded: tuple) -> tuple:
    cosine, sine = splat(tables, at), splat(tables, at + 4)
    return (
        fma(cosine, folded[0], sums[0]),
        fma(cosine, folded[1], sums[1]),
        fma(sine, folded[2], sums[2]),
        fma(sine, folded[3], sums[3]),
    )


@inlined_kernel
def _unfold(data: Array, re: int, im: int, up: int, down: int, sums: tuple) -> None:
    store(data, re + up, plus(sums[0], sums[3]))
    store(data, im + up, minus(sums[1], sums[2]))
    store(data, re + down, minus(sums[0], sums[3]))
    store(data, im + down, plus(sums[1], sums[2]))


@kernel
def _dft(data: Array, real: int, imaginary: int, plan: Array, tables: Array, scratch: Array) -> None:
    """The forward transform along one axis, in place. Swapping `real` and `imaginary` gives the inverse."""
    outer, size, inner, table = plan[0], plan[1], plan[2], plan[3]
    half, step = size // 2, width(data)
    for block in range(outer):
        for lane in range(0, inner, step):
            re, im = real + block * size * inner + lane, imaginary + block * size * inner + lane
            first_re, first_im = load(data, re), load(data, im)
            total_re, total_im = first_re, first_im
            for j in range(half):
                up, down = (j + 1) * inner, (size - j - 1) * inner
                a, b, c, d = load(data, re + up), load(data, re + down), load(data, im + up), load(data, im + down)
                sum_re, sum_im = (a, c) if up == down else (plus(a, b), plus(c, d))
                total_re, total_im = plus(total_re, sum_re), plus(total_im, sum_im)
                store(scratch, 4 * j * step, sum_re)
                store(scratch, (4 * j + 1) * step, sum_im)
                store(scratch, (4 * j + 2) * step, minus(a, b))
                store(scratch, (4 * j + 3) * step, minus(c, d))
            store(data, re, total_re)
            store(data, im, total_im)
            zero, at = minus(first_re, first_re), table
            for k in range(1, half + 1, 4):
                s0 = s1 = s2 = s3 = (first_re, first_im, zero, zero)
                for j in range(0, 4 * half * step, 4 * step):
                    folded = (
                        load(scratch, j), load(scratch, j + step), load(scratch, j + 2 * step), load(scratch, j + 3 * step)
                    )  # fmt: skip
                    s0, s1 = _accumulate(s0, tables, at, folded), _accumulate(s1, tables, at + 1, folded)
                    s2, s3 = _accumulate(s2, tables, at + 2, folded), _accumulate(s3, tables, at + 3, folded)
                    at += 8
                _unfold(data, re, im, k * inner, (size - k) * inner, s0)
                if k + 1 <= half:
                    _unfold(data, re, im, (k + 1) * inner, (size - k - 1) * inner, s1)
                if k + 2 <= half:
                    _unfold(data, re, im, (k + 2) * inner, (size - k - 2) * inner, s2)
                if k + 3 <= half:
                    _unfold(data, re, im, (k + 3) * inner, (size - k - 3) * inner, s3)


@kernel
def _cosine_and_sine(data: Array, real: int, imaginary: int, plan: Array, tables: Array, forward: bool) -> None:
    """Stands in for the transform on an axis that the coefficient ignores, where any real basis will do."""
    outer, size, inner = plan[0], plan[1], plan[2]
    half = splat(tables, HALF)
    for block in range(outer):
        for j in range(1, (size + 1) // 2):
            for lane in range(0, inner, width(data)):
                up, down = (block * size + j) * inner + lane, (block * size + size - j) * inner + lane
                a, b = load(data, real + up), load(data, real + down)
                c, d = load(data, imaginary + up), load(data, imaginary + down)
                if forward:
                    _unfold(data, real, imaginary, up, down, (times(half, a), times(half, c), times(half, b), times(half, d)))
                else:
                    store(data, real + up, plus(a, b))
                    store(data, imaginary + up, plus(c, d))
                    store(data, real + down, minus(d, c))
                    store(data, imaginary + down, minus(a, b))


@kernel
def _transform(
    data: Array, real: int, imaginary: int, plans: Array, needed: Array, tables: Array, scratch: Array, forward: bool
) -> None:
    for axis in range(len(plans)):
        if not needed[axis]:
            _cosine_and_sine(data, real, imaginary, plans[axis], tables, forward)
        elif forward:
            _dft(data, real, imaginary, plans[axis], tables, scratch)
        else:
            _dft(data, imaginary, real, plans[axis], tables, scratch)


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
    size, scratch, flat = t.shape[2] * LANES, _aligned(2 * LONGEST_AXIS * LANES, work), work.reshape(-1)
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
            _transform(flat, real, imaginary, plans, needed[i], tables, scratch, False)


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
    scratch, scale = _aligned(2 * LONGEST_AXIS * LANES, work), splat(tables, ROOT_HALF)
    for rows in range(start, stop):
        for at in range(len(flat)):
            flat[at] = 0
        for forward in (False, True):
            for i in range(dim):
                re, im = 2 * i * size, (2 * i + 1) * size
                if forward:
                    _transform(flat, re, im, plans, needed[i], tables, scratch, True)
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
                    _transform(flat, re, im, plans, needed[i], tables, scratch, False)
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
    size, scratch, flat = t.shape[2] * LANES, _aligned(2 * LONGEST_AXIS * LANES, work), work.reshape(-1)
    for block in range(start, stop):
        for i in range(dim):
            real = (i * blocks + block) * 2 * padded * LANES
            _transform(flat, real, real + padded * LANES, plans, needed[i], tables, scratch, True)
            scale = splat(scales, i)
            for at in range(0, size, width(work)):
                direction = times(scale, load(t, (i * blocks + block) * size + at))
                for part in range(2):
                    value, place = load(work, real + part * padded * LANES + at), (2 * block + part) * size + at
                    store(out, place, fma(direction, value, load(out, place)) if i else times(direction, value))
