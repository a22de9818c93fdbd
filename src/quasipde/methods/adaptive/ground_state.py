"""The ground state of a sum of waves without interaction, on a growing set of modes, with proved bounds.

For any positive psi, the bottom of the spectrum is at least the infimum of H psi / psi (Barta, 1937), and at most the
Rayleigh quotient E. For a trigonometric polynomial the residual r = H psi - E psi is one too, and is found exactly. So

    E - (the sum of the moduli of r's amplitudes) / min psi  <=  the ground energy  <=  E.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ...expressions.series import Series, common_modes, distinct_indices
from ...functions.modes import Modes, summed
from ...physics.core.condensate import CondensateProblem
from ...runtime.arrays import EPS, Array
from ...runtime.deferred import Deferred
from ...runtime.memory import format_bytes, require_memory
from ...solvers.sphere import Operator, inner, minimise_on_sphere
from ..condensate import LOCALISED, LocalisationTest, settled_fraction, superfluid_fraction
from ..outcome import Condensed
from ..task import Log, Task

# A round adds at most this many modes for each that it keeps, and this many more.
_NEW_MODES_A_MODE = 2
_FEWEST_NEW_MODES = 200
# It admits modes down to this share of the largest residual, and drops those that are as far below that.
_DEPTH_OF_A_ROUND = 1e-4
_DROPPED = 1e-3
# It goes this many layers out, or as many as the set reaches if that is more.
_FEWEST_LAYERS = 8
# A mode is slow if its kinetic energy is below this many times that of the potential's waves.
_SLOW = 2
# Of the residual outside the set, or of the goal if that is more, for the residual inside it.
_SHARE_OF_THE_OUTER_RESIDUAL = 1e-4
_SHARE_OF_THE_GOAL = 0.1
_ROUNDINGS = 8
# The ground energy is taken to be within this many of its last changes, to shift the matrix below it.
_CHANGES_BELOW = 4
_WIDENING = 30
# Bytes for each entry of the matrix while it is put together, and more for each axis of the torus.
_BYTES_AN_ENTRY = 150
_BYTES_AN_INDEX = 24
# A positive state's least value is sought on grids of up to so many points.
_MOST_POINTS = 1 << 22
_BYTES_A_POINT = 40
# Gauss's reduction of the axes takes at most so many steps, and ends once none would gain much.
_MOST_SHEARS = 100
_LEAST_SHEAR = 0.6
# The refinement has stalled if so many rounds in a row have halved neither the residual nor the mean's share.
_MOST_IDLE_ROUNDS = 6


def _in_short_basis(indices: Array, weights: Array) -> Array:
    """The same modes, on axes along which they reach less far. Slow modes lie in a strip, which a box holds badly."""
    indices, moments = indices.copy(), (indices.T * weights) @ indices
    for _ in range(_MOST_SHEARS):
        ratios = np.triu(moments, 1) + np.tril(moments, -1)
        ratios /= np.diag(moments).clip(min=EPS * np.trace(moments) or 1.0)
        long, short = np.unravel_index(np.argmax(np.abs(ratios)), ratios.shape)
        if abs(ratios[long, short]) < _LEAST_SHEAR:
            break
        indices[:, long] -= round(ratios[long, short]) * indices[:, short]
        moments = (indices.T * weights) @ indices
    return indices


def least_value(indices: Array, amplitudes: Array, most_points: float) -> float:
    """A proved lower bound on a real trigonometric polynomial, which is close only if it is positive.

    Between the points of a grid, each term is within sum(k_j^2 h_j^2) / 8 of its multilinear interpolant.
    """
    from scipy import fft

    sizes, moduli = np.ones(indices.shape[1], dtype=int), np.abs(amplitudes)
    mean = float(amplitudes[~indices.any(axis=1)].real.sum())
    rounding = _ROUNDINGS * EPS * math.log2(_MOST_POINTS) * float(moduli.sum())
    bound, lowest = 2 * mean - float(moduli.sum()) - rounding, mean
    indices = _in_short_basis(indices, moduli) if bound < lowest / 2 and most_points else indices
    while bound < lowest / 2 and lowest > 2 * rounding:
        departures = (np.pi * indices / sizes) ** 2 / 2
        # The axis is refined along which the terms depart most. Those that no grid could follow are left out of that.
        sizes[np.argmax(moduli @ np.minimum(departures, 1))] *= 2
        if math.prod(sizes.tolist()) > most_points:
            break
        slack = float(moduli @ np.minimum(((np.pi * indices / sizes) ** 2).sum(axis=1) / 2, 2))
        if slack < lowest / 2 or 2 * math.prod(sizes.tolist()) > most_points:
            slots = np.ravel_multi_index(tuple(indices.T), sizes.tolist(), mode="wrap")
            spectrum = summed(amplitudes, slots, int(sizes.prod())).reshape(sizes)
            lowest = float(fft.ifftn(spectrum, norm="forward", overwrite_x=True).real.min())
            bound = max(bound, lowest - slack - rounding)
    return bound


class _Couplings:
    """The waves of the data. Wave s takes mode k to k + steps[s], with the weight v_s + P(k + s) . c_s P k."""

    def __init__(self, problem: CondensateProblem) -> None:
        self.problem = problem
        self.steps, rows = common_modes(cast(list[Series], [*problem.coefficient.entries, problem.potential]))
        # An even medium has a real matrix.
        rows = rows if rows.imag.any() else rows.real
        pattern = problem.coefficient.pattern
        self.potential = np.where(self.steps.any(axis=1), rows[-1], 0)
        self.coefficient = pattern.dense(list(rows[:-1].real)) + (
            1j * pattern.dense(list(rows[:-1].imag)) if np.iscomplexobj(rows) else 0
        )
        self.waves = problem.torus.wave_vectors(self.steps)

    def targets(self, indices: Array) -> Array:
        return (indices[:, None] + self.steps).reshape(-1, indices.shape[1])

    def weights(self, waves: Array) -> Array:
        """For the modes with these wave vectors, as modes x steps."""
        fluxes = np.tensordot(waves, self.coefficient, (1, 2))
        return self.potential + np.einsum("msi,msi->ms", fluxes, waves[:, None] + self.waves)


class _ModeMatrix:
    """The operator less the potential's mean, from a set of modes to `reached`: those and their neighbours.

    Both lists are in lexical order and hold -k with k, so that reversing a vector mirrors it.
    """

    def __init__(self, couplings: _Couplings, indices: Array) -> None:
        self.couplings, self.indices = couplings, indices
        self.waves = couplings.problem.torus.wave_vectors(indices)
        self.reached, self.rows = distinct_indices(couplings.targets(indices))
        self.own = self.rows.reshape(len(indices), -1)[:, ~couplings.steps.any(axis=1)].ravel()
        self.whole = self.assembled(couplings.weights(self.waves))
        self.square = self.whole.tocsr()[self.own]
        self.kinetic = couplings.problem.kinetic_energies(self.waves)

    def assembled(self, weights: Array) -> Any:
        from scipy import sparse

        starts = np.arange(0, weights.size + 1, weights.shape[1])
        return sparse.csc_array((weights.ravel(), self.rows, starts), (len(self.reached), len(self.indices)))

    def shifted_inverse(self, energy: float, margin: float) -> Operator:
        """Of the matrix, shifted from `energy` downwards by `margin` or as much more as makes it positive."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        while True:
            shifted = sparse.csc_matrix(self.square + (margin - energy) * sparse.identity(len(self.indices)))
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            if (factors.U.diagonal().real > 0).all():
                return cast(Operator, factors.solve)
            margin *= _WIDENING

    def fraction(self, state: Array, energy: float, precondition: Operator, tol: float) -> Array:
        coefficient, dim = self.couplings.coefficient, self.waves.shape[1]
        sums = 2 * self.waves[:, None] + self.couplings.waves

        def image(weights: Array) -> Array:
            return (self.assembled(np.broadcast_to(weights, sums.shape[:2])) @ state)[self.own]

        # Each current lacks a factor i, which cancels.
        currents = [image(np.einsum("sj,msj->ms", coefficient[:, i], sums)) for i in range(dim)]
        weights = np.array([[inner(state, image(coefficient[:, i, j])) for j in range(dim)] for i in range(dim)])
        return superfluid_fraction(lambda u: self.square @ u - energy * u, precondition, state, currents, weights, tol)


