"""The operator (-div(a grad) + v) / rho on a grid of the medium's torus.

A wave of the state that the medium lacks is a shift of every wave vector, and not one more axis. Each shift has its own
copy of the grid, so the amplitudes are complex, and no mode is another's mirror image.
"""

from dataclasses import dataclass

import numpy as np

from ...expressions.points import Grid
from ...expressions.series import distinct_indices
from ...expressions.tree import Node, extents
from ...lattice.cosets import cosets
from ...physics.core.initial_value import InitialValueProblem
from ...physics.core.pattern import ZERO
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.threads import thread_count
from .resolution import Sizes
from .sampling import point_values

_WORTH_THREADS = 50_000
# A projection samples about this many points for each point of the grid.
_OVERSAMPLING = 16


@dataclass(frozen=True, eq=False)
class Shifts:
    """The copies of the grid, each round its strongest mode. Mode i is origins[owners[i]] + steps[i] @ embedding."""

    origins: Array
    owners: Array
    steps: Array

    @classmethod
    def of(
        cls, problem: InitialValueProblem, indices: Array, amplitudes: Array, around_long_waves: bool = False
    ) -> "Shifts":
        """Long waves may grow from next to nothing. If they can, each origin is moved to where they are."""
        remainders, steps = cosets(problem.embedding * (problem.extents > 0)[:, None], indices)
        owners = distinct_indices(remainders)[1]
        order = np.lexsort((-np.abs(amplitudes).sum(axis=0), owners))
        strongest = order[np.unique(owners[order], return_index=True)[1]]
        # The medium's own lattice is centred on zero, where a real state is symmetric.
        origin_steps = steps[strongest] * remainders[strongest].any(axis=1, keepdims=True)
        if around_long_waves:
            waves = problem.torus.wave_vectors(remainders[strongest] + origin_steps @ problem.embedding)
            to_steps = np.linalg.pinv(problem.medium.projection * (problem.extents > 0))
            origin_steps = origin_steps - np.rint(waves @ to_steps.T).astype(np.int64)
        origins = remainders[strongest] + origin_steps @ problem.embedding
        return cls(origins, owners, steps - origin_steps[owners])

    @property
    def least_sizes(self) -> Array:
        return 2 * np.abs(self.steps).max(axis=0) + 1

    def placed(self, amplitudes: Array, sizes: Sizes) -> list[Array]:
        state = np.zeros((len(amplitudes), len(self.origins), *sizes), dtype=complex)
        for vector, own in zip(state, amplitudes):
            vector[self.owners, *self.steps.T] = own
        return list(state.reshape(len(amplitudes), -1))


def numbers_on(size: int) -> Array:
    """The wave number in each slot of an axis."""
    return (np.arange(size) + size // 2) % size - size // 2


def _projected(node: Node, sizes: Sizes) -> Array:
    """The values on a grid of those modes of a real function that the grid holds."""
    from scipy import fft

    varies = extents(node) > 0
    factor = int(_OVERSAMPLING ** (1 / max(1, int(varies.sum()))))
    kept = np.where(varies, sizes, 1).tolist()
    finer = point_values(node, Grid.whole([factor * size for size in sizes]), "the medium")
    spectrum = fft.fftn(finer, norm="forward")[np.ix_(*map(numbers_on, kept))]
    return np.ascontiguousarray(fft.ifftn(spectrum, norm="forward").real)


class GridHamiltonian:
    """The operator on one grid. A kinked potential is projected: aliasing onto its mean would turn every phase."""

    is_real = False

    def __init__(self, problem: InitialValueProblem, shifts: Shifts, sizes: Sizes, projects_potential: bool) -> None:
        grid, self.pattern = Grid.whole(sizes), problem.coefficient.pattern
        self.shape = (len(shifts.origins), *sizes)
        *self.entries, self.potential, self.density = (
            point_values(node, grid, "the medium") for node in problem.medium_nodes
        )
        if projects_potential:
            self.potential = _projected(problem.potential, sizes)
        pivots = self.pattern.pivots(self.entries)
        if min(float(values.min()) for values in (*pivots, self.density)) <= 0:
            raise InputError("the coefficient or the density is not positive between its samples; make them smoother")
        steps = np.stack(np.meshgrid(*map(numbers_on, sizes), indexing="ij"), axis=-1).reshape(-1, len(sizes))
        self.indices = (shifts.origins[:, None] + steps @ problem.embedding).reshape(-1, problem.torus.axes)
        self.waves = np.ascontiguousarray(problem.torus.wave_vectors(self.indices).T).reshape(-1, *self.shape)
        self.is_uniform = all(values.size == 1 for values in self.entries)
        self.kinetic = sum(
            self.entries[number].mean() * self.waves[i] * self.waves[j] for i, j, number in self.pattern.nonzero
        )
        if self.is_uniform:
            stiffest = float(np.max(self.kinetic))
        else:
            stiffest = self.pattern.norm_bound(self.entries) * float((self.waves**2).sum(axis=0).max())
        low, high = float(self.potential.min()), stiffest / float(self.density.min()) + float(self.potential.max())
        self.spectrum = problem.spectrum_between(low, high)

    def _transform(self, values: Array, is_forward: bool) -> Array:
        from scipy import fft

        axes, workers = range(1, len(self.shape)), thread_count() if values.size > _WORTH_THREADS else 1
        return (fft.fftn if is_forward else fft.ifftn)(values, axes=list(axes), norm="forward", workers=workers)

    def _times(self, values: Array, u: Array) -> Array:
        if values.size == 1:
            return values.item() * u
        return self._transform(values * self._transform(u.reshape(self.shape), False), True).ravel()

    def stiffness(self, u: Array) -> Array:
        total, spectra = self._times(self.potential, u), u.reshape(self.shape)
        if self.is_uniform:
            return total + (self.kinetic * spectra).ravel()
        gradient = [self._transform(wave * spectra, False) for wave in self.waves]
        for wave, row in zip(self.waves, self.pattern.numbers):
            flux = sum(self.entries[number] * part for number, part in zip(row, gradient) if number != ZERO)
            total += (wave * self._transform(np.asarray(flux), True)).ravel()
        return total

    def mass(self, u: Array) -> Array:
        return self._times(self.density, u)

    def mean(self, u: Array) -> complex:
        return complex(u[~self.indices.any(axis=1)].sum())

    def step(self, current: Array, previous: Array, out: Array) -> None:
        image = self._times(1 / self.density, self.stiffness(current))
        image -= self.spectrum.centre * current
        image *= 2 / self.spectrum.radius
        np.subtract(image, previous, out=out)
