"""How fine the first mesh must be to show every phase that matters."""

from dataclasses import dataclass

import numpy as np

from ....runtime.arrays import Array
from .chords import Chords, survey
from .medium import SharpMedium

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
    step: float
    chords: Chords

    @classmethod
    def of(cls, medium: SharpMedium, tol: float) -> "Features":
        axes = len(medium.axes)
        chords = survey(medium, np.zeros(axes), np.eye(axes), medium.waves.T / (2 * np.pi))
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


def _widths_of_extremes(medium: SharpMedium, known: Array, tol: float) -> list[float]:
    """Lines may all miss a speck or a wire, but the interval search for the coefficient's range does not."""
    rng = np.random.default_rng(0)
    # A landmark may lie on an interface, where the formula takes a value that no region has.
    near = medium.landmarks + 1e-9 * rng.normal(size=medium.landmarks.shape)
    directions = rng.normal(size=(medium.rank, _PROBES))
    rates = medium.wavelength * medium.waves.T @ (directions / np.linalg.norm(directions, axis=0))
    # A wire in space carries current in proportion to its contrast. Nothing as small does so in a plane.
    weight = _OF_A_SPECK * (medium.problem.ellipticity.contrast if medium.rank == 3 else 1)
    widths = []
    for landmark, code in zip(near.T, medium.regions(near).tolist()):
        if code in known.tolist():
            continue
        angles = landmark[:, None, None, None] + rates[:, :, None, None] * np.outer([1, -1], _DISTANCES)
        is_outside = (medium.regions(angles.reshape(len(landmark), -1)) != code).reshape(_PROBES, 2, -1)
        chords = np.where(is_outside.any(axis=2), _DISTANCES[is_outside.argmax(axis=2)], 1).sum(axis=1)
        if weight * np.median(chords) ** 2 > _NEGLIGIBLE * tol:
            widths.append(medium.wavelength * float(np.median(chords)))
    return widths
