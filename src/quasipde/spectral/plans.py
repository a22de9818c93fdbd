"""How the fused kernels transform an axis: which sizes suit them, and the plan and table for each pass.

Coprime factors need no more than their own short transforms (Good, 1958; Thomas, 1963). A factor that shares a prime
with the rest takes a pass of twiddles too (Cooley and Tukey, 1965), and leaves the points in another order.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array

# One pass over a block: `outer` copies of an axis of `size` elements, each `inner` numbers apart. `table` is where the
# pass's cosines and sines start, and `axis` is the axis's number in the grid.
PLAN = np.dtype([(name, np.int64) for name in ("kind", "outer", "size", "inner", "factor", "table", "axis")])
# The kinds. The first stands in for all the others on an axis that the coefficient ignores.
REAL_BASIS, FACTOR, TWIDDLES = range(3)
LANES = 16
LARGEST_FACTOR = 128
# The table starts with these two constants, at these places.
HALF, ROOT_HALF = 0, 1
# These factors stay in the registers, and take so many cycles a vector. Any other pays to load and store it.
_CYCLES_OF_SHORT_FACTORS, _CYCLES_A_PASS = {2: 3, 3: 3, 4: 4, 5: 5, 8: 5}, 8
_CYCLES_OF_TWIDDLES = 5
# A longer line of 16 lanes would leave the cache.
_LONGEST_AXIS = 10_000


class _Factorisation(NamedTuple):
    """`twiddled` come first, each with its twiddles. The `coprime` factors make up the rest."""

    cycles: float
    twiddled: tuple[int, ...]
    coprime: tuple[int, ...]


def _direct_cycles(factor: int) -> float:
    """A direct sum takes about one for each term."""
    return _CYCLES_OF_SHORT_FACTORS.get(factor, factor + _CYCLES_A_PASS) if factor <= LARGEST_FACTOR else math.inf


def _divisors(size: int) -> list[int]:
    return [factor for factor in range(2, min(LARGEST_FACTOR, size - 1) + 1) if size % factor == 0]


@cache
def _cheapest_coprime(size: int) -> _Factorisation:
    options = [_Factorisation(_direct_cycles(size), (), (size,)) if size > 1 else _Factorisation(0, (), ())]
    for factor in _divisors(size):
        if math.gcd(factor, size // factor) == 1:
            rest = _cheapest_coprime(size // factor)
            options.append(_Factorisation(_direct_cycles(factor) + rest.cycles, (), (factor, *rest.coprime)))
    return min(options)


@cache
def _cheapest(size: int) -> _Factorisation:
    """The factors that take the fewest cycles for one vector."""
    options = [_cheapest_coprime(size)]
    for factor in _divisors(size):
        cycles, twiddled, coprime = _cheapest(size // factor)
        options.append(
            _Factorisation(cycles + _direct_cycles(factor) + _CYCLES_OF_TWIDDLES, (factor, *twiddled), coprime)
        )
    return min(options)


def axis_cycles(size: int) -> float:
    return _cheapest(size).cycles if size <= _LONGEST_AXIS else math.inf


def suits_fused_kernels(sizes: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in sizes) > 1 and max(map(axis_cycles, sizes)) <= _CYCLES_A_PASS + LARGEST_FACTOR


def point_order(size: int) -> Array:
    """Which point of the axis each slot holds in real space."""
    order = np.arange(math.prod(_cheapest(size).coprime))
    for factor in reversed(_cheapest(size).twiddled):
        order = np.add.outer(np.arange(factor), factor * order).ravel()
    return order


class Plans(NamedTuple):
    """The passes from modes to points, for the axes before a cut and for those after it; and their shared table."""

    leading: Array
    trailing: Array
    table: Array

    @classmethod
    def of(cls, sizes: tuple[int, ...], cut: int) -> "Plans":
        tables = [np.array([0.5, math.sqrt(0.5)])]

        def place_of(values: Array) -> int:
            tables.append(values)
            return sum(map(len, tables[:-1]))

        def passes(group: range) -> Array:
            plans = []
            for axis in (axis for axis in group if sizes[axis] > 1):
                size, (_, twiddled, coprime) = sizes[axis], _cheapest(sizes[axis])
                outer = math.prod(sizes[group.start : axis])
                inner = LANES * math.prod(sizes[axis + 1 : group.stop])
                plans.append((REAL_BASIS, outer, size, inner, 0, 0, axis))
                for factor in twiddled:
                    rest = size // factor
                    plans.append(
                        (FACTOR, outer, factor, rest * inner, factor, place_of(_roots_of_unity(factor, 1)), axis)
                    )
                    plans.append((TWIDDLES, outer, size, inner, factor, place_of(_twiddles(factor, rest)), axis))
                    outer, size = outer * factor, rest
                for factor in coprime:
                    plans.append(
                        (FACTOR, outer, size, inner, factor, place_of(_roots_of_unity(factor, size // factor)), axis)
                    )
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


def _twiddles(factor: int, rest: int) -> Array:
    return np.exp(-2j * np.pi * np.outer(np.arange(factor), np.arange(rest)) / (factor * rest)).view(float).ravel()
