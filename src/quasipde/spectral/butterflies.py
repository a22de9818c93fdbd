"""Passes of a forward transform for the factors 2 and 8, by butterflies whose values stay in the registers.

They work in place, on the data and records of `short_transforms`. A value is a pair of vectors, real and imaginary.
"""

from typing import Any

from ..runtime.arrays import Array
from ..runtime.compiled import inlined_kernel, kernel
from ..runtime.simd import load, minus, plus, splat, store, times, width
from .plans import ROOT_HALF

Value = tuple[Array, Array]
Four = tuple[Value, Value, Value, Value]


@kernel
def _sum_and_difference(a: Value, b: Value) -> tuple[Value, Value]:
    return (plus(a[0], b[0]), plus(a[1], b[1])), (minus(a[0], b[0]), minus(a[1], b[1]))


@kernel
def _with_quarter_turns(a: Value, b: Value) -> tuple[Value, Value]:
    """a - i b and a + i b."""
    return (plus(a[0], b[1]), minus(a[1], b[0])), (minus(a[0], b[1]), plus(a[1], b[0]))


@inlined_kernel
def _eighth_turn(a: Value, root_half: Array) -> Value:
    """a (1 - i) / sqrt(2)."""
    return times(root_half, plus(a[0], a[1])), times(root_half, minus(a[1], a[0]))


@inlined_kernel
def _transform_of_four(x0: Value, x1: Value, x2: Value, x3: Value) -> Four:
    even_sum, even_difference = _sum_and_difference(x0, x2)
    odd_sum, odd_difference = _sum_and_difference(x1, x3)
    y0, y2 = _sum_and_difference(even_sum, odd_sum)
    y1, y3 = _with_quarter_turns(even_difference, odd_difference)
    return y0, y1, y2, y3


@inlined_kernel
def _read(data: Array, re: int, im: int, place: int) -> Value:
    return load(data, re + place), load(data, im + place)


@inlined_kernel
def _write(data: Array, re: int, im: int, places: tuple[int, int], values: tuple[Value, Value]) -> None:
    store(data, re + places[0], values[0][0])
    store(data, im + places[0], values[0][1])
    store(data, re + places[1], values[1][0])
    store(data, im + places[1], values[1][1])


@kernel
def dft_of_two(data: Array, real: int, imaginary: int, plan: Any) -> None:
    outer, inner, span = plan.outer, plan.inner, plan.size * plan.inner
    for first in range(0, span, 2 * inner):
        second = (first + span // 2) % span
        for block in range(0, outer * span, span):
            for lane in range(block, block + inner, width(data)):
                re, im = real + lane, imaginary + lane
                outputs = _sum_and_difference(_read(data, re, im, first), _read(data, re, im, second))
                _write(data, re, im, (first, second), outputs)


@kernel
def _eight_places(first: int, step: int, span: int) -> tuple[int, ...]:
    return (
        first, (first + step) % span, (first + 2 * step) % span, (first + 3 * step) % span,
        (first + 4 * step) % span, (first + 5 * step) % span, (first + 6 * step) % span, (first + 7 * step) % span,
    )  # fmt: skip


@kernel
def dft_of_eight(data: Array, real: int, imaginary: int, plan: Any, tables: Array) -> None:
    outer, inner, span = plan.outer, plan.inner, plan.size * plan.inner
    root_half, rotation = splat(tables, ROOT_HALF), plan.size // 8
    for first in range(0, span, 8 * inner):
        # Temperton's rotation only reorders the inputs. It is odd, and so its own inverse modulo 8.
        x, y = _eight_places(first, rotation * (span // 8), span), _eight_places(first, span // 8, span)
        for block in range(0, outer * span, span):
            for lane in range(block, block + inner, width(data)):
                re, im = real + lane, imaginary + lane
                x0, x2 = _read(data, re, im, x[0]), _read(data, re, im, x[2])
                even = _transform_of_four(x0, x2, _read(data, re, im, x[4]), _read(data, re, im, x[6]))
                x1, x3 = _read(data, re, im, x[1]), _read(data, re, im, x[3])
                odd = _transform_of_four(x1, x3, _read(data, re, im, x[5]), _read(data, re, im, x[7]))
                _write(data, re, im, (y[0], y[4]), _sum_and_difference(even[0], odd[0]))
                _write(data, re, im, (y[1], y[5]), _sum_and_difference(even[1], _eighth_turn(odd[1], root_half)))
                _write(data, re, im, (y[2], y[6]), _with_quarter_turns(even[2], odd[2]))
                _write(data, re, im, (y[3], y[7]), _with_quarter_turns(even[3], _eighth_turn(odd[3], root_half)))
