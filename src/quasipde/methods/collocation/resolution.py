"""Which grid a problem needs, foreseen from its data and corrected from a solution's amplitudes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...expressions.points import Grid, Points
from ...expressions.series import Series
from ...lattice.torus import Torus
from ...physics.core.problem import Problem
from ...ranges.decay import Decay, axis_decay, least_odd_size
from ...ranges.survey import finite_values
from ...runtime.arrays import Array
from ...spectral.plans import axis_cycles
from ..resonance import resonances

Sizes = tuple[int, ...]

_ALWAYS_FAST = 31  # Any size up to this is quick.
_BEYOND_ANY_MEMORY = 1e8  # A larger size is not worth a search.
_FAST_PRIMES = (3, 5, 7, 11, 13)  # A library's FFT is quick for these.
_LONGEST_FUSED_AXIS = 5000
_FEW_CYCLES = 90  # On an axis that the fused kernels take, they may need at most so many.
_LINES_OF_A_GRID = 4
_LONGEST_SHELL = 1 << 22
# The spectra along the lines are resolved to this share of `tol`, over all axes.
_SHARE_FOR_THE_LINES = 1 / 8
# An axis that grows at all cuts its energy beyond the grid at least this many times, so that the change shows.
_LEAST_CUT = 30


def _is_fast(size: int) -> bool:
    if size <= _ALWAYS_FAST or size > _BEYOND_ANY_MEMORY:
        return True
    rest = size
    for prime in _FAST_PRIMES:
        while rest % prime == 0:
            rest //= prime
    return rest == 1 and (size > _LONGEST_FUSED_AXIS or axis_cycles(size) <= _FEW_CYCLES)


def fast_sizes(sizes: Sequence[int], pinned: Array) -> Sizes:
    """The next odd sizes that transform quickly. Where `pinned` is not 0, it is the size."""
    return tuple(int(own) or next(filter(_is_fast, itertools.count(size | 1, 2))) for size, own in zip(sizes, pinned))


def odd_and_fast(sizes: Sequence[int] | Array) -> Sizes:
    return fast_sizes([int(size) for size in sizes], np.zeros(len(sizes)))


def _fields(problem: Problem, points: Points, axis: int) -> list[tuple[Array, Array | float]]:
    """The data, and the diagonal's reciprocals, each with the size that it is compared with on its line."""
    coefficient, pattern = problem.coefficient, problem.coefficient.pattern
    entries = [finite_values(node, points, coefficient.name) for node in coefficient.entries]

    def size(array: Array) -> Array:
        return np.abs(array).mean(axis=axis, keepdims=True) if array.ndim else np.abs(array)

    fields: list[tuple[Array, Array | float]] = []
    for (i, j), entry in zip(pattern.places, entries):
        row_size, column_size = (size(entries[pattern.numbers[k, k]]) for k in (i, j))
        if i == problem.dim and problem.equation.has_zero_order:  # It may vanish, along a whole line too.
            fields.append((entry, float(np.abs(entry).max()) or 1.0))
            continue
        fields.append((entry, np.sqrt(row_size) * np.sqrt(column_size)))
        if i == j and entry.min() > 0:
            fields.append((1 / entry, size(1 / entry)))
    for node in problem.loading.sources:
        if not isinstance(node, Series):
            source = finite_values(node, points, problem.equation.source_name)
            fields.append((source, float(np.abs(source).max()) or 1.0))
    return fields


def _decays_of_right_side(source: Series, torus: Torus) -> list[Decay]:
    """On each axis, exactly: a polynomial's modes are known, and so are the divisors that magnify them."""
    lengths = np.linalg.norm(torus.wave_vectors(source.indices), axis=1)
    load = np.abs(source.amplitudes) / np.where(lengths > 0, lengths, np.inf)
    power = (load / load.max()) ** 2
    power /= power.sum()
    shells = (np.bincount(np.abs(column).clip(max=_LONGEST_SHELL), power) for column in source.indices.T)
    return [Decay.of(np.append(shell, 0)) for shell in shells]


