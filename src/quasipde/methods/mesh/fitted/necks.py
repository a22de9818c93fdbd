"""The narrowest neck or gap of a medium, such as that between two discs that nearly touch.

Meshes that are too coarse for one all close it, and agree on a wrong answer. A short chord lies in a neck if its region
ends on both sides across it, and runs on at both ends along it. Else it only grazes a surface, or cuts off a corner.
"""

import math

import numpy as np

from ....runtime.arrays import Array
from .features import chords_through
from .medium import SharpMedium

_LINES, _CANDIDATES = 128, 40
_DIRECTIONS = {2: 96, 3: 300}
# Rays from a chord's middle are probed at these multiples of its length.
_RADII = np.geomspace(1 / 128, 4, 20)
# The search moves on along a neck, on lines this many chords long, until that gains too little.
_REACH, _LEAST_GAIN, _MOST_ROUNDS = 16, 0.9, 10


def narrowest_neck(medium: SharpMedium, widest: float) -> float:
    """Its width, or infinity if there is none below `widest`. A contact at a point gives a very small one."""
    rng, width = np.random.default_rng(0), math.inf
    middles, length = rng.uniform(0, 2 * np.pi, (len(medium.axes), _LINES)), 2 * medium.wavelength
    for _ in range(_MOST_ROUNDS):
        found = chords_through(medium, middles, length, rng)
        short = np.flatnonzero(found.lengths < min(widest, _LEAST_GAIN * width))
        short = short[np.argsort(found.lengths[short])]
        short = short[:: len(short) // _CANDIDATES + 1]
        necks = (k for k in short if _is_in_a_neck(medium, found.middles[:, k], found.lengths[k], found.codes[k], rng))
        if (neck := next(necks, None)) is None:
            break
        width = float(found.lengths[neck])
        length = _REACH * width
        middles = found.middles[:, [neck]] + medium.waves.T @ rng.normal(0, length / 3, (medium.rank, _LINES))
    return width


def _is_in_a_neck(medium: SharpMedium, middle: Array, length: float, code: int, rng: np.random.Generator) -> bool:
    half = rng.normal(size=(medium.rank, _DIRECTIONS[medium.rank]))
    directions = np.hstack([half, -half]) / np.tile(np.linalg.norm(half, axis=0), 2)
    angles = middle[:, None, None] + (medium.waves.T @ directions)[:, :, None] * (length * _RADII)
    is_outside = (medium.regions(angles.reshape(len(middle), -1)) != code).reshape(-1, len(_RADII))
    exits = np.where(is_outside.any(axis=1), _RADII[is_outside.argmax(axis=1)], np.inf)
    towards_the_nearest = directions[:, exits == exits.min()].sum(axis=1)
    nearest = np.argmin(np.where(exits == exits.min(), -towards_the_nearest @ directions, np.inf))
    opposite = np.roll(exits, half.shape[1])
    return bool(opposite[nearest] < 2 and (np.isinf(exits) & np.isinf(opposite)).any())
