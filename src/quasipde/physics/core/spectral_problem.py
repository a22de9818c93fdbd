"""The spectrum of H = (-div(a grad) + v) / rho on all of space, smoothed by a Gaussian."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...expressions.tree import Node, extents, leaves
from ...lattice.torus import Torus
from ...ranges.jumps import has_jumps
from ...ranges.kinks import has_kinks
from ...runtime.arrays import Array
from .coefficient import Coefficient

# Where the places hold next to no states, errors are relative to this share of what a uniform medium has.
_LEAST_SHARE = 1e-3
_PROBES_A_WIDTH = 3


def edge_accuracy(tol: float, width: float) -> float:
    """Of a gap on a line: `tol` itself in ordinary units, and in any units between one and a hundred widths of it."""
    return tol * min(max(1.0, width), 100 * width)


class Ranges(NamedTuple):
    """What a survey of the medium has found.

    bottom, summit: the least and the greatest v / rho. No eigenvalue is below the first.
    slowest, fastest: the least and the greatest eigenvalue of a / rho. typical: the ratio of their means.
    """

    bottom: float
    summit: float
    slowest: float
    typical: float
    fastest: float


@dataclass(frozen=True, eq=False)
class SpectralProblem:
    """`places` are the energies at which the spectrum is wanted; or if `by_frequency`, the roots of the eigenvalues.

    `wave_vectors` has a row for each spectral function. Unless it `wants_density`, another method finds that.
    """

    torus: Torus
    coefficient: Coefficient
    potential: Node
    density: Node
    ranges: Ranges
    places: Array
    by_frequency: bool
    width: float
    wave_vectors: Array | None
    wants_density: bool = True

    @property
    def dim(self) -> int:
        return self.torus.dim

    @property
    def nodes(self) -> tuple[Node, ...]:
        return *self.coefficient.entries, self.potential, self.density

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.nodes], axis=0)

    @property
    def is_periodic(self) -> bool:
        waves = self.torus.projection[:, self.extents > 0]
        return not waves.size or np.linalg.matrix_rank(waves) == waves.shape[1]

    @cached_property
    def jumps(self) -> bool:
        return any(has_jumps(node) or any(leaf.is_piecewise for leaf in leaves(node)) for node in self.nodes)

    @cached_property
    def kinks(self) -> bool:
        return any(map(has_kinks, self.nodes))

    @property
    def span(self) -> tuple[float, float]:
        return float(self.places.min()), float(self.places.max())

    @cached_property
    def probes(self) -> Array:
        """So many of the places as show all that the smoothing leaves."""
        bins = np.floor(_PROBES_A_WIDTH * (self.places - self.span[0]) / self.width)
        return np.union1d(self.places[np.unique(bins, return_index=True)[1]], self.span)

    @property
    def lowest_place(self) -> float:
        """Below it there are no states."""
        return math.sqrt(max(0.0, self.ranges.bottom)) if self.by_frequency else self.ranges.bottom

    def eigenvalue(self, place: float) -> float:
        return place**2 if self.by_frequency else place

    def places_of(self, eigenvalues: Array) -> Array:
        return np.sqrt(eigenvalues.clip(min=0)) if self.by_frequency else eigenvalues

    def kinetic_energy(self, place: float, widths: float) -> float:
        """The most that a state can have, so many widths above this place or above the bottom."""
        return self.eigenvalue(max(place, self.lowest_place) + widths * self.width) - self.ranges.bottom

    def speed(self, widths: float) -> float:
        """A bound on the rate at which the places of states change with their wave vectors."""
        kinetic = 0.25 if self.by_frequency else self.kinetic_energy(self.span[1], widths)
        return 2 * math.sqrt(self.ranges.fastest * kinetic)

    @cached_property
    def uniform_scales(self) -> Array:
        """About the density of states and the count that a uniform medium would have at the highest place."""
        wave_number = math.sqrt(self.kinetic_energy(self.span[1], 1) / self.ranges.typical)
        count = (wave_number / (2 * math.pi)) ** self.dim * math.pi ** (self.dim / 2) / math.gamma(self.dim / 2 + 1)
        return np.array([count / (max(0.0, self.span[1] - self.lowest_place) + self.width), count])

    def scales(self, density_and_count: Array) -> Array:
        """What the errors of these two rows are relative to."""
        return np.maximum(np.abs(density_and_count).max(axis=1), _LEAST_SHARE * self.uniform_scales)

    def spectral_scale(self, values: Array) -> float:
        return max(float(np.abs(values).max()), _LEAST_SHARE / self.width)
