"""Trigonometric polynomials on the torus, and their arithmetic."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..lattice.lift import remapped
from ..runtime.arrays import EPS, Array, unique_rows
from .leaf import Leaf, Record
from .points import Points
from .summation import sum_series
from .terms import Terms

_SHORT_ENOUGH_FOR_TEXT = 64
# A series whose modes k and -k are conjugate to within this many roundings is real.
_ROUNDINGS_OF_REAL = 8


def cosine_range(phases: Array, spreads: Array) -> tuple[Array, Array]:
    """The least and greatest cosine within `spreads` of `phases`."""
    from_peak = np.abs(phases - 2 * np.pi * np.rint(phases / (2 * np.pi)))
    return np.cos(np.minimum(from_peak + spreads, np.pi)), np.cos(np.maximum(from_peak - spreads, 0))


@dataclass(frozen=True, eq=False)
class Series(Terms, Leaf):
    """A trigonometric polynomial. `rounding` bounds how far the arithmetic that built it has moved its values."""

    rounding: float = 0.0

    @classmethod
    def constant(cls, value: complex, axes: int) -> "Series":
        count = int(value != 0)
        amplitudes = np.full(count, value, dtype=complex)
        return cls(np.zeros((count, axes), dtype=np.int64), amplitudes, not value.imag, EPS / 2 * abs(value))

    @classmethod
    def collect(cls, indices: Array, amplitudes: Array, real: bool = False, rounding: float = 0.0) -> "Series":
        """Add up repeated indices. A series that is real up to rounding is made exactly real."""
        radix = _radix(np.abs(indices).max(axis=0, initial=0))
        keys, first, amplitudes, lost = _merge(indices @ radix, amplitudes)
        return cls._symmetrised(indices[first], keys, amplitudes, real, rounding + lost)

    @classmethod
    def _symmetrised(cls, indices: Array, keys: Array, amplitudes: Array, real: bool, rounding: float) -> "Series":
        if not len(keys):
            return cls(indices, amplitudes, True, rounding)
        mirror = np.searchsorted(keys, -keys).clip(max=len(keys) - 1)
        paired = keys[mirror] == -keys
        partners = np.where(paired, amplitudes[mirror].conj(), 0)
        mismatch = np.abs(amplitudes - partners)
        if not real and mismatch.max() > _ROUNDINGS_OF_REAL * EPS * np.abs(amplitudes).max():
            return cls(indices, amplitudes, False, rounding)
        return cls(indices[paired], (0.5 * amplitudes + 0.5 * partners)[paired], True, rounding + mismatch.sum())

    @property
    def terms(self) -> int:
        return len(self)

    def values(self, points: Points) -> Array:
        return sum_series(self, points)

    def enclosure(self, centres: Array, widths: Array) -> tuple[Array, Array]:
        """The better of the terms' own ranges, and Taylor's theorem about the centre."""
        if not self.real:
            return super().enclosure(centres, widths)
        mean = np.asarray(self.mean.real)
        if self.is_constant:
            return mean, mean
        half = self.select(self.signs > 0)
        sizes = 2 * np.abs(half.amplitudes)
        phases = centres @ half.indices.T + np.angle(half.amplitudes)
        spreads = np.abs(half.indices) @ widths
        low, high = cosine_range(phases, spreads)
        central = np.cos(phases) @ sizes
        first_order = np.abs((np.sin(phases) * sizes) @ half.indices) @ widths
        drift = first_order + sizes @ spreads**2 / 2
        return mean + np.maximum(low @ sizes, central - drift), mean + np.minimum(high @ sizes, central + drift)

    def identity(self) -> Iterator[bytes | memoryview]:
        yield self.indices.tobytes() + self.amplitudes.tobytes()

    def record(self) -> Record:
        entry = {"kind": "series", "real": bool(self.real), "rounding": float(self.rounding)}
        if len(self) > _SHORT_ENOUGH_FOR_TEXT:
            return Record(entry, {"index": self.indices, "amplitude": self.amplitudes})
        pairs = np.column_stack([self.amplitudes.real, self.amplitudes.imag])
        return Record(entry | {"index": self.indices.tolist(), "amplitude": pairs.tolist()}, {})

    @property
    def axes(self) -> int:
        return int(self.indices.shape[1])

    @cached_property
    def amplitude_sum(self) -> float:
        return float(np.abs(self.amplitudes).sum())

    @property
    def norm(self) -> float:
        scale = self.amplitude_sum
        return scale * math.sqrt(np.sum((np.abs(self.amplitudes) / scale) ** 2)) if scale else 0.0

    def select(self, chosen: Array) -> "Series":
        return Series(self.indices[chosen], self.amplitudes[chosen], self.real, self.rounding)

    def scaled(self, factor: complex) -> "Series":
        if not factor:
            return Series.constant(0, self.axes)
        rounding = abs(factor) * (self.rounding + EPS * self.amplitude_sum)
        if factor.imag:
            return Series.collect(self.indices, factor * self.amplitudes, False, rounding)
        return Series(self.indices, factor.real * self.amplitudes, self.real, rounding)

    def remapped(self, mapping: Array) -> "Series":
        indices = remapped(self.indices, mapping)
        rank = np.linalg.matrix_rank(mapping) if mapping.size else 0
        if rank == len(mapping):  # No two modes meet.
            return Series(indices, self.amplitudes, self.real, self.rounding)
        return Series.collect(indices, self.amplitudes, self.real, self.rounding)

    def real_and_imaginary(self) -> tuple["Series", "Series"]:
        indices = np.concatenate([self.indices, -self.indices])
        halves = (0.5 * self.amplitudes, -0.5j * self.amplitudes)
        real, imaginary = (Series.collect(indices, np.concatenate([h, h.conj()]), True) for h in halves)
        return real, imaginary

    def truncated(self, allowance: float) -> "Series":
        """Without the smallest modes, as many as have a root mean square of at most `allowance`."""
        if not len(self):
            return self
        sizes = np.abs(self.amplitudes) / self.amplitude_sum
        ordered = np.sort(sizes)
        dropped = int(np.searchsorted(np.cumsum(ordered**2), (allowance / self.amplitude_sum) ** 2, side="right"))
        return self.select((sizes >= (ordered[dropped] if dropped < len(self) else np.inf)) | (self.signs == 0))


def _radix(extents: Array) -> Array:
    """Multipliers that give each index within `extents` its own key; Python integers if 64 bits are too few."""
    widths = [2 * int(extent) + 1 for extent in extents]
    radix = [math.prod(widths[axis + 1 :]) for axis in range(len(widths))]
    return np.array(radix, dtype=np.int64 if math.prod(widths) < 2**63 else object)


def distinct_indices(indices: Array) -> tuple[Array, Array]:
    """What `unique_rows` gives, far sooner."""
    keys = indices @ _radix(np.abs(indices).max(axis=0, initial=0))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return indices[first], places


def _merge(keys: Array, amplitudes: Array) -> tuple[Array, Array, Array, float]:
    """Sorted distinct keys, where each first stands, the summed amplitudes, and what rounding lost."""
    if not len(keys):
        return keys, np.zeros(0, dtype=np.int64), amplitudes.astype(complex), 0.0
    order = np.argsort(keys)
    keys, amplitudes = keys[order], amplitudes[order].astype(complex)
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    sums = np.add.reduceat(amplitudes, starts)
    noise = EPS * np.sqrt(np.diff(starts, append=len(keys)) - 1) * np.add.reduceat(np.abs(amplitudes), starts)
    kept = np.abs(sums) > noise
    return keys[starts][kept], order[starts][kept], sums[kept], float(noise.sum() + np.abs(sums[~kept]).sum())


def add(terms: Sequence[Series]) -> Series:
    return Series.collect(
        np.concatenate([term.indices for term in terms]),
        np.concatenate([term.amplitudes for term in terms]),
        all(term.real for term in terms),
        sum(term.rounding for term in terms),
    )


def common_modes(terms: Sequence[Series]) -> tuple[Array, Array]:
    """The indices that any of the series has, and a row of amplitudes on them for each series."""
    if len(terms) == 1:
        return terms[0].indices, terms[0].amplitudes[None].copy()
    indices, places = unique_rows(np.concatenate([term.indices for term in terms]))
    amplitudes = np.zeros((len(terms), len(indices)), dtype=complex)
    owners = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
    amplitudes[owners, places] = np.concatenate([term.amplitudes for term in terms])
    return indices, amplitudes


def inner(left: Series, right: Series) -> complex:
    """The mean of conj(left) * right."""
    radix = _radix(np.maximum(left.extents, right.extents))
    _, mine, theirs = np.intersect1d(left.indices @ radix, right.indices @ radix, True, return_indices=True)
    return complex(np.sum(left.amplitudes[mine].conj() * right.amplitudes[theirs]))


class TooManyTerms(Exception):
    """A product would have more pairs of modes than its caller allows."""


def multiply(left: Series, right: Series, most_pairs: float, negligible: float = 0.0) -> Series:
    """The product, leaving out pairs of modes whose amplitudes multiply to less than `negligible`."""
    rounding = left.rounding * right.amplitude_sum + right.rounding * left.amplitude_sum
    rounding += EPS * left.amplitude_sum * right.amplitude_sum
    for constant, other in ((left, right), (right, left)):
        if constant.is_constant:
            product = other.scaled(constant.mean)
            return Series(product.indices, product.amplitudes, product.real, rounding)
    right = right.select(np.argsort(-np.abs(right.amplitudes)))
    limits = negligible / np.maximum(np.abs(left.amplitudes), 1e-300)
    counts = np.searchsorted(-np.abs(right.amplitudes), -limits, side="right")
    if counts.sum() > most_pairs:
        raise TooManyTerms
    mine = np.repeat(np.arange(len(left)), counts)
    theirs = np.arange(len(mine)) - np.repeat(np.cumsum(counts) - counts, counts)
    radix = _radix(left.extents + right.extents)
    keys = (left.indices @ radix)[mine] + (right.indices @ radix)[theirs]
    keys, first, amplitudes, lost = _merge(keys, left.amplitudes[mine] * right.amplitudes[theirs])
    indices = left.indices[mine[first]] + right.indices[theirs[first]]
    return Series._symmetrised(indices, keys, amplitudes, left.real and right.real, rounding + lost)
