"""Which grid a problem needs, foreseen from its data and corrected from a solution's amplitudes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...functions.decay import Decay, axis_decay, least_odd_size
from ...functions.points import Grid, Points
from ...functions.series import Series
from ...functions.survey import finite_values
from ...problem import Problem
from ...runtime.arrays import Array
from ..resonance import resonances
from .engines import axis_cycles

Sizes = tuple[int, ...]


def fast_sizes(sizes: Sequence[int], pinned: Array) -> Sizes:
    """The next odd sizes that transform quickly, with the fused kernels or with a library's FFT."""

    def is_fast(size: int) -> bool:
        rest = size
        for prime in (3, 5, 7, 11, 13):
            while rest % prime == 0:
                rest //= prime
        return size <= 31 or size > 1e8 or (rest == 1 and (size > 5000 or axis_cycles(size) <= 90))

    return tuple(int(own) or next(filter(is_fast, itertools.count(size | 1, 2))) for size, own in zip(sizes, pinned))


def _fields(problem: Problem, points: Points, axis: int) -> list[tuple[Array, Array | float]]:
    """The data, and the diagonal's reciprocals, each with the size that it is compared with on its line."""
    values = {key: finite_values(node, points, "the coefficient") for key, node in problem.entries.items()}

    def size(array: Array) -> Array:
        return np.abs(array).mean(axis=axis, keepdims=True) if array.ndim else np.abs(array)

    fields: list[tuple[Array, Array | float]] = []
    for (i, j), entry in values.items():
        fields.append((entry, np.sqrt(size(values[i, i])) * np.sqrt(size(values[j, j]))))
        if i == j and entry.min() > 0:
            fields.append((1 / entry, size(1 / entry)))
    if problem.source is not None and not isinstance(problem.source, Series):
        source = finite_values(problem.source, points, "the source")
        fields.append((source, float(np.abs(source).max()) or 1.0))
    return fields


@dataclass(frozen=True)
class Forecast:
    """The error that the data alone would cause on each axis. It cannot be fooled by aliasing on the grid."""

    problem: Problem
    decays: list[list[Decay]]

    @classmethod
    def off_grid(cls, problem: Problem, tol: float) -> "Forecast":
        free = problem.extents * (problem.sampled_sizes == 0)
        accuracy = tol / (8 * len(free))
        decays = [
            axis_decay(lambda points: _fields(problem, points, -1), axis, free, problem.landmarks, accuracy)
            for axis in range(len(free))
        ]
        forecast = cls._with_load(problem, decays)
        for hidden in resonances(problem):
            for axis in np.flatnonzero(hidden.index):
                power = np.zeros(abs(hidden.index[axis]) + 2)
                power[-2] = min(1.0, hidden.amplitude * hidden.gain) ** 2
                forecast.decays[axis].append(Decay.of(power))
        return forecast

    @classmethod
    def on_grid(cls, problem: Problem, sizes: Sizes) -> "Forecast":
        """From a few lines of a given grid; good enough to choose a coarser one for a first guess."""
        draws, decays = np.random.default_rng(0).integers(sizes, size=(4, len(sizes))).tolist(), []
        for axis, size in enumerate(sizes):
            power = np.zeros(size // 2 + 1)
            for draw in draws:
                block = tuple(range(size) if j == axis else range(k, k + 1) for j, k in enumerate(draw))
                line = Grid(sizes, block, (0.0,) * len(sizes))
                for values, scale in _fields(problem, line, axis):
                    spectrum = np.fft.fft(np.broadcast_to(values / scale, line.shape).ravel(), norm="forward")
                    power = np.maximum(power, 2 * np.abs(spectrum[: len(power)]) ** 2)
            decays.append(Decay.of(power))
        return cls._with_load(problem, decays)

    @classmethod
    def _with_load(cls, problem: Problem, decays: list[Decay]) -> "Forecast":
        source = problem.source
        if not isinstance(source, Series) or source.is_constant:
            return cls(problem, [[decay] for decay in decays])
        lengths = np.linalg.norm(problem.torus.wave_vectors(source.indices), axis=1)
        load = np.abs(source.amplitudes) / np.where(lengths > 0, lengths, np.inf)
        power = (load / load.max()) ** 2 / np.sum((load / load.max()) ** 2)
        shells = [np.append(np.bincount(np.abs(column).clip(max=1 << 22), power), 0) for column in source.indices.T]
        return cls(problem, [[decay, Decay.of(shell)] for decay, shell in zip(decays, shells)])

    def on_axis(self, axis: int, size: int) -> float:
        if self.problem.source is None:
            # The tensor is quadratic in what the grid leaves out, but linear in what it takes for the mean.
            return sum(decay.left_out(size) ** 2 + decay.peak(size) for decay in self.decays[axis])
        return sum(decay.left_out(size) for decay in self.decays[axis])

    def error(self, sizes: Sizes) -> float:
        return sum(self.on_axis(axis, size) for axis, size in enumerate(sizes) if not self.problem.sampled_sizes[axis])

    def size_for(self, axis: int, error: float) -> int:
        return least_odd_size(lambda size: self.on_axis(axis, size), error) if self.problem.extents[axis] else 1

    def sizes_for(self, error: float) -> list[int]:
        share = error / max(1, int(np.count_nonzero(self.problem.extents)))
        return [self.size_for(axis, share) for axis in range(len(self.decays))]


def edge(shells: Array) -> tuple[float, float]:
    """The energy in the outer band of an axis, and its logarithm's fall from one wave number to the next.

    Bands are at least two shells wide, since symmetry may empty every other shell.
    """
    band = max(2, len(shells) // 4)
    outer, inner = float(shells[max(1, len(shells) - band) :].sum()), float(shells[-2 * band : -band].sum())
    fall = math.log(inner / outer) / band if inner > outer > 0 else 0.0
    return outer * math.exp(-fall * band), fall


def grown(sizes: Sizes, shells: list[Array], reduction: float, negligible: float) -> list[int]:
    """Sizes at which the energy beyond the grid falls by `reduction`, on every axis where it is not `negligible`."""
    edges = [edge(axis_shells) for axis_shells in shells]
    goal, larger = reduction * max(beyond for beyond, _ in edges), []
    for size, (beyond, fall) in zip(sizes, edges):
        wanted = math.log(max(beyond / goal, 30)) if beyond > negligible else 0.0
        steps = min(wanted / fall if fall else math.inf, size // 2 + 1) if wanted else 1
        larger.append(size + 2 * math.ceil(steps) if size > 1 else 1)
    return larger
