"""Layers that cross the whole medium, but are so rare that most cells hold none.

Where a region depends on waves of one direction only, as cos(x) + cos(sqrt(2) x) > 1.99 does, it is a stack of slabs.
However far apart they are, they act in series: void ones block the flux, and no mean over cells shows that.
"""

import itertools

import numpy as np

from ....expressions.series import Series
from ....expressions.tree import Node, Operation, leaves, negative, operate, walk
from ....lattice.approximants import Approximant
from ....ranges.survey import at_rows, survey
from ....runtime.arrays import Array
from ..sharp.features import extremes
from ..sharp.medium import SharpMedium, is_among
from .scales import even_points, written_waves

_POINTS_A_CELL = 1 << 13
_POINTS_ON_THE_TORUS = 1 << 16
# A region that is met this many times may have been met by chance alone.
_CHANCE_MEETINGS = 3
# A region is followed along a line through these places, in wavelengths.
_PLACES = np.linspace(-20, 20, 201) * np.sqrt(2)
# It is a layer if it holds this share of the line.
_PERSISTENT = 0.3
_PARALLEL = 1e-9


def error_of_rare_layers(medium: SharpMedium, cell: Approximant, phases: Array) -> float:
    """By what share they may change the tensor. A region is rare if the cell lacks it at most of these phases."""
    levels = _layered_levels(medium)

    def at(angles: Array) -> tuple[Array, Array]:
        """The coefficient's sizes, and the regions. All holes are one region, so the levels tell their kinds apart."""
        entries, codes = medium.at(angles)
        rows = np.zeros((angles.shape[1], medium.problem.torus.axes))
        rows[:, medium.axes] = angles.T
        for level in levels:
            codes = codes * np.uint64(3) + (at_rows(level, rows) > 0)
        return np.abs(entries).max(axis=0), codes

    within = 2 * np.pi * cell.turns @ even_points(medium.rank, _POINTS_A_CELL)
    met = np.concatenate([np.unique(at(phase[:, None] + within)[1]) for phase in phases])
    codes, counts = np.unique(met, return_counts=True)
    common = codes[2 * counts > len(phases)]
    peaks = [survey(level, "a comparison").landmarks[:2, medium.axes].T for level in levels]
    points = np.hstack([extremes(medium), *peaks])
    rare, lines = points.T[~is_among(at(points)[1], common)], []
    for point, direction in itertools.product(rare, _along_waves(written_waves(medium) @ medium.waves.T)):
        sizes, own = at(point[:, None] + np.outer(medium.waves.T @ direction, medium.wavelength * _PLACES))
        if (is_rare := ~is_among(own, common)).mean() > _PERSISTENT:
            lines.append((sizes[is_rare], own[is_rare]))
    if not lines:
        return 0.0
    sizes, on_torus = at(2 * np.pi * even_points(len(medium.axes), _POINTS_ON_THE_TORUS))
    typical, errors = np.median(sizes[sizes > 0]) if sizes.any() else 1.0, []
    for values, own in lines:
        share = (is_among(on_torus, own).sum() + _CHANCE_MEETINGS) / _POINTS_ON_THE_TORUS
        with np.errstate(divide="ignore"):  # A good layer acts in parallel, and a poor one in series.
            errors.append(share * np.mean(np.maximum(values / typical, typical / values) - 1))
    return float(max(errors))


def _layered_levels(medium: SharpMedium) -> list[Node]:
    """The differences of the comparisons that are not periodic, and are constant along some direction."""
    levels, torus = [], medium.problem.torus
    for part in {id(part): part for node in medium.nodes for part in walk(node)}.values():
        if isinstance(part, Operation) and part.name in ("less", "less_equal"):
            series = [leaf.indices for leaf in leaves(part) if isinstance(leaf, Series)]
            indices = np.concatenate([np.zeros((1, torus.axes), dtype=np.int64), *series])
            rank = np.linalg.matrix_rank(torus.wave_vectors(indices) * medium.wavelength, _PARALLEL)
            if rank < min(medium.rank, np.linalg.matrix_rank(indices)):
                left, right = part.arguments
                levels.append(operate("add", [left, negative(right)]))
    return levels


def _along_waves(waves: Array) -> Array:
    """Rows of the directions along which one of these rows of wave vectors is constant, or in space two of them."""
    if waves.shape[1] == 2:
        directions = waves[:, ::-1] * [1, -1]
    else:
        directions = np.array([np.cross(*pair) for pair in itertools.combinations(waves, 2)])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return (directions / lengths.clip(min=_PARALLEL * lengths.max()))[lengths[:, 0] > _PARALLEL * lengths.max()]
