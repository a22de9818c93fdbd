"""Chebyshev's recurrence on a grid, whose nodes lie in one flat array with enough zeros at either end."""

from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ....runtime.simd import fma, load, splat, store, width

# The sums of each step, under a weight: of u_n^2, of u_n u_(n+1), and of u_n.
SQUARE, PRODUCT, PLAIN = range(3)
SUMS = 3
# So many nodes are summed in the working precision, and those sums in double precision.
BLOCK = 2048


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
            for at in range(first, first + BLOCK, lanes):
                x, total = load(current, at), zero
                for link in range(len(offsets)):
                    offset = offsets[link]
                    # Differences first, so that a constant loses nothing to rounding.
                    ahead, behind = x - load(current, at + offset), x - load(current, at - offset)
                    if varies:
                        own = link * size + at
                        total = total + fma(load(links, own), ahead, load(links, own - offset) * behind)
                    else:
                        total = fma(splat(links, link), ahead + behind, total)
                total = fma(load(nodes, at), total, load(nodes, size + at) * x) - (x + x)
                new, weighted = total * factor - load(other, at), load(nodes, 2 * size + at) * x
                store(other, at, new)
                square, product, plain = fma(weighted, x, square), fma(weighted, new, product), plain + weighted
            store(partial, SQUARE * lanes, square)
            store(partial, PRODUCT * lanes, product)
            store(partial, PLAIN * lanes, plain)
            for which in range(SUMS):
                total_of_lanes = 0.0
                for lane in range(lanes):
                    total_of_lanes += partial[which * lanes + lane]
                sums[step, which] += total_of_lanes
        current, other = other, current