class ModeGroundState:
    """The refinement. `state`, `energy` and `residual` are those of the last round; energies count from v's mean."""

    def __init__(self, task: Task[CondensateProblem]) -> None:
        self.task, self.problem = task, task.problem
        self.couplings, self.test = _Couplings(task.problem), LocalisationTest(task.problem)
        steps, projection = self.couplings.steps, task.problem.torus.projection
        # On a line with two waves, or in a periodic medium on a line or in the plane, the factors are sparse.
        active = np.count_nonzero(task.problem.extents)
        self.is_narrow = active <= 2 and bool(np.linalg.matrix_rank(projection * (task.problem.extents > 0)) == 1)
        powers = np.abs(self.couplings.potential) ** 2
        self.slow = _SLOW * float(task.problem.kinetic_energies(self.couplings.waves) @ powers) / (powers.sum() or 1.0)
        self.bytes_a_mode = len(steps) * (_BYTES_AN_ENTRY + _BYTES_AN_INDEX * steps.shape[1])
        require_memory(len(steps) * self.bytes_a_mode, task.max_memory, "the first set of modes", "raise max_memory")
        self.hash = np.random.default_rng(0).integers(1 << 62, size=steps.shape[1])
        self.energy, self.change, self.floor, self.size = 0.0, task.problem.scale, 0.0, task.problem.scale
        if saved := task.checkpoint and task.checkpoint.restore():
            self.energy, self.change, self.floor, self.size = saved.state["numbers"]
            self.test.restore(saved.state["shapes"])
            self._solve(*saved.records[0])
        else:
            self._solve(np.zeros_like(steps[:1]), np.ones(1))

    @property
    def _goal(self) -> float:
        """For the sum of the moduli of the residual's amplitudes."""
        return self.task.tol * self.problem.scale * (self.floor if self.floor > 0 else 1.0) / 2

    def _solve(self, indices: Array, start: Array) -> None:
        problem = self.problem
        self.matrix = matrix = _ModeMatrix(self.couplings, indices)
        rounding = _ROUNDINGS * EPS * problem.scale
        if self.is_narrow:
            self.precondition = matrix.shifted_inverse(self.energy, _CHANGES_BELOW * self.change + rounding)
        else:
            self.precondition = partial(np.multiply, 1 / (matrix.kinetic + problem.shift))
        goal = max(_SHARE_OF_THE_OUTER_RESIDUAL * self.size, _SHARE_OF_THE_GOAL * self._goal) / math.sqrt(len(indices))
        found = minimise_on_sphere(
            matrix.square.dot, self.precondition, None, start.astype(matrix.square.dtype),
            lambda residual, _: math.sqrt(inner(residual, residual)), max(goal, rounding / _ROUNDINGS),
            partial(self.task.log.iterate, len(indices)),
        )  # fmt: skip
        # The proof needs a state that is exactly real in space.
        state = found.u * np.conj(found.u[len(indices) // 2])
        state += state[::-1].conj()
        self.state = state / math.sqrt(inner(state, state))
        self.residual = matrix.whole @ self.state
        energy = inner(self.state, self.residual[matrix.own])
        self.residual[matrix.own] -= energy * self.state
        self.energy, self.change = energy, abs(energy - self.energy) if len(indices) > 1 else self.change
        self.size = float(np.abs(self.residual).sum())
        self.test.add(indices, np.abs(self.state) ** 2)

    def _layers(self, threshold: float) -> Iterator[Array]:
        """New modes whose residuals are foreseen to exceed `threshold`: first the neighbours, then theirs, and so on.

        Perturbation theory foresees the fast modes. Along slow ones the amplitudes may not fall at all.
        """
        problem, matrix, couplings = self.problem, self.matrix, self.couplings
        known = set((matrix.indices @ self.hash).tolist())
        indices, residuals = matrix.reached, np.abs(self.residual)
        for _ in range(max(_FEWEST_LAYERS, int(np.abs(matrix.indices).max()))):
            indices, residuals = indices[residuals > threshold], residuals[residuals > threshold]
            is_new = np.array([key not in known for key in (indices @ self.hash).tolist()], dtype=bool)
            order = np.flatnonzero(is_new)[np.argsort(-residuals[is_new])]
            if not len(order):
                return
            indices, residuals = indices[order], residuals[order]
            known.update((indices @ self.hash).tolist())
            yield indices
            waves = indices @ problem.torus.projection.T
            kinetic, weights = problem.kinetic_energies(waves), np.abs(couplings.weights(waves))
            weights[:, ~couplings.steps.any(axis=1)] = 0
            largest = weights.max(axis=1)
            amplitudes = residuals / np.where(kinetic < self.slow, largest, np.maximum(kinetic, largest))
            indices, places = distinct_indices(couplings.targets(indices))
            residuals = np.zeros(len(indices))
            np.maximum.at(residuals, places, (amplitudes[:, None] * weights).ravel())

    def _grow(self, goal: float) -> bool:
        """Solve on a larger set, unless memory allows none."""
        matrix = self.matrix
        threshold = max(_DEPTH_OF_A_ROUND * np.abs(self.residual).max(), goal / len(matrix.reached) / _NEW_MODES_A_MODE)
        threshold = min(threshold, _SHARE_OF_THE_GOAL * np.abs(self.residual).max())
        is_kept = np.abs(self.state) * (matrix.kinetic + self.problem.scale) >= _DROPPED * threshold
        kept, new = matrix.indices[is_kept], []
        room = self.task.max_memory // self.bytes_a_mode - len(kept)
        if room < len(kept) / _NEW_MODES_A_MODE**2:
            return False
        room = min(room, _NEW_MODES_A_MODE * len(kept) + _FEWEST_NEW_MODES)
        for layer in self._layers(threshold):
            new.append(layer[:room])
            if (room := room - len(layer)) <= 0:
                break
        indices, places = distinct_indices(np.concatenate([kept, *new, *(-layer for layer in new)]))
        start = np.zeros(len(indices), dtype=self.state.dtype)
        start[places[: len(kept)]] = self.state[is_kept]
        del matrix, self.matrix
        if self.task.checkpoint and self.task.checkpoint.due():
            numbers = [self.energy, self.change, self.floor, self.size]
            self.task.checkpoint.save({"numbers": numbers, "shapes": self.test.shapes}, [[indices, start]])
        self._solve(indices, start)
        return True

    def _roundings(self) -> tuple[float, float]:
        """What rounding may have taken from `size`, and from any energy."""
        problem, matrix = self.problem, self.matrix
        potential, entries = cast(Series, problem.potential), cast(list[Series], problem.coefficient.entries)
        images = abs(matrix.whole) @ np.abs(self.state)
        unit = (_ROUNDINGS + len(self.couplings.steps)) * EPS
        # The kinetic energy is below twice the potential's waves, so an error in c changes it by at most this share.
        least = problem.ellipticity.floor * float(np.linalg.eigvalsh(problem.mean_coefficient)[0])
        of_coefficient = problem.dim * max(entry.rounding for entry in entries) / least
        of_energy = potential.rounding + (unit + 2 * of_coefficient) * float(np.abs(self.couplings.potential).sum())
        of_energy += unit * inner(np.abs(self.state), images[matrix.own]) + EPS * abs(problem.mean_potential)
        return unit * float(images.sum() + abs(self.energy) * np.abs(self.state).sum()), of_energy

    def _outcome(self, may_be_last: bool) -> Condensed:
        problem, indices = self.problem, self.matrix.indices
        of_residual, of_energy = self._roundings()
        most_points = min(_MOST_POINTS, self.task.max_memory / _BYTES_A_POINT / 2) if may_be_last else 0
        self.floor = least_value(indices, self.state, most_points)
        depth = self.energy + float(np.abs(self.couplings.potential).sum())  # No energy is below v's least value.
        if self.floor > 0:
            depth = min(depth, (self.size + of_residual) / self.floor)
        energy = problem.mean_potential + self.energy
        return Condensed(
            state=Modes.held(problem.torus, indices, self.state[None].astype(complex), True),
            energy=energy,
            chemical_potential=energy,
            superfluid_fraction=Deferred(self._settled_fraction),
            lower=energy - depth - of_energy,
            upper=energy + of_energy,
            modes=len(indices),
            error=(depth + of_energy) / problem.scale,
            certified=True,
            reach=2 * np.abs(self.matrix.reached).max(axis=0),
        )

    def _estimated(self, outcome: Condensed) -> Condensed:
        """Between deep wells the state is too small to be proved positive. Some energy is within the residual."""
        error = (self.size + sum(self._roundings())) / self.problem.scale
        if not self.test.is_settled or (outcome.error or 0.0) <= max(error, self.task.tol):
            return outcome
        return replace(outcome, error=error, certified=False)

    def run(self) -> Condensed:
        tol, scale = self.task.tol, self.problem.scale
        idle_rounds, least_size, least_share = 0, math.inf, math.inf
        while True:
            outcome = self._outcome(self.size <= tol * scale)
            self.task.log.note(outcome.modes, outcome.error)
            if not self.size or (self.test.is_settled and (outcome.error or 0.0) <= tol):
                failure = None if (outcome.error or 0.0) <= tol else "rounding allows no smaller error; raise tol"
                return replace(outcome, failure=failure)
            if self.test.is_localised:
                return replace(outcome, failure=LOCALISED, is_final=True)
            share = self.test.shapes[-1].share
            idle_rounds = 0 if self.size < least_size / 2 or share < least_share / 2 else idle_rounds + 1
            if not idle_rounds:
                least_size, least_share = self.size, share
            is_unprovable = self.size <= _DEPTH_OF_A_ROUND * tol * scale and self.floor <= 0
            if self.size < self._roundings()[0] or idle_rounds > _MOST_IDLE_ROUNDS or is_unprovable:
                cause = "rounding allows no smaller error for this problem; raise tol"
                if self.test.is_settled or idle_rounds > _MOST_IDLE_ROUNDS:
                    break
            if not self._grow(self._goal * (1.0 if self.floor > 0 or self.size > tol * scale else _DEPTH_OF_A_ROUND)):
                cause = f"it would take more modes than max_memory, {format_bytes(self.task.max_memory)}, holds; "
                cause += "raise it, or tol" + "; or the state is localised, and needs eigenstates" * (
                    not self.test.is_settled
                )
                break
        outcome = self._estimated(outcome)
        return outcome if self.test.is_settled and (outcome.error or 0.0) <= tol else replace(outcome, failure=cause)

    def _fractions(self) -> Iterator[Array]:
        self.task = replace(self.task, log=Log(), checkpoint=None)  # The run is over, and its progress with it.
        while True:
            yield self.matrix.fraction(self.state, self.energy, self.precondition, self.task.tol)
            if self.size and not self._grow(_SHARE_OF_THE_GOAL * self.size):
                return

    def _settled_fraction(self) -> Array:
        return settled_fraction(self._fractions(), self.task.tol)
