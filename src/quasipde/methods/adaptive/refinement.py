"""Galerkin's method on a set of modes that grows where the residual is: solve, estimate, mark and refine."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...physics.core.certificate import Certificate, Premises, Rounding, Trial
from ...physics.core.loading import Readout
from ...physics.core.stencil import Stencil
from ...physics.core.symmetry import PointGroup, centred, group_of_stencil
from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...solvers.cg import Progress, conjugate_gradients
from ..outcome import Solved
from ..task import LinearTask
from .growth import IN_HALO
from .marking import Marking, aim_of_round, foreseen_growth
from .mode_set import ModeSet
from .orbit_set import OrbitSet
from .packing import Exhausted
from .sharpening import sharper_gram

_STALLED_ROUNDS = 30  # An error that has not fallen in so many has stalled.
_STILL_STARTING = 1e-3  # Above this error the set is only starting, and has not stalled.
_SHARE_OF_ROUNDING = 0.1  # The goal leaves room for rounding, but goes no further below it than this share.
_SHARE_FOR_THE_HALO = 0.9  # Of a round's aim for |r|^2.
_SHARE_FOR_CG = 0.1  # Of the same aim.
_HALO_SMALL_ENOUGH = 0.7  # A halo below this share of the aim is left as it is.
_MOST_ITERATIONS = 10_000
# With fewer terms in the next round's matrix product, finding the group and starting again cost more than they save.
_WORK_WORTH_A_GROUP = 600_000
_FLOOR_WORTH_SHARPENING = 0.06  # The bound is sharpened only below this floor.
_WITHIN_SHARPENING = 1.6  # Within this factor of `tol`, sharpening costs less than another round.
_LINKS_WORTH_SHARPENING = 200_000  # That holds for a set with more links than this.
_QUICK_STEPS = 5  # Of such a sharpening.
_LAST_STEPS = 24  # Of one after the set can grow no further.
_FURTHER = 0.1  # Each pass that spreads further multiplies the threshold by this.
_MOST_PASSES = 40


class Refinement:
    """The loop for a polynomial problem. `missing` is the size of the right side that its series leaves out."""

    def __init__(self, task: LinearTask, missing: float = 0.0) -> None:
        self.task, self.problem, self.loading, self.left_out = task, task.problem, task.problem.loading, missing
        self.stencil = Stencil.of(self.problem.coefficient)
        self.symbol = self.problem.symbol(self.stencil.root)
        basis = self.problem.coefficient.basis
        self.mean = basis.T @ self.stencil.mean @ basis
        self.has_sought_symmetry = not self.loading.wants_tensor
        self._start(None)

    def _start(self, group: PointGroup | None) -> None:
        """With an empty set, of modes or of their orbits."""
        stencil, torus = centred(self.stencil, group.origin) if group else self.stencil, self.problem.torus
        right_sides = self.loading.right_sides(stencil, self.symbol, torus)
        self.readout = Readout.of(self.loading, self.symbol, right_sides.scale)
        self.missing = self.left_out / right_sides.scale
        offsets = np.concatenate([stencil.indices, -stencil.indices])
        amplitudes, b = np.concatenate([stencil.matrices, stencil.matrices.conj()]), right_sides.values.T
        # With a centre of symmetry everything is real, which is half the work.
        if not amplitudes.imag.any() and not b.imag.any():
            amplitudes, b = amplitudes.real, b.real
        if group:
            self.modes: ModeSet = OrbitSet(torus, self.symbol, offsets, amplitudes, group, self.task.max_memory)
            stencil = replace(stencil, rounding=stencil.rounding + group.defect)
        else:
            self.modes = ModeSet(torus, self.symbol, offsets, amplitudes, self.loading.columns, self.task.max_memory)
        self.loaded, self.b = self.modes.loaded(right_sides.indices, b)
        self.marking, self.rounding = Marking(), Rounding.of(stencil, self.symbol)

    def _takes_to_orbits(self) -> bool:
        """Once: start again on the orbits of the point group, if there is one."""
        group = None if self.has_sought_symmetry else group_of_stencil(self.problem, self.stencil)
        self.has_sought_symmetry = True
        if group:
            self._start(group)
        return group is not None

    def run(self) -> Solved:
        tol, failure = self.task.tol, self._resume()
        errors: list[float] = []
        plain: Solved | None = None
        while True:
            certificate = self._certify(is_last=failure is not None)
            outcome = self._outcome(certificate)
            self.task.log.record(outcome)
            errors.append(certificate.error)
            if certificate.error <= tol:
                return outcome
            if _is_at_rounding(certificate, errors, tol):
                return replace(outcome, failure="rounding allows no smaller error for this problem; raise tol")
            allowed = max(tol - certificate.rounding, _SHARE_OF_ROUNDING * certificate.rounding)
            goal = (allowed / (certificate.error - certificate.rounding)) ** (2 / self.loading.order)
            links = self.modes.size * self.modes.terms * foreseen_growth(goal)
            work = links * self.symbol.components**2 * self.loading.columns
            if (failure or work > _WORK_WORTH_A_GROUP) and self._takes_to_orbits():
                failure, errors, plain = None, [], outcome
                continue
            if failure:
                return replace(min(outcome, plain or outcome, key=lambda each: each.error or 0.0), failure=failure)
            self._save()
            try:
                failure = self._refine(goal)
            except MemoryError:
                return replace(outcome, failure="the machine's memory ran out; free some, or raise tol")

    def _save(self) -> None:
        modes, checkpoint = self.modes, self.task.checkpoint
        if checkpoint and checkpoint.due():
            w = modes.w.reshape(modes.size, math.prod(modes.w.shape[1:]))
            checkpoint.save({"orbits": True} if isinstance(modes, OrbitSet) else {}, [[modes.indices(), w]])

    def _resume(self) -> str | None:
        if self.task.checkpoint and (saved := self.task.checkpoint.restore()):
            if saved.state.get("orbits") and not self._takes_to_orbits():
                return None
            indices, w = saved.records[0]
            try:
                self.modes.admit(self.modes.find(indices), math.inf)
            except Exhausted as reason:
                return str(reason)
            finally:
                self.modes.w[:] = w[: self.modes.size].reshape(self.modes.w.shape)
        return None

    def _certify(self, is_last: bool) -> Certificate:
        """The residual is computed afresh, so that no drift from the iteration enters the bound."""
        modes = self.modes
        w, residual = modes.w, modes.residual
        residual[:] = 0
        residual[self.loaded] = self.b
        modes.subtract_image()
        places = modes.known.places[self.loaded]
        inside = places != IN_HALO
        gram = modes.gram
        reduction = gram(self.b[inside], w[places[inside]]) + gram(w, residual.take(modes.members, axis=0))
        trial = Trial(reduction, gram(w, w), gram(residual, residual))
        premises = Premises(self.problem.ellipticity.floor, self.mean, self.symbol.to_user, self.missing)
        rounding = self.rounding.with_directions(modes.direction_error)
        crude = self.loading.certify(trial, premises, rounding)
        is_near = (
            crude.error < _WITHIN_SHARPENING * self.task.tol and modes.size * modes.terms > _LINKS_WORTH_SHARPENING
        )
        is_wanted = self.task.tol < crude.error < math.inf and (is_last or is_near)
        if not is_wanted or not self.problem.ellipticity.proved or premises.floor > _FLOOR_WORTH_SHARPENING:
            return crude
        sharper = sharper_gram(modes, premises.floor, _LAST_STEPS if is_last else _QUICK_STEPS)
        sharp = self.loading.certify(trial._replace(residual_gram=sharper), premises, rounding)
        return sharp if sharp.error < crude.error and (is_last or sharp.error <= self.task.tol) else crude

    def _outcome(self, certificate: Certificate) -> Solved:
        modes, torus = self.modes, self.problem.torus
        certified = self.problem.ellipticity.proved and not self.missing
        return Solved(
            amplitudes=self.readout.modes(torus, modes.answer(self.readout), Team()),
            modes=modes.represented,
            error=float(certificate.error),
            certified=certified,
            tensor=certificate.tensor,
            lower=certificate.lower if certified else None,
            upper=certificate.upper if certified else None,
            reach=modes.reach,
        )

    def _refine(self, goal: float) -> str | None:
        """Grow the set and solve on it. |r|^2 has yet to fall by the factor `goal`. Returns what stopped growth."""
        modes, failure = self.modes, None
        total, squares = self._squares_in_halo()
        aim = total * aim_of_round(goal)
        in_halo = float(squares.sum())
        if in_halo > _HALO_SMALL_ENOUGH * aim:
            growth = self.marking.update(modes, in_halo, _SHARE_FOR_THE_HALO * aim, float(squares.max()))
            chosen = np.flatnonzero(squares > self.marking.threshold)
            del squares
            try:
                least_size = self.marking.least_growth * modes.size
                modes.admit(chosen, self.marking.threshold, growth)
                self._spread_further(least_size)
            except Exhausted as reason:
                failure = str(reason)
        self._solve(_SHARE_FOR_CG * aim)
        return failure

    def _spread_further(self, least_size: float) -> None:
        """At high contrast the solution falls off far more slowly than one pass of relaxation foresees."""
        modes, threshold = self.modes, self.marking.threshold
        for _ in range(_MOST_PASSES):
            if modes.size >= least_size:
                break
            threshold *= _FURTHER
            modes.admit(np.flatnonzero(self._squares_in_halo()[1] > threshold), threshold, least_size / modes.size)

    def _squares_in_halo(self) -> tuple[float, Array]:
        """The whole |r|^2, and each known mode's share of it, with zero for the members."""
        parts = self.modes.residual.reshape(self.modes.count, -1).view(float)
        squares = np.einsum("ij,ij->i", parts, parts)
        total = float(squares.sum())
        squares[self.modes.members] = 0
        return total, squares

    def _solve(self, enough: float) -> None:
        """Run CG until the members' |r|^2 is below `enough`."""
        modes, matrix = self.modes, self.modes.matrix()
        # Far more than the theory of CG asks for.
        limit = min(_MOST_ITERATIONS, 50 + int(20 * math.sqrt(self.problem.ellipticity.contrast)))
        groups = modes.column_groups(self.loading.columns)

        def is_done(progress: Progress) -> bool:
            return progress.rho <= enough / len(groups)

        for group in groups:
            w = modes.w[..., group].copy()
            residual = np.ascontiguousarray(modes.residual[..., group][modes.members])
            conjugate_gradients(matrix, w, residual, is_done, limit, partial(self.task.log.iterate, modes.represented))
            modes.w[..., group] = w


def _is_at_rounding(certificate: Certificate, errors: Sequence[float], tol: float) -> bool:
    has_stalled = len(errors) > _STALLED_ROUNDS and errors[-_STALLED_ROUNDS] <= min(errors[-3:]) < _STILL_STARTING
    is_mostly_rounding = certificate.error < 2 * certificate.rounding
    return has_stalled or (is_mostly_rounding and certificate.rounding > (1 - _SHARE_OF_ROUNDING) * tol)
