"""Chebyshev's recurrence on a grid, whose nodes lie in one flat array with enough zeros at either end."""

from typing import Any

from ....runtime.arrays import Array
from ....runtime.compiled import inlined_kernel, reordering_kernel
from ....runtime.simd import fma, load, splat, store, width

# The sums of each step, under a weight: of u_n^2, of u_n u_(n+1), and of u_n.
SQUARE, PRODUCT, PLAIN = range(3)
SUMS = 3
# So many nodes are summed in the working precision, and those sums in double precision.
BLOCK = 2048


@inlined_kernel
def _second_difference(offset: int, values: Array, at: int, own: Any) -> Any:
    """Differences come first, so that a constant loses nothing to rounding."""
    return (own - load(values, at + offset)) + (own - load(values, at - offset))


@inlined_kernel
def _of_varying_link(links: Array, row: int, offset: int, values: Array, at: int, own: Any) -> Any:
    behind = load(links, row + at - offset) * (own - load(values, at - offset))
    return fma(load(links, row + at), own - load(values, at + offset), behind)


@reordering_kernel
def recur(
    offsets: Array, links: Array, nodes: Array, ends: int, factors: Array, current: Array, other: Array, sums: Array
) -> None:
    """other = factor * (scale * (-div(a grad) current) + diagonal * current - 2 current) - other, and then they swap.

    links: a row of weights for each offset, or one weight. nodes: the rows scale, diagonal and weight of the sums.
    ends: the zeros at either end. factors: one for each step.
    """
    lanes, size, varies = width(current), len(current), links.shape[1] > 1
    zero, partial = splat(current, 0), current[: SUMS * lanes].copy()
    for step in range(len(sums)):
        factor = splat(factors, step)
        for first in range(ends, size - ends, BLOCK):
            square = product = plain = zero
            for start in range(first, first + BLOCK, 2 * lanes):
                # Two vectors at a time share the work of the loop over the links.
                x, y, of_x, of_y = load(current, start), load(current, start + lanes), zero, zero
                if varies:
                    for link in range(len(offsets)):
                        of_x = of_x + _of_varying_link(links, link * size, offsets[link], current, start, x)
                        of_y = of_y + _of_varying_link(links, link * size, offsets[link], current, start + lanes, y)
                else:
                    for link in range(len(offsets)):
                        weight, offset = splat(links, link), offsets[link]
                        of_x = fma(weight, _second_difference(offset, current, start, x), of_x)
                        of_y = fma(weight, _second_difference(offset, current, start + lanes, y), of_y)
                for at, u, kinetic in ((start, x, of_x), (start + lanes, y, of_y)):
                    total = fma(load(nodes, at), kinetic, load(nodes, size + at) * u) - (u + u)
                    new, weighted = total * factor - load(other, at), load(nodes, 2 * size + at) * u
                    store(other, at, new)
                    square, product, plain = fma(weighted, u, square), fma(weighted, new, product), plain + weighted
            store(partial, SQUARE * lanes, square)
            store(partial, PRODUCT * lanes, product)
            store(partial, PLAIN * lanes, plain)
            for which in range(SUMS):
                total_of_lanes = 0.0
                for lane in range(lanes):
                    total_of_lanes += partial[which * lanes + lane]
                sums[step, which] += total_of_lanes
        current, other = other, current
