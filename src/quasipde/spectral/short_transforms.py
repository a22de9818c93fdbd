"""Fourier transforms along one axis of a block, with the vector lanes running across the lines.

An axis is transformed in place, one factor at a time, each by a direct sum folded by symmetry, or by `butterflies`.
Real and imaginary parts lie apart, at the offsets `real` and `imaginary` of `data`. Each pass is described by a record
of `plans.PLAN`.
"""

from typing import Any

from ..runtime.arrays import Array
from ..runtime.compiled import inlined_kernel, kernel
from ..runtime.simd import fma, load, minus, plus, splat, store, times, width
from .butterflies import dft_of_eight, dft_of_two
from .plans import HALF, REAL_BASIS, TWIDDLES

# The direct sums of these factors fit in the registers.
_SHORT_FACTORS = (3, 4, 5)


@inlined_kernel
def _accumulate(sums: tuple, tables: Array, at: int, folded: tuple) -> tuple:
    """Add the cosine times the even parts, and the sine times the odd parts."""
    cosine, sine = splat(tables, at), splat(tables, at + 1)
    return (
        fma(cosine, folded[0], sums[0]),
        fma(cosine, folded[1], sums[1]),
        fma(sine, folded[2], sums[2]),
        fma(sine, folded[3], sums[3]),
    )


@inlined_kernel
def _fold(data: Array, re: int, im: int, up: int, down: int) -> tuple:
    """The even parts, real and imaginary, and the odd parts of two elements that mirror each other."""
    a, b, c, d = load(data, re + up), load(data, re + down), load(data, im + up), load(data, im + down)
    return plus(a, b), plus(c, d), minus(a, b), minus(c, d)


@inlined_kernel
def _unfold(data: Array, re: int, im: int, up: int, down: int, sums: tuple) -> None:
    """Store the outputs k and -k, from the cosine and sine sums that they share."""
    store(data, re + up, plus(sums[0], sums[3]))
    store(data, im + up, minus(sums[1], sums[2]))
    store(data, re + down, minus(sums[0], sums[3]))
    store(data, im + down, plus(sums[1], sums[2]))


@inlined_kernel
def _recall(scratch: Array, at: int, step: int) -> tuple:
    return load(scratch, at), load(scratch, at + step), load(scratch, at + 2 * step), load(scratch, at + 3 * step)


@kernel
def _dft(data: Array, real: int, imaginary: int, plan: Any, tables: Array, scratch: Array) -> None:
    """One factor of an axis's forward transform, in place. Swapping `real` and `imaginary` gives the inverse."""
    outer, size, inner, factor, table = plan.outer, plan.size, plan.inner, plan.factor, plan.table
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
                    if up == down:  # The middle element of an even factor was counted twice.
                        one_half = splat(tables, HALF)
                        folded = (times(one_half, folded[0]), times(one_half, folded[1]), zero, zero)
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


@kernel
def _short_dft(data: Array, real: int, imaginary: int, plan: Any, tables: Array) -> None:
    """As `_dft`, for one of the short factors."""
    outer, size, inner, factor, table = plan.outer, plan.size, plan.inner, plan.factor, plan.table
    span, zero = size * inner, minus(splat(tables, HALF), splat(tables, HALF))
    for centre in range(0, span, factor * inner):
        up, down = _wrapped(centre, span // factor, span)
        far_up, far_down = _wrapped(centre, 2 * (span // factor), span)
        for block in range(0, outer * span, span):
            for lane in range(block, block + inner, width(data)):
                re, im = real + lane, imaginary + lane
                start = (load(data, re + centre), load(data, im + centre), zero, zero)
                near = _fold(data, re, im, up, down)
                first = _accumulate(start, tables, table, near)
                total_re, total_im = plus(start[0], near[0]), plus(start[1], near[1])
                if factor == 5:
                    far = _fold(data, re, im, far_up, far_down)
                    second = _accumulate(_accumulate(start, tables, table + 2, near), tables, table + 6, far)
                    _unfold(data, re, im, far_up, far_down, second)
                    first = _accumulate(first, tables, table + 4, far)
                    total_re, total_im = plus(total_re, far[0]), plus(total_im, far[1])
                elif factor == 4:
                    middle_re, middle_im = load(data, re + far_up), load(data, im + far_up)
                    store(data, re + far_up, minus(plus(start[0], middle_re), near[0]))
                    store(data, im + far_up, minus(plus(start[1], middle_im), near[1]))
                    first = (minus(start[0], middle_re), minus(start[1], middle_im), first[2], first[3])
                    total_re, total_im = plus(total_re, middle_re), plus(total_im, middle_im)
                _unfold(data, re, im, up, down, first)
                store(data, re + centre, total_re)
                store(data, im + centre, total_im)


@kernel
def _twiddle(data: Array, real: int, imaginary: int, plan: Any, tables: Array) -> None:
    outer, size, inner = plan.outer, plan.size, plan.inner
    for block in range(outer):
        for j in range(size // plan.factor + 1, size):  # The ones before are 1.
            cosine, sine = splat(tables, plan.table + 2 * j), splat(tables, plan.table + 2 * j + 1)
            for lane in range((block * size + j) * inner, (block * size + j + 1) * inner, width(data)):
                re, im = load(data, real + lane), load(data, imaginary + lane)
                store(data, real + lane, minus(times(cosine, re), times(sine, im)))
                store(data, imaginary + lane, fma(cosine, im, times(sine, re)))


@inlined_kernel
def _wrapped(centre: int, distance: int, span: int) -> tuple[int, int]:
    up, down = centre + distance, centre - distance
    return up - span if up >= span else up, down + span if down < 0 else down


@kernel
def _cosine_and_sine(data: Array, real: int, imaginary: int, plan: Any, tables: Array, forward: bool) -> None:
    """Stands in for the transform on an axis that the coefficient ignores, where any real basis will do."""
    outer, size, inner = plan.outer, plan.size, plan.inner
    half = splat(tables, HALF)
    for block in range(outer):
        for j in range(1, (size + 1) // 2):
            for lane in range(0, inner, width(data)):
                up, down = (block * size + j) * inner + lane, (block * size + size - j) * inner + lane
                a, b = load(data, real + up), load(data, real + down)
                c, d = load(data, imaginary + up), load(data, imaginary + down)
                if forward:
                    halves = (times(half, a), times(half, c), times(half, b), times(half, d))
                    _unfold(data, real, imaginary, up, down, halves)
                else:
                    store(data, real + up, plus(a, b))
                    store(data, imaginary + up, plus(c, d))
                    store(data, real + down, minus(d, c))
                    store(data, imaginary + down, minus(a, b))


@kernel
def transform(
    data: Array, real: int, imaginary: int, plans: Array, varies: Array, tables: Array, scratch: Array, forward: bool
) -> None:
    """Transform the axes along which the coefficient `varies`, and give the others any real basis."""
    first, second = (real, imaginary) if forward else (imaginary, real)
    for step in range(len(plans)):
        plan = plans[len(plans) - 1 - step if forward else step]
        if plan.kind == REAL_BASIS:
            if not varies[plan.axis]:
                _cosine_and_sine(data, real, imaginary, plan, tables, forward)
        elif not varies[plan.axis]:
            continue
        elif plan.kind == TWIDDLES:
            _twiddle(data, first, second, plan, tables)
        elif plan.factor == 2:
            dft_of_two(data, first, second, plan)
        elif plan.factor == 8:
            dft_of_eight(data, first, second, plan, tables)
        elif plan.factor in _SHORT_FACTORS:
            _short_dft(data, first, second, plan, tables)
        else:
            _dft(data, first, second, plan, tables, scratch)
