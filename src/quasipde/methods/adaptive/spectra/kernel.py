"""Chebyshev's recurrence for a batch of wave vectors, one in each lane of a vector.

They share one pattern of couplings. A complex operator has two rows for each mode.
"""

from ....runtime.arrays import Array
from ....runtime.compiled import reordering_kernel
from ....runtime.simd import element, fma, load, splat, store, width, zero_above

# The sums of each step: of u_n^2, of u_n u_(n+1), and of the squares that leave the set by its cutoff and by its reach.
SQUARE, PRODUCT, BEYOND_CUTOFF, BEYOND_REACH = range(4)
SUMS = 4
# The diagonal is quadratic in the wave vector. It is made from so many numbers, since storing it would fill the cache.
PARTS_OF_THE_DIAGONAL = 4
MOST_UNROLLED_TERMS = 12
# The places in `numbers` of 0, 1/2, 1, and the diagonal at the cutoff.
ZERO, HALF, ONE, LIMIT = range(4)


@reordering_kernel
def recur(
    neighbours: Array, weights: Array, features: Array, of_rows: Array, of_lanes: Array, numbers: Array, inner: int,
    current: Array, other: Array, sums: Array, few_terms: tuple[int, ...],
) -> None:  # fmt: skip
    """`current` is u_0, and `other` is zero. Both end in a row of zeros, which stands for any missing neighbour.

    neighbours: rows x terms, as offsets. weights: parts of a mode x (1 + features) x terms.
    The diagonal is of_rows[0] + of_lanes[0] + the sum of of_rows[i] * of_lanes[i].
    Rows from `inner` on are outside the set, and only their squares are summed.
    few_terms: an entry for each term of a short real potential, whose loop is then compiled away; else one entry.
    """
    lanes, (parts, kinds, terms) = width(current), weights.shape
    if len(few_terms) > 1:
        parts, kinds, terms = 1, 1, len(few_terms)
    zero, limit = splat(numbers, ZERO), splat(numbers, LIMIT)
    squares, x, y, z = load(of_lanes, 0), load(of_lanes, lanes), load(of_lanes, 2 * lanes), load(of_lanes, 3 * lanes)
    for step in range(len(sums)):
        factor = splat(numbers, ONE if step else HALF)
        square = product = beyond_cutoff = beyond_reach = zero
        for row in range(len(neighbours)):
            first = (row & (parts - 1)) * kinds * terms
            even = odd = zero
            for term in range(0, terms, 2):
                at = row * terms + term
                even = fma(splat(weights, first + term), load(current, element(neighbours, at)), even)
                odd = fma(splat(weights, first + term + 1), load(current, element(neighbours, at + 1)), odd)
            total = even + odd
            for kind in range(1, kinds):
                part = zero
                for term in range(terms):
                    part = fma(splat(weights, first + kind * terms + term), load(current, neighbours[row, term]), part)
                total = fma(part, load(features, (row * (kinds - 1) + kind - 1) * lanes), total)
            if row >= inner:
                beyond_reach = fma(total, total, beyond_reach)
                continue
            at, u = row * PARTS_OF_THE_DIAGONAL, load(current, row * lanes)
            diagonal = fma(splat(of_rows, at + 1), x, splat(of_rows, at) + squares)
            diagonal = fma(splat(of_rows, at + 3), z, fma(splat(of_rows, at + 2), y, diagonal))
            total = fma(diagonal, u, total)
            kept = zero_above(total, diagonal, limit)
            new = kept * factor - load(other, row * lanes)
            store(other, row * lanes, new)
            square, product = fma(u, u, square), fma(new, u, product)
            beyond_cutoff = fma(total - kept, total - kept, beyond_cutoff)
        store(sums, (step * SUMS + SQUARE) * lanes, square)
        store(sums, (step * SUMS + PRODUCT) * lanes, product)
        store(sums, (step * SUMS + BEYOND_CUTOFF) * lanes, beyond_cutoff)
        store(sums, (step * SUMS + BEYOND_REACH) * lanes, beyond_reach)
        current, other = other, current
