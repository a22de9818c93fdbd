"""Galerkin's method on a set of modes that grows where the residual is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...ellipticity import Stencil
from ...functions.modes import Modes, Piece, with_mirror_images
from ...functions.series import Series
from ...runtime.arrays import Array
from ..cg import conjugate_gradients
from ..job import Job, Outcome
from .certificate import Verdict, for_solution, for_tensor, gram, rounding_unit
from .mode_set import Exhausted, ModeSet, Packing

# Of the halo's squared residual, the share that one round leaves outside the set.
_LEFT_OUTSIDE = 0.03
_STALLED_ROUNDS = 30


@dataclass(frozen=True)
class _Answer:
    """Turns w into amplitudes of u only when somebody asks for them."""

    packing: Packing
    keys: Array
    lengths: Array
    w: Array
    unscale: Array
    join_parts: bool

    def pieces(self) -> Iterator[Piece]:
        for start in range(0, len(self.keys), 1 << 17):
            part = slice(start, start + (1 << 17))
            halves = self.unscale @ (-1j * self.w[:, part] / self.lengths[part])
            yield with_mirror_images(self.packing.unpack(self.keys[part]), halves, self.join_parts)


class Refinement:
    """Solves for a polynomial problem. `missing` is the part of the source's load that its series leaves out."""

    def __init__(self, job: Job, missing: float = 0.0) -> None:
        self.job, self.problem = job, job.problem
        self.stencil = stencil = Stencil.of(self.problem.entries)
        self.root = stencil.root if len(stencil.root) > 1 else stencil.root * np.eye(self.problem.dim)
        source = self.problem.source
        assert source is None or isinstance(source, Series)
        if source is None:
            indices, amplitudes = stencil.indices, stencil.amplitudes
        else:
            indices, amplitudes = _half_of_parts(source)
        real = not stencil.amplitudes.imag.any() and (source is None or not amplitudes.real.any())
        both = np.concatenate([stencil.amplitudes, stencil.amplitudes.conj()])
        self.modes = ModeSet(
            self.problem.torus,
            np.ascontiguousarray(self.root.T),
            np.concatenate([stencil.indices, -stencil.indices]),
            np.ascontiguousarray(both.real) if real else both,
            self.problem.dim if source is None else amplitudes.shape[1],
            job.max_memory,
        )
        self.loaded = self.modes.find(indices)
        directions, lengths = self.modes.directions[self.loaded], self.modes.lengths[self.loaded, None]
        if source is None:
            scalar = amplitudes.shape[1] == 1
            loads = -directions * amplitudes[:, 0] if scalar else -np.einsum("si,sij->sj", directions, amplitudes)
            self.unscale, self.missing = self.root, 0.0
        else:
            loads = 1j * amplitudes / lengths
            scale = float(np.abs(loads).max(initial=0)) or 1.0
            loads, self.unscale, self.missing = loads / scale, scale * np.eye(loads.shape[1]), missing / scale
        self.loads = loads.real if real else loads
        self.w = np.zeros((self.modes.columns, 0), dtype=self.loads.dtype)

    def run(self) -> Outcome:
        tol, checkpoint = self.job.tol, self.job.checkpoint
        self._resume()
        errors: list[float] = []
        while True:
            residual = self.modes.residual(self.loaded, self.loads, self.w)
            verdict = self._judge(residual)
            outcome = self._outcome(verdict)
            self.job.log.record(outcome)
            errors.append(verdict.error)
            if verdict.error <= tol:
                return outcome
            stalled = len(errors) > _STALLED_ROUNDS and errors[-_STALLED_ROUNDS] <= min(errors[-3:]) < 1e-3
            if stalled or (verdict.rounding > 0.9 * tol and verdict.error < 2 * verdict.rounding):
                return replace(outcome, failure="rounding allows no smaller error for this problem; raise tol")
            if checkpoint and checkpoint.due():
                keys = self.modes.keys[self.modes.members]
                checkpoint.save({"method": "adaptive"}, [[self.modes.packing.unpack(keys), self.w]])
            goal = max(tol - verdict.rounding, 0.1 * verdict.rounding) / (verdict.error - verdict.rounding)
            try:
                self._refine(residual, goal ** (2 / verdict.power))
            except Exhausted as reason:
                return replace(outcome, failure=str(reason))
            except MemoryError:
                return replace(outcome, failure="the machine's memory ran out; free some, or raise tol")

    def _resume(self) -> None:
        if self.job.checkpoint and (saved := self.job.checkpoint.restore()):
            indices, w = saved[1][0]
            try:
                self.modes.admit(self.modes.find(indices))
                self.w = w
            except Exhausted:
                self.modes.links = self.modes.links[:0]

    def _judge(self, residual: Array) -> Verdict:
        w, places = self.w.T, self.modes.places[self.loaded]
        energy = gram(self.loads[places >= 0], w[places[places >= 0]]) + gram(w, residual[self.modes.members])
        floor, unit = self.problem.ellipticity.floor, rounding_unit(self.stencil, self.modes.direction_error)
        if self.problem.source is None:
            return for_tensor(self.stencil, floor, unit, energy, gram(w, w), gram(residual, residual))
        sums = (float(np.trace(matrix)) for matrix in (energy, gram(w, w), gram(residual, residual)))
        return for_solution(floor, unit, *sums, self.missing)  # type: ignore[call-arg]

    def _outcome(self, verdict: Verdict) -> Outcome:
        modes, certified = self.modes, self.problem.ellipticity.proved and not self.missing
        complex_source = self.problem.source is not None and modes.columns == 2
        keys, lengths = modes.keys[modes.members], modes.lengths[modes.members]
        answer = _Answer(modes.packing, keys, lengths, self.w, self.unscale, complex_source)
        return Outcome(
            Modes(self.problem.torus, modes.columns - complex_source, not complex_source, answer.pieces),
            2 * len(modes.members),
            verdict.error,
            certified,
            verdict.tensor,
            verdict.lower if certified else None,
            verdict.upper if certified else None,
            reach=2 * modes.extents,
        )

    def _refine(self, residual: Array, goal: float) -> None:
        """Admit the halo's largest residuals and solve again. `goal` is the factor by which |r|^2 still has to fall."""
        modes = self.modes
        parts = residual.view(float)
        squares = np.einsum("ij,ij->i", parts, parts)
        total = float(squares.sum())
        squares[modes.members] = 0
        outside = float(squares.sum())
        left = max(_LEFT_OUTSIDE * outside, min(0.4 * goal * total, 0.7 * outside))
        # The leading bits of a positive double sort it into bins a few per cent wide.
        bins = squares.view(np.int64) >> 49
        lowest_admitted = max(1, np.searchsorted(np.cumsum(np.bincount(bins, squares)), left, side="right"))
        modes.admit(np.flatnonzero(bins >= lowest_admitted))
        del squares, bins
        apply = modes.galerkin_matrix()
        w = np.zeros((modes.columns, len(modes.members)), dtype=self.w.dtype)
        w[:, : self.w.shape[1]] = self.w
        enough = max(0.1 * goal, 0.003) * total / modes.columns
        limit = 50 + int(20 * math.sqrt(self.problem.ellipticity.ceiling / self.problem.ellipticity.floor))
        for column in range(modes.columns):
            conjugate_gradients(
                apply,
                w[column],
                residual[modes.members, column],
                lambda squared, _: squared <= enough,
                min(limit, 10_000),
                lambda: self.job.log.iterate(2 * len(modes.members)),
            )
        self.w = w


def _half_of_parts(source: Series) -> tuple[Array, Array]:
    """One of each pair of modes, with a column of amplitudes for the real part and one for any imaginary part."""
    present = source.signs != 0
    signs, amplitudes = source.signs[present], source.amplitudes[present]
    if source.real:
        return source.indices[present][signs > 0], amplitudes[signs > 0, None]
    indices, places = np.unique(source.indices[present] * signs[:, None], axis=0, return_inverse=True)
    parts = np.stack([amplitudes / 2, amplitudes / 2j], axis=1)
    columns = np.zeros((len(indices), 2), dtype=complex)
    np.add.at(columns, places, np.where(signs[:, None] > 0, parts, parts.conj()))
    return indices, columns
