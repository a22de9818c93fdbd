"""A set of modes for each wave vector, and the Chebyshev moments on it.

The set has two limits. The cutoff bounds |xi + P k|. The reach bounds the part of k that changes no wave vector, along
which a state spreads on the torus for as long as the width lets it.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ....runtime.arrays import Array
from ....runtime.simd import VECTOR_BYTES, zeros_on_a_line
from ....runtime.threads import in_parallel
from ..packing import OutOfRoom
from . import kernel
from .medium import WaveMedium

# The set is closed under this many of the strongest terms.
_GENERATING_TERMS = 32
_BYTES_A_MODE = 400
_BYTES_A_LINK = 24
_NO_DISTANCE = 1e-9
_OF_A_WEAK_STEP = 0.55
# The kernel must keep every mode that it starts from, whatever its rounding.
_JUST_WITHIN = 1 - 1e-5


class Limits(NamedTuple):
    """The two limits of a set."""

    cutoff: float
    reach: float


@lru_cache(maxsize=1)
def reach_metric(medium: WaveMedium, kinetic: float) -> Array:
    """Q, with k . Q k the squared reach of a mode. A weak term counts as many steps of a strong one."""
    strengths = medium.strengths(kinetic)
    if not len(strengths):
        return np.zeros((medium.indices.shape[1],) * 2)
    weights = 1 / (1 + np.log(strengths.max() / strengths)) ** 2
    diffusion, projection = (medium.indices.T * weights) @ medium.indices, medium.projection
    whole = np.linalg.pinv(diffusion)
    metric = whole - projection.T @ np.linalg.pinv(projection @ diffusion @ projection.T, 1e-12) @ projection
    steps = np.einsum("si,ij,sj->s", medium.indices, metric, medium.indices)
    moves = steps > _NO_DISTANCE * np.einsum("si,ij,sj->s", medium.indices, whole, medium.indices)
    if not moves.any():
        return 0 * metric
    # The first set must have room for each of the strongest terms that span the torus, or it would fall apart.
    spanning: list[int] = []
    for term in np.argsort(-strengths, kind="stable")[: _GENERATING_TERMS * len(metric)]:
        spanning += [term] * bool(np.linalg.matrix_rank(medium.indices[[*spanning, term]]) > len(spanning))
    return metric / max(steps[moves][np.argmax(strengths[moves])], steps[spanning].max() * _OF_A_WEAK_STEP**2)


class ModeSet:
    """All the modes that some wave vector within `radius` needs. With a halo, also those that they are coupled to."""

    def __init__(
        self, medium: WaveMedium, kinetic: float, limits: Limits, radius: float, max_memory: int, has_halo: bool = False
    ) -> None:
        self.medium, self.limits, self.has_halo = medium, limits, has_halo
        lengths = np.linalg.norm(medium.waves, axis=1)
        self.terms = np.flatnonzero(has_halo | (lengths <= 2 * limits.cutoff))
        self.longest_term = float(lengths[self.terms].max(initial=0))
        self._probe = np.random.default_rng(0).integers(1 << 62, size=medium.indices.shape[1])
        self._most = max_memory / (_BYTES_A_MODE + _BYTES_A_LINK * len(self.terms)) / (1 + medium.is_complex)
        self.indices = self._closure(reach_metric(medium, kinetic), medium.strengths(kinetic), radius)
        self.inner = len(self.indices)
        if has_halo:
            self.indices = np.concatenate([self.indices, self._new(self.indices, medium.indices, self.indices)])
        self.waves = self.indices @ medium.projection.T
        self._squares = np.einsum("ij,ij->i", self.waves, self.waves)

    def _new(self, front: Array, steps: Array, known: Array) -> Array:
        if len(front) * len(steps) > 8 * self._most:
            raise OutOfRoom
        keys, firsts = np.unique((front @ self._probe)[:, None] + steps @ self._probe, return_index=True)
        rows, terms = np.divmod(firsts[~np.isin(keys, known @ self._probe)], max(1, len(steps)))
        return front[rows] + steps[terms]

    def _closure(self, metric: Array, strengths: Array, radius: float) -> Array:
        medium, limits = self.medium, self.limits

        def within(indices: Array) -> Array:
            is_near = np.linalg.norm(indices @ medium.projection.T, axis=1) <= limits.cutoff + radius
            return indices[is_near & (np.einsum("si,si->s", indices @ metric, indices) <= limits.reach**2)]

        zero = np.zeros((1, len(metric)), dtype=np.int64)
        order = self.terms[np.argsort(-strengths[self.terms], kind="stable")][:_GENERATING_TERMS]
        steps = np.concatenate([medium.indices[order], -medium.indices[order]])
        seeds = within(self._new(zero, np.concatenate([medium.indices[self.terms], medium.start.indices]), zero))
        shells = [zero, seeds]
        while len(shells[-1]):
            # A step leads at most one shell back, but the seeds may lie anywhere.
            shells.append(within(self._new(shells[-1], steps, np.concatenate([*shells[:2], *shells[-2:]]))))
            if sum(map(len, shells)) > self._most:
                raise OutOfRoom
        return np.concatenate(shells)

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        keys = self.indices @ self._probe
        order = np.argsort(keys)
        return keys[order], order

    def _places(self, keys: Array) -> Array:
        """Of the modes with these keys; past the last, if there is no such mode."""
        own, order = self._sorted_keys
        found = np.searchsorted(own, keys) % len(own)
        return np.where(own[found] == keys, order[found], len(own)).astype(np.int32)

    @cached_property
    def _neighbours(self) -> Array:
        # A search is much faster for keys that are in order, and a step keeps that order but for one wrap.
        (keys, order), steps = self._sorted_keys, self.medium.indices[self.terms] @ self._probe
        neighbours = np.empty((len(keys), len(steps)), dtype=np.int32)
        neighbours[order] = self._places(keys - steps[:, None]).T
        return neighbours

    def matrices(self, wave_vectors: Array) -> Array:
        """H on the whole set, as a dense matrix for each wave vector."""
        medium, size = self.medium, len(self.indices)
        couplings = medium.couplings[:, self.terms] if medium.is_complex else medium.couplings[:, self.terms].real
        q, rows = self.waves + wave_vectors[:, None], np.arange(size)
        matrices = np.zeros((len(q), size, size + 1), couplings.dtype)
        matrices[:, rows[:, None], self._neighbours] = couplings[0] + medium.features(q) @ couplings[1:]
        matrices[:, rows, rows] = (q * q).sum(axis=-1) + medium.mean
        return matrices[..., :size]

    @cached_property
    def interval(self) -> tuple[float, float]:
        """It holds every eigenvalue."""
        medium, problem = self.medium, self.medium.problem
        spread = float(np.abs(medium.potentials).sum())
        margin = (problem.width**2 if problem.by_frequency else problem.width) + medium.shift * (
            not problem.by_frequency
        )
        return problem.ranges.bottom - margin, medium.stiffest * self.limits.cutoff**2 + medium.mean + spread + margin

    @cached_property
    def size(self) -> int:
        """About the modes of one wave vector."""
        return int(np.count_nonzero(np.linalg.norm(self.waves[: self.inner], axis=1) <= self.limits.cutoff))

    def work(self, wave_vectors: int, steps: float, dtype: DTypeLike) -> float:
        """In products of vectors."""
        links = (8 + len(self.terms) * len(self.medium.couplings) * (1 + self.medium.is_complex)) * (
            1 + self.medium.is_complex
        )
        return math.ceil(wave_vectors / lanes_of(dtype)) * (float(self.size) * links * (steps + 30) + 1e5)

    def _weights(self, scale: float, dtype: DTypeLike) -> Array:
        couplings = scale * self.medium.couplings[:, self.terms]
        if not self.medium.is_complex:
            return np.ascontiguousarray(couplings.real[None], dtype)
        return np.array(
            [np.hstack([couplings.real, -couplings.imag]), np.hstack([couplings.imag, couplings.real])], dtype
        )

    def _rows_for(self, batch: Array) -> Array:
        """The modes that some of these wave vectors keep, or are coupled to."""
        farthest, centre = self.limits.cutoff + self.longest_term * self.has_halo, batch.mean(axis=0)
        radius = np.linalg.norm(batch - centre, axis=1).max()
        squares = self._squares + self.waves @ (2 * centre) + centre @ centre
        is_needed = squares <= max(0.0, farthest - radius) ** 2 - (radius > farthest)
        doubtful = np.flatnonzero(~is_needed & (squares <= (farthest + radius) ** 2))
        least = (2 * batch @ self.waves[doubtful].T + (batch**2).sum(axis=1, keepdims=True)).min(axis=0)
        is_needed[doubtful] = self._squares[doubtful] + least <= farthest**2
        return np.flatnonzero(is_needed)

    def _sums(self, batch: Array, steps: int, weights: Array, from_start: bool) -> Array:
        """steps x `kernel.SUMS` x lanes."""
        medium, (low, high), rows = self.medium, self.interval, self._rows_for(batch)
        (parts, kinds, _), dtype, (lanes, dim) = weights.shape, weights.dtype, batch.shape
        places = np.full(len(self.indices) + 1, len(rows), dtype=np.int32)
        places[rows] = np.arange(len(rows))
        offsets = (places * (parts * lanes)).take(self._neighbours.take(rows, axis=0))
        if parts > 1:
            offsets = np.hstack([offsets, offsets + lanes]).repeat(parts, axis=0)
        scale, shift = 4 / (high - low), medium.mean - (high + low) / 2
        of_rows = np.zeros((len(rows), kernel.PARTS_OF_THE_DIAGONAL), dtype)
        of_rows[:, 0], of_rows[:, 1 : 1 + dim] = (
            scale * (self._squares[rows] + shift),
            2 * scale * self.waves.take(rows, axis=0),
        )
        of_lanes = np.zeros((kernel.PARTS_OF_THE_DIAGONAL, lanes), dtype)
        of_lanes[0], of_lanes[1 : 1 + dim] = scale * (batch**2).sum(axis=1), batch.T
        features = zeros_on_a_line(len(offsets) * (kinds - 1), lanes, dtype)
        if kinds > 1:
            own = medium.features(self.waves[rows, None] + batch).swapaxes(1, 2)
            features.reshape(len(rows), parts, -1, lanes)[:] = own[:, None]
        current, other = (zeros_on_a_line((len(rows) + 1) * parts, lanes, dtype) for _ in range(2))
        modes = self._places(medium.start.indices @ self._probe) if from_start else np.zeros(1, dtype=int)
        amplitudes = medium.start.amplitudes if from_start else np.ones(1)
        is_kept = places[modes] < len(rows)
        modes, amplitudes = modes[is_kept], amplitudes[is_kept]
        is_within = np.linalg.norm(self.waves[modes, None] + batch, axis=2) < self.limits.cutoff * _JUST_WITHIN
        for part, values in enumerate((amplitudes.real, amplitudes.imag)[:parts]):
            current[parts * places[modes] + part] = values[:, None] * is_within
        sums, inner = np.zeros((steps, kernel.SUMS, lanes), dtype), parts * int(np.searchsorted(rows, self.inner))
        numbers = np.array([0, 0.5, 1, scale * (self.limits.cutoff**2 + shift)], dtype)
        of_rows = of_rows.repeat(parts, axis=0)
        few_terms = (0,) * (
            weights.size if parts == kinds == 1 and 0 < weights.size <= kernel.MOST_UNROLLED_TERMS else 1
        )
        kernel.recur(offsets, weights, features, of_rows, of_lanes, numbers, inner, current, other, sums, few_terms)
        return sums

    def moments(
        self, wave_vectors: Array, count: int, dtype: DTypeLike, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """The moments of the zero mode, summed under each column of `weights`; without any, those of each plane wave.

        For plane waves, also the squares that leave the set at each step, by its cutoff and by its reach.
        """
        lanes, (low, high), total = lanes_of(dtype), self.interval, len(wave_vectors)
        couplings, padding = self._weights(4 / (high - low), dtype), [(0, -total % lanes), (0, 0)]
        batches = np.pad(wave_vectors, padding, mode="edge").reshape(-1, lanes, wave_vectors.shape[1])
        shares = None if weights is None else np.pad(weights, padding).reshape(len(batches), lanes, -1)
        assert self._neighbours.ndim == 2  # Made here, and not by every thread.

        def of_batches(first: int, last: int) -> Array:
            each = (self._sums(batch, count // 2, couplings, shares is None) for batch in batches[first:last])
            if shares is None:
                return np.concatenate(list(each), axis=2).astype(float)
            total = np.zeros((shares.shape[2], count // 2 * kernel.SUMS))
            for sums, own in zip(each, shares[first:last]):
                columns = np.flatnonzero(own.any(axis=0))
                total[columns] += own[:, columns].T @ sums.reshape(-1, lanes).T
            return total.T.reshape(count // 2, kernel.SUMS, -1)

        parts = in_parallel(of_batches, len(batches), self.work(total, count / 2, dtype))
        sums = np.concatenate(parts, axis=2)[..., :total] if shares is None else np.sum(parts, axis=0)
        # T_2n = 2 T_n^2 - T_0, and T_(2n+1) = 2 T_(n+1) T_n - T_1.
        moments = (2 * sums[:, : kernel.BEYOND_CUTOFF] - sums[0, : kernel.BEYOND_CUTOFF]).reshape(count, -1).T
        return moments, sums[:, kernel.BEYOND_CUTOFF :].T * ((high - low) / 4) ** 2


def lanes_of(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize
