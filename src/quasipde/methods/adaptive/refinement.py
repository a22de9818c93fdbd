"""Galerkin's method on a set of modes that grows where the residual is: solve, estimate, mark and refine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...expressions.points import POINTS_IN_CACHE
from ...functions.modes import Piece, with_mirror_images, without_repeats
from ...lattice.torus import Torus
from ...physics.certificate import Certificate, Premises, Rounding, Trial
from ...physics.loading import Readout
from ...physics.stencil import Stencil
from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...solvers.cg import Progress, conjugate_gradients
from ..job import Job, Outcome
from .galerkin import GalerkinMatrix, subtract_image
from .growth import IN_HALO
from .marking import Marking, aim_of_round
from .mode_set import ModeSet
from .packing import Exhausted, Packing

# An error that has not fallen in so many rounds has stalled, unless it is still so large that the set is only starting.
_STALLED_ROUNDS, _STILL_STARTING = 30, 1e-3
# The goal leaves room for rounding, but goes no further below it than this share.
_SHARE_OF_ROUNDING = 0.1
# Of a round's aim for |r|^2, the shares for the halo and for the iteration. A halo already below the third is left.
_SHARE_FOR_THE_HALO, _SHARE_FOR_CG, _HALO_SMALL_ENOUGH = 0.9, 0.1, 0.7
_MOST_ITERATIONS = 10_000


@dataclass(frozen=True)
class _Answer:
    """Turns w into amplitudes of u only when somebody asks for them."""

    torus: Torus
    packing: Packing
    keys: Array
    w: Array
    readout: Readout

    def _piece(self, part: slice, share: float) -> Piece:
        indices = self.packing.unpack(self.keys[part])
        halves = share * self.readout.amplitudes(self.torus.wave_vectors(indices), self.w[part].T)
        return with_mirror_images(indices, halves, self.readout.is_complex)

    def pieces(self) -> Iterator[Piece]:
        if self.readout.symbol.has_zero_order:  # Every mode is there, so this takes the real part.
            yield without_repeats(*self._piece(slice(None), 0.5))
            return
        for start in range(0, len(self.keys), POINTS_IN_CACHE):
            yield self._piece(slice(start, start + POINTS_IN_CACHE), 1.0)


class Refinement:
    """Solves a polynomial problem. `missing` is the size of the right side that the source's series leaves out."""

    def __init__(self, job: Job, missing: float = 0.0) -> None:
        self.job, self.problem, self.loading = job, job.problem, job.problem.loading
        self.stencil = stencil = Stencil.of(self.problem.coefficient)
        self.symbol = self.problem.symbol(stencil.root)
        right_sides = self.loading.right_sides(stencil, self.symbol, self.problem.torus)
        self.readout = Readout.of(self.loading, self.symbol, right_sides.scale)
        self.missing = missing / right_sides.scale
        offsets = np.concatenate([stencil.indices, -stencil.indices])
        amplitudes = np.concatenate([stencil.matrices, stencil.matrices.conj()])
        self.b = right_sides.values.T
        # With a centre of symmetry everything is real, which is half the work.
        if not amplitudes.imag.any() and not self.b.imag.any():
            amplitudes, self.b = amplitudes.real, self.b.real
        self.modes = ModeSet(self.problem.torus, self.symbol, offsets, amplitudes, self.loading.columns, job.max_memory)
        self.loaded = self.modes.find(right_sides.indices)
        self.marking = Marking()
        basis = self.problem.coefficient.basis
        self.mean = basis.T @ stencil.mean @ basis
        self.rounding = Rounding.of(stencil, self.symbol)

    def run(self) -> Outcome:
        tol, checkpoint, modes = self.job.tol, self.job.checkpoint, self.modes
        failure = self._resume()
        errors: list[float] = []
        while True:
            certificate = self._certify()
            outcome = self._outcome(certificate)
            self.job.log.record(outcome)
            errors.append(certificate.error)
            if certificate.error <= tol:
                return outcome
            if _is_at_rounding(certificate, errors, tol):
                failure = "rounding allows no smaller error for this problem; raise tol"
            if failure:
                return replace(outcome, failure=failure)
            if checkpoint and checkpoint.due():
                indices = modes.packing.unpack(modes.known.keys[modes.members])
                checkpoint.save({}, [[indices, modes.w.reshape(modes.size, math.prod(modes.w.shape[1:]))]])
            allowed = max(tol - certificate.rounding, _SHARE_OF_ROUNDING * certificate.rounding)
            goal = (allowed / (certificate.error - certificate.rounding)) ** (2 / self.loading.order)
            try:
                failure = self._refine(goal)
            except MemoryError:
                return replace(outcome, failure="the machine's memory ran out; free some, or raise tol")

    def _resume(self) -> str | None:
        if self.job.checkpoint and (saved := self.job.checkpoint.restore()):
            indices, w = saved.records[0]
            try:
                self.modes.admit(self.modes.find(indices), math.inf)
            except Exhausted as reason:
                return str(reason)
            finally:
                self.modes.w[:] = w[: self.modes.size].reshape(self.modes.w.shape)
        return None

    def _certify(self) -> Certificate:
        """The residual is computed afresh, so that no drift from the iteration enters the bound."""
        modes = self.modes
        w, residual = modes.w, modes.residual
        residual[:] = 0
        residual[self.loaded] = self.b
        subtract_image(modes)
        places = modes.known.places[self.loaded]
        inside = places != IN_HALO
        gram = modes.gram
        reduction = gram(self.b[inside], w[places[inside]]) + gram(w, residual.take(modes.members, axis=0))
        trial = Trial(reduction, gram(w, w), gram(residual, residual))
        premises = Premises(self.problem.ellipticity.floor, self.mean, self.symbol.to_user, self.missing)
        return self.loading.certify(trial, premises, self.rounding.with_directions(modes.direction_error))

    def _outcome(self, certificate: Certificate) -> Outcome:
        modes, torus = self.modes, self.problem.torus
        certified = self.problem.ellipticity.proved and not self.missing
        keys = modes.known.keys.take(modes.members, axis=0)
        answer = _Answer(torus, modes.packing, keys, modes.w.copy(), self.readout)
        return Outcome(
            amplitudes=self.readout.modes(torus, answer.pieces, Team()),
            modes=modes.copies * modes.size,
            error=float(certificate.error),
            certified=certified,
            tensor=certificate.tensor,
            lower=certificate.lower if certified else None,
            upper=certificate.upper if certified else None,
            reach=2 * (modes.extents + modes.stencil_extents),
        )

    def _refine(self, goal: float) -> str | None:
        """Grow the set and solve on it. |r|^2 has yet to fall by the factor `goal`. Returns what stopped growth."""
        modes, failure = self.modes, None
        parts = modes.residual.reshape(modes.count, -1).view(float)
        squares = np.einsum("ij,ij->i", parts, parts)
        del parts  # A view would keep the old table alive as it grows.
        aim = float(squares.sum()) * aim_of_round(goal)
        squares[modes.members] = 0
        in_halo = float(squares.sum())
        if in_halo > _HALO_SMALL_ENOUGH * aim:
            growth = self.marking.update(modes, in_halo, _SHARE_FOR_THE_HALO * aim, float(squares.max()))
            chosen = np.flatnonzero(squares > self.marking.threshold)
            del squares
            try:
                modes.admit(chosen, self.marking.threshold, growth)
            except Exhausted as reason:
                failure = str(reason)
        self._solve(_SHARE_FOR_CG * aim)
        return failure

    def _solve(self, enough: float) -> None:
        """Run CG until the members' |r|^2 is below `enough`."""
        modes, matrix = self.modes, GalerkinMatrix(self.modes)
        # Far more than the theory of CG asks for.
        limit = min(_MOST_ITERATIONS, 50 + int(20 * math.sqrt(self.problem.ellipticity.contrast)))
        groups = matrix.column_groups(self.loading.columns)

        def is_done(progress: Progress) -> bool:
            return progress.rho <= enough / len(groups)

        for group in groups:
            w = modes.w[..., group].copy()
            residual = np.ascontiguousarray(modes.residual[..., group][modes.members])
            conjugate_gradients(
                matrix.apply, w, residual, is_done, limit, partial(self.job.log.iterate, modes.copies * modes.size)
            )
            modes.w[..., group] = w


def _is_at_rounding(certificate: Certificate, errors: Sequence[float], tol: float) -> bool:
    has_stalled = len(errors) > _STALLED_ROUNDS and errors[-_STALLED_ROUNDS] <= min(errors[-3:]) < _STILL_STARTING
    is_mostly_rounding = certificate.error < 2 * certificate.rounding
    return has_stalled or (is_mostly_rounding and certificate.rounding > (1 - _SHARE_OF_ROUNDING) * tol)
