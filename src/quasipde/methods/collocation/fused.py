"""The whole operator as three compiled passes, for grids whose sizes split into small coprime factors.

The axes fall into a leading and a trailing group. A pass transforms one group with its 16 vector lanes running across
the other, so no transform ever runs along the lanes, and the middle pass turns 16 x 16 tiles. An axis is transformed
in place and in order, one coprime factor at a time (Good and Thomas), each by a direct sum folded by symmetry.
A plan is: the outer count, the axis's size, its stride, the factor, the start of its table, and the axis's number.
"""

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import inlined_kernel, kernel
from .pointwise import multiply_fields
from .simd import fma, load, minus, plus, splat, store, times, transpose, width

LANES = 16
LARGEST_FACTOR = 128
# Every table starts with these numbers.
HALF, ROOT_HALF = 0, 1


@inlined_kernel
def _accumulate(sums: tuple, tables: Array, at: int, folded: tuple) -> tuple:
    cosine, sine = splat(tables, at), splat(tables, at + 1)
    return (
        fma(cosine, folded[0], sums[0]),
        fma(cosine, folded[1], sums[1]),
        fma(sine, folded[2], sums[2]),
        fma(sine, folded[3], sums[3]),
    )


@inlined_kernel
def _fold(data: Array, re: int, im: int, up: int, down: int) -> tuple:
    a, b, c, d = load(data, re + up), load(data, re + down), load(data, im + up), load(data, im + down)
    return plus(a, b), plus(c, d), minus(a, b), minus(c, d)


@inlined_kernel
def _unfold(data: Array, re: int, im: int, up: int, down: int, sums: tuple) -> None:
    store(data, re + up, plus(sums[0], sums[3]))
    store(data, im + up, minus(sums[1], sums[2]))
    store(data, re + down, minus(sums[0], sums[3]))
    store(data, im + down, plus(sums[1], sums[2]))


@inlined_kernel
def _recall(scratch: Array, at: int, step: int) -> tuple:
    return load(scratch, at), load(scratch, at + step), load(scratch, at + 2 * step), load(scratch, at + 3 * step)


@kernel
def _dft(data: Array, real: int, imaginary: int, plan: Array, tables: Array, scratch: Array) -> None:
    """One factor of an axis's forward transform, in place. Swapping `real` and `imaginary` gives the inverse."""
    outer, size, inner, factor, table = plan[0], plan[1], plan[2], plan[3], plan[4]
    half, step, span = factor // 2, width(data), size * inner
    stride = span // factor
    zero = minus(splat(tables, HALF), splat(tables, HALF))
    for block in range(0, outer * span, span):
        for centre in range(0, span, factor * inner):
            for lane in range(block, block + inner, step):
                re, im = real + lane, imaginary + lane
                start = (load(data, re + centre), load(data, im + centre), zero, zero)
                total_re, total_im = start[0], start[1]
                for j in range(half):
                    up, down = _wrapped(centre, (j + 1) * stride, span)
                    folded = _fold(data, re, im, up, down)
                    if up == down:
                        folded = (
                            times(splat(tables, HALF), folded[0]),
                            times(splat(tables, HALF), folded[1]),
                            zero,
                            zero,
                        )
                    total_re, total_im = plus(total_re, folded[0]), plus(total_im, folded[1])
                    store(scratch, 4 * j * step, folded[0])
                    store(scratch, (4 * j + 1) * step, folded[1])
                    store(scratch, (4 * j + 2) * step, folded[2])
                    store(scratch, (4 * j + 3) * step, folded[3])
                store(data, re + centre, total_re)
                store(data, im + centre, total_im)
                # Four wave numbers at a time keep sixteen sums in registers.
                for k in range(0, half - 3, 4):
                    s0 = s1 = s2 = s3 = start
                    for j in range(half):
                        folded, at = _recall(scratch, 4 * j * step, step), table + 2 * (j * half + k)
                        s0, s1 = _accumulate(s0, tables, at, folded), _accumulate(s1, tables, at + 2, folded)
                        s2, s3 = _accumulate(s2, tables, at + 4, folded), _accumulate(s3, tables, at + 6, folded)
                    for offset in range(4):
                        up, down = _wrapped(centre, (k + 1 + offset) * stride, span)
                        _unfold(data, re, im, up, down, s0)
                        s0, s1, s2 = s1, s2, s3
                for k in range(half - half % 4, half):
                    s0 = start
                    for j in range(half):
                        s0 = _accumulate(s0, tables, table + 2 * (j * half + k), _recall(scratch, 4 * j * step, step))
                    up, down = _wrapped(centre, (k + 1) * stride, span)
                    _unfold(data, re, im, up, down, s0)


@inlined_kernel
def _wrapped(centre: int, distance: int, span: int) -> tuple[int, int]:
    up, down = centre + distance, centre - distance
    return up - span if up >= span else up, down + span if down < 0 else down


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
                    _unfold(
                        data,
                        real,
                        imaginary,
                        up,
                        down,
                        (times(half, a), times(half, c), times(half, b), times(half, d)),
                    )
                else:
                    store(data, real + up, plus(a, b))
                    store(data, imaginary + up, plus(c, d))
                    store(data, real + down, minus(d, c))
                    store(data, imaginary + down, minus(a, b))


@kernel
def _transform(
    data: Array, real: int, imaginary: int, plans: Array, needed: Array, tables: Array, scratch: Array, forward: bool
) -> None:
    for row in range(len(plans)):
        if needed[plans[row, 5]]:
            first, second = (real, imaginary) if forward else (imaginary, real)
            _dft(data, first, second, plans[row], tables, scratch)
        elif row == 0 or plans[row, 5] != plans[row - 1, 5]:
            _cosine_and_sine(data, real, imaginary, plans[row], tables, forward)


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
    scratch, scale = _aligned(2 * LARGEST_FACTOR * LANES, work), splat(tables, ROOT_HALF)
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
    size, scratch, flat = t.shape[2] * LANES, _aligned(2 * LARGEST_FACTOR * LANES, work), work.reshape(-1)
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
