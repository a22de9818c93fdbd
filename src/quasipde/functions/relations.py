"""Integer relations between wave vectors, by lattice reduction."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.compiled import kernel
from .constants import BITS, Constant, mp

_EXACT_BITS = BITS - 96
# Among rounded waves, a relation counts only if chance would give one as good less often than this.
# Symmetry among the waves improves chance's odds, so one with large factors must meet the square of it.
_CHANCE = 1e-4


@dataclass(frozen=True)
class Wave:
    """A wave vector of three components. `blur` is 0 if it is exact, else how far rounding may have moved it."""

    vector: tuple[Any, ...]
    blur: float = 0.0

    @classmethod
    def rounded(cls, vector: Sequence[Any], blur: float = 0.0) -> "Wave":
        blur = max(blur, 4 * EPS * math.hypot(*map(float, vector)))
        padded = [*vector, 0, 0][:3]
        return cls(tuple(mp.mpf(part) if abs(part) > blur else mp.zero for part in padded), blur)

    @classmethod
    def of(cls, components: Sequence[Constant]) -> "Wave":
        vector, blur = [part.value for part in components], sum(part.blur for part in components)
        return cls.rounded(vector, blur) if blur else cls((*vector, mp.zero, mp.zero)[:3])

    def __reduce__(self) -> tuple[Any, ...]:
        # Numbers of a private mpmath context cannot be pickled as they are.
        return _unpickled, (tuple(part._mpf_ for part in self.vector), self.blur)

    @cached_property
    def floats(self) -> tuple[float, ...]:
        return tuple(float(part) for part in self.vector)

    @cached_property
    def length(self) -> float:
        return math.hypot(*self.floats)


def _unpickled(parts: tuple[Any, ...], blur: float) -> Wave:
    return Wave(tuple(mp.make_mpf(part) for part in parts), blur)


def combine(factors: Sequence[int], waves: Sequence[Wave]) -> Wave:
    terms = [(int(factor), wave) for factor, wave in zip(factors, waves) if factor]
    vector = tuple(mp.fsum(factor * wave.vector[axis] for factor, wave in terms) for axis in range(3))
    return Wave(vector, sum(abs(factor) * wave.blur for factor, wave in terms))


@kernel
def _reduce(rows: Array, factors: Array, reach: float) -> int:
    """LLL on `rows`, mirrored on `factors`. Returns how many leading rows span every vector within `reach`."""
    count, width = rows.shape
    orthogonal = np.zeros((count, width))
    squares = np.zeros(count)
    shares = np.zeros(count)
    k = 0
    for _ in range(1_000_000):
        if k >= count:
            break
        for c in range(width):
            orthogonal[k, c] = rows[k, c]
        shortened = False
        for j in range(k - 1, -1, -1):
            share = 0.0
            for c in range(width):
                share += orthogonal[k, c] * orthogonal[j, c]
            share /= squares[j]
            whole = np.rint(share) if abs(share) > 0.51 else 0.0
            shares[j] = share - whole
            for c in range(width):
                rows[k, c] -= whole * rows[j, c]
                orthogonal[k, c] -= whole * rows[j, c] + shares[j] * orthogonal[j, c]
            if whole != 0:
                shortened = True
                for c in range(factors.shape[1]):
                    factors[k, c] -= np.int64(whole) * factors[j, c]
        if shortened:
            continue  # Orthogonalise again from the shorter row, which loses fewer digits.
        squares[k] = 0.0
        for c in range(width):
            squares[k] += orthogonal[k, c] ** 2
        if k > 0 and squares[k] < (0.99 - shares[k - 1] ** 2) * squares[k - 1]:
            for c in range(width):
                rows[k, c], rows[k - 1, c] = rows[k - 1, c], rows[k, c]
            for c in range(factors.shape[1]):
                factors[k, c], factors[k - 1, c] = factors[k - 1, c], factors[k, c]
            k -= 1
        else:
            k += 1
    while count > 0 and squares[count - 1] > reach**2:
        count -= 1
    return count


def _log_chance(relation: Array, waves: Sequence[Wave], miss: float) -> float:
    """The logarithm of how many sums no longer than this one would come as near zero by chance."""
    used = np.flatnonzero(relation).tolist()
    vectors = np.array([waves[i].floats for i in used])
    terms = np.abs(relation[used]) * np.array([waves[i].length for i in used])
    # Waves that are parallel to within the miss agree across their direction for nothing.
    flat = min(0.5, max(1e-9, 4 * miss / math.hypot(*terms)))
    rank = int(np.linalg.matrix_rank(vectors / np.abs(vectors).max(axis=1, keepdims=True), tol=flat))
    rivals = math.comb(len(waves), len(used)) * 2 ** len(used) * math.comb(int(np.abs(relation).sum()), len(used))
    return math.log(rivals) + rank * math.log(miss / math.hypot(*terms))


def _stages(
    waves: Sequence[Wave], reach: float, weights: Sequence[float] | None, bits: int
) -> Iterator[tuple[Array, float, float]]:
    """Short integer vectors r, each once, with the length of sum(r * waves) and the most that is still zero.

    The waves' digits enter `bits` at a time, so the reduction itself runs in double precision.
    """
    exponent = math.frexp(max(wave.length for wave in waves))[1]
    fixed = np.array([[int(mp.ldexp(part, BITS - exponent)) for part in wave.vector] for wave in waves], dtype=object)
    blurs = np.ldexp([wave.blur for wave in waves], -exponent)
    scales = 1 / np.array(weights if weights is not None else [1.0] * len(waves), dtype=float)
    factors, unit = np.eye(len(waves), dtype=np.int64), math.ldexp(1, exponent)
    seen = set()
    for stage in range(_EXACT_BITS // bits):
        misses = np.ldexp((factors.astype(object) @ fixed).astype(float), -BITS)
        sizes, tolerances = np.abs(misses).max(axis=1), np.abs(factors) @ blurs
        holds = sizes <= tolerances + 2.0**-_EXACT_BITS
        # A short relation that the digits meet exactly, as a wave and its negative do, owes nothing to rounding.
        tolerances[(sizes <= 2.0**-_EXACT_BITS) & (np.abs(factors).max(axis=1) <= 12)] = 0
        for relation, size, tolerance in zip(factors, np.where(holds, 0, sizes).tolist(), tolerances.tolist()):
            if relation.tobytes() not in seen:
                seen.add(relation.tobytes())
                yield relation.copy(), size * unit, tolerance * unit
        if holds.all():
            return
        misses[holds] = 0
        rows = np.hstack([factors * scales, np.ldexp(misses * scales.min(), (stage + 1) * bits)])
        factors = factors[: _reduce(rows, factors, float(reach))]


def _plainly_independent(waves: Sequence[Wave]) -> bool:
    directions = np.array([np.divide(wave.floats, wave.length) for wave in waves[:3]]).reshape(-1, 3)
    return len(waves) < 2 or (len(waves) <= 3 and np.linalg.det(directions @ directions.T) > 1e-3)


def relations(waves: Sequence[Wave], reach: float, weights: Sequence[float] | None = None) -> Iterator[Array]:
    """Integer vectors r with sum(r * waves) = 0 that span all those with |r / weights| <= reach."""
    for relation, miss, tolerance in () if _plainly_independent(waves) else _stages(waves, reach, weights, 16):
        if miss:
            continue
        odds = _CHANCE if np.abs(relation).max() <= 12 else _CHANCE**2
        if not tolerance or _log_chance(relation, waves, tolerance) < math.log(odds):
            yield relation


def near_relations(waves: Sequence[Wave], odds: float) -> Iterator[tuple[Array, float]]:
    """Integer vectors whose sum of waves is not zero, yet so small that chance has these odds of it; and its size."""
    for relation, miss, _ in () if _plainly_independent(waves) else _stages(waves, 1000, None, 4):
        if miss and _log_chance(relation, waves, miss) < math.log(odds):
            yield relation, miss
