"""Distances within a tiling by rhombi, as functions on its torus (de Bruijn, 1981).

With N unit vectors e_j, a torus point gives N families of lines t_j + e_j . xi = integer. Each crossing of two lines is
a tile, with the corner sum of floor(t_j + e_j . xi) e_j. The point itself lies at the sum of (t_j - 1/2) e_j.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import reordering_kernel
from ..runtime.threads import in_parallel
from .leaf import MixedLeaf, Record
from .points import Points, own_angles

_WORK_A_POINT = 400
_WELL_INSIDE = 1e-9


class LineFamilies(NamedTuple):
    """The angle between neighbouring e_j, over pi; and offsets that are generic, so that no three lines meet."""

    turn: str
    offsets: tuple[float, ...]


# Penrose's offsets must add up to an integer; others give tilings that break his matching rules.
TILINGS = {
    "penrose": LineFamilies("2/5", (0.2137, 0.3119, 0.0713, 0.1433, 0.2598)),
    "ammann-beenker": LineFamilies("1/4", (0.2137, 0.3119, 0.0713, 0.1433)),
}


@reordering_kernel
def _distances(start: int, stop: int, turns: Array, units: Array, to_vertex: bool, out: Array) -> None:
    count = len(units)
    # Each candidate is two families, and which of the two nearest lines of each.
    pairs = [(i, j) for i in range(count) for j in range(i + 1, count)]
    candidates = [(i, j, lines % 2, lines // 2) for i, j in pairs for lines in range(4)]
    last = 0
    for point in range(start, stop):
        t = turns[point]
        depth, best = -np.inf, (0, 1, 0.0, 0.0)
        for number in range(-1, len(candidates)):
            # Neighbouring points mostly lie in one tile, so the last one's is tried first.
            i, j, line_i, line_j = candidates[last if number < 0 else number]
            sine = units[i, 0] * units[j, 1] - units[i, 1] * units[j, 0]
            gap_i, gap_j = line_i - t[i], line_j - t[j]
            xi_x = (gap_i * units[j, 1] - gap_j * units[i, 1]) / sine
            xi_y = (gap_j * units[i, 0] - gap_i * units[j, 0]) / sine
            x = y = 0.0
            for k in range(count):
                crossed = np.floor(t[k] + units[k, 0] * xi_x + units[k, 1] * xi_y)
                corner = line_i - 1.0 if k == i else line_j - 1.0 if k == j else crossed
                x += (t[k] - 0.5 - corner) * units[k, 0]
                y += (t[k] - 0.5 - corner) * units[k, 1]
            a, b = (x * units[j, 1] - y * units[j, 0]) / sine, (y * units[i, 0] - x * units[i, 1]) / sine
            if min(a, 1 - a, b, 1 - b) > depth:
                # On an edge, the order of the candidates decides and not that of the points.
                if number < 0 and min(a, 1 - a, b, 1 - b) < _WELL_INSIDE:
                    continue
                depth, best = min(a, 1 - a, b, 1 - b), (i, j, a, b)
                if depth >= 0:
                    last = last if number < 0 else number
                    break
        i, j, a, b = best
        cosine = units[i, 0] * units[j, 0] + units[i, 1] * units[j, 1]
        if to_vertex:
            least = np.inf
            for u, v in ((a, b), (a - 1, b), (a, b - 1), (a - 1, b - 1)):
                least = min(least, u * u + v * v + 2 * cosine * u * v)
            out[point] = np.sqrt(max(least, 0.0))
        else:
            # The larger tile has the angle 72 or 90 degrees, and the smaller 36 or 45.
            out[point] = max(depth, 0.0) * np.sqrt(1 - cosine**2) * (1 if abs(cosine) < 0.5 else -1)


@dataclass(frozen=True, eq=False)
class TileDistance(MixedLeaf):
    """To the nearest vertex; or else to the nearest edge, positive in the larger tiles and negative in the smaller.

    Family j of the lines has the angle `mixing[j] . y`.
    """

    name: str
    to_vertex: bool
    mixing: Array

    real = True

    def values(self, points: Points) -> Array:
        pattern = TILINGS[self.name]
        angles = np.stack(np.broadcast_arrays(*own_angles(self.mixing, points)), axis=-1)
        turns = angles.reshape(-1, len(self.mixing)) / (2 * np.pi) + pattern.offsets
        turns -= np.floor(turns)
        directions = np.pi * float(Fraction(pattern.turn)) * np.arange(len(self.mixing))
        units, out = np.column_stack([np.cos(directions), np.sin(directions)]), np.empty(len(turns))
        in_parallel(_distances, len(out), _WORK_A_POINT * len(out), turns, units, self.to_vertex, out)
        return out.reshape(angles.shape[:-1])

    def enclosure(self, centres: Array, widths: Array) -> tuple[Array, Array]:
        return np.asarray(0.0 if self.to_vertex else -1.0), np.asarray(1.0)

    def identity(self) -> Iterator[bytes | memoryview]:
        yield repr(self.record().entry).encode()

    def record(self) -> Record:
        entry = {"kind": "tiling", "name": self.name, "to_vertex": self.to_vertex, "mixing": self.mixing.tolist()}
        return Record(entry, {}, 2)
