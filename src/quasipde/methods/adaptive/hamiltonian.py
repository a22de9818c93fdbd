"""The operator (-div(a grad) + v) / rho on a growing set of modes, and what it sends into the halo.

The set is that of the elliptic problem -div(a grad) + (v - <v> + shift), whose relaxation foresees where a solution
will spread. Its matrix has the unit diagonal, so the operator's entries are its couplings times the two modes' U.

A real solution is folded: of the modes k and -k only one is kept, with sqrt(2) times its amplitude, so that norms stay
as they are. The zero mode has no partner and no such factor, and is always a member.
"""

import math
from functools import partial, reduce

import numpy as np

from ...expressions.series import Series, add
from ...physics.core.initial_value import InitialValueProblem
from ...physics.core.propagator import Spectrum
from ...physics.core.stencil import Stencil
from ...physics.core.symbol import Symbol
from ...physics.core.zero_order import with_last_entry
from ...runtime.arrays import Array
from ...runtime.threads import in_parallel
from ...solvers.chebyshev import add_series, as_reals, inverse_series
from .growth import IN_HALO
from .marking import Marking
from .mode_set import ModeSet
from .stencil_matrix import StencilMatrix

# A solution spreads over about this many layers of modes within the time that the shift stands for.
_LAYERS = 6
_NUMBERS_A_PIECE = 1 << 17


class ModeSpace:
    """The set of modes, with what it takes to make the operator on it. The density's terms come last in the stencil."""

    def __init__(self, problem: InitialValueProblem, budget: int) -> None:
        potential, density = problem.potential, problem.density
        assert isinstance(potential, Series) and isinstance(density, Series)
        self.problem, self.mean_potential, self.mean_density = problem, potential.mean.real, density.mean.real
        ripple, self.ripple_of_density = (series.select(series.signs != 0) for series in (potential, density))
        rate = _LAYERS / (problem.horizon or 1.0)
        self.shift = max(self.mean_density * rate**problem.law.order_in_time, ripple.amplitude_sum)
        shifted = add([ripple, Series.constant(self.shift, ripple.axes)])
        stencil, dim = Stencil.of(with_last_entry(problem.coefficient, shifted)), problem.torus.dim
        gradient_and_value = np.eye(dim, dim + 1)[:, :, None]
        symbol = Symbol.of(gradient_and_value, np.eye(dim + 1), stencil.root, has_zero_order=True)
        offsets = np.concatenate([stencil.indices, -stencil.indices, self.ripple_of_density.indices])
        none = np.zeros((len(self.ripple_of_density), dim + 1, dim + 1))
        amplitudes = np.concatenate([stencil.matrices, stencil.matrices.conj(), none])
        self.is_real = not amplitudes.imag.any() and not density.amplitudes.imag.any()
        own = amplitudes.real if self.is_real else amplitudes
        self.modes = ModeSet(problem.torus, symbol, offsets @ problem.embedding, own, 1, budget, problem.is_real)
        self.potential_terms = self.shift * own[:, -1, -1]
        self.marking = Marking()

    def grow(self, halo: Array, squares: Array, aim: float) -> None:
        """These halo modes have these squared residuals, over U^2. Their sum is to fall by the factor `aim`."""
        modes, total = self.modes, float(squares.sum())
        modes.residual[:] = 0
        modes.residual[halo, 0, 0] = np.sqrt(squares)
        growth = self.marking.update(modes, total, aim * total, float(squares.max()))
        modes.admit(halo[squares > self.marking.threshold], self.marking.threshold, growth)


