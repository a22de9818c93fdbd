"""A nonlinear law on one grid: its energy and residual at some unknowns, with its Hessian in the linear operator."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...expressions.series import Series
from ...physics.core.loading import Iterate, Loading, MeanFields, Source
from ...physics.core.nonlinear import FLAT, NonlinearProblem
from ...physics.core.symbol import Symbol
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.ranks import Team
from ...runtime.threads import in_parallel
from ...solvers.mixed_precision import MixedPrecisionSolver
from ...solvers.newton import Direction
from ...solvers.vectors import dot
from ...spectral.bases import grid_bases
from ...spectral.operator import GridOperator
from ...spectral.transforms import Transforms
from ..task import Log
from .discretisation import truncated
from .resolution import Sizes
from .sampling import point_values

_POINTS_A_STRIP = 1 << 13
_WORK_A_POINT = 60
_CONTRAST_WORTH_THE_INVERSE = 100  # Above this, the operator on the inverse Hessian pays as a preconditioner.
_CONTRAST_ON_A_LINE = 4  # There it is all but exact, and pays sooner.
# A law that degenerates could keep one linear solve going for ever.
_MOST_ITERATIONS = 150

_Watcher = Callable[[MixedPrecisionSolver], None]


class Linearised(NamedTuple):
    """The means of W, of e . Hessian e, and of the flux; the flux's root mean square; the largest gradient."""

    energy: float
    scale: float
    residual_size: float
    flux: Array
    flux_size: float
    reach: float


class _Strip(NamedTuple):
    """A strip of points: sums for those means, bounds on the Hessian and its inverse, and any lack of convexity."""

    sums: Array
    maxima: Array
    refusal: InputError | None = None