@dataclass(frozen=True)
class Forecast:
    """The error that the data alone would cause on each axis. It cannot be fooled by aliasing on the grid."""

    problem: Problem
    decays: list[list[Decay]]

    @classmethod
    def off_grid(cls, problem: Problem, tol: float) -> "Forecast":
        """From lines that no grid contains, and from the small divisors that could magnify a faint source mode."""
        free = problem.extents * (problem.sampled_sizes == 0)
        accuracy = _SHARE_FOR_THE_LINES * tol / len(free)
        decays = [
            axis_decay(lambda points: _fields(problem, points, -1), axis, free, problem.landmarks, accuracy)
            for axis in range(len(free))
        ]
        forecast = cls._with_polynomial_sources(problem, decays)
        for hidden in resonances(problem):
            for axis in np.flatnonzero(hidden.index):
                power = np.zeros(abs(hidden.index[axis]) + 2)
                power[-2] = min(1.0, hidden.amplitude * hidden.gain) ** 2
                forecast.decays[axis].append(Decay.of(power))
        return forecast

    @classmethod
    def on_grid(cls, problem: Problem, sizes: Sizes) -> "Forecast":
        """From a few lines of a given grid; good enough to choose a coarser one for a first guess."""
        draws = np.random.default_rng(0).integers(sizes, size=(_LINES_OF_A_GRID, len(sizes))).tolist()
        decays = []
        for axis, size in enumerate(sizes):
            power = np.zeros(size // 2 + 1)
            for draw in draws:
                block = tuple(range(size) if j == axis else range(k, k + 1) for j, k in enumerate(draw))
                line = Grid(sizes, block, (0.0,) * len(sizes))
                for values, scale in _fields(problem, line, axis):
                    spectrum = np.fft.fft(np.broadcast_to(values / scale, line.shape).ravel(), norm="forward")
                    power = np.maximum(power, 2 * np.abs(spectrum[: len(power)]) ** 2)
            decays.append(Decay.of(power))
        return cls._with_polynomial_sources(problem, decays)

    @classmethod
    def _with_polynomial_sources(cls, problem: Problem, decays: list[Decay]) -> "Forecast":
        polynomials = [node for node in problem.loading.sources if isinstance(node, Series) and not node.is_constant]
        of_sources = [_decays_of_right_side(source, problem.torus) for source in polynomials]
        return cls(problem, [list(on_axis) for on_axis in zip(decays, *of_sources)])

    def on_axis(self, axis: int, size: int) -> float:
        loading = self.problem.loading
        return sum(loading.truncation_error(decay.left_out(size), decay.peak(size)) for decay in self.decays[axis])

    def error(self, sizes: Sizes) -> float:
        return sum(self.on_axis(axis, size) for axis, size in enumerate(sizes) if not self.problem.sampled_sizes[axis])

    def size_for(self, axis: int, error: float) -> int:
        return least_odd_size(lambda size: self.on_axis(axis, size), error) if self.problem.extents[axis] else 1

    def sizes_for(self, error: float) -> list[int]:
        share = error / max(1, int(np.count_nonzero(self.problem.extents)))
        return [self.size_for(axis, share) for axis in range(len(self.decays))]


class Edge(NamedTuple):
    """The energy expected just beyond an axis's last mode, and its logarithm's fall from one mode to the next."""

    beyond: float
    fall: float

    @classmethod
    def of(cls, shells: Array) -> "Edge":
        """From the two outer bands, each at least two shells wide, since symmetry may empty every other shell."""
        band = max(2, len(shells) // 4)
        outer = float(shells[max(1, len(shells) - band) :].sum())
        inner = float(shells[-2 * band : -band].sum())
        fall = math.log(inner / outer) / band if inner > outer > 0 else 0.0
        return cls(outer * math.exp(-fall * band), fall)


def grown(sizes: Sizes, edges: Sequence[Edge], reduction: float, negligible: float) -> list[int]:
    """Sizes at which the energy beyond the grid falls by `reduction`, on every axis where it is not `negligible`."""
    goal = reduction * max(edge.beyond for edge in edges)
    larger = []
    for size, edge in zip(sizes, edges):
        new_modes: float = 1
        if edge.beyond > negligible:
            log_of_cut = math.log(max(edge.beyond / goal, _LEAST_CUT))
            doubling = size // 2 + 1
            new_modes = min(log_of_cut / edge.fall, doubling) if edge.fall else doubling
        larger.append(size + 2 * math.ceil(new_modes) if size > 1 else 1)
    return larger
