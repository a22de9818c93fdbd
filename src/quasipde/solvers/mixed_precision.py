"""Iterative refinement (Wilkinson, 1963): residuals in double precision, and corrections by CG in single."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..physics.core.loading import Iterate, Loading
from ..runtime.arrays import Array
from ..runtime.ranks import Team
from .cg import Apply, Progress, conjugate_gradients
from .vectors import combine_into, dot

# Above this contrast single precision no longer resolves the smallest eigenvalues.
_CONTRAST_FOR_SINGLE = 2e4
# CG's own residual parts from the true one at about this many roundings, times the root of the contrast.
_ROUNDINGS_OF_CG = 30
# A correction is asked to cut the error's energy at least to this, however poor its precision.
_SHALLOWEST_CORRECTION = 1e-2
# One that does not cut the squared residual to this has stalled.
_STALLED = 0.25
# CG aims a little below the goal, so that the residual computed afresh meets it.
_MARGIN = 0.9
_MOST_ITERATIONS = 100_000


class Operator(Protocol):
    """The operator B^H C B on flat real vectors, in the precision of each vector. floor <= C <= ceiling."""

    floor: float
    ceiling: float
    team: Team

    @property
    def size(self) -> int:
        """m."""

    def apply(self, v: Array, out: Array, mean_field: Array | None = None) -> Array:
        """out = B^H C (mean_field + B v). Returns this rank's part of the mean flux."""

    def preconditioner(self, dtype: np.dtype) -> Apply | None:
        """An M with M >= A^-1, so that r . M r bounds the error's energy; or None if it would not pay."""


class _Residual(NamedTuple):
    """The measures of a column's residual. One from single precision may set a direction, but proves nothing."""

    mean_flux: Array
    energy: float
    squared_norm: float
    is_accurate: bool


class _Correction(NamedTuple):
    """A correction under way: a column's unknown is to gain `scale * vector`."""

    column: int
    vector: Array
    scale: float


