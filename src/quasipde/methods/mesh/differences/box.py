"""A large box of the medium with walls, and Chebyshev moments in it."""

import math
from functools import cached_property

import numpy as np

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.arrays import Array
from ....runtime.simd import zeros_on_a_line
from . import kernel
from .averages import Averages
from .stencil import links_of, row_sums

# Single precision serves down to this tolerance, and up to this many moments.
_LEAST_SINGLE_TOL = 2e-3
_MOST_SINGLE_MOMENTS = 40_000
# Python sees Ctrl-C only between calls of the kernel.
_NODES_A_CALL = 1 << 28


class Box:
    """H on a grid, with u = 0 on the first `wall` nodes of each axis. The grid wraps, so they close both ends."""

    def __init__(self, problem: SpectralProblem, averages: Averages, wall: int, tol: float) -> None:
        self.problem, self.averages, self.wall, self.tol = problem, averages, wall, tol
        self.shape, self.links = averages.density.shape, links_of(averages)
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        self.offsets = np.array([link.offset @ strides for link in self.links])
        self.ends = kernel.BLOCK * math.ceil(np.abs(self.offsets).max() / kernel.BLOCK)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """It holds every eigenvalue, by Gershgorin's theorem."""
        *_, potential, density = self.averages
        kinetic, width = row_sums(self.links) + row_sums(self.links, of_sizes=True), self.problem.width
        low = min(float((potential / density).min()), self.problem.ranges.bottom)
        margin = width**2 if self.problem.by_frequency else width
        if self.problem.by_frequency:  # Sharpening leaves dips in the potential, but they bind no state.
            low = max(low, 0.0)
        return low - margin, float(((kinetic + potential) / density).max()) + margin

    def _flat(self, fields: list[Array], dtype: type[np.floating], has_walls: bool = True) -> Array:
        """A row for each field, with zeros at its ends."""
        nodes = math.prod(self.shape)
        size = 2 * self.ends + kernel.BLOCK * math.ceil(nodes / kernel.BLOCK)
        rows = zeros_on_a_line(len(fields), size, dtype)
        for row, field in zip(rows, fields):
            own = row[self.ends : self.ends + nodes].reshape(self.shape)
            own[...] = field
            for axis in range(own.ndim * has_walls):
                own.swapaxes(0, axis)[: self.wall] = 0
        return rows

    def _sums(self, start: Array, weight: Array, steps: int) -> Array:
        (low, high), (*_, potential, density) = self.interval, self.averages
        is_single = self.tol >= _LEAST_SINGLE_TOL and 2 * steps <= _MOST_SINGLE_MOMENTS
        dtype, scale = np.float32 if is_single else np.float64, 4 / (high - low)
        weights = [link.weight * scale for link in self.links]
        links = self._flat(weights, dtype, False) if np.ndim(weights[0]) else np.array(weights, dtype)[:, None]
        nodes = self._flat([1 / density, scale * (potential / density - low), weight], dtype)
        current, other = self._flat([start, np.zeros(())], dtype)
        factors, sums = np.ones(steps, dtype), np.zeros((steps, kernel.SUMS))
        factors[0] = 0.5
        at_once = 2 * (1 + _NODES_A_CALL // len(current))  # Even, so that the two arrays keep their roles.
        for first in range(0, steps, at_once):
            own = slice(first, first + at_once)
            kernel.recur(self.offsets, links, nodes, self.ends, factors[own], current, other, sums[own])
        return sums

    def moments(self, load: Array, count: int) -> Array:
        """If the load is noise of the variance density * window, their mean is the trace of T_n(H) under the window."""
        density = self.averages.density
        sums = self._sums(load / density, density, count // 2)[:, : kernel.PLAIN]
        # T_2n = 2 T_n^2 - T_0, and T_(2n+1) = 2 T_(n+1) T_n - T_1.
        return (2 * sums - sums[0]).ravel()

    def moments_of_wave(self, phases: Array, window: Array, count: int) -> Array:
        """Of the plane wave exp(i phases), as a mean under a window that the walls are too far away to reach."""
        weight = window * self.averages.density
        parts = [self._sums(own, weight * own, count)[:, kernel.PLAIN] for own in (np.cos(phases), np.sin(phases))]
        return np.sum(parts, axis=0) / weight.sum()
