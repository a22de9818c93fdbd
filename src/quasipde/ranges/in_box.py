"""Any formula in a box of space: its values, its enclosures, and the poles and narrow features that samples miss."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..expressions.in_space import BoxLeaf, Coordinate, is_product_grid
from ..expressions.leaf import Leaf
from ..expressions.points import Scattered
from ..expressions.series import Series, cosine_range
from ..expressions.sums_in_space import sum_by_products
from ..expressions.tree import JUMPING, RULES, Node, Operation, fold, leaves, walk
from ..lattice.torus import Torus
from ..runtime.arrays import EPS, Array
from .intervals import Interval, enclose_operation

_MOST_TERMS_ENCLOSED = 512
_NUMBERS_A_PIECE = 1 << 21
# A search follows at most so many boxes, or twice as many as it starts with, through so many bisections.
_MOST_BOXES = 1 << 12
_BISECTIONS = 40
# In smaller boxes, rounding decides the sign of a product such as sin(x) sin(y) at its corners.
_BISECTIONS_ON_SEVERAL_AXES = 18
_MOST_BOXES_AT_A_POLE = 1 << 10
# At a pole, the values grow by more than this factor in the last quarter of the bisections.
_GROWTH_AT_A_POLE = 1.1
# Points of a box, with no two on a line of the grid: multiples of these irrational steps, modulo 1.
_STEPS = np.array([0.6180339887498949, 0.7548776662466927, 0.41421356237309515])
_SAMPLES_A_BOX = 8
# A box may hide something if its enclosure passes its samples by this multiple of their range.
_OVERESTIMATE = 4
# A smaller share of a function's whole range is no feature.
_FAINTEST = 1e-9
_RADII_OF_A_RIM = 9


def values_in_space(
    node: Node, torus: Torus, coordinates: Sequence[Array], known: Mapping[Node, Array] | None = None
) -> Array:
    """The real part, which broadcasts against the coordinates. `known` has the values to take for some of its parts."""
    points = cache(lambda: Scattered(torus.angles(coordinates), torus, tuple(coordinates)))
    is_grid = sum(x.size > 1 for x in coordinates) > 1 and is_product_grid(coordinates)

    def of_leaf(leaf: Leaf) -> Array:
        if known and leaf in known:
            return known[leaf]
        if isinstance(leaf, Coordinate):
            return leaf.at(coordinates)
        if isinstance(leaf, Series) and leaf.is_constant:
            return np.asarray(leaf.mean.real if leaf.real else leaf.mean)
        if isinstance(leaf, Series) and leaf.real and is_grid:
            return sum_by_products(leaf, torus, coordinates).real
        return leaf.values(points())

    def of_operation(part: Operation, arguments: list[Array]) -> Array:
        return known[part] if known and part in known else np.asarray(RULES[part.name](*arguments))

    with np.errstate(all="ignore"):
        return np.real(fold(node, of_leaf, of_operation))


def directions_of(node: Node, torus: Torus) -> Array:
    """Whether it may vary along each axis of space."""
    varies = np.zeros(torus.dim, dtype=bool)
    for leaf in leaves(node):
        if isinstance(leaf, Coordinate):
            varies[leaf.direction] = True
        elif isinstance(leaf, BoxLeaf):
            varies[: len(leaf.box)] = True
        elif isinstance(leaf, Series):
            varies |= (leaf.indices @ torus.projection.T != 0).any(axis=0)
        else:
            varies |= (torus.projection[:, leaf.extents > 0] != 0).any(axis=1)
    return varies


def _is_enclosed(leaf: Leaf) -> bool:
    return isinstance(leaf, Coordinate) or (
        isinstance(leaf, Series) and leaf.real and len(leaf) <= _MOST_TERMS_ENCLOSED
    )


def can_be_enclosed(node: Node) -> bool:
    return all(map(_is_enclosed, leaves(node)))


def _enclose_series(series: Series, torus: Torus, centres: Array, radii: Array) -> Interval:
    """The better of the terms' own ranges and Taylor's theorem, widened by the rounding of the values."""
    half = series.select(series.signs > 0)
    sizes, waves = 2 * np.abs(half.amplitudes), half.indices @ torus.projection.T
    rounding = 4 * EPS * series.amplitude_sum
    bounds = np.empty((2, len(centres)))
    step = 1 + _NUMBERS_A_PIECE // len(half)
    for piece in (slice(start, start + step) for start in range(0, len(centres), step)):
        phases, spreads = centres[piece] @ waves.T + np.angle(half.amplitudes), radii[piece] @ np.abs(waves).T
        low, high = cosine_range(phases, spreads)
        central = np.cos(phases) @ sizes
        drift = (np.abs((np.sin(phases) * sizes) @ waves) * radii[piece]).sum(axis=1) + spreads**2 @ sizes / 2
        bounds[:, piece] = np.maximum(low @ sizes, central - drift), np.minimum(high @ sizes, central + drift)
    return series.mean.real + bounds[0] - rounding, series.mean.real + bounds[1] + rounding


def enclose_in_space(node: Node, torus: Torus, centres: Array, radii: Array) -> dict[int, Interval]:
    """Bounds on every part of the expression, by its `id`. Each box has a row of `centres` and of half-widths."""
    found: dict[int, Interval] = {}
    radii = np.broadcast_to(radii, centres.shape)
    with np.errstate(all="ignore"):
        for part in walk(node):
            if isinstance(part, Operation):
                bounds = enclose_operation(part, [found[id(argument)] for argument in part.arguments])
            elif isinstance(part, Coordinate):
                middle, radius = centres[:, part.direction], radii[:, part.direction]
                bounds = middle - radius, middle + radius
            elif not (isinstance(part, Series) and _is_enclosed(part)):
                bounds = np.asarray(-np.inf), np.asarray(np.inf)
            elif part.is_constant:
                bounds = np.asarray(part.mean.real), np.asarray(part.mean.real)
            else:
                bounds = _enclose_series(part, torus, centres, radii)
            found[id(part)] = bounds
    return found


def enclosure(node: Node, torus: Torus, centres: Array, radii: Array) -> Interval:
    low, high = enclose_in_space(node, torus, centres, radii)[id(node)]
    return np.broadcast_to(low, len(centres)), np.broadcast_to(high, len(centres))


def tiles(box: Array, counts: Sequence[int] | Array) -> tuple[Array, Array]:
    """The centres of equal boxes that fill this one, and their half-widths."""
    radii = np.ptp(box, axis=1) / counts / 2
    ticks = [low + radius * (2 * np.arange(count) + 1) for low, radius, count in zip(box[:, 0], radii, counts)]
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(box)), radii


def bisected(centres: Array, radii: Array, along: Array) -> tuple[Array, Array]:
    """The halves of equal boxes along the chosen axes. Those of one box follow each other."""
    signs = np.array(list(itertools.product(*([-1, 1] if chosen else [0] for chosen in along))))
    return (centres[:, None] + signs * radii / 2).reshape(-1, len(radii)), np.where(along, radii / 2, radii)


def _samples(node: Node, torus: Torus, centres: Array, radii: Array) -> Array:
    """A row for each box."""
    shifts = 2 * ((np.arange(1, _SAMPLES_A_BOX + 1)[:, None] * _STEPS[: len(radii)]) % 1) - 1
    points = [centres[:, axis, None] + radius * shifts[:, axis] for axis, radius in enumerate(radii)]
    return np.broadcast_to(values_in_space(node, torus, points), points[0].shape)


def find_pole(node: Node, torus: Torus, box: Array) -> Array | None:
    """A point near which the values grow without bound, found by bisecting the boxes that have no finite enclosure."""
    along = directions_of(node, torus)
    if not (along.any() and can_be_enclosed(node)):
        return None
    centres, radii = tiles(box, [1] * len(box))
    largest, middle = [], None
    for _ in range(_BISECTIONS):
        centres = centres[~np.isfinite(enclosure(node, torus, centres, radii)).all(axis=0)]
        if not len(centres):
            return None
        values = np.nan_to_num(_samples(node, torus, centres, radii))
        middle = np.sort(values[0])[_SAMPLES_A_BOX // 2] if middle is None else middle
        with np.errstate(over="ignore"):
            sizes = np.abs(values - middle).max(axis=1)
        largest.append(sizes.max())
        centres, radii = bisected(centres[np.argsort(-sizes)[:_MOST_BOXES_AT_A_POLE]], radii, along)
    late = 3 * _BISECTIONS // 4
    return centres[0] if max(largest[late:]) / _GROWTH_AT_A_POLE > max(largest[:late]) else None


class Feature(NamedTuple):
    """Rows of centres, and the half-widths, of boxes in which an operation stands out."""

    operation: Operation
    centres: Array
    radii: Array


def narrow_features(nodes: Sequence[Node], torus: Torus, box: Array, counts: Array) -> list[Feature]:
    """The peaks, wells and inclusions that a grid of so many boxes could miss.

    Each operation is searched by itself, so that a low peak is not lost beside a large smooth term.
    """
    parts = {id(part): part for node in nodes for part in walk(node) if isinstance(part, Operation)}
    searched = [part for part in parts.values() if part.name not in ("add", "mul", "where") and can_be_enclosed(part)]
    return [found for part in searched for found in _narrow_features_of(part, torus, box, counts)]


def _with_neighbours(values: Array) -> Array:
    """The largest of each entry and those around it, flat."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, mode="edge"), (3,) * values.ndim)
    return np.asarray(windows.reshape(values.size, -1).max(axis=1))


