"""Functions that the user gives by their values: a callable on the torus, or an array of samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.errors import InputError, shorten
from .points import Grid, Points, along, random_angles
from .series import Series
from .summation import sum_series


def _own_angles(mixing: Array, points: Points) -> list[Array]:
    """A leaf's own angles, which are integer sums of the torus's."""
    zero = np.zeros([1] * max((np.ndim(angle) for angle in points.angles), default=0))
    return [sum((k * angle for k, angle in zip(row, points.angles) if k), zero) for row in mixing.tolist()]


@dataclass(frozen=True, eq=False)
class Parent:
    """A user's callable. Its argument i is `mixing[i] . y`."""

    callable: Callable[..., Any]
    mixing: Array
    real: bool = True

    @classmethod
    def checked(cls, parent: Callable[..., Any], mixing: Array) -> "Parent":
        if not callable(parent):
            raise InputError(f"from_parent needs a callable, not {shorten(parent)}")
        count = len(mixing)
        draws = random_angles(64, count).T
        lengths = [2 + axis % 3 if axis < 8 else 1 for axis in range(count)]
        grid_values = _call(parent, [along(draws[axis, :length], axis, count) for axis, length in enumerate(lengths)])
        values = _call(parent, list(draws))
        finite = np.isfinite(values)
        tolerance = 1e-9 * np.abs(values[finite]).max(initial=0)
        for axis in range(count):
            moved = _call(parent, list(draws + 2 * np.pi * (np.arange(count) == axis)[:, None]))
            if (np.abs(np.where(finite, moved, 0) - np.where(finite, values, 0)) > tolerance).any():
                raise InputError(
                    f"the parent function is not 2 pi-periodic in its argument {axis + 1}; "
                    "write it in angles, with the frequencies in the projection"
                )
        if grid_values.ndim == count:
            mixing = mixing * np.array([have == want for have, want in zip(grid_values.shape, lengths)])[:, None]
        return cls(parent, mixing, not np.iscomplexobj(values))

    @property
    def extents(self) -> Array:
        return np.abs(self.mixing).max(axis=0, initial=0)

    def remapped(self, mapping: Array) -> "Parent":
        return replace(self, mixing=self.mixing @ mapping)

    def values(self, points: Points) -> Array:
        return _call(self.callable, [angle % (2 * np.pi) for angle in _own_angles(self.mixing, points)])