class ModeOperator:
    """The operator on the set as it is now. `halo` numbers the modes that it reaches beyond the members."""

    def __init__(self, space: ModeSpace) -> None:
        modes, problem, ripple = space.modes, space.problem, space.ripple_of_density
        self.space, self.size, self.members, self.is_real = space, modes.size, modes.members.copy(), space.is_real
        bases, places = modes.known.bases[: modes.count, :, 0], modes.known.places[: modes.count].copy()
        self.factors = math.sqrt(space.shift) / bases[:, -1]
        # lambda . <a> lambda, for every known mode.
        self.kinetic = np.einsum("ki,ki->k", bases[:, :-1], bases[:, :-1]) * self.factors**2
        self.halo = np.flatnonzero(places == IN_HALO)
        places[self.halo] = self.size + np.arange(len(self.halo))
        self.represented = 2 * self.size - 1 if problem.is_real else self.size
        links = modes.rows.links[: self.size]
        neighbours, mirrored = links >> 1, links & 1
        entries = modes.rows.couplings[: self.size, :, 0, 0] * self.factors[neighbours]
        entries *= self.factors[self.members, None]
        # A mirror image has the opposite wave vector, which reverses all of an entry but the potential's part.
        np.subtract(2 * space.potential_terms, entries, out=entries, where=mirrored == 1)
        self._weigh_zero_mode(entries, neighbours)
        rows, diagonal = 2 * places[neighbours] + mirrored, self.kinetic[self.members] + space.mean_potential
        rows_of_density = rows[:, modes.terms - len(ripple) :].copy()
        self._stiffness, self._mass = StencilMatrix(rows, entries, diagonal, len(self.halo)), None
        low, high = problem.bottom, self._stiffness.highest() / problem.least_density
        self.spectrum = problem.spectrum_between(low, high)
        self.leak_size = self._stiffness.leak_size
        if len(ripple):
            amplitudes = np.tile(ripple.amplitudes.real if space.is_real else ripple.amplitudes, (self.size, 1))
            diagonal = np.full(self.size, space.mean_density)
            self._weigh_zero_mode(amplitudes, neighbours[:, -len(ripple) :])
            self._mass = StencilMatrix(rows_of_density, amplitudes, diagonal, len(self.halo))
            self.leak_size += self._mass.leak_size * self.spectrum.high
            self._densities = Spectrum(problem.least_density, space.mean_density + ripple.amplitude_sum)

    def _weigh_zero_mode(self, entries: Array, neighbours: Array) -> None:
        """In a folded set, where it is the first member."""
        if self.space.problem.is_real:
            entries[0] /= math.sqrt(2)
            entries[neighbours == 0] *= math.sqrt(2)

    def stiffness(self, u: Array) -> Array:
        return self._stiffness.times(u)

    def mass(self, u: Array) -> Array:
        return self.space.mean_density * u if self._mass is None else self._mass.times(u)

    def mean(self, u: Array) -> complex:
        return complex(u[self.members == 0].sum())

    def _with_density(self, u: Array, mass: StencilMatrix) -> Array:
        """A u for a density that varies, whose inverse is a Chebyshev series too."""
        force, densities = self.stiffness(u), self._densities
        out = np.zeros((self.size, 1), force.dtype)
        step = partial(mass.step, densities.centre, 2 / densities.radius)
        add_series(step, force, inverse_series(*densities)[:, None], out)
        return out[:, 0]

    def step(self, current: Array, previous: Array, out: Array) -> None:
        centre, factor, density = self.spectrum.centre, 2 / self.spectrum.radius, self.space.mean_density
        if self._mass is None:
            self._stiffness.step(centre * density, factor / density, current, previous, out)
        else:
            out[:] = factor * (self._with_density(current, self._mass) - centre * current) - previous

    def squared_residuals(self, values: Array, quadrature: Array) -> Array:
        """For each halo mode, the sum of the residual's squared moduli over the columns of values @ quadrature."""
        terms = [(self._stiffness, values)]
        if self._mass:
            terms.append((self._mass, np.column_stack([-self._with_density(u, self._mass) for u in values.T])))
        squares, step = np.empty(len(self.halo)), max(1, _NUMBERS_A_PIECE // values.shape[1])

        def fill(start: int, stop: int) -> None:
            for first in range(start, stop, step):
                rows = slice(first, min(stop, first + step))
                residual = reduce(np.add, (matrix.into_halo(rows, columns) for matrix, columns in terms))
                weighted = as_reals(residual @ quadrature)
                squares[rows] = np.einsum("hj,hj->h", weighted, weighted)

        in_parallel(fill, len(squares), len(squares) * quadrature.size, overlaps=True)
        return squares