def _nearest(targets: Array, points: Array) -> Array:
    """For each point the number of the nearest target, or the count of them if none is near."""
    from scipy.spatial import KDTree

    return np.asarray(KDTree(targets).query(points, p=np.inf, distance_upper_bound=_RADII_OF_A_RIM)[1])


def _narrow_features_of(node: Operation, torus: Torus, box: Array, counts: Array) -> list[Feature]:

    def seen(centres: Array, radii: Array) -> Interval:
        """The range without the two extreme samples, as one lucky sample does not show a feature's size."""
        ordered = np.sort(_samples(node, torus, centres, radii), axis=1)
        return ordered[:, 1], ordered[:, -2]

    along = directions_of(node, torus)
    # Steps across one axis are found exactly, as seams.
    if along.sum() <= (node.name in JUMPING):
        return []
    shape = np.where(along, counts, 1)
    centres, radii = tiles(box, shape)
    low, high = seen(centres, radii)
    # What each of the first boxes and its neighbours have shown.
    known_low, known_high = -_with_neighbours(-low.reshape(shape)), _with_neighbours(high.reshape(shape))
    whole_range, found = 0.0, []
    with np.errstate(all="ignore"):
        for _ in range(_BISECTIONS if along.sum() == 1 else _BISECTIONS_ON_SEVERAL_AXES):
            whole_range = max(whole_range, float(np.nanmax(high - np.nanmin(low, initial=math.inf), initial=0)))
            faint = _FAINTEST * whole_range + 4 * EPS * np.abs(known_high)
            margin = known_high - known_low + faint
            floor, ceiling = enclosure(node, torus, centres, radii)
            excess = np.maximum(low - floor, ceiling - high)
            may_stand_out = (floor < known_low - margin) | (ceiling > known_high + margin)
            is_open = may_stand_out & (excess > _OVERESTIMATE * (high - low) + faint)
            stands_out = ~is_open & ((low < known_low - margin) | (high > known_high + margin))
            if stands_out.any():
                found.append(Feature(node, centres[stands_out], radii))
                # The rim of a feature that has been found is no smaller feature.
                nearest = _nearest(centres[stands_out] / radii, centres / radii)
                known_low = np.fmin(known_low, np.append(low[stands_out], np.inf)[nearest])
                known_high = np.fmax(known_high, np.append(high[stands_out], -np.inf)[nearest])
            if not is_open.any():
                break
            kept = np.flatnonzero(is_open)[np.argsort(-excess[is_open])[: max(_MOST_BOXES, 2 * math.prod(shape))]]
            centres, radii = bisected(centres[kept], radii, along)
            known_low, known_high = (np.repeat(ends[kept], 2 ** along.sum()) for ends in (known_low, known_high))
            low, high = seen(centres, radii)
    return found
