"""The spectrum of a periodic medium, from Bloch's bands on one cell.

On each grid the states at a few wave vectors span those at all the others (Hussein, 2009), so that each further wave
vector is a small dense problem. Wave vectors are given here by their phases across the cell, in turns.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ....lattice.reduction import reduce_basis
from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ....runtime.deferred import Deferred
from ....runtime.threads import in_parallel
from ...outcome import FoundGap, Measured
from ...smoothing import Measure, deviations_for, spectral_functions, too_fine, without_mirror_image
from ...task import Task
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
# Shares of the tolerance: for the reduced basis, and for the wave vectors.
_BASIS_SHARE = 0.05
_QUADRATURE_SHARE = 0.3
# A Gaussian's greatest slope, over its height.
_SLOPE = math.exp(-0.5)
_MOST_CHECKS = 8
# The wave vectors along each axis are a multiple of this, so that they include the corners of the usual zones.
_ZONE = 6
_MATRICES_AT_ONCE = 64
# In cubes of the basis's size, for each rank; this is some minutes.
_MOST_WORK = 5e11
_ZOOMS = 12


def _periods(problem: SpectralProblem) -> Array:
    """The columns are the shortest. Along a direction in which the medium is constant, any period will do."""
    waves = problem.torus.projection[:, problem.extents > 0]
    across = np.linalg.svd(waves)[0][:, waves.shape[1] :] if waves.size else np.eye(problem.dim)
    periods = 2 * np.pi * np.linalg.inv(np.hstack([waves, across * 2 * np.pi / (_FEWEST_NODES_AN_AXIS * first_step(problem))]))
    reduce_basis(periods, np.eye(problem.dim, dtype=np.int64), math.inf)
    return periods.T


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

        half = sum(np.exp(1j * angle) * own for angle, own in zip(self.angles @ turns, self.forward))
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

    def _matrices(self, turns: Array) -> Array:
        half = np.tensordot(np.exp(1j * turns @ self.cell.angles.T), self.forward, 1)
        return self.diagonal - half - half.conj().swapaxes(1, 2)

    def eigenvalues(self, turns: Array) -> Array:
        def of_pieces(start: int, stop: int) -> list[Array]:
            return [np.linalg.eigvalsh(self._matrices(own))[:, : self.count] for own in pieces[start:stop]]

        pieces = np.array_split(turns - np.rint(turns), 1 + len(turns) // _MATRICES_AT_ONCE)
        found = in_parallel(of_pieces, len(pieces), 10 * len(turns) * self.size**3)
        return np.concatenate([own for part in found for own in part])

    def of_plane_wave(self, turns: Array) -> Measure:
        roots, whole = self.cell.roots, np.rint(turns)
        phases = sum(2 * np.pi * k * own / len(own.flat) for k, own in zip(whole, np.indices(roots.shape, sparse=True)))
        wave = (roots * np.exp(-1j * phases)).ravel() / np.linalg.norm(roots)
        eigenvalues, states = np.linalg.eigh(self._matrices((turns - whole)[None])[0])
        return Measure(eigenvalues[: self.count], np.abs(wave @ self.basis @ states[:, : self.count])[None] ** 2)


class BlochBands:
    """One run: finer grids until the bands settle, and then more wave vectors."""

    def __init__(self, task: Task[SpectralProblem]) -> None:
        self.task, self.problem = task, task.problem
        self.periods, self.at_probes = _periods(task.problem), replace(task.problem, places=task.problem.probes)
        self.top = max(task.problem.span[1], task.problem.lowest_place)
        self.top += deviations_for(task.tol / 100) * task.problem.width
        self.count = math.ceil(_bands_foreseen(task.problem)) + _SPARE_BANDS

    def _places(self, eigenvalues: Array) -> Array:
        return np.sqrt(eigenvalues.clip(min=0)) if self.problem.by_frequency else eigenvalues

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
            if self._places(np.min(eigenvalues, axis=0))[-2] > self.top or 3 * self.count > math.prod(shape):
                break
            self.count += max(_SPARE_BANDS, self.count // 3)
        accuracy, generator = allowed * problem.width / (self.top - problem.lowest_place), np.random.default_rng(0)
        for turns in generator.uniform(0.15, 0.35, (_MOST_CHECKS, problem.dim)):
            bands = _Bands(cell, states, self.count, accuracy)
            turns *= generator.choice([-1, 1], problem.dim)
            exact, further = cell.states(turns, self.count)
            shifts = self._places(bands.eigenvalues(turns[None])[0]) - self._places(exact)
            # Another wave vector may be twice as far off.
            error = 2 * _SLOPE * np.abs(shifts[self._places(exact) < self.top]).max(initial=0) / problem.width
            self.task.log.iterate(len(cell.diagonal), self.count)
            if error <= allowed:
                break
            states, accuracy = [*states, further], accuracy / 10
        return bands, error

    def _zone(self, bands: _Bands, points: int) -> tuple[Array, Array, Array]:
        """One of each pair of opposite wave vectors, about `points` along the longer side; their weights and bands."""
        lengths, team = np.linalg.norm(self.periods, axis=0), self.task.team
        shape = _ZONE * np.ceil(points / _ZONE * lengths.min() / lengths - 0.01).astype(int)
        numbers = np.indices(shape).reshape(len(shape), -1)
        own, opposite = (np.ravel_multi_index(tuple(sign * numbers), shape, mode="wrap") for sign in (1, -1))
        turns, weights = (numbers.T / shape)[own <= opposite], np.where(own == opposite, 1, 2)[own <= opposite]

        def shared() -> list[Array]:
            return [np.concatenate(team.allgather(bands.eigenvalues(np.array_split(turns, team.size)[team.rank])))]

        (eigenvalues,) = self.task.ledger.recall(("bands", bands.cell.roots.shape, points), shared)
        return turns, weights / (shape.prod() * abs(np.linalg.det(self.periods))), eigenvalues

    def _density(self, problem: SpectralProblem, zone: tuple[Array, Array, Array]) -> tuple[Array, float]:
        measure = Measure(zone[2].ravel(), zone[1].repeat(zone[2].shape[1]))
        smoothed = partial(measure.smoothed, width=problem.width, by_frequency=problem.by_frequency)
        values, of_the_image = without_mirror_image(problem, smoothed)
        return values, float((of_the_image / problem.scales(values)).max())

    def _waves(self, problem: SpectralProblem, bands: _Bands) -> tuple[Array, float]:
        assert problem.wave_vectors is not None
        measures = map(bands.of_plane_wave, problem.wave_vectors @ self.periods / (2 * np.pi))
        rows, errors = zip(*(spectral_functions(problem, own) for own in measures))
        return np.concatenate(rows), max(errors) / problem.spectral_scale(np.array(rows))

    def _scaled_values(self, bands: _Bands) -> list[tuple[Array, Array]]:
        """What two grids are compared by. A few wave vectors leave peaks, which show every shift of a band."""
        problem, found = self.at_probes, []
        if problem.wants_density:
            values = self._density(problem, self._zone(bands, 4 * _ZONE))[0]
            found.append((values, problem.scales(values)[:, None]))
        if problem.wave_vectors is not None:
            values = self._waves(problem, bands)[0]
            found.append((values, np.array(problem.spectral_scale(values))))
        return found

    def _settled_bands(self) -> tuple[_Bands, float, str | None]:
        task, problem = self.task, self.problem
        before, changes = self._scaled_values(self._bands(0)[0]), [math.inf]
        # No change is taken to fall faster than at the scheme's order.
        least_ratio = 1 / 8 if has_constant_coefficient(problem) else 1 / 4
        for level in itertools.count(1):
            bands, of_the_basis = self._bands(level)
            values = self._scaled_values(bands)
            changes.append(max(float((np.abs(new - old) / scale).max()) for (new, scale), (old, _) in zip(values, before)))
            ratio = min(0.5, 1.5 * max(least_ratio, changes[-1] / max(changes[-2], 1e-300))) if level > 1 else 0.5
            last = max(changes[-1], changes[-2] * least_ratio / 2) if level > 1 else changes[-1]
            error, before = last * ratio / (1 - ratio) + of_the_basis, values
            task.log.note(len(bands.basis), error)
            if error <= (1 - _QUADRATURE_SHARE * problem.wants_density) * task.tol:
                break
            if math.prod(self._shape(level + 1)) > min(_MOST_NODES, task.max_memory / _BYTES_A_NODE):
                return bands, error, "a finer grid would need too much time or memory; raise tol or width"
        return bands, error, None

    def _first_points(self, bands: _Bands) -> int:
        """With these, the period of the wave vectors' dual lattice is as far as a wave goes in the time 1 / width."""
        problem, (turns, _, eigenvalues) = self.problem, self._zone(bands, _ZONE)
        places, nudge = self._places(eigenvalues), 0.05
        slopes = [np.abs(self._places(bands.eigenvalues(turns + own)) - places) for own in nudge * np.eye(problem.dim)]
        lengths = np.linalg.norm(self.periods, axis=0)
        speeds = [own[places < self.top].max(initial=0) * length for own, length in zip(slopes, lengths)]
        return _ZONE * max(2, math.ceil(max(speeds) / (2 * np.pi * nudge * problem.width * lengths.min() * _ZONE)))

    def _work(self, bands: _Bands, points: int) -> float:
        return points**self.problem.dim / 2 * bands.size**3 / self.task.team.size

    def run(self) -> Measured:
        task, problem = self.task, self.problem
        if problem.wants_density:
            rough = self._bands(0)[0]
            if (excess := self._work(rough, 2 * self._first_points(rough)) / _MOST_WORK) > 1:
                raise too_fine(problem, excess, problem.dim, "any reasonable time")
        bands, of_the_grid, failure = self._settled_bands()
        outcome = Measured(modes=len(bands.basis), error=of_the_grid, failure=failure)
        if problem.wave_vectors is not None:
            outcome.spectral_function, of_the_image = self._waves(problem, bands)
            outcome.error = of_the_grid + of_the_image
        if problem.wants_density:
            zone, of_the_zone = self._settled_zone(bands)
            outcome.density, of_the_image = self._density(problem, zone)
            outcome.error = max(outcome.error or 0.0, of_the_grid + of_the_zone + of_the_image)
            outcome.gaps = Deferred(partial(self._gaps, bands, zone[0], zone[2]))
        if not failure and (outcome.error or 0.0) > task.tol:
            outcome.failure = "the wave vectors do not resolve the spectrum to it; raise tol or width"
        return outcome

    def _settled_zone(self, bands: _Bands) -> tuple[tuple[Array, Array, Array], float]:
        points = self._first_points(bands)
        before = self._density(self.at_probes, self._zone(bands, points))[0]
        while True:
            points = _ZONE * math.ceil(1.4 * points / _ZONE)
            zone = self._zone(bands, points)
            values, of_the_image = self._density(self.at_probes, zone)
            change = float((np.abs(values - before).max(axis=1) / self.problem.scales(values)).max())
            self.task.log.iterate(bands.size, len(zone[0]))
            if change + of_the_image <= _QUADRATURE_SHARE * self.task.tol or change < of_the_image / 10:
                return zone, change
            if self._work(bands, points) > _MOST_WORK:
                return zone, change
            before = values

    def _extreme(self, bands: _Bands, band: int, sign: int, turns: Array) -> float:
        """The band's greatest place, or its least if `sign` is -1, near this wave vector."""
        around = np.array(list(itertools.product((0, -1, 1, -0.5, 0.5), repeat=len(turns)))) / (2 * _ZONE)
        for zoom in range(_ZOOMS):
            trials = turns + around / 2**zoom
            places = self._places(bands.eigenvalues(trials)[:, band])
            turns = trials[np.argmax(sign * places)]
        return float(sign * np.max(sign * places))

    def _gaps(self, bands: _Bands, turns: Array, eigenvalues: Array) -> list[FoundGap]:
        problem, places, gaps = self.problem, self._places(eigenvalues), []
        for band, (below, above) in enumerate(itertools.pairwise(places.T)):
            if above.min() - below.max() > problem.width and below.max() < problem.span[1]:
                low = self._extreme(bands, band, 1, turns[below.argmax()])
                high = self._extreme(bands, band + 1, -1, turns[above.argmin()])
                if high - low > problem.width and low < problem.span[1] and high > problem.span[0]:
                    count = (band + 1) / abs(np.linalg.det(self.periods))
                    gaps.append(FoundGap(low, high, count, 1e-9 * count))
        return gaps
