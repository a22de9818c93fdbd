"""The spectrum of a periodic medium, from Bloch's bands on one cell.

On each grid the states at a few wave vectors span those at all the others (Hussein, 2009), so that each further wave
vector is a small dense problem.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ....runtime.deferred import Deferred
from ....runtime.threads import in_parallel
from ...outcome import Measured
from ...smoothing import Measure, lasting_cause, spectral_functions
from ...task import Task
from ...zone import QUADRATURE_SHARE, Zone, highest_place, shortest_periods
from .averages import Averages
from .grids import first_step, has_constant_coefficient, on_grid
from .stencil import forward_matrix, links_of, row_sums

_MOST_BANDS = 60
_SPARE_BANDS = 3
_FEWEST_NODES_AN_AXIS = 12
_MOST_NODES = 1 << 17
_BYTES_A_NODE = 12_000
_SAMPLES_A_CELL = 1 << 19
_FEWEST_PARTS = 4
_BASIS_SHARE = 0.05
# A Gaussian's greatest slope, over its height.
_SLOPE = math.exp(-0.5)
_MOST_CHECKS = 8


def _periods(problem: SpectralProblem) -> Array:
    """Along a direction in which the medium is constant, any period will do."""
    waves = problem.torus.projection[:, problem.extents > 0]
    across = np.linalg.svd(waves)[0][:, waves.shape[1] :] if waves.size else np.eye(problem.dim)
    return shortest_periods(np.hstack([waves, across * 2 * np.pi / (_FEWEST_NODES_AN_AXIS * first_step(problem))]))


def _bands_foreseen(problem: SpectralProblem) -> float:
    return abs(np.linalg.det(_periods(problem))) * problem.uniform_scales[1]


def has_few_bands(problem: SpectralProblem) -> bool:
    return problem.is_periodic and problem.dim < 3 and _bands_foreseen(problem) <= _MOST_BANDS


class _Cell:
    """H on one period, symmetrised by the root of the density, for the periodic part of a Bloch wave."""

    def __init__(self, averages: Averages, shift: float) -> None:
        from scipy import sparse

        shape, links = averages.density.shape, links_of(averages)
        self.roots, self.shift = np.sqrt(averages.density), shift
        scaling = sparse.diags_array(1 / self.roots.ravel())
        self.diagonal = ((row_sums(links) + averages.potential) / averages.density).ravel()
        self.forward = [scaling @ forward_matrix(link, shape) @ scaling for link in links]
        self.angles = 2 * np.pi * np.array([link.offset for link in links]) / shape

    def states(self, turns: Array, count: int) -> tuple[Array, Array]:
        from scipy import sparse
        from scipy.sparse.linalg import LinearOperator, eigsh, splu

        half: Any = sum(np.exp(1j * angle) * own for angle, own in zip(self.angles @ turns, self.forward))
        matrix = (sparse.diags_array(self.diagonal - self.shift) - half - half.conj().T).tocsc()
        options = {"SymmetricMode": True}
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        start = np.random.default_rng(0).standard_normal(len(self.diagonal))
        inverses, states = eigsh(LinearOperator(matrix.shape, factors.solve, dtype=complex), count, v0=start, tol=1e-10)
        order = np.argsort(-inverses)
        return self.shift + 1 / inverses[order], states[:, order]


class _Bands:
    """The lowest `count` bands of a cell, in the real span of some of its states."""

    def __init__(self, cell: _Cell, states: list[Array], count: int, accuracy: float) -> None:
        spanning = np.hstack([part for own in states for part in (own.real, own.imag)])
        sizes, directions = np.linalg.eigh(spanning.T @ spanning)
        self.basis = np.linalg.qr(spanning @ directions[:, sizes > accuracy])[0]
        self.cell, self.count, self.size = cell, count, self.basis.shape[1]
        self.diagonal = self.basis.T @ (cell.diagonal[:, None] * self.basis)
        self.forward = np.array([self.basis.T @ (own @ self.basis) for own in cell.forward])

    def matrices(self, turns: Array) -> Array:
        half = np.tensordot(np.exp(1j * turns @ self.cell.angles.T), self.forward, 1)
        return self.diagonal - half - half.conj().swapaxes(1, 2)

    def of_plane_wave(self, turns: Array) -> Measure:
        roots, whole = self.cell.roots, np.rint(turns)
        phases = np.tensordot(2 * np.pi * whole / roots.shape, np.indices(roots.shape), 1)
        wave = (roots * np.exp(-1j * phases)).ravel() / np.linalg.norm(roots)
        eigenvalues, states = np.linalg.eigh(self.matrices((turns - whole)[None])[0])
        return Measure(eigenvalues[: self.count], np.abs(wave @ self.basis @ states[:, : self.count])[None] ** 2)


class BlochBands:
    """One run: finer grids until the bands settle, and then more wave vectors."""

    def __init__(self, task: Task[SpectralProblem]) -> None:
        self.task, self.problem = task, task.problem
        self.periods, self.at_probes = _periods(task.problem), replace(task.problem, places=task.problem.probes)
        self.top = highest_place(task)
        self.count = math.ceil(_bands_foreseen(task.problem)) + _SPARE_BANDS

    def _shape(self, level: int) -> tuple[int, ...]:
        steps = np.linalg.norm(self.periods, axis=0) / first_step(self.problem)
        steps *= max(1.0, _FEWEST_NODES_AN_AXIS / steps.min())
        return tuple(2**level * math.ceil(own) for own in steps)

    def _bands(self, level: int) -> tuple[_Bands, float]:
        """And the error of the reduced basis, which is checked at wave vectors that did not build it."""
        problem, shape, allowed = self.problem, self._shape(level), _BASIS_SHARE * self.task.tol
        parts = max(_FEWEST_PARTS, math.ceil((_SAMPLES_A_CELL / math.prod(shape)) ** (1 / problem.dim)))
        averages = on_grid(problem, np.zeros(problem.torus.axes), self.periods / shape, shape, parts)
        span = problem.kinetic_energy(self.top, 0)
        cell = _Cell(averages, float((averages.potential / averages.density).min()) - span / self.count)
        # The opposite wave vectors have the conjugate states.
        corners = np.array(list(itertools.product((0.5, 0, -0.5), repeat=problem.dim)))[: 3**problem.dim // 2 + 1]
        while True:
            pieces = in_parallel(lambda a, b: [cell.states(k, self.count) for k in corners[a:b]], len(corners), 1e9)
            eigenvalues, states = map(list, zip(*(own for piece in pieces for own in piece)))
            if problem.places_of(np.min(eigenvalues, axis=0))[-2] > self.top or 3 * self.count > math.prod(shape):
                break
            self.count += max(_SPARE_BANDS, self.count // 3)
        accuracy, generator = allowed * problem.width / (self.top - problem.lowest_place), np.random.default_rng(0)
        for turns in generator.uniform(0.15, 0.35, (_MOST_CHECKS, problem.dim)):
            bands = _Bands(cell, states, self.count, accuracy)
            turns *= generator.choice([-1, 1], problem.dim)
            exact, further = cell.states(turns, self.count)
            shifts = problem.places_of(self._zone(bands).eigenvalues(turns[None])[0]) - problem.places_of(exact)
            # Another wave vector may be twice as far off.
            error = 2 * _SLOPE * np.abs(shifts[problem.places_of(exact) < self.top]).max(initial=0) / problem.width
            self.task.log.iterate(len(cell.diagonal), self.count)
            if error <= allowed:
                break
            states, accuracy = [*states, further], accuracy / 10
        return bands, error

    def _zone(self, bands: _Bands) -> Zone:
        return Zone(self.task, self.periods, bands.matrices, bands.size, bands.count, bands.cell.roots.shape)

    def _waves(self, problem: SpectralProblem, bands: _Bands) -> tuple[Array, float]:
        assert problem.wave_vectors is not None
        measures = map(bands.of_plane_wave, problem.wave_vectors @ self.periods / (2 * np.pi))
        rows, errors = zip(*(spectral_functions(problem, own) for own in measures))
        return np.concatenate(rows), max(errors) / problem.spectral_scale(np.array(rows))

    def _scaled_values(self, bands: _Bands) -> list[tuple[Array, Array]]:
        """What two grids are compared by, each with its scale."""
        problem, found = self.at_probes, []
        if problem.wants_density:
            values = self._zone(bands).rough_density()
            found.append((values, problem.scales(values)[:, None]))
        if problem.wave_vectors is not None:
            values = self._waves(problem, bands)[0]
            found.append((values, np.array(problem.spectral_scale(values))))
        return found

    def _settled_bands(self) -> tuple[_Bands, float, str | None]:
        task, problem = self.task, self.problem
        bands = self._bands(0)[0]
        if problem.wants_density:
            self._zone(bands).foresee()
        before, changes = self._scaled_values(bands), [math.inf]
        # No change is taken to fall faster than at the scheme's order.
        least_ratio = 1 / 8 if has_constant_coefficient(problem) else 1 / 4
        for level in itertools.count(1):
            bands, of_the_basis = self._bands(level)
            values = self._scaled_values(bands)
            changes.append(
                max(float((np.abs(new - old) / scale).max()) for (new, scale), (old, _) in zip(values, before))
            )
            ratio = min(0.5, 1.5 * max(least_ratio, changes[-1] / max(changes[-2], 1e-300))) if level > 1 else 0.5
            last = max(changes[-1], changes[-2] * least_ratio / 2) if level > 1 else changes[-1]
            error, before = last * ratio / (1 - ratio) + of_the_basis, values
            task.log.note(len(bands.basis), error)
            if error <= (1 - QUADRATURE_SHARE * problem.wants_density) * task.tol:
                break
            if math.prod(self._shape(level + 1)) > min(_MOST_NODES, task.max_memory / _BYTES_A_NODE):
                return bands, error, "a finer grid would need too much time or memory; raise tol or width"
        return bands, error, None

    def run(self) -> Measured:
        problem, (bands, of_the_grid, failure) = self.problem, self._settled_bands()
        outcome, further = Measured(modes=len(bands.basis)), 0.0
        if problem.wave_vectors is not None:
            outcome.spectral_function, further = self._waves(problem, bands)
        if problem.wants_density:
            outcome.density, of_the_zone, gaps = self._zone(bands).density()
            outcome.gaps, further = Deferred(gaps), max(further, of_the_zone)
        outcome.error = of_the_grid + further
        outcome.failure = None if outcome.error <= self.task.tol else failure or lasting_cause(problem)
        return outcome
