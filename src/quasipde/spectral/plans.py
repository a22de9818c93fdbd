"""How the fused kernels transform an axis: which sizes suit them, and the plan and table for each factor."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array

# One pass over a block: `outer` copies of an axis of `size` elements, each `inner` numbers apart. `table` is where the
# factor's cosines and sines start, and `axis` is the axis's number in the grid.
PLAN = np.dtype([(name, np.int64) for name in ("outer", "size", "inner", "factor", "table", "axis")])
LANES = 16
LARGEST_FACTOR = 128
# The table starts with these two constants, at these places.
HALF, ROOT_HALF = 0, 1
# These factors stay in the registers; any other pays this many cycles to load and store each vector.
SHORT_FACTORS, _CYCLES_A_PASS = (3, 5), 8
# A longer line of 16 lanes would leave the cache.
_LONGEST_AXIS = 10_000


class _Factorisation(NamedTuple):
    cycles: float
    factors: tuple[int, ...]


@cache
def _cheapest(size: int) -> _Factorisation:
    """The coprime factors that take the fewest cycles for one vector. A direct sum takes about one for each term."""
    if size == 1:
        return _Factorisation(0, ())
    direct = size + _CYCLES_A_PASS * (size not in SHORT_FACTORS) if size <= LARGEST_FACTOR else math.inf
    options = [_Factorisation(direct, (size,))]
    for factor in range(2, min(LARGEST_FACTOR, math.isqrt(size)) + 1):
        if size % factor == 0 and math.gcd(factor, size // factor) == 1:
            first, second = _cheapest(factor), _cheapest(size // factor)
            options.append(_Factorisation(first.cycles + second.cycles, first.factors + second.factors))
    return min(options)


def axis_cycles(size: int) -> float:
    return _cheapest(size).cycles if size <= _LONGEST_AXIS else math.inf


def suits_fused_kernels(sizes: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in sizes) > 1 and max(map(axis_cycles, sizes)) <= _CYCLES_A_PASS + LARGEST_FACTOR


class Plans(NamedTuple):
    """The passes for the axes before a cut and for those after it, and the table that they share."""

    leading: Array
    trailing: Array
    table: Array

    @classmethod
    def of(cls, sizes: tuple[int, ...], cut: int) -> "Plans":
        tables = [np.array([0.5, math.sqrt(0.5)])]

        def passes(group: range) -> Array:
            plans = []
            for axis in group:
                size = sizes[axis]
                outer = math.prod(sizes[group.start : axis])
                inner = LANES * math.prod(sizes[axis + 1 : group.stop])
                for factor in _cheapest(size).factors:
                    plans.append((outer, size, inner, factor, sum(map(len, tables)), axis))
                    tables.append(_roots_of_unity(factor, size // factor))
            return np.array(plans, dtype=PLAN)

        leading = passes(range(cut))
        trailing = passes(range(cut, len(sizes)))
        return cls(leading, trailing, np.concatenate(tables))


def _roots_of_unity(factor: int, rotation: int) -> Array:
    """Cosines and sines of 2 pi j k rotation / factor for 0 < j, k <= factor / 2.

    The rotation lets each factor work in place and in order (Temperton, 1985).
    """
    k = np.arange(1, factor // 2 + 1)
    turns = (np.outer(k, k) * rotation + factor // 2) % factor - factor // 2
    return np.exp(2j * np.pi * turns / factor).view(float).ravel()
