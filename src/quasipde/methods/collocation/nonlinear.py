"""Collocation for a nonlinear law: Newton's method on one grid after another, each starting from the last.

The last step of Newton's method is not evaluated. It lowers the energy by half its decrement, and by reciprocity it
changes the flux by the residual's product with the tangent's correctors. What is left of the flux's error is of
second order in the step, and of the energy's of third.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...expressions.series import Series
from ...functions.averages import average
from ...functions.modes import Modes
from ...physics.core.energy import LEAST_SIZE
from ...physics.core.loading import Readout
from ...physics.core.nonlinear import FLAT, NonlinearProblem
from ...runtime.arrays import EPS, Array
from ...runtime.compiled import without_kernels
from ...runtime.errors import InputError
from ...solvers.mixed_precision import MixedPrecisionSolver
from ...solvers.newton import minimise
from ...solvers.vectors import dot
from ...spectral.partition import largest_share, partition
from ..comparison import SAFETY, Comparison
from ..outcome import Responded
from ..task import Task
from .answer import GridAnswer
from .grids import FEW_AXES, FEWEST_POINTS_FOR_KERNELS, StationaryGrids
from .growth import DataSpectra, sizes_for_goal
from .linearisation import GridLaw, Linearised
from .refinement import Level
from .resolution import Edge, Sizes, odd_and_fast

_ROUGH_POWER = 1 / 3  # The first grid resolves the data to this power of `tol`.
_FIRST_MODES = 3  # It has so many more modes for each that is written.
_OF_THE_DECREMENT = 20  # The iteration's error is taken to be this many times the relative decrement.
_NEWTON_SHARE = 0.02  # Of `tol`, for that decrement.
_MOST_STIFFENING = 100
# The change from the grid before is about that grid's error. For smooth data its safety factor is lowered.
_OF_THE_FALL = 30  # The factor is this multiple of the fall in the energy beyond the grid.
_LEAST_OF_THE_CHANGE = 0.1  # It is never less than this.
_NEGLIGIBLE_SHARE = 1e-3  # The data's modes beyond a grid are negligible at this share of `tol`.
_ROUNDINGS = 8
_TANGENT_POWER = 0.7  # A tangent has settled once it changes by less than this power of `tol`.
_GRIDS_FOR_THE_TANGENT = 2  # So many more are spent on one that has not.
# A Hessian that is flat in some direction at the mean gradient gets this share of its trace, to scale the unknowns.
_LEAST_STIFFNESS = 0.02
_CANCELLED = 1e-3  # A mean flux below this share of the local one is measured against that.
_MOST_RETREATS = 20
_FIRST_TOL = 1e-7  # The first grid is far from right, so it is solved only this well.
_TINY_GRID = 1000  # On so few points that would save nothing.
_HOPELESS = 1e-6  # No finer grid is tried once the iteration alone leaves this error.


@dataclass(frozen=True)
class _LawLevel(Level):
    """A level of a nonlinear law. `beyond` is the relative energy foreseen beyond the grid."""

    energy: float
    flux: list[float]
    tangent: list[list[float]]
    flux_size: float
    beyond: float

    def distance(self, coarser: "_LawLevel") -> float:
        of_energy = abs(self.energy - coarser.energy) / (abs(self.energy) or np.finfo(float).tiny)
        return max(of_energy, float(np.linalg.norm(np.subtract(self.flux, coarser.flux))) / (self.flux_size or 1.0))


class GridResponse(StationaryGrids[NonlinearProblem, _LawLevel, Responded]):
    """The refinement of a nonlinear law. Its spectra are the unknowns, and then the tangent's correctors."""

    level_type = _LawLevel
    memory_cure = "use fewer waves, or raise max_memory"
    rounding_cause = "where the energy nearly cancels or the law degenerates"
    keeps_best = True

    def __init__(self, task: Task[NonlinearProblem]) -> None:
        problem = task.problem
        super().__init__(task, problem.torus.axes, assumptions=None)
        hessian = problem.mean_hessian(problem.gradient)
        if not 0 < np.trace(hessian) < math.inf or (not problem.gradient.any() and np.trace(hessian) < LEAST_SIZE**0.1):
            hessian = np.eye(problem.dim)
        is_flat = np.linalg.eigvalsh(hessian)[0] < FLAT * np.trace(hessian)
        self.root = np.linalg.cholesky(hessian + is_flat * _LEAST_STIFFNESS * np.trace(hessian) * np.eye(problem.dim))

    def memory(self, sizes: Sequence[int]) -> float:
        dim, stages = self.problem.dim, partition(tuple(sizes), self.team.size)
        doubles = len(self.problem.law.data) + 2 * dim * (dim + 1) + 7 * dim + 14
        return 8.0 * doubles * math.prod(map(float, sizes)) * (largest_share(stages) if stages else 1)

    def prepare(self) -> Sizes:
        problem, tol = self.problem, self.tol
        if problem.jumps:
            raise InputError(
                "the energy has jumps in space, across which no honest error can be given; smooth them, as with "
                "tanh(5*cos(x)) for sign(cos(x)), or give Collocation a size and do without an estimate"
            )
        with self.team.together():
            self.spectra = spectra = DataSpectra([*problem.law.data, Series.constant(1, problem.torus.axes)], tol)
        self.needed = spectra.sizes_for(spectra.aliased, tol)
        self.comparison = Comparison(spectra.aliased, _NEGLIGIBLE_SHARE * tol)
        self.least_step = 2 * problem.extents  # To see each wave's next harmonic.
        rough = spectra.sizes_for(spectra.left_out, tol**_ROUGH_POWER)
        return odd_and_fast(rough + 2 * _FIRST_MODES * problem.extents.clip(max=2))

    def iteration_tol(self, sizes: Sizes) -> float:
        return max(self.tol, _FIRST_TOL) if not self.levels and math.prod(sizes) > _TINY_GRID else self.tol

    def _first_point(self, law: GridLaw, w: Array, is_foreign: bool) -> tuple[Array, Linearised]:
        """A guess may leave the law's domain, or be worse than none."""
        for _ in range(_MOST_RETREATS if w.any() or self.team.size > 1 else 0):
            from_zero = law.linearise(0 * w, 0.0) if is_foreign else None
            point = law.linearise(w, 0.0)
            if point and not (from_zero and from_zero.energy < point.energy):
                return w, point
            w = w / 2
        if not (point := law.linearise(0 * w, 0.0)):
            raise law.refusal or AssertionError
        return 0 * w, point

    def solve(self, sizes: Sizes, tol: float) -> _LawLevel:
        """On more than a few axes even the second grid is large, so the kernels will be needed."""
        is_small = math.prod(sizes) <= FEWEST_POINTS_FOR_KERNELS and np.count_nonzero(self.problem.extents) <= FEW_AXES
        with without_kernels(bool(is_small)):
            return self._minimised(sizes, tol)

    def _minimised(self, sizes: Sizes, tol: float) -> _LawLevel:
        problem = self.problem
        law = GridLaw(problem, sizes, self.root, self.team, self.task.log)
        layout, operator = law.layout, law.operator
        start = None if self.answer or self.saved else problem.start
        w, *correctors = (np.array(operator.pack(own)) for own in self.first_guess(layout, 1 + problem.dim, 1))
        w, point = self._first_point(law, w if start is None else law.unknowns_of(start), is_foreign=start is not None)
        # For a power p this is p - 1: the flux changes that many times as fast as the gradient.
        work = abs(float(point.flux @ problem.gradient))
        stiffening = min(max(1.0, point.scale / work), _MOST_STIFFENING) if work else 1.0

        def save_step(unknowns: Array) -> None:
            self.save_unknowns(operator, lambda: [unknowns, *correctors])

        def save_tangent(solver: MixedPrecisionSolver) -> None:
            self.save_unknowns(operator, lambda: [minimum.w, *solver.current_unknowns()])

        minimum = minimise(law, w, point, _NEWTON_SHARE * tol / stiffening, problem.rounding[0], save_step)
        point = law.point
        if minimum.is_blocked and law.refusal:
            raise law.refusal
        tangent = law.tangent(correctors, tol, save_tangent)
        energy = point.energy - minimum.decrement / 2
        if not point.reach and abs(energy) < LEAST_SIZE:  # That of a gradient of zero, as the law sees it.
            energy = 0.0
        flux = point.flux - self.root @ np.array([dot(own, law.residual, layout.team) for own in correctors])
        flux_size = max(float(np.linalg.norm(flux)), _CANCELLED * point.flux_size)
        energy_rounding, flux_rounding = problem.rounding
        of_flux = (_ROUNDINGS * EPS * point.flux_size + flux_rounding) / flux_size if flux_size else 0.0
        of_energy = energy_rounding
        if minimum.decrement:
            relative_step = (minimum.decrement + minimum.shortfall) / minimum.scale
            of_flux += _OF_THE_DECREMENT * stiffening * relative_step
            of_energy += minimum.shortfall + minimum.decrement * math.sqrt(relative_step)
        error = of_flux + of_energy / (abs(energy) or np.finfo(float).tiny)
        spectra = [operator.unpack(own) for own in (minimum.w, *correctors)]
        unit = float(np.linalg.norm(self.root.T @ problem.gradient))
        unit = unit or math.sqrt(dot(minimum.w, minimum.w, layout.team)) or 1.0
        self.edges = list(map(Edge.of, layout.shells([spectra[0][0] / unit, *(own[0] for own in spectra[1:])])))
        self.answer = GridAnswer(layout, spectra, problem.torus, Readout(law.symbol, np.eye(1), False))
        if point.reach > 2 * np.abs(problem.gradient).max():
            problem.require_differentiable(point.reach)
        beyond = sum(edge.beyond for edge in self.edges)
        return _LawLevel(list(sizes), error, energy, flux.tolist(), tangent.tolist(), flux_size, beyond)

    def error(self) -> float:
        level = self.levels[-1]
        change = math.inf if self.problem.extents.any() else 0.0
        if len(self.levels) > 1 and (self.needed <= level.sizes).all():
            coarser = self.levels[-2]
            fall = level.beyond / coarser.beyond if coarser.beyond and (self.needed <= coarser.sizes).all() else 1.0
            change = float(self.error_from_changes(min(SAFETY, max(_LEAST_OF_THE_CHANGE, _OF_THE_FALL * fall))))
        aliased = sum(self.spectra.aliased(axis, size) for axis, size in enumerate(level.sizes))
        return change + level.iteration_error + level.beyond + aliased

    def outcome(self, error: float | None) -> Responded:
        assert self.answer
        level = self.levels[-1]
        return Responded(
            corrector=replace(self.answer, spectra=self.answer.spectra[:1]).modes(),
            energy=level.energy,
            flux=np.array(level.flux),
            tangent=np.array(level.tangent),
            modes=math.prod(level.sizes),
            error=error,
            reach=None if error is None else np.array(level.sizes),
            settings={"size": level.sizes},
        )

    def is_settled(self) -> bool:
        if len(self.levels) < 2 or sum(error <= self.tol for error in self.errors) > _GRIDS_FOR_THE_TANGENT:
            return True
        coarse, fine = (np.array(level.tangent) for level in self.levels[-2:])
        return bool(np.abs(fine - coarse).max() / np.abs(fine).max() <= self.tol**_TANGENT_POWER)

    def asked_sizes(self) -> list[int] | None:
        level, errors = self.levels[-1], self.errors
        is_resolved = level.beyond < EPS * min(1.0, errors[-1]) and len(errors) > 2 and errors[-1] > errors[-2] / 2
        if is_resolved or level.iteration_error > max(self.tol, min(errors[-1] / 2, _HOPELESS)):
            return None
        return sizes_for_goal(self.sizes, self.edges, self.tol / SAFETY, self.needed)


def response_at_rest(problem: NonlinearProblem, tangent: Array) -> Responded:
    """With no gradient a power law has no corrector, and Newton's method no Hessian."""
    torus, dim = problem.torus, problem.dim
    energy, uncertainty = average(problem.law.frozen_at(problem.gradient))
    corrector = Modes.held(torus, np.zeros((0, torus.axes), dtype=np.int64), np.zeros((1, 0), dtype=complex), True)
    error = uncertainty / abs(energy) if energy else 0.0
    return Responded(
        corrector=corrector,
        energy=energy.real,
        flux=np.zeros(dim),
        tangent=np.diag(tangent),
        modes=1,
        error=error,
        settings={"size": [1] * torus.axes},
    )