class MixedPrecisionSolver:
    """A solver for each column of a loading with one operator, which it leaves as it was.

    `sources` holds i U^-T f for each column, or nothing. `gain` is how far the error's energy has fallen in all.
    """

    def __init__(
        self, operator: Operator, loading: Loading, sources: Sequence[Array], unknowns: list[Array], gain: float = 0.0
    ) -> None:
        self.operator, self.loading, self.team = operator, loading, operator.team
        self.mean_fields = loading.mean_fields(operator.size)
        self.sources, self.unknowns, self.gain = sources, unknowns, gain
        self.in_single = operator.ceiling / operator.floor < _CONTRAST_FOR_SINGLE
        self.most_iterations = _MOST_ITERATIONS
        self._under_way: _Correction | None = None

    def current_unknowns(self) -> list[Array]:
        """The unknowns as they stand, in the middle of a correction too."""
        vectors = list(self.unknowns)
        if correction := self._under_way:
            vectors[correction.column] = vectors[correction.column] + correction.scale * correction.vector.astype(float)
        return vectors

    def solve(self, tol: float, from_zero: bool = False, on_iteration: Callable[[], object] = lambda: None) -> Iterate:
        """Improve the unknowns until the loading's error is below `tol`, or rounding stops it."""
        self._on_iteration = on_iteration
        tolerances = self.loading.column_tolerances(tol)
        assert tolerances is not None
        iterate = self._solve_columns(tolerances, from_zero)
        tighter = self.loading.column_tolerances(tol, iterate)
        if tighter is not None:
            iterate = self._solve_columns(tighter, from_zero=False)
        del self._on_iteration  # It may refer to this solver, whose arrays would then wait for the garbage collector.
        return iterate

    def _solve_columns(self, tolerances: Array, from_zero: bool) -> Iterate:
        r = np.empty_like(self.unknowns[0])
        energies = np.zeros((len(tolerances), len(tolerances)))
        bounds = np.zeros(len(tolerances))
        for column, tolerance in enumerate(tolerances):
            start = self._residual_of_zero(column, r) if from_zero else self._residual(column, r)
            mean_flux, bounds[column] = self._solve_column(column, r, start, tolerance)
            for other in range(column + 1):
                energies[other, column] = energies[column, other] = self._energy(other, column, mean_flux, r)
        squared_norm = sum(dot(v, v, self.team) for v in self.unknowns)
        return Iterate(energies, bounds, squared_norm, self.operator.floor, self.operator.ceiling)

    def _solve_column(self, column: int, r: Array, residual: _Residual, tolerance: float) -> tuple[Array, float]:
        """Correct until the error's energy is `tolerance` of the column's. Returns the mean flux and that bound."""
        previous_norm = math.inf
        while True:
            bound = residual.squared_norm / self.operator.floor
            improved = False
            if bound > max(tolerance * residual.energy, 0):
                stalled = residual.squared_norm > _STALLED * previous_norm
                # After a stall in single precision double takes over; after one in double only the bound is wanted.
                bound, improved = self._correct(column, r, residual, tolerance, stalled and not self.in_single)
                self.in_single = self.in_single and not stalled
                previous_norm = residual.squared_norm if improved and not stalled else math.inf
            if residual.is_accurate and not improved:
                return residual.mean_flux, bound
            residual = self._residual(column, r)

    def _energy(self, row: int, column: int, mean_flux: Array, r: Array) -> float:
        """In the form whose error is quadratic in that of the unknowns. `mean_flux` and `r` are the column's."""
        v = self.unknowns[row]
        work_of_source = dot(v, self.sources[column], self.team) if self.sources else 0.0
        work_of_mean_field = float(self.mean_fields[row] @ mean_flux)
        return self.loading.sign * (work_of_source + dot(v, r, self.team) - work_of_mean_field)

    def _finish_residual(self, column: int, image: Array, mean_flux: Array, r: Array) -> _Residual:
        """r = source - image."""
        combine_into(r, 0.0, image, -1.0)
        if self.sources:
            combine_into(r, 1.0, self.sources[column], 1.0)
        mean_flux = self.team.sum(mean_flux)
        energy = self._energy(column, column, mean_flux, r)
        return _Residual(mean_flux, energy, dot(r, r, self.team), is_accurate=image.dtype == r.dtype)

    def _residual(self, column: int, r: Array) -> _Residual:
        mean_flux = self.operator.apply(self.unknowns[column], r, self.mean_fields[column])
        return self._finish_residual(column, r, mean_flux, r)

    def _residual_of_zero(self, column: int, r: Array) -> _Residual:
        """The first residual only sets the direction, so it can be had cheaply."""
        mean_field = self.mean_fields[column]
        if not mean_field.any():
            r[:] = 0
            return self._finish_residual(column, r, mean_field, r)
        if not self.in_single:
            return self._residual(column, r)
        image = np.zeros(len(r), dtype=np.float32)
        return self._finish_residual(column, image, self.operator.apply(image, image, mean_field), r)

    def _correct(
        self, column: int, r: Array, residual: _Residual, tolerance: float, only_bound: bool
    ) -> tuple[float, bool]:
        """One run of CG. Returns the last bound on the error's energy, and whether the unknown has changed."""
        dtype = np.dtype("float32" if self.in_single else "float64")
        preconditioner = self.operator.preconditioner(dtype)
        squared_norm, gain_before = residual.squared_norm, self.gain
        correction = _Correction(column, np.zeros(len(r), dtype=dtype), math.sqrt(squared_norm))
        unit_residual = np.empty(len(r), dtype=dtype)
        combine_into(unit_residual, 0.0, r, 1 / correction.scale)
        contrast = self.operator.ceiling / self.operator.floor
        deepest = min((_ROUNDINGS_OF_CG * float(np.finfo(dtype).eps)) ** 2 * contrast, _SHALLOWEST_CORRECTION)
        bounds: list[float] = []

        def is_done(progress: Progress) -> bool:
            bounds.append(squared_norm * progress.rho / (1 if preconditioner else self.operator.floor))
            self.gain = gain_before + squared_norm * progress.gain
            energy = residual.energy + self.loading.sign * squared_norm * progress.gain
            goal = tolerance * energy * (_MARGIN if len(bounds) > 1 else 1)
            return only_bound or bounds[-1] <= max(goal, deepest * bounds[0])

        steps = 0

        def count_step() -> None:
            nonlocal steps
            steps += 1
            self._on_iteration()

        self._under_way = correction
        conjugate_gradients(
            self.operator.apply,
            correction.vector,
            unit_residual,
            is_done,
            self.most_iterations,
            count_step,
            preconditioner,
            self.team,
        )
        self._under_way = None
        if steps:
            combine_into(self.unknowns[column], 1.0, correction.vector, correction.scale)
        return bounds[-1] if bounds else squared_norm / self.operator.floor, steps > 0
