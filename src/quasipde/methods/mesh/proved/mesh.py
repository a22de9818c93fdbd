"""A background triangulation, cut along the interfaces, as quadratic elements with their nodes."""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..enclosures.cutting import cut
from ..enclosures.instructions import Program
from .background import as_polygons
from .conforming import Triangles, triangulated, twin_sides
from .corners import Fan, fans_of
from .envelopes import elements_on

# Where the coefficient grows linearly by a factor R, quadratic elements miss the energy by about log(R)^4 over this.
_LOGARITHM_IN_A_LAYER = 300


class CutMesh(NamedTuple):
    """A mesh cut along the interfaces. The ordinary elements come first and have `factors`; each fan's follow.

    nodes: the corners and then the middles of the sides. periods: in which copy of the cell each of those lies.
    owners: the background triangle to refine for each element.
    """

    points: Array
    nodes: Array
    periods: Array
    twins: Array
    hulls: Array
    factors: Array
    fans: list[Fan]
    owners: Array
    is_doubtful: Array
    metric: Array


def cut_mesh(
    program: Program, background: Array, counts: Array, metric: Array, gap: float, most: float
) -> CutMesh | None:
    """None if it would have more than `most` elements."""
    pieces = cut(program, as_polygons(background), math.exp((_LOGARITHM_IN_A_LAYER * gap) ** 0.25))
    if len(pieces.owners) > most:
        return None
    triangles, piece_of = triangulated(pieces)
    if len(piece_of) > most:
        return None
    twins = twin_sides(triangles)
    factors, hulls = elements_on(program, triangles.points, pieces.decisions, piece_of, metric, gap)
    owners, is_doubtful = pieces.owners[piece_of], pieces.is_doubtful[piece_of]
    fans = fans_of(triangles, twins, hulls, is_doubtful, counts, metric, gap)
    if fans:
        kept = np.delete(np.arange(len(owners)), np.concatenate([fan.replaced for fan in fans]))
        sources = np.concatenate([kept, *(fan.parents for fan in fans)])
        triangles = Triangles(
            np.concatenate([triangles.points[kept], *(fan.triangles.points for fan in fans)]),
            np.concatenate([triangles.vertices[kept], *(fan.triangles.vertices for fan in fans)]),
        )
        hulls = np.concatenate([hulls[:, kept], *(fan.hulls for fan in fans)], axis=1)
        factors, owners, is_doubtful = factors[:, kept], owners[sources], is_doubtful[sources]
        twins = twin_sides(triangles)
    nodes, periods = _nodes(triangles, twins)
    return CutMesh(triangles.points, nodes, periods, twins, hulls, factors, fans, owners, is_doubtful, metric)


def _nodes(triangles: Triangles, twins: Array) -> tuple[Array, Array]:
    """The middle of a side counts to the same copy of the cell as its end with the lower number."""
    vertices, periods = triangles.vertices, np.floor(triangles.points).astype(np.int64)
    middles = np.empty(vertices.size, dtype=np.int64)
    middles[twins] = vertices.max() + 1 + np.arange(len(twins))[:, None]
    is_lower = vertices < np.roll(vertices, -1, axis=1)
    periods_of_middles = np.where(is_lower[:, :, None], periods, np.roll(periods, -1, axis=1))
    return np.hstack([vertices, middles.reshape(-1, 3)]), np.hstack([periods, periods_of_middles])
