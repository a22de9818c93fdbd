"""Many modes that nearly fill a box of indices, summed on the torus: the cost ignores how far apart the points are."""

import math
from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.free_memory import default_budget
from .terms import Terms

# Costs in simple operations, as in `sums_in_space`: a mode's place in the box, and each cell of that in a uniform
# transform or a matrix product; one weight of FINUFFT's kernel, and its width in cells; a sine and a cosine.
_A_MODE, _A_TRANSFORMED_CELL, _A_PRODUCT, _A_WEIGHT, _KERNEL_WIDTH, _A_FACTOR = 40.0, 60.0, 0.5, 1.5, 15, 30.0
_MOST_TRANSFORMED_AXES, _FACTORS_A_PIECE = 3, 1 << 20


class TorusSum:
    def __init__(self, series: Terms, angles: Sequence[Array]) -> None:
        self.series, self.axes = series, np.flatnonzero(series.extents)
        self.angles = [angles[axis] for axis in self.axes.tolist()]
        self.shape = np.broadcast_shapes(*(angle.shape for angle in self.angles))
        self.sizes = (2 * series.extents[self.axes] + 1).tolist()
        # The cut that makes the box's matrix nearest to square.
        self.cut = min(
            range(len(self.sizes) + 1), key=lambda cut: math.prod(self.sizes[:cut]) + math.prod(self.sizes[cut:])
        )

    def _costs(self) -> tuple[float, float]:
        """By a transform, and by products; infinite where it would take too much memory."""
        cells, points, axes = float(math.prod(self.sizes)), math.prod(self.shape), len(self.sizes)
        room, finest = default_budget() / 16 / 2, 2**axes * cells
        by_transform = _A_TRANSFORMED_CELL * finest + _A_WEIGHT * _KERNEL_WIDTH**axes * points
        factors = math.prod(self.sizes[: self.cut]) + math.prod(self.sizes[self.cut :])
        by_products = points * (_A_PRODUCT * cells + _A_FACTOR * factors)
        has_transform = axes <= _MOST_TRANSFORMED_AXES and finest + cells < room
        return by_transform if has_transform else math.inf, by_products if cells < room else math.inf

    @property
    def operations(self) -> float:
        return _A_MODE * len(self.series) + min(self._costs()) if len(self.axes) else math.inf

    def values(self) -> Array:
        box = np.zeros(self.sizes, dtype=complex)
        box[tuple(self.series.indices[:, axis] + self.series.extents[axis] for axis in self.axes)] = (
            self.series.amplitudes
        )
        angles = [np.broadcast_to(angle, self.shape).flatten() for angle in self.angles]
        by_transform, by_products = self._costs()
        return (self._by_transform if by_transform < by_products else self._by_products)(box, angles).reshape(
            self.shape
        )

    def _by_transform(self, box: Array, angles: list[Array]) -> Array:
        """A non-uniform FFT of type 2, on one thread: see `sums_in_space`."""
        import finufft

        accuracy = max(1e-14, EPS * max(self.sizes))  # The angles' own rounding allows no better.
        transform = getattr(finufft, f"nufft{len(angles)}d2")
        return transform(*angles, box, eps=accuracy, isign=1, nthreads=1, upsampfac=2)

    def _by_products(self, box: Array, angles: list[Array]) -> Array:
        matrix, out = box.reshape(math.prod(self.sizes[: self.cut]), -1), np.empty(len(angles[0]), dtype=complex)
        step = 1 + _FACTORS_A_PIECE // max(matrix.shape)

        def factors(group: range, own: slice) -> Array:
            total = np.ones((len(out[own]), 1), dtype=complex)
            for axis in group:
                waves = np.exp(1j * np.outer(angles[axis][own], np.arange(self.sizes[axis]) - self.sizes[axis] // 2))
                total = (total[:, :, None] * waves[:, None]).reshape(len(total), -1)
            return total

        for own in (slice(start, start + step) for start in range(0, len(out), step)):
            leading, trailing = factors(range(self.cut), own), factors(range(self.cut, len(angles)), own)
            out[own] = np.einsum("pc,pc->p", leading @ matrix, trailing)
        return out
