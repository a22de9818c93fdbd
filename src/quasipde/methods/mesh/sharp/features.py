"""How fine the first mesh must be to show every phase that matters."""

from dataclasses import dataclass

import numpy as np

from ....runtime.arrays import Array
from .chords import Chords, measure_chords
from .medium import SharpMedium, is_among

# The first mesh has this many steps in a wavelength, and in the median chord of the thinnest region.
_STEPS_A_WAVELENGTH = 5
_STEPS_A_CHORD = 2.0
# A region with fewer chords than this share of the commonest one's is a chance sliver between others.
_RARE = 0.02
# A region that can move the tensor by no more than this share of the tolerance may go unseen.
_NEGLIGIBLE = 0.1
# The extremes of the coefficient are probed along this many lines, at these distances in wavelengths.
_PROBES = 8
_DISTANCES = np.geomspace(1e-7, 1, 48)
# A speck of width w moves the tensor by at most about this multiple of (w / wavelength)^2.
_OF_A_SPECK = 8.0


@dataclass(frozen=True)
class Features:
    """The longest step that shows every phase that matters, and the chords from which it was found."""

    step: float
    chords: Chords

    @classmethod
    def of(cls, medium: SharpMedium, tol: float) -> "Features":
        axes = len(medium.axes)
        chords = measure_chords(medium, np.zeros(axes), np.eye(axes), medium.waves.T / (2 * np.pi))
        codes, owners, counts = np.unique(chords.codes, return_inverse=True, return_counts=True)
        matters = np.bincount(owners, influences(medium, chords)) > _NEGLIGIBLE * tol / max(1, len(codes))
        matters &= counts >= _RARE * counts.max(initial=0)
        widths = [float(np.median(chords.lengths[owners == region])) for region in np.flatnonzero(matters)]
        widths += _widths_of_extremes(medium, codes[matters], tol)
        return cls(
            min([medium.wavelength / _STEPS_A_WAVELENGTH, *(width / _STEPS_A_CHORD for width in widths)]), chords
        )


def influences(medium: SharpMedium, chords: Chords) -> Array:
    """About how far each chord's share of its region moves the tensor: a layer acts by contrast times thickness."""
    return np.minimum((chords.contrasts - 1) * chords.lengths, medium.wavelength) / chords.total


def extremes(medium: SharpMedium) -> Array:
    """Axes x points where the coefficient is least or greatest, as the interval search for its range found them.

    Lines may all miss a speck or a wire, but that search does not. Its points may lie on an interface, where the
    formula takes a value that no region has, so they are moved a little.
    """
    return medium.landmarks + 1e-9 * np.random.default_rng(0).normal(size=medium.landmarks.shape)


def widths_at(medium: SharpMedium, point: Array, steps: Array) -> Array:
    """Of the point's region along each column of `steps`, as shares of it. They may be too great by half."""
    angles = point[:, None, None, None] + steps[:, :, None, None] * np.outer([1, -1], _DISTANCES)
    codes = medium.regions(angles.reshape(len(point), -1)).reshape(steps.shape[1], 2, -1)
    is_outside = codes != medium.regions(point[:, None])
    return np.where(is_outside.any(axis=2), _DISTANCES[is_outside.argmax(axis=2)], 1).sum(axis=1).clip(max=1)


def _widths_of_extremes(medium: SharpMedium, known: Array, tol: float) -> list[float]:
    directions = np.random.default_rng(0).normal(size=(medium.rank, _PROBES))
    steps = medium.wavelength * medium.waves.T @ (directions / np.linalg.norm(directions, axis=0))
    points = extremes(medium)
    widths = [
        np.median(widths_at(medium, point, steps)) for point in points.T[~is_among(medium.regions(points), known)]
    ]
    # A wire in space carries current in proportion to its contrast. Nothing as small does so in a plane.
    weight = _OF_A_SPECK * (medium.problem.ellipticity.contrast if medium.rank == 3 else 1)
    return [medium.wavelength * float(width) for width in widths if weight * width**2 > _NEGLIGIBLE * tol]
