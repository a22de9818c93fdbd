"""Chebyshev's recurrence for a batch of wave vectors, one in each lane of a vector.

They share one pattern of couplings. A complex operator has two rows for each mode.
"""

from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ....runtime.simd import fma, load, splat, store, width

# The parts of a row's own numbers, each a vector: its diagonal, 1 where the mode is kept, and then its features.
DIAGONAL = 0
MASK = 1
FIRST_FEATURE = 2
# The sums of each step: of u_n^2, of u_n u_(n+1), and of the squares that leave the set by its cutoff and by its reach.
SQUARE, PRODUCT, BEYOND_CUTOFF, BEYOND_REACH = range(4)
SUMS = 4


@reordering_kernel
def recur(
    neighbours: Array, weights: Array, own: Array, inner: int, current: Array, other: Array, halves: Array, sums: Array
) -> None:
    """`current` is u_0, and `other` is zero. Both end in a row of zeros, which stands for any missing neighbour.

    neighbours: rows x terms, as offsets. weights: parts of a mode x (1 + features) x terms. halves: 0, 1/2 and 1.
    Rows from `inner` on are outside the set, and only their squares are summed.
    """
    lanes, (parts, features, terms) = width(current), weights.shape
    zero, stride = splat(halves, 0), own.shape[1] * lanes
    for step in range(len(sums)):
        factor = splat(halves, 2 if step else 1)
        square = product = beyond_cutoff = beyond_reach = zero
        for row in range(len(neighbours)):
            first = (row & (parts - 1)) * features * terms
            even = odd = zero
            for term in range(0, terms, 2):
                even = fma(splat(weights, first + term), load(current, neighbours[row, term]), even)
                odd = fma(splat(weights, first + term + 1), load(current, neighbours[row, term + 1]), odd)
            total = even + odd
            for feature in range(1, features):
                part = zero
                for term in range(terms):
                    weight = splat(weights, first + feature * terms + term)
                    part = fma(weight, load(current, neighbours[row, term]), part)
                total = fma(part, load(own, row * stride + (FIRST_FEATURE + feature - 1) * lanes), total)
            if row >= inner:
                beyond_reach = fma(total, total, beyond_reach)
                continue
            x = load(current, row * lanes)
            total = fma(load(own, row * stride + DIAGONAL * lanes), x, total)
            kept = total * load(own, row * stride + MASK * lanes)
            new = kept * factor - load(other, row * lanes)
            store(other, row * lanes, new)
            square, product = fma(x, x, square), fma(new, x, product)
            beyond_cutoff = fma(total - kept, total - kept, beyond_cutoff)
        store(sums, (step * SUMS + SQUARE) * lanes, square)
        store(sums, (step * SUMS + PRODUCT) * lanes, product)
        store(sums, (step * SUMS + BEYOND_CUTOFF) * lanes, beyond_cutoff)
        store(sums, (step * SUMS + BEYOND_REACH) * lanes, beyond_reach)
        current, other = other, current
