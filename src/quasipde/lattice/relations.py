"""Integer relations between wave vectors: integer vectors r with sum(r * waves) = 0."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .reduction import reduce_basis
from .waves import BITS, Wave, mp

# The last bits of a high-precision wave are rounding, so a sum that vanishes to this many is zero.
_EXACT_BITS = BITS - 96
# Among rounded waves, a relation counts only if chance would give one as good less often than this.
_CHANCE = 1e-4
# Symmetry among the waves improves chance's odds, so a relation with larger factors must meet the square of it.
_SMALL_FACTOR = 12
# Bits of the waves that enter each reduction: few enough for doubles, and fewer when near misses are wanted too.
_BITS_FOR_RELATIONS, _BITS_FOR_NEAR_RELATIONS = 16, 4
# No grid or series reaches a near relation that is longer than this.
_LONGEST_NEAR_RELATION = 1000
# Up to three directions whose Gram determinant exceeds this are independent beyond any rounding.
_PLAINLY_INDEPENDENT = 1e-3


class _Candidate(NamedTuple):
    """`miss` is the size of sum(factors * waves), or 0 if it is within `tolerance`, which rounding could explain."""

    factors: Array
    miss: float
    tolerance: float


def _log_chance(relation: Array, waves: Sequence[Wave], miss: float) -> float:
    """The logarithm of how many sums no longer than this one would come as near zero by chance."""
    used = np.flatnonzero(relation).tolist()
    vectors = np.array([waves[i].floats for i in used])
    terms = np.abs(relation[used]) * np.array([waves[i].length for i in used])
    relative_miss = miss / math.hypot(*terms)
    # Waves that are parallel to within the miss agree across their direction for nothing.
    flatness = min(0.5, max(1e-9, 4 * relative_miss))
    rank = int(np.linalg.matrix_rank(vectors / np.abs(vectors).max(axis=1, keepdims=True), tol=flatness))
    choices_of_waves_and_signs = math.comb(len(waves), len(used)) * 2 ** len(used)
    choices_of_factors = math.comb(int(np.abs(relation).sum()), len(used))
    return math.log(choices_of_waves_and_signs * choices_of_factors) + rank * math.log(relative_miss)


def _plainly_independent(waves: Sequence[Wave]) -> bool:
    directions = np.array([np.divide(wave.floats, wave.length) for wave in waves[:3]]).reshape(-1, 3)
    return len(waves) < 2 or (len(waves) <= 3 and np.linalg.det(directions @ directions.T) > _PLAINLY_INDEPENDENT)


def _candidates(
    waves: Sequence[Wave], reach: float, weights: Sequence[float] | None, bits: int
) -> Iterator[_Candidate]:
    """Short integer vectors whose sum of waves is small, each once.

    The waves' digits enter `bits` at a time, so the reduction itself runs in double precision.
    """
    if _plainly_independent(waves):
        return
    exponent = math.frexp(max(wave.length for wave in waves))[1]
    unit = math.ldexp(1, exponent)
    fixed_point = np.array([[int(mp.ldexp(x, BITS - exponent)) for x in wave.vector] for wave in waves], dtype=object)
    uncertainties = np.ldexp([wave.uncertainty for wave in waves], -exponent)
    scales = 1 / np.array(weights if weights is not None else [1.0] * len(waves), dtype=float)
    factors = np.eye(len(waves), dtype=np.int64)
    seen = set()
    for stage in range(_EXACT_BITS // bits):
        sums = np.ldexp((factors.astype(object) @ fixed_point).astype(float), -BITS)
        misses = np.abs(sums).max(axis=1)
        tolerances = np.abs(factors) @ uncertainties
        holds = misses <= tolerances + 2.0**-_EXACT_BITS
        # A short relation that the digits meet exactly, as a wave and its negative do, owes nothing to rounding.
        tolerances[(misses <= 2.0**-_EXACT_BITS) & (np.abs(factors).max(axis=1) <= _SMALL_FACTOR)] = 0
        for relation, miss, tolerance in zip(factors, np.where(holds, 0, misses).tolist(), tolerances.tolist()):
            if relation.tobytes() not in seen:
                seen.add(relation.tobytes())
                yield _Candidate(relation.copy(), miss * unit, tolerance * unit)
        if holds.all():
            return
        sums[holds] = 0
        rows = np.hstack([factors * scales, np.ldexp(sums * scales.min(), (stage + 1) * bits)])
        factors = factors[: reduce_basis(rows, factors, float(reach))]


def relations(waves: Sequence[Wave], reach: float, weights: Sequence[float] | None = None) -> Iterator[Array]:
    """Relations that span all those with |r / weights| <= reach."""
    for factors, miss, tolerance in _candidates(waves, reach, weights, _BITS_FOR_RELATIONS):
        if miss:
            continue
        odds = _CHANCE if np.abs(factors).max() <= _SMALL_FACTOR else _CHANCE**2
        if not tolerance or _log_chance(factors, waves, tolerance) < math.log(odds):
            yield factors


def near_relations(waves: Sequence[Wave], odds: float) -> Iterator[tuple[Array, float]]:
    """Integer vectors whose sum of waves is not zero, yet so small that chance has these odds of it; and its size."""
    for factors, miss, _ in _candidates(waves, _LONGEST_NEAR_RELATION, None, _BITS_FOR_NEAR_RELATIONS):
        if miss and _log_chance(factors, waves, miss) < math.log(odds):
            yield factors, miss