class GridLaw:
    """A law on one grid. `root` is that of a typical Hessian, which scales the unknowns alike on every grid."""

    def __init__(self, problem: NonlinearProblem, sizes: Sizes, root: Array, team: Team, log: Log) -> None:
        self.problem, self.log, self.transforms = problem, log, Transforms(sizes, team)
        self.layout, self.pattern, dim = self.transforms.layout, problem.law.pattern, problem.dim
        self.symbol = Symbol.of(np.eye(dim)[:, :, None], np.eye(dim), root)
        bases, self.factors = grid_bases(self.layout, problem.torus, self.symbol, with_factors=True)
        self.operator = GridOperator(self.transforms, bases, self.pattern, np.tile(np.array(sizes) > 1, (dim, 1)))
        whitening = np.linalg.inv(root)
        self.to_gradient = np.tensordot(whitening.T, bases[:, 0], 1)
        parts = whitening @ self.pattern.dense(list(np.eye(len(self.pattern.places)))) @ whitening.T
        self.to_whitened = np.array([parts[:, i, j] for i, j in self.pattern.places])
        self.diagonal = np.diag(self.pattern.numbers)
        grid = self.layout.grid
        with team.together():
            self.data = [
                np.broadcast_to(point_values(node, grid, "the energy"), grid.shape).ravel() for node in problem.law.data
            ]
        self.refusal: InputError | None = None
        self.point: Linearised
        self.residual: Array

    def unknowns_of(self, corrector: Series) -> Array:
        factors = np.nan_to_num(self.factors[0], posinf=0)
        return self.operator.pack(1j * math.sqrt(2) * factors * truncated(corrector, self.layout))

    def _gradient(self, w: Array) -> Array:
        spectrum = self.operator.unpack(w)[0] * self.layout.weights
        gradient = np.array([self.transforms.backward(basis * spectrum).ravel() for basis in self.to_gradient])
        gradient += self.problem.gradient[:, None]
        return gradient

    def _strip(self, own: slice, gradient: Array, hessian: Array, caution: float) -> _Strip:
        """Puts the flux in place of the gradient, and fills the whitened Hessian."""
        field, pattern = gradient[:, own], self.pattern
        local = self.problem.law.at([values[own] for values in self.data], field, caution)
        with np.errstate(all="ignore"):
            entries = self.to_whitened @ local.hessian
            # Where a power law's gradient vanishes, so does its curvature.
            entries[self.diagonal] += FLAT * (1 + entries[self.diagonal].sum(axis=0))
            inverse, pivots = pattern.inverse(list(entries))
            curvature = sum(np.dot(local.hessian[number] * field[i], field[j]) for i, j, number in pattern.nonzero)
            of_flux = np.einsum("ip,ip->", local.flux, local.flux)
            sums = np.array(
                [local.energy.sum(), curvature, of_flux, entries[self.diagonal].sum(), *local.flux.sum(axis=1)]
            )
            maxima = np.array([pattern.norm_bound(inverse), pattern.norm_bound(list(entries)), np.abs(field).max()])
        if not (np.isfinite(sums).all() and min(pivot.min() for pivot in pivots) > 0):
            place = int(np.argmin((np.min(pivots, axis=0) > 0) & np.isfinite(np.vstack(local)).all(axis=0)))
            grid = self.layout.grid
            index = np.add(np.unravel_index(own.start + place, grid.shape), [block.start for block in grid.block])
            return _Strip(
                sums, maxima, self.problem.not_convex(field[:, place], 2 * np.pi * index / grid.sizes, local, place)
            )
        gradient[:, own], hessian[:, own] = local.flux, entries
        return _Strip(sums, maxima)

    def linearise(self, w: Array, caution: float) -> Linearised | None:
        """None where the energy is not finite or not convex; `refusal` then says where."""
        fields, team, shape = self._gradient(w), self.layout.team, self.layout.grid.shape
        hessian, count = np.empty((len(self.pattern.places), fields.shape[1])), fields.shape[1]

        def strips(start: int, stop: int) -> list[_Strip]:
            firsts = range(start, stop, _POINTS_A_STRIP)
            return [self._strip(slice(i, min(stop, i + _POINTS_A_STRIP)), fields, hessian, caution) for i in firsts]

        found = list(itertools.chain(*in_parallel(strips, count, _WORK_A_POINT * count, overlaps=True)))
        mine = next((str(strip.refusal) for strip in found if strip.refusal), None)
        if message := next(filter(None, team.allgather(mine)), None):
            self.refusal = InputError(message)
            return None
        sums = team.sum(sum(strip.sums for strip in found)) / math.prod(self.layout.sizes)
        (energy, scale, squared_flux, trace), flux = sums[:4].tolist(), sums[4:]
        inverse_norm, ceiling, reach = np.max(team.allgather(np.max([strip.maxima for strip in found], axis=0)), axis=0)
        pays = inverse_norm * ceiling > (_CONTRAST_WORTH_THE_INVERSE if len(flux) > 1 else _CONTRAST_ON_A_LINE)
        self.operator.set_coefficient(list(hessian.reshape(-1, *shape)), 1 / inverse_norm, ceiling, pays)
        spectra = (self.transforms.forward(part.reshape(shape)) for part in fields)
        self.residual = self.operator.pack(
            -math.sqrt(2) * reduce(np.add, map(np.multiply, self.to_gradient, spectra))[None]
        )
        # A mean gradient of zero, or a law that has saturated, leaves the flux to set the scale.
        scale = max(scale, min(squared_flux / (trace or 1.0), abs(flux @ self.problem.gradient) or math.inf))
        size = math.sqrt(dot(self.residual, self.residual, team) / (scale * trace)) if scale * trace else 0.0
        self.point = Linearised(energy, scale, size, flux, math.sqrt(squared_flux), float(reach))
        return self.point

    def _solved(
        self, loading: Loading, sources: list[Array], unknowns: list[Array], tol: float, watch: _Watcher | None = None
    ) -> Iterate:
        solver = MixedPrecisionSolver(self.operator, loading, sources, unknowns)
        solver.most_iterations = _MOST_ITERATIONS

        def after_iteration() -> None:
            self.log.iterate(math.prod(self.layout.sizes))
            if watch:
                watch(solver)

        return solver.solve(tol, bool(sources), after_iteration)

    def direction(self, accuracy: float) -> Direction:
        step = np.zeros_like(self.residual)
        iterate = self._solved(Source(()), [self.residual], [step], accuracy)
        return Direction(step, float(iterate.energies[0, 0]), float(iterate.bounds[0]))

    def tangent(self, correctors: list[Array], tol: float, watch: _Watcher) -> Array:
        """The effective tensor of the Hessian. Its correctors are improved in place; `watch` sees each iteration."""
        loading = MeanFields(self.problem.dim)
        return loading.tensor(self._solved(loading, [], correctors, tol, watch), self.symbol)
