"""Galerkin's method on a set of modes that grows where the residual is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...ellipticity import Stencil
from ...functions.modes import Modes, Piece, with_mirror_images
from ...functions.series import Series
from ...runtime.arrays import Array, unique_rows
from ..cg import conjugate_gradients
from ..job import Job, Outcome
from .certificate import Verdict, for_solution, for_tensor, gram, rounding_unit
from .mode_set import ModeSet
from .packing import Exhausted, Packing

# The most by which one round aims to cut the squared residual; further, its threshold would be a poor guess.
_STRIDE = 1e-3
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
            halves = self.unscale @ (-1j * self.w[part].T / self.lengths[part])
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
            self.root.T,
            np.concatenate([stencil.indices, -stencil.indices]),
            np.ascontiguousarray(both.real) if real else both,
            self.problem.dim if source is None else amplitudes.shape[1],
            job.max_memory,
        )
        self.loaded = self.modes.find(indices)
        directions, lengths = self.modes.known.directions[self.loaded], self.modes.known.lengths[self.loaded, None]
        if source is None:
            scalar = amplitudes.shape[1] == 1
            loads = -directions * amplitudes[:, 0] if scalar else -np.einsum("si,sij->sj", directions, amplitudes)
            self.unscale, self.missing = self.root, 0.0
        else:
            loads = 1j * amplitudes / lengths
            scale = float(np.abs(loads).max(initial=0)) or 1.0
            loads, self.unscale, self.missing = loads / scale, scale * np.eye(loads.shape[1]), missing / scale
        self.loads = loads.real if real else loads
        self.rounds: list[tuple[float, int]] = []
        self.threshold = 0.0

    def run(self) -> Outcome:
        tol, checkpoint, modes = self.job.tol, self.job.checkpoint, self.modes
        failure = self._resume()
        errors: list[float] = []
        while True:
            modes.update_residual(self.loaded, self.loads)
            verdict = self._judge()
            outcome = self._outcome(verdict)
            self.job.log.record(outcome)
            errors.append(verdict.error)
            if verdict.error <= tol:
                return outcome
            stalled = len(errors) > _STALLED_ROUNDS and errors[-_STALLED_ROUNDS] <= min(errors[-3:]) < 1e-3
            if stalled or (verdict.rounding > 0.9 * tol and verdict.error < 2 * verdict.rounding):
                failure = "rounding allows no smaller error for this problem; raise tol"
            if failure:
                return replace(outcome, failure=failure)
            if checkpoint and checkpoint.due():
                checkpoint.save({}, [[modes.indices_of(modes.known.keys[modes.members]), modes.w]])
            goal = max(tol - verdict.rounding, 0.1 * verdict.rounding) / (verdict.error - verdict.rounding)
            try:
                failure = self._refine(goal ** (2 / verdict.power))
            except MemoryError:
                return replace(outcome, failure="the machine's memory ran out; free some, or raise tol")

    def _resume(self) -> str | None:
        if self.job.checkpoint and (saved := self.job.checkpoint.restore()):
            indices, w = saved[1][0]
            try:
                self.modes.admit(self.modes.find(indices), math.inf)
            except Exhausted as reason:
                return str(reason)
            finally:
                self.modes.w[:] = w[: self.modes.size]
        return None

    def _judge(self) -> Verdict:
        w, residual, places = self.modes.w, self.modes.residual, self.modes.known.places[self.loaded]
        inside = residual.take(self.modes.members, axis=0)
        energy = gram(self.loads[places >= 0], w[places[places >= 0]]) + gram(w, inside)
        floor, unit = self.problem.ellipticity.floor, rounding_unit(self.stencil, self.modes.direction_error)
        w_gram, r_gram = gram(w, w), gram(residual, residual)
        if self.problem.source is None:
            return for_tensor(self.stencil, floor, unit, energy, w_gram, r_gram)
        return for_solution(floor, unit, energy.trace(), w_gram.trace(), r_gram.trace(), self.missing)

    def _outcome(self, verdict: Verdict) -> Outcome:
        modes, certified = self.modes, self.problem.ellipticity.proved and not self.missing
        count = modes.w.shape[1]
        complex_source = self.problem.source is not None and count == 2
        keys, lengths = modes.known.keys.take(modes.members, axis=0), modes.known.lengths.take(modes.members)
        assert modes.packing
        answer = _Answer(modes.packing, keys, lengths, modes.w.copy(), self.unscale, complex_source)
        return Outcome(
            Modes(self.problem.torus, count - complex_source, not complex_source, answer.pieces),
            2 * modes.size,
            float(verdict.error),
            certified,
            verdict.tensor,
            verdict.lower if certified else None,
            verdict.upper if certified else None,
            reach=2 * (modes.extents + modes.stencil_extents),
        )

    def _refine(self, goal: float) -> str | None:
        """Grow the set and solve on it. |r|^2 has yet to fall by the factor `goal`. Returns what stopped growth."""
        modes, failure = self.modes, None
        parts = modes.residual.view(float)
        squares = np.einsum("ij,ij->i", parts, parts)
        total = float(squares.sum())
        squares[modes.members] = 0
        # The last round should be a short one, since the size of the final set rests on its guess.
        aim = total * (0.85 * goal if goal > 30 * _STRIDE else max(_STRIDE, goal / (100 * _STRIDE)))
        if (outside := float(squares.sum())) > 0.7 * aim:
            growth = self._choose_threshold(outside, 0.9 * aim, float(squares.max()))
            chosen = np.flatnonzero(squares > self.threshold)
            del squares
            try:
                modes.admit(chosen, self.threshold, growth)
            except Exhausted as reason:
                failure = str(reason)
        self._solve(0.1 * aim)
        return failure

    def _choose_threshold(self, outside: float, aim: float, largest: float) -> float:
        """Set the threshold that should leave `aim` in the halo, and return the expected growth of the set.

        The halo holds about the threshold times the number of members, and that number is a power of the former.
        """
        size = max(1, self.modes.size)
        power = 0.4
        if self.rounds and self.rounds[-1][0] > 2 * outside:
            power = min(0.6, math.log(size / self.rounds[-1][1]) / math.log(self.rounds[-1][0] / outside))
        self.rounds.append((outside, size))
        growth = max(1.0, outside / aim) ** (0.85 * power)
        crowd = min(outside / self.threshold, self.modes.count) if self.threshold else outside / largest
        self.threshold = min(aim / (crowd * growth), 0.5 * largest)
        return growth

    def _solve(self, enough: float) -> None:
        modes, ellipticity = self.modes, self.problem.ellipticity
        apply, columns = modes.galerkin_matrix(), modes.w.shape[1]
        limit = min(10_000, 50 + int(20 * math.sqrt(ellipticity.ceiling / ellipticity.floor)))
        for column in range(columns):
            w, residual = modes.w[:, column].copy(), modes.residual[:, column][modes.members]
            conjugate_gradients(
                apply,
                w,
                residual,
                lambda squared, _: squared <= enough / columns,
                limit,
                lambda: self.job.log.iterate(2 * modes.size),
            )
            modes.w[:, column] = w


def _half_of_parts(source: Series) -> tuple[Array, Array]:
    """One of each pair of modes, with a column of amplitudes for the real part and one for any imaginary part."""
    present = source.signs != 0
    signs, amplitudes = source.signs[present], source.amplitudes[present]
    if source.real:
        return source.indices[present][signs > 0], amplitudes[signs > 0, None]
    indices, places = unique_rows(source.indices[present] * signs[:, None])
    parts = np.stack([amplitudes / 2, amplitudes / 2j], axis=1)
    columns = np.zeros((len(indices), 2), dtype=complex)
    np.add.at(columns, places, np.where(signs[:, None] > 0, parts, parts.conj()))
    return indices, columns
