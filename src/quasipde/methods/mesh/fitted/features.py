"""How fine a mesh must be to see every phase, from the chords that random lines cut in the regions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from .medium import SharpMedium

_LINES, _POINTS_A_LINE, _WAVELENGTHS_A_LINE = 48, 1024, 2
# The first mesh has this many steps in a wavelength, and in the median chord of the thinnest region.
_STEPS_A_WAVELENGTH, _STEPS_A_CHORD = 5, 2.0
# A region with fewer chords than this share of the commonest one's is a chance sliver between others.
_RARE = 0.02
# Lines through the coefficient's extremes are this much shorter, to measure a region that the others miss.
_ZOOM, _MOST_ZOOMS = 32, 5


@dataclass(frozen=True)
class Features:
    step: float

    @classmethod
    def of(cls, medium: SharpMedium) -> "Features":
        rng, length = np.random.default_rng(0), _WAVELENGTHS_A_LINE * medium.wavelength
        chords = _chords(medium, rng.uniform(0, 2 * np.pi, (len(medium.axes), _LINES)), length, rng)
        commonest = max(map(len, chords.values()), default=0)
        widths = [float(np.median(own)) for own in chords.values() if len(own) >= _RARE * commonest]
        # A landmark may lie on an interface, where the formula takes a value that no region has.
        near = medium.landmarks + 1e-9 * rng.normal(size=medium.landmarks.shape)
        for landmark, code in zip(near.T, medium.regions(near).tolist()):
            for zoom in range(_MOST_ZOOMS):
                if code not in chords:
                    chords |= _chords(medium, np.tile(landmark[:, None], 4), length / _ZOOM**zoom, rng, code)
            widths += [float(np.median(chords[code]))] if code in chords else []
        return cls(min([medium.wavelength / _STEPS_A_WAVELENGTH, *(width / _STEPS_A_CHORD for width in widths)]))


class Chords(NamedTuple):
    """For each, its region, its length, and its middle on the torus."""

    codes: Array
    lengths: Array
    middles: Array


def chords_through(medium: SharpMedium, middles: Array, length: float, rng: np.random.Generator) -> Chords:
    """On lines of this length in random directions through these torus points."""
    directions = rng.normal(size=(medium.rank, middles.shape[1]))
    rates = medium.waves.T @ (directions / np.linalg.norm(directions, axis=0))
    places = length * (np.arange(_POINTS_A_LINE) / _POINTS_A_LINE - 0.5)
    angles = middles[:, :, None] + rates[:, :, None] * places
    codes = medium.regions(angles.reshape(len(middles), -1)).reshape(-1, _POINTS_A_LINE)
    lines, ends = np.nonzero(codes[:, 1:] != codes[:, :-1])
    is_whole = lines[1:] == lines[:-1]
    lines, starts, ends = lines[1:][is_whole], ends[:-1][is_whole] + 1, ends[1:][is_whole]
    centres = (angles[:, lines, starts] + angles[:, lines, ends]) / 2
    return Chords(codes[lines, ends], (ends + 1 - starts) * length / _POINTS_A_LINE, centres)


def _chords(
    medium: SharpMedium, middles: Array, length: float, rng: np.random.Generator, only: int | None = None
) -> dict[int, Array]:
    """The lengths for each region, or for `only` one."""
    codes, lengths, _ = chords_through(medium, middles, length, rng)
    return {code: lengths[codes == code] for code in np.unique(codes).tolist() if only in (None, code)}
