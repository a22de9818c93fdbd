"""Collocation for a ground state: the least energy on one grid after another, each starting from the last."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...expressions.points import Grid
from ...expressions.series import Series
from ...functions.modes import Modes, Piece, with_mirror_images
from ...lattice.relations import near_relations
from ...physics.core.condensate import CondensateProblem
from ...physics.core.pattern import ZERO
from ...ranges.survey import survey
from ...runtime.arrays import EPS, Array
from ...runtime.deferred import Deferred
from ...runtime.threads import thread_count
from ...solvers.sphere import inner, minimise_on_sphere
from ...spectral.layout import Layout
from ..comparison import SAFETY, Comparison
from ..condensate import LOCALISED, LocalisationTest, settled_fraction, superfluid_fraction
from ..outcome import Condensed
from ..task import Log, Task
from .growth import DataSpectra, sizes_for_goal
from .refinement import Level, Refinement
from .resolution import Edge, Sizes, odd_and_fast
from .sampling import point_values

_ROUGH_POWER = 1 / 3  # The first grid resolves the data to this power of `tol`.
_FIRST_MODES = 2  # It has so many more modes for each that is written.
_ITERATION_SHARE = 0.02  # Of `tol`, for the residual.
_OF_THE_RESIDUAL = 3  # The iteration's error is taken to be this many times the residual.
# A grid that is far from right is solved to this share of the last one's error, which is enough to show localisation.
_SHARE_OF_THE_LAST_ERROR = 1e-4
_NEGLIGIBLE_SHARE = 1e-3  # The data's modes beyond a grid are negligible at this share of `tol`.
_ROUNDINGS = 16
_WORTH_THREADS = 50_000
# Doubles at each point, beside the data, the indices and the wave vectors: the iteration's vectors and transforms.
_DOUBLES_A_POINT = 24
# A near relation is unusual if chance has these odds of it.
_ODDS = 0.3


class GridCondensate:
    """The operator -div(c grad) + v - <v> on a grid. A vector has the values, over the root of their number."""

    def __init__(self, problem: CondensateProblem, sizes: Sizes) -> None:
        self.sizes, self.points, self.pattern = sizes, math.prod(sizes), problem.coefficient.pattern
        self.layout, self.workers = Layout.whole(sizes), thread_count() if self.points > _WORTH_THREADS else 1
        *self.entries, potential, interaction = (point_values(n, Grid.whole(sizes), "the data") for n in problem.nodes)
        self.potential = np.broadcast_to(potential - problem.mean_potential, sizes).ravel()
        self.interaction = None if problem.is_linear else np.broadcast_to(self.points * interaction, sizes).ravel()
        self.indices = np.stack(np.meshgrid(*self.layout.numbers, indexing="ij"), axis=-1).reshape(-1, len(sizes))
        waves = problem.torus.wave_vectors(self.indices)
        self.waves = np.ascontiguousarray(waves.T).reshape(-1, *self.layout.shape)
        self.kinetic = problem.kinetic_energies(waves).reshape(self.layout.shape)
        # The state has the medium's periods. Other modes would let it gather in one of several equal wells.
        multiples = self.indices @ np.linalg.pinv(problem.own_waves).T
        self.is_own = (np.abs(multiples - np.rint(multiples)) < 1e-6).all(axis=1).reshape(self.layout.shape)
        self.inverse = self.is_own / (self.kinetic + problem.shift)

    def forward(self, u: Array) -> Array:
        from scipy import fft

        return fft.rfftn(u.reshape(self.sizes), norm="ortho", workers=self.workers)

    def backward(self, spectrum: Array) -> Array:
        from scipy import fft

        return fft.irfftn(spectrum, self.sizes, norm="ortho", workers=self.workers)

    def _gradient(self, u: Array) -> list[Array]:
        spectrum = 1j * self.forward(u)
        return [self.backward(wave * spectrum) for wave in self.waves]

    def _flux(self, row: Array, fields: Sequence[Array]) -> Array:
        return np.asarray(sum(self.entries[number] * part for number, part in zip(row, fields) if number != ZERO))

    def _divergence(self, fields: Sequence[Array]) -> Array:
        return self.backward(1j * np.asarray(sum(wave * self.forward(part) for wave, part in zip(self.waves, fields))))

    def apply(self, u: Array) -> Array:
        if all(values.size == 1 for values in self.entries):
            return self.backward(self.kinetic * self.forward(u)).ravel() + self.potential * u
        gradient = self._gradient(u)
        return (
            self.potential * u - self._divergence([self._flux(row, gradient) for row in self.pattern.numbers]).ravel()
        )

    def precondition(self, residual: Array) -> Array:
        return self.backward(self.inverse * self.forward(residual)).ravel()

    def fraction(self, u: Array, multiplier: float, tol: float) -> Array:
        gradient, values = self._gradient(u), u.reshape(self.sizes)
        rows = [[(0 if n == ZERO else self.entries[n]) * values for n in row] for row in self.pattern.numbers]
        currents = [
            self._flux(numbers, gradient) + self._divergence(row) for numbers, row in zip(self.pattern.numbers, rows)
        ]
        weights = np.array([[inner(values, part) for part in row] for row in rows])
        diagonal = -multiplier if self.interaction is None else self.interaction * u**2 - multiplier
        flat = [current.ravel() for current in currents]
        return superfluid_fraction(lambda w: self.apply(w) + diagonal * w, self.precondition, u, flat, weights, tol)


def _all_modes(indices: Array, spectrum: Array) -> list[Piece]:
    """From a real transform, which has both k and -k only where the last index is 0."""
    is_paired = indices[:, -1] == 0
    mirrored = with_mirror_images(indices[~is_paired], spectrum[None, ~is_paired], False)
    return [(indices[is_paired], spectrum[None, is_paired]), mirrored]


@dataclass(frozen=True)
class _StateLevel(Level):
    """A level of a ground state. Energies count from the potential's mean, in the problem's scale.

    `beyond` is the energy foreseen beyond the grid.
    """

    energy: float
    chemical_potential: float
    beyond: float

    def distance(self, coarser: "_StateLevel") -> float:
        return max(abs(self.energy - coarser.energy), abs(self.chemical_potential - coarser.chemical_potential))


class GridGroundState(Refinement[CondensateProblem, _StateLevel, Condensed]):
    """The refinement of a ground state. `operator`, `minimum` and `spectrum` are those of the last level."""

    level_type = _StateLevel
    memory_cure = "use fewer waves, or raise max_memory"
    operator: GridCondensate
    spectrum: Array

    def __init__(self, task: Task[CondensateProblem]) -> None:
        super().__init__(task, task.problem.torus.axes, assumptions={})
        self.test = LocalisationTest(task.problem)
        if self.saved:
            self.spectrum = self.saved.records[0][0]
            self.test.restore(self.saved.state["shapes"])

    def memory(self, sizes: Sequence[int]) -> float:
        doubles = (
            _DOUBLES_A_POINT + len(self.problem.nodes) + 2 * len(sizes) + self.problem.dim * (self.problem.dim + 5)
        )
        return 8.0 * doubles * math.prod(map(float, sizes))

    def prepare(self) -> Sizes:
        problem = self.problem
        # The data's spectra are relative to their largest values, which a constant in the potential raises.
        self.gain = 1.0
        if not isinstance(problem.potential, Series):
            found = survey(problem.potential, "the potential")
            self.gain = max(1.0, -found.lowest / problem.scale, found.highest / problem.scale)
        accuracy = self.tol / self.gain
        self.spectra = spectra = DataSpectra(problem.nodes, accuracy)
        self.needed = spectra.sizes_for(spectra.aliased, accuracy / SAFETY)
        self.comparison = Comparison(spectra.aliased, _NEGLIGIBLE_SHARE * accuracy)
        self.least_step = 2 * problem.extents  # To see each wave's next harmonic.
        rough = spectra.sizes_for(spectra.left_out, self.tol**_ROUGH_POWER / self.gain)
        return odd_and_fast(rough + 2 * _FIRST_MODES * problem.extents.clip(max=2))

    def iteration_tol(self, sizes: Sizes) -> float:
        last = self.levels[-1].beyond if self.levels and not self.test.is_settled else 0.0
        return max(self.tol, _SHARE_OF_THE_LAST_ERROR * min(1.0, last) / _ITERATION_SHARE)

    def solve(self, sizes: Sizes, tol: float) -> _StateLevel:
        problem, scale = self.problem, self.problem.scale
        before = (Layout.whole(self.sizes), self.spectrum[None]) if self.levels else None
        if before:
            self.save_if_due(sizes, [[self.spectrum]], shapes=self.test.shapes)
        self.operator = operator = GridCondensate(problem, sizes)
        # The ground state is positive. A coarse grid may have left a node, behind which the iteration would stay.
        start = np.abs(operator.backward(operator.layout.moved_from(*before)[0])) if before else np.ones(sizes)
        start = start if operator.is_own.all() else operator.backward(operator.is_own * operator.forward(start))

        def size_of(residual: Array, preconditioned: Array) -> float:
            return math.sqrt(max(0.0, inner(residual, preconditioned)) * (problem.shift + problem.deviation)) / scale

        self.minimum = minimum = minimise_on_sphere(
            operator.apply, operator.precondition, operator.interaction, start.ravel(), size_of,
            max(_ITERATION_SHARE * tol, _ROUNDINGS * EPS), partial(self.task.log.iterate, operator.points),
        )  # fmt: skip
        self.spectrum = operator.forward(minimum.u)
        self.spectrum *= math.copysign(1, self.spectrum.flat[0].real)
        # A real transform holds one of each pair of modes, unless the last index is 0.
        counted = np.abs(self.spectrum) * np.where(operator.layout.numbers[-1], math.sqrt(2), 1)
        self.test.add(operator.indices, counted.ravel() ** 2)
        energies = counted * np.sqrt((operator.kinetic + scale) / scale)
        self.edges = list(map(Edge.of, operator.layout.shells([energies])))
        error = _OF_THE_RESIDUAL * minimum.residual + _ROUNDINGS * EPS * (1 + abs(problem.mean_potential) / scale)
        beyond = sum(edge.beyond for edge in self.edges)
        return _StateLevel(list(sizes), error, minimum.energy / scale, minimum.multiplier / scale, beyond)

    def _resonant_error(self) -> float:
        """What unusually long waves beyond the grid may add: no grid has felt them, so no change shows it."""
        problem, axes = self.problem, np.flatnonzero(self.problem.extents)
        total, least = 0.0, float(np.linalg.eigvalsh(problem.mean_coefficient)[0])
        waves = [problem.torus.waves[axis] for axis in axes]
        for relation, length in near_relations(waves, _ODDS) if len(waves) > 1 else ():
            steps = np.abs(relation) - np.array(self.sizes)[axes] // 2 - 1
            if (steps >= 0).any():
                edges = ((self.edges[axis], step) for axis, step in zip(axes, steps) if step >= 0)
                coupling = math.sqrt(min(edge.beyond * math.exp(-edge.fall * step) for edge, step in edges))
                stiffness = (least * length**2 + 2 * problem.mean_interaction) / problem.scale
                total += 2 * coupling * min(1.0, coupling / stiffness)
        return total

    def error(self) -> float:
        level = self.levels[-1]
        change = math.inf if self.problem.extents.any() else 0.0
        if len(self.levels) > 1 and (self.needed <= level.sizes).all():
            change = float(self.error_from_changes())
        aliased = self.gain * sum(self.spectra.aliased(axis, size) for axis, size in enumerate(level.sizes))
        error = change + level.iteration_error + level.beyond + aliased
        return error + self._resonant_error() if error <= self.tol else error

    def is_settled(self) -> bool:
        return self.test.is_settled

    def outcome(self, error: float | None) -> Condensed:
        problem, minimum = self.problem, self.minimum
        modes = partial(_all_modes, self.operator.indices, self.spectrum.ravel())
        return Condensed(
            state=Modes(problem.torus, 1, True, modes),
            energy=problem.mean_potential + minimum.energy,
            chemical_potential=problem.mean_potential + minimum.multiplier,
            superfluid_fraction=Deferred(self._fraction if error is None else self._settled_fraction),
            modes=self.operator.points,
            error=error,
            reach=None if error is None else np.array(self.sizes),
            settings={"size": list(self.sizes)},
        )

    def _next_sizes(self) -> list[int]:
        return sizes_for_goal(self.sizes, self.edges, self.tol / SAFETY, self.needed)

    def asked_sizes(self) -> list[int] | None:
        level = self.levels[-1]
        is_rounding = level.iteration_error > self.tol and level.beyond < min(self.tol, level.iteration_error)
        is_rounding &= len(self.levels) > 1 and self.errors[-1] < SAFETY**3 * level.iteration_error
        return None if is_rounding or self.test.is_localised else self._next_sizes()

    def refined(self) -> Condensed:
        outcome = super().refined()
        if self.test.is_localised:
            return replace(outcome, failure=LOCALISED, is_final=True, error=None)
        if not outcome.failure and not self.is_settled():
            return replace(outcome, failure="the state, which may be localised, needs more memory; use eigenstates")
        return outcome

    def _fraction(self) -> Array:
        return self.operator.fraction(self.minimum.u, self.minimum.multiplier, self.tol)

    def _fractions(self) -> Iterator[Array]:
        self.task = replace(self.task, log=Log(), checkpoint=None)  # The run is over, and its progress with it.
        sizes: Sizes | None = self.sizes
        while sizes:
            # Small divisors magnify the state's residual here, so it is solved more closely.
            self.levels.append(self.solve(sizes, self.tol * _ITERATION_SHARE))
            yield self._fraction()
            sizes = self.affordable(self._far_enough(self._next_sizes())) if max(sizes) > 1 else sizes

    def _settled_fraction(self) -> Array:
        return settled_fraction(self._fractions(), self.tol)
