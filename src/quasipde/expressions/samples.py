"""A function given as an array of samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arrays import EPS, Array
from .geometry import Geometry
from .leaf import MixedLeaf, Record
from .points import Grid, Points, own_angles
from .rounding import data_rounding
from .series import Series

# The values that are looked at, and the lines that are transformed, to guess what kind of data they are.
_SUBSAMPLE, _POINTS_TRANSFORMED = 1 << 16, 1 << 22
# A segmented image has at most this many distinct values, and repeats each of them.
_MOST_PHASES, _LEAST_REPEATS = 256, 4
# With no more phases than this, even a jump's faint upper modes on a very long axis count.
_FEW_PHASES = 16
# Data are rough if a mode in the upper third of their spectrum has this share of the largest.
_ROUGH = 1e-3
# A larger matrix for interpolating along an axis would cost more than summing the series.
_LARGEST_INTERPOLATION = 1 << 22
# A point midway between two samples takes the later one, however its angle was rounded.
_MIDWAY = 0.5 + 1e-9


@dataclass(frozen=True, eq=False)
class Samples(MixedLeaf):
    """Values at the angles 2 pi j / N. Axis i of the array has the angle `mixing[i] . y`.

    Between the samples it is the nearest one if `piecewise`, else the trigonometric interpolant. None leaves that to a
    guess: piecewise if the data are a few phases. If `mirrored`, the array is followed by its reflection on each axis.
    Samples from a file have a `geometry`, which only describes them.
    """

    array: Array
    mixing: Array
    piecewise: bool | None = None
    mirrored: bool = False
    geometry: Geometry | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The samples in one period."""
        return tuple(2 * size if self.mirrored else size for size in self.array.shape)

    @cached_property
    def period(self) -> Array:
        """The values in one period."""
        return unfolded(self.array) if self.mirrored else self.array

    def _stored_index(self, index: Array, axis: int) -> Array:
        index = index % self.shape[axis]
        return np.minimum(index, self.shape[axis] - 1 - index) if self.mirrored else index

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.array)

    @cached_property
    def torus_axes(self) -> list[int] | None:
        """The torus axis of each array axis, if each has one to itself."""
        chosen = self.mixing.argmax(axis=1).tolist()
        plain = np.array_equal(self.mixing, np.eye(self.mixing.shape[1], dtype=int)[chosen])
        return chosen if plain and len(set(chosen)) == len(chosen) else None

    @property
    def subsample(self) -> Array:
        """Some thousands of the values, from all over the array."""
        return self.array.ravel(order="K")[:: self.array.size // _SUBSAMPLE | 1]

    @property
    def is_piecewise(self) -> bool:
        return self._looks_piecewise if self.piecewise is None else self.piecewise

    @cached_property
    def _looks_piecewise(self) -> bool:
        phases = len(np.unique(self.subsample))
        if phases > min(_MOST_PHASES, max(2, self.array.size // _LEAST_REPEATS)):
            return False
        # The modes of a jump fall as 1 / k.
        share = min(_ROUGH, 1 / max(self.shape)) if phases <= _FEW_PHASES else _ROUGH
        return any(self._has_upper_modes(share, points) for points in (_SUBSAMPLE, _POINTS_TRANSFORMED))

    @cached_property
    def is_rough(self) -> bool:
        return self._has_upper_modes(_ROUGH, _POINTS_TRANSFORMED)

    def _has_upper_modes(self, share: float, points: int) -> bool:
        from scipy import fft

        for axis, size in enumerate(self.shape):
            lines = np.atleast_2d(np.moveaxis(self.array, axis, -1))[:: 1 + self.array.size // points]
            amplitudes = np.abs(fft.fft(np.concatenate([lines, lines[..., ::-1]], axis=-1) if self.mirrored else lines))
            notable = share * amplitudes[..., 1:].max(initial=0) + 1e3 * EPS * amplitudes.max()
            if amplitudes[..., size // 3 + 1 : size - size // 3].max(initial=0) > notable:
                return True
        return False

    @cached_property
    def series(self) -> Series:
        """The interpolant, with each Nyquist mode shared between its two signs."""
        from scipy import fft

        spectrum = fft.fftn(self.period, norm="forward")
        kept = np.abs(spectrum) > EPS / 2 * np.abs(spectrum).max()
        sizes = np.array(self.shape)
        indices, amplitudes = (np.argwhere(kept) + sizes // 2) % sizes - sizes // 2, spectrum[kept]
        for axis in np.flatnonzero(sizes % 2 == 0):
            edge = indices[:, axis] == -sizes[axis] // 2
            amplitudes[edge] /= 2
            indices = np.concatenate([indices, indices[edge] + sizes * (np.arange(len(sizes)) == axis)])
            amplitudes = np.concatenate([amplitudes, amplitudes[edge]])
        return Series.collect(indices, amplitudes, self.real).remapped(self.mixing)

    @property
    def sampled_sizes(self) -> Array:
        return (np.abs(self.mixing) * np.array(self.shape)[:, None]).max(axis=0)

    @property
    def data_rounding(self) -> float:
        return data_rounding(self.subsample)

    def sample_index(self, point: Array) -> tuple[int, ...]:
        nearest = np.rint(self.mixing @ point * self.shape / (2 * np.pi)).astype(int)
        return tuple(int(self._stored_index(index, axis)) for axis, index in enumerate(nearest))

    def between_samples(self, piecewise: bool) -> "Samples":
        return replace(self, piecewise=piecewise)

    def identity(self) -> Iterator[bytes | memoryview]:
        yield repr((self.shape, self.mixing.tolist())).encode()
        yield self.array.ravel(order="K").data

    def record(self) -> Record:
        entry: dict[str, Any] = {"kind": "samples", "mixing": self.mixing.tolist()}
        entry |= {"geometry": self.geometry.facts} if self.geometry else {}
        if not self.mirrored and self.is_piecewise == self._looks_piecewise:
            return Record(entry, {"samples": self.array})
        return Record(entry | {"piecewise": self.is_piecewise, "mirrored": self.mirrored}, {"samples": self.array}, 2)

    def values(self, points: Points) -> Array:
        if isinstance(points, Grid) and self.torus_axes is not None:
            values = self._on_grid(points, self.torus_axes)
            if values is not None:
                return values
        if not self.is_piecewise:
            return self.series.values(points)
        angles = zip(own_angles(self.mixing, points), self.shape)
        nearest = (np.floor(y * size / (2 * np.pi) + _MIDWAY).astype(int) for y, size in angles)
        return self.array[tuple(self._stored_index(index, axis) for axis, index in enumerate(nearest))]

    def _on_grid(self, grid: Grid, torus_axes: list[int]) -> Array | None:
        """A view of the array where the grid is its own, and one interpolating matrix on each other axis."""
        values = self.period
        for own in sorted(range(values.ndim), key=lambda own: grid.shape[torus_axes[own]] / values.shape[own]):
            axis, size = torus_axes[own], values.shape[own]
            block = grid.block[axis]
            if (grid.sizes[axis], grid.offsets[axis]) == (size, 0):
                values = values[(slice(None),) * own + (slice(block.start, block.stop),)]
            elif self.is_piecewise or size * len(block) > _LARGEST_INTERPOLATION:
                return None
            else:
                weights = _interpolation(grid.angles[axis].ravel(), size)
                values = np.moveaxis(np.tensordot(weights, values, (1, own)), 0, own)
        spare = [axis for axis in range(len(grid.sizes)) if axis not in torus_axes]
        return np.expand_dims(values.transpose(np.argsort(torus_axes)), spare)


def unfolded(array: Array) -> Array:
    """The array followed by its reflection, on each axis."""
    return np.pad(array, [(0, size) for size in array.shape], mode="symmetric")


def _interpolation(angles: Array, size: int) -> Array:
    """The matrix that takes `size` samples to their trigonometric interpolant's values at `angles`."""
    from scipy import fft

    return fft.irfft(np.exp(-1j * np.outer(angles, np.arange(size // 2 + 1))), size)
