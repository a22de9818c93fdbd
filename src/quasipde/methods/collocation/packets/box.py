"""A periodic grid in a box of space, and moving values from one such grid to another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....expressions.points import along
from ....runtime.arrays import Array
from ....runtime.threads import thread_count
from ....spectral.plans import axis_cycles
from ..hamiltonian import numbers_on
from ..resolution import Sizes, odd_and_fast

_WORTH_THREADS = 50_000
# A ramp is an error function, cut off at this argument.
_RAMP_END = 2.5
# A size may be raised by these factors to transform faster. The rest of a step costs about so many cycles a vector.
_RATIOS_TRIED = np.linspace(1, 1.1, 11).tolist()
_CYCLES_BESIDE_TRANSFORMS = 120


def marginals(density: Array) -> list[Array]:
    """For each axis, the sums over all the others."""
    axes = range(density.ndim)
    return [density.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def squares(values: Array) -> Array:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def ramp(distances: Array) -> Array:
    """A smooth step from 1 at a distance of 0 or less, to 0 at 1 or more."""
    from scipy.special import erf

    return np.asarray(0.5 - erf(_RAMP_END * (2 * distances.clip(0, 1) - 1)) / (2 * erf(_RAMP_END)))


def quick_sizes(least: Array, is_real: bool) -> Sizes:
    """The sizes from these on that cost least. A real field needs odd ones, or one wave would have no derivative."""
    from scipy import fft

    def cheapest(size: int) -> int:
        sizes = {fft.next_fast_len(round(size * ratio)) for ratio in _RATIOS_TRIED}
        return min(sizes, key=lambda own: (own * (_CYCLES_BESIDE_TRANSFORMS + axis_cycles(own) / len(least)), own))

    return odd_and_fast(least) if is_real else tuple(cheapest(math.ceil(size)) for size in least.tolist())


@dataclass(frozen=True, eq=False)
class Box:
    """The points low + steps * j, for j below `sizes`. Real fields have real transforms."""

    low: Array
    steps: Array
    sizes: Sizes
    is_real: bool

    @property
    def points(self) -> int:
        return math.prod(self.sizes)

    @property
    def cell(self) -> float:
        """The volume around each point."""
        return float(self.steps.prod())

    @property
    def ends(self) -> Array:
        return np.column_stack([self.low, self.low + self.steps * self.sizes])

    @property
    def cutoffs(self) -> Array:
        """Nyquist's wave number on each axis."""
        return np.pi / self.steps

    @property
    def coordinates(self) -> list[Array]:
        axes = enumerate(zip(self.low, self.steps, self.sizes))
        return [along(low + step * np.arange(size), axis, len(self.sizes)) for axis, (low, step, size) in axes]

    @cached_property
    def numbers(self) -> list[Array]:
        """The indices of the modes that a transform holds, on each axis."""
        *first, last = map(numbers_on, self.sizes)
        return [*first, last[: len(last) // 2 + 1] if self.is_real else last]

    @cached_property
    def waves(self) -> list[Array]:
        lengths = enumerate(zip(self.numbers, self.steps * self.sizes))
        return [along(2 * np.pi / length * numbers, axis, len(self.sizes)) for axis, (numbers, length) in lengths]

    @property
    def radii(self) -> Array:
        """Each mode's length, in units in which the grid holds a ball of radius 1."""
        return np.sqrt(sum((wave / cutoff) ** 2 for wave, cutoff in zip(self.waves, self.cutoffs)))

    def form(self, matrix: Array) -> Array:
        """k . matrix k for each mode."""
        places = zip(*np.nonzero(matrix))
        return np.asarray(sum(matrix[i, j] * self.waves[i] * self.waves[j] for i, j in places))

    @property
    def _workers(self) -> int:
        return thread_count() if self.points > _WORTH_THREADS else 1

    def forward(self, values: Array) -> Array:
        from scipy import fft

        return (fft.rfftn if self.is_real else fft.fftn)(values, norm="forward", workers=self._workers)

    def backward(self, spectrum: Array) -> Array:
        """The spectrum is overwritten."""
        from scipy import fft

        transform = fft.irfftn if self.is_real else fft.ifftn
        return transform(spectrum, self.sizes, norm="forward", overwrite_x=True, workers=self._workers)

    def norm(self, values: Array) -> float:
        """The root of the integral of the squared modulus."""
        return math.sqrt(self.cell * np.vdot(values, values).real)

    def power(self, spectrum: Array) -> Array:
        """Each mode's part of the squared norm. A real transform holds only one of k and -k, but on one plane."""
        counts = np.where(self.numbers[-1], 2, 1) if self.is_real else 1
        return squares(spectrum) * (counts * self.cell * self.points)

    def resized(self, sizes: Sequence[int]) -> "Box":
        """The same box, with another number of points."""
        return Box(self.low, self.steps * self.sizes / sizes, tuple(sizes), self.is_real)

    def with_modes_of(self, other: "Box", spectrum: Array) -> Array:
        """The spectrum of another grid in the same box, as far as this one holds its modes."""
        common = [min(pair, key=len) for pair in zip(self.numbers, other.numbers)]
        moved = np.zeros([len(numbers) for numbers in self.numbers], dtype=complex)
        moved[np.ix_(*common)] = spectrum[np.ix_(*common)]
        return moved

    def interpolated(self, other: "Box", values: Array) -> Array:
        return self.backward(self.with_modes_of(other, other.forward(values)))

    def from_point(self, first: Array, sizes: Sizes) -> "Box":
        """The box of the same spacing that starts at this index, which may lie outside."""
        return Box(self.low + self.steps * first, self.steps, sizes, self.is_real)

    def taper(self, first: Array, last: Array, widths: Array) -> Array:
        """It is 1 between these indices, and falls to 0 over `widths` points on either side."""
        lines = (np.arange(size) for size in self.sizes)
        ramps = [ramp(np.maximum(low - j, j - high) / width) for j, low, high, width in zip(lines, first, last, widths)]
        return np.asarray(math.prod(along(line, axis, len(ramps)) for axis, line in enumerate(ramps)))

    def moments(self, values: Array) -> tuple[Array, float]:
        """The mean position under |u|^2, and the root-mean-square distance from it."""
        lines = marginals(squares(values / np.abs(values).max()))
        places = [x.ravel() for x in self.coordinates]
        centre = np.array([line @ x / line.sum() for line, x in zip(lines, places)])
        return centre, math.sqrt(
            sum(line @ (x - mean) ** 2 / line.sum() for line, x, mean in zip(lines, places, centre))
        )


def shifted(values: Array, first: Array, sizes: Sizes) -> Array:
    """The values from the index `first` on, with zeros where there are none."""
    moved = np.zeros(sizes, dtype=values.dtype)
    spans = [(max(0, low), min(old, low + new), low) for low, old, new in zip(first.tolist(), values.shape, sizes)]
    moved[tuple(slice(a - low, b - low) for a, b, low in spans)] = values[tuple(slice(a, b) for a, b, _ in spans)]
    return moved


def occupied(lines: Sequence[Array], allowance: float) -> tuple[Array, Array]:
    """The first and the last index on each axis, such that each marginal has at most `allowance` beyond either."""
    first = np.array([np.searchsorted(np.cumsum(line), allowance, side="right") for line in lines])
    last = np.array([len(line) - 1 - np.searchsorted(np.cumsum(line[::-1]), allowance, side="right") for line in lines])
    middle = np.array([np.argmax(line) for line in lines])
    return np.minimum(first, middle), np.maximum(last, middle)