def _call(parent: Callable[..., Any], angles: list[Array]) -> Array:
    shape = np.broadcast_shapes(*(angle.shape for angle in angles))
    try:
        with np.errstate(all="ignore"):
            returned = parent(*(np.array(angle) for angle in angles))
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"the parent function raised {type(error).__name__}: {error}; "
            f"it must accept {len(angles)} broadcastable NumPy arrays, one for each column of the projection"
        ) from error
    values = np.asarray(None if isinstance(returned, list | tuple) else returned)
    if values.dtype.kind not in "biufc":
        raise InputError(
            f"the parent function returned {shorten(returned)}; it must return one array of numbers "
            "(for a matrix, make a nested list of Functions)"
        )
    if values.ndim and (values.ndim != len(shape) or any(a not in (1, b) for a, b in zip(values.shape, shape))):
        raise InputError(
            f"the parent function returned shape {values.shape} for arguments that broadcast to {shape}; "
            "it must work element by element"
        )
    return values if values.dtype.kind == "c" else values.astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Samples:
    """Values at the angles 2 pi j / N. Axis i of the array has the angle `mixing[i] . y`.

    Between the samples it is the nearest one if `piecewise`, else the trigonometric interpolant. None leaves that to a
    guess: piecewise if the data are a few phases.
    """

    array: Array
    mixing: Array
    piecewise: bool | None = None

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.array)

    @property
    def extents(self) -> Array:
        return np.abs(self.mixing).max(axis=0, initial=0)

    @cached_property
    def torus_axes(self) -> list[int] | None:
        """The torus axis of each array axis, if each has one to itself."""
        chosen = self.mixing.argmax(axis=1).tolist()
        plain = np.array_equal(self.mixing, np.eye(self.mixing.shape[1], dtype=int)[chosen])
        return chosen if plain and len(set(chosen)) == len(chosen) else None

    @property
    def glimpse(self) -> Array:
        """Some thousands of the values, from all over the array."""
        return self.array.ravel(order="K")[:: self.array.size // 65536 | 1]

    @cached_property
    def is_piecewise(self) -> bool:
        if self.piecewise is not None:
            return self.piecewise
        few_phases = len(np.unique(self.glimpse)) <= min(256, max(2, self.array.size // 4))
        return few_phases and self.is_rough

    @cached_property
    def is_rough(self) -> bool:
        """Whether the upper third of the modes is notable along some axis."""
        from scipy import fft

        for axis, size in enumerate(self.array.shape):
            slab = np.moveaxis(self.array, axis, -1)[:: 1 + self.array.size // (1 << 22)]
            amplitudes = np.abs(fft.fft(slab))
            notable = 1e-3 * amplitudes[..., 1:].max(initial=0) + 1e3 * EPS * amplitudes.max()
            if amplitudes[..., size // 3 + 1 : size - size // 3].max(initial=0) > notable:
                return True
        return False

    @cached_property
    def series(self) -> Series:
        """The interpolant, with each Nyquist mode shared between its two signs."""
        from scipy import fft

        spectrum = fft.fftn(self.array, norm="forward")
        kept = np.abs(spectrum) > EPS / 2 * np.abs(spectrum).max()
        sizes = np.array(self.array.shape)
        indices, amplitudes = (np.argwhere(kept) + sizes // 2) % sizes - sizes // 2, spectrum[kept]
        for axis in np.flatnonzero(sizes % 2 == 0):
            edge = indices[:, axis] == -sizes[axis] // 2
            amplitudes[edge] /= 2
            indices = np.concatenate([indices, indices[edge] + sizes * (np.arange(len(sizes)) == axis)])
            amplitudes = np.concatenate([amplitudes, amplitudes[edge]])
        return Series.collect(indices, amplitudes, self.real).remapped(self.mixing)

    def remapped(self, mapping: Array) -> "Samples":
        return replace(self, mixing=self.mixing @ mapping)

    def values(self, points: Points) -> Array:
        if isinstance(points, Grid) and self.torus_axes is not None:
            values = self._on_grid(points, self.torus_axes)
            if values is not None:
                return values
        if not self.is_piecewise:
            return sum_series(self.series, points)
        angles = zip(_own_angles(self.mixing, points), self.array.shape)
        # A point midway between two samples takes the later one, however its angle was rounded.
        nearest = (np.floor(y * size / (2 * np.pi) + (0.5 + 1e-9)).astype(int) % size for y, size in angles)
        return self.array[tuple(nearest)]

    def _on_grid(self, grid: Grid, torus_axes: list[int]) -> Array | None:
        """A view of the array where the grid is its own, and one interpolating matrix on each other axis."""
        values = self.array
        for own in sorted(range(values.ndim), key=lambda own: grid.shape[torus_axes[own]] / values.shape[own]):
            axis, size = torus_axes[own], values.shape[own]
            block = grid.block[axis]
            if (grid.sizes[axis], grid.offsets[axis]) == (size, 0):
                values = values[(slice(None),) * own + (slice(block.start, block.stop),)]
            elif self.is_piecewise or size * len(block) > 1 << 22:
                return None
            else:
                weights = _interpolation(grid.angles[axis].ravel(), size)
                values = np.moveaxis(np.tensordot(weights, values, (1, own)), 0, own)
        spare = [axis for axis in range(len(grid.sizes)) if axis not in torus_axes]
        return np.expand_dims(values.transpose(np.argsort(torus_axes)), spare)


def _interpolation(angles: Array, size: int) -> Array:
    """The matrix that takes `size` samples to their trigonometric interpolant's values at `angles`."""
    from scipy import fft

    return fft.irfft(np.exp(-1j * np.outer(angles, np.arange(size // 2 + 1))), size)
