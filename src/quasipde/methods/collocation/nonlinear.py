"""Collocation for a nonlinear law: Newton's method on one grid after another, each starting from the last.

The last step of Newton's method is not evaluated. It lowers the energy by half its decrement, and by reciprocity it
changes the flux by the residual's product with the tangent's correctors. What is left of the flux's error is of
second order in the step, and of the energy's of third.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...expressions.series import Series
from ...functions.averages import average
from ...functions.modes import Modes
from ...physics.core.energy import LEAST_SIZE
from ...physics.core.loading import Readout
from ...physics.core.nonlinear import FLAT, NonlinearProblem
from ...physics.core.symbol import Symbol
from ...runtime.arrays import EPS, Array
from ...runtime.compiled import without_kernels
from ...runtime.errors import InputError, shape_for
from ...runtime.memory import require_memory
from ...solvers.newton import minimise
from ...solvers.vectors import dot
from ...spectral.layout import Layout
from ...spectral.partition import largest_share, partition
from ..comparison import SAFETY, Comparison
from ..outcome import Responded
from ..task import Task
from .answer import GridAnswer
from .grids import FEW_AXES, FEWEST_POINTS_FOR_KERNELS, describe_grid, too_large
from .growth import DataSpectra, affordable, next_sizes, odd_and_fast
from .linearisation import GridLaw, Linearised
from .resolution import Edge, Sizes

# The first grid resolves the data to this power of the tolerance, with this many modes more for each written.
_ROUGH_POWER, _FIRST_MODES = 1 / 3, 3
# The iteration's error is taken to be the first number times the relative decrement, which gets the second share.
_OF_THE_DECREMENT, _NEWTON_SHARE = 20, 0.02
_MOST_STIFFENING = 100
# The change from the grid before is about that grid's error. For smooth data its factor is lowered, down to the
# first number, to the second times the factor by which the energy beyond the grid has fallen since.
_LEAST_OF_THE_CHANGE, _OF_THE_FALL = 0.1, 30
# The data's modes beyond a grid are negligible at this share of the tolerance.
_NEGLIGIBLE_SHARE = 1e-3
_ROUNDINGS = 8
# So many more grids are spent on a tangent that still changes by more than this power of the tolerance.
_GRIDS_FOR_THE_TANGENT, _TANGENT_POWER = 2, 0.7
# A Hessian that is flat in some direction at the mean gradient gets this share of its trace, to scale the unknowns.
_LEAST_STIFFNESS = 0.02
# A mean flux below this share of the local one is measured against that.
_CANCELLED = 1e-3
_MOST_RETREATS = 20
# The first grid is far from right, so it is solved only this well, unless it is so small that this saves nothing.
_FIRST_TOL, _TINY_GRID = 1e-7, 1000
# No finer grid is tried once the iteration alone leaves this error.
_HOPELESS = 1e-6
_STALLED = "rounding allows no less, as the energy nearly cancels or the law degenerates; raise tol"


class _Level(NamedTuple):
    """`spectra` has the unknowns, and then the tangent's correctors. `error` is the iteration's."""

    layout: Layout
    symbol: Symbol
    spectra: list[Array]
    energy: float
    flux: Array
    tangent: Array
    flux_size: float
    error: float
    edges: list[Edge]

    @property
    def beyond(self) -> float:
        """The relative energy foreseen beyond the grid."""
        return sum(edge.beyond for edge in self.edges)

    def distance(self, other: "_Level") -> float:
        of_energy = abs(self.energy - other.energy) / (abs(self.energy) or np.finfo(float).tiny)
        return max(of_energy, float(np.linalg.norm(self.flux - other.flux)) / (self.flux_size or 1.0))


class GridResponse:
    """A nonlinear law on ever finer grids."""

    def __init__(self, task: Task[NonlinearProblem]) -> None:
        problem = task.problem
        self.problem, self.task, self.team, self.start = problem, task, task.team, problem.start
        hessian = problem.mean_hessian(problem.gradient)
        if not 0 < np.trace(hessian) < math.inf or (not problem.gradient.any() and np.trace(hessian) < LEAST_SIZE**0.1):
            hessian = np.eye(problem.dim)
        is_flat = np.linalg.eigvalsh(hessian)[0] < FLAT * np.trace(hessian)
        self.root = np.linalg.cholesky(hessian + is_flat * _LEAST_STIFFNESS * np.trace(hessian) * np.eye(problem.dim))
        self.reach = 0.0

    def _memory(self, sizes: Sizes) -> float:
        dim, stages = self.problem.dim, partition(sizes, self.team.size)
        doubles = len(self.problem.law.data) + 2 * dim * (dim + 1) + 7 * dim + 14
        return 8.0 * doubles * math.prod(map(float, sizes)) * (largest_share(stages) if stages else 1)

    def _fits(self, sizes: Sizes) -> bool:
        return self._memory(sizes) <= self.task.max_memory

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

    def _solve(self, sizes: Sizes, before: _Level | None, tol: float) -> _Level:
        """On more than a few axes even the second grid is large, so the kernels will be needed."""
        is_small = math.prod(sizes) <= FEWEST_POINTS_FOR_KERNELS and np.count_nonzero(self.problem.extents) <= FEW_AXES
        with without_kernels(bool(is_small)):
            return self._minimised(sizes, before, tol)

    def _minimised(self, sizes: Sizes, before: _Level | None, tol: float) -> _Level:
        problem = self.problem
        require_memory(
            self._memory(sizes),
            self.task.max_memory,
            f"a grid of {describe_grid(sizes)} points",
            "use fewer waves, or raise max_memory",
        )
        law = GridLaw(problem, sizes, self.root, self.team, self.task.log)
        layout, operator = law.layout, law.operator
        empty = np.zeros((1, *layout.shape), dtype=complex)
        guesses = (
            [layout.moved_from(before.layout, own) for own in before.spectra] if before else [empty] * (1 + problem.dim)
        )
        w, *correctors = (np.array(operator.pack(own)) for own in guesses)
        is_foreign = not before and self.start is not None
        if not before and self.start is not None:
            w = law.unknowns_of(self.start)
        w, point = self._first_point(law, w, is_foreign)
        # For a power p this is p - 1: the flux changes that many times as fast as the gradient.
        work = abs(float(point.flux @ problem.gradient))
        stiffening = min(max(1.0, point.scale / work), _MOST_STIFFENING) if work else 1.0
        minimum = minimise(law, w, point, _NEWTON_SHARE * tol / stiffening, problem.rounding[0])
        point = law.point
        if minimum.is_blocked and law.refusal:
            raise law.refusal
        tangent = law.tangent(correctors, tol)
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
        unit = (
            float(np.linalg.norm(self.root.T @ problem.gradient))
            or math.sqrt(dot(minimum.w, minimum.w, layout.team))
            or 1.0
        )
        shells = layout.shells([spectra[0][0] / unit, *(own[0] for own in spectra[1:])])
        self.reach = point.reach
        return _Level(layout, law.symbol, spectra, energy, flux, tangent, flux_size, error, list(map(Edge.of, shells)))

    def _responded(self, level: _Level, error: float | None, failure: str | None = None) -> Responded:
        readout = Readout(level.symbol, np.eye(1), False)
        corrector = GridAnswer(level.layout, level.spectra[:1], self.problem.torus, readout).modes()
        if self.reach > 2 * np.abs(self.problem.gradient).max():
            self.problem.require_differentiable(self.reach)
        sizes = list(level.layout.sizes)
        return Responded(
            corrector=corrector,
            energy=level.energy,
            flux=level.flux,
            tangent=level.tangent,
            modes=math.prod(sizes),
            error=error,
            failure=failure,
            reach=None if error is None else np.array(sizes),
            settings={"size": sizes},
        )

    def on_fixed_grid(self, size: int | tuple[int, ...]) -> Responded:
        sizes = tuple(n if k else 1 for n, k in zip(shape_for(size, self.problem.torus.axes), self.problem.extents))
        level = self._solve(sizes, None, self.task.tol)
        self.task.log.note(math.prod(sizes), None)
        return self._responded(level, None, _STALLED if level.error > self.task.tol else None)

    def refined(self) -> Responded:
        problem, tol = self.problem, self.task.tol
        if problem.jumps:
            raise InputError(
                "the energy has jumps in space, across which no honest error can be given; smooth them, as with "
                "tanh(5*cos(x)) for sign(cos(x)), or give Collocation a size and do without an estimate"
            )
        with self.team.together():
            spectra = DataSpectra([*problem.law.data, Series.constant(1, problem.torus.axes)], tol)
        rough, needed = spectra.sizes_for(spectra.left_out, tol**_ROUGH_POWER), spectra.sizes_for(spectra.aliased, tol)
        comparison = Comparison(spectra.aliased, _NEGLIGIBLE_SHARE * tol)
        first_sizes = odd_and_fast(rough + 2 * _FIRST_MODES * problem.extents.clip(max=2))
        first_tol = max(tol, _FIRST_TOL) if math.prod(first_sizes) > _TINY_GRID else tol
        level = self._solve(first_sizes, None, first_tol)
        change, tangent_change = math.inf if problem.extents.any() else 0.0, 0.0
        errors: list[float] = []
        grids, changes = [first_sizes], list[float]()
        while True:
            sizes = level.layout.sizes
            error = change + level.error + level.beyond + sum(map(spectra.aliased, range(len(sizes)), sizes))
            self.task.log.note(math.prod(sizes), error)
            if error <= min(errors, default=math.inf):
                best = self._responded(level, error)
            errors.append(error)
            wanted = next_sizes(sizes, level.edges, tol / SAFETY, problem.extents, needed, comparison)
            larger = affordable(sizes, wanted, self._fits)
            has_tangent = (
                tangent_change <= tol**_TANGENT_POWER or sum(e <= tol for e in errors) > _GRIDS_FOR_THE_TANGENT
            )
            failure = self._obstacle(level, errors, wanted, larger)
            if min(errors) <= tol and (has_tangent or failure):
                return best
            if failure or not larger:
                return replace(best, failure=failure)
            coarser, level = level, self._solve(larger, level, tol)
            fall = level.beyond / coarser.beyond if coarser.beyond and (needed <= sizes).all() else 1.0
            safety = min(SAFETY, max(_LEAST_OF_THE_CHANGE, _OF_THE_FALL * fall))
            grids.append(larger)
            changes.append(level.distance(coarser))
            change = float(comparison.error(grids, changes, safety)) if (needed <= larger).all() else math.inf
            tangent_change = float(np.abs(level.tangent - coarser.tangent).max() / np.abs(level.tangent).max())
            del coarser

    def _obstacle(self, level: _Level, errors: Sequence[float], wanted: Sizes, larger: Sizes | None) -> str | None:
        """Why not to go on to a finer grid."""
        is_resolved = level.beyond < EPS * min(1.0, errors[-1]) and len(errors) > 2 and errors[-1] > errors[-2] / 2
        iteration_limits = level.error > max(self.task.tol, min(errors[-1] / 2, _HOPELESS))
        if is_resolved or iteration_limits or wanted == level.layout.sizes:
            return _STALLED
        return None if larger else too_large(wanted, self._memory(wanted), self.task.max_memory)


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
