"""A search of the torus for an expression's extremes, poles and narrow features."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import InputError
from .expression import JUMPING, Node, Operation, constant_value, evaluate, extents, is_real, leaves, walk
from .floor import halved
from .intervals import enclose
from .leaves import Parent, Samples
from .points import Grid, Points, Scattered, describe, random_angles
from .series import Series

_BEAM = 128
_MOST_TERMS = 600
_MOST_PARTS = 100


@dataclass(frozen=True)
class Survey:
    """The extreme values found, and the median and mean of |values|. Complex values count by their size.

    `landmarks` are the places of the lowest and the highest value, and then of other features.
    """

    lowest: float
    highest: float
    landmarks: Array
    typical: float
    mean_size: float
    surely_positive: bool = False


def finite_values(node: Node, points: Points, name: str) -> Array:
    values = evaluate(node, points)
    if not np.isfinite(values).all():
        values, *angles = np.broadcast_arrays(values, *points.angles)
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        where = describe([angle[place] for angle in angles])
        if np.isnan(values[place]):
            raise InputError(f"{name} is NaN at {where}: a log, root, power or quotient is outside its domain there")
        raise InputError(f"{name} is infinite at {where}: it has a pole or overflows there, and must be bounded")
    return values


def at_rows(node: Node, rows: Array, name: str = "the function") -> Array:
    return np.broadcast_to(finite_values(node, Scattered.from_rows(rows), name), len(rows))


def sampled_sizes(node: Node) -> Array:
    """On each axis, the grid size that the node's sampled data have; 0 where there are none."""
    sizes = [
        (np.abs(leaf.mixing) * np.array(leaf.array.shape)[:, None]).max(axis=0)
        for leaf in leaves(node)
        if isinstance(leaf, Samples)
    ]
    return np.max([0 * extents(node), *sizes], axis=0)


def survey(node: Node, name: str) -> Survey:
    """Raises InputError, calling the node `name`, if it has a pole or leaves its domain."""
    node = node if is_real(node) else Operation("abs", (node,))
    if sampled_sizes(node).any():
        return _of_samples(node, name)
    whole = _extremes(node, name)
    # A narrow peak on a sloping background is no extreme of the whole, but it is one of its own term.
    parts = [part for part in walk(node) if isinstance(part, Operation) and part is not node and _may_peak(part)]
    landmarks = [whole.landmarks]
    for part in parts[-_MOST_PARTS:]:
        with suppress(InputError):  # A part may have poles that the whole tames.
            landmarks.append(_extremes(part, name).landmarks)
    return replace(whole, landmarks=np.concatenate(landmarks))


def _may_peak(part: Operation) -> bool:
    varying = sum(constant_value(argument) is None for argument in part.arguments)
    return part.name not in JUMPING and part.name != "add" and (part.name != "mul" or varying > 1) and is_real(part)


def _extremes(node: Node, name: str) -> Survey:
    reach, opaque = extents(node), any(isinstance(leaf, Parent) for leaf in leaves(node))
    terms = sum(len(leaf) for leaf in leaves(node) if isinstance(leaf, Series))
    rows = random_angles(64 if terms > 10_000 else 1 << 16 if opaque and terms < _MOST_TERMS else 2048, len(reach))
    values = at_rows(node, rows, name)
    typical, mean_size = float(np.median(np.abs(values)) or np.abs(values).mean()), float(np.abs(values).mean())
    features = _roughest_spots(node, name, rows, values) if opaque and terms < _MOST_TERMS else rows[:0]
    if len(features):
        rows, values = np.concatenate([rows, features]), np.concatenate([values, at_rows(node, features, name)])
    low, high = ((float(values[i]), rows[i]) for i in (values.argmin(), values.argmax()))
    if terms > _MOST_TERMS or not reach.any():
        return Survey(low[0], high[0], np.array([low[1], high[1]]), typical, mean_size)
    below = _descend(node, name, 1, low, high[0] - low[0])
    above = _descend(node, name, -1, (-high[0], high[1]), high[0] - low[0])
    for value, point, bound in (below, above):
        if bound == -np.inf and _is_spike(node, value, point, typical):
            raise InputError(f"{name} has a pole near {describe(point)}; it must be bounded")
    return Survey(below[0], -above[0], np.array([below[1], above[1], *features]), typical, mean_size, below[2] > 0)


def _roughest_spots(node: Node, name: str, rows: Array, values: Array) -> Array:
    """A callable shows no terms, so find its largest fourth differences, and climb to the extremes near them."""
    step = 0.02 * np.cos(random_angles(len(rows), rows.shape[1], seed=5))
    near, far = (at_rows(node, rows + k * step, name) + at_rows(node, rows - k * step, name) for k in (1, 2))
    spots = rows[np.argsort(np.abs(6 * values - 4 * near + far))[-3:]]
    spots, signs = np.concatenate([spots, spots]), np.repeat([1, -1], len(spots))[:, None]
    for turn in range(24):
        moves = np.cos(random_angles(64, rows.shape[1], seed=turn)) * (np.arange(64) > 0)[:, None]
        trials = spots[:, None] + 0.08 * 0.8**turn * moves
        found = at_rows(node, trials.reshape(-1, rows.shape[1]), name).reshape(len(spots), -1)
        spots = trials[np.arange(len(spots)), (signs * found).argmin(axis=1)]
    return spots


def _is_spike(node: Node, value: float, point: Array, typical: float) -> bool:
    """Whether the size keeps growing towards `point` at scales finer than any grid, as even a logarithm's does."""
    steps = np.concatenate([np.eye(len(point)), -np.eye(len(point))])
    near, far = (np.abs(at_rows(node, point + size * steps)) for size in (1e-7, 1e-5))
    return abs(value) > typical and bool(((abs(value) > 1.01 * near) & (near > 1.01 * far)).any())


def _of_samples(node: Node, name: str) -> Survey:
    sizes = np.maximum(sampled_sizes(node), 1)
    step = int((np.prod(sizes.astype(float)) / 2**22) ** (1 / len(sizes))) + 1
    grid = Grid.whole(sizes.tolist())
    grid = Grid(grid.sizes, tuple(block[: len(block) // step or 1] for block in grid.block), grid.offsets)
    values = finite_values(node, grid, name)
    places = [np.unravel_index(place, values.shape or grid.shape) for place in (values.argmin(), values.argmax())]
    typical = float(np.abs(values.ravel()[:: values.size // 4096 | 1]).mean())
    return Survey(float(values.min()), float(values.max()), 2 * np.pi * np.array(places) / sizes, typical, typical)


def _descend(node: Node, name: str, sign: int, best: tuple[float, Array], span: float) -> tuple[float, Array, float]:
    """Branch and bound for the least of sign * node, following the most promising boxes.

    Returns the value, its place, and a lower bound for the whole torus.
    """
    reach = extents(node)
    centres, widths = np.zeros((1, len(reach))), np.where(reach > 0, np.pi, 0)
    proved, set_aside = -np.inf, np.inf
    while len(centres) and widths.max() > 1e-14:
        centres, widths = halved(centres, widths, int(np.argmax(reach * widths)))
        values = sign * at_rows(node, centres, name)
        if values.min() < best[0]:
            best = float(values.min()), centres[values.argmin()]
        bounds = sign * enclose(node, centres, widths)[sign < 0]
        proved = max(proved, min(set_aside, float(bounds.min())))
        # Near zero the search goes on until the sign is certain.
        gap = min(0.1 * span, 0.5 * best[0]) if sign > 0 and best[0] > 0 else 0.1 * max(span, abs(best[0]))
        order = np.lexsort((values, bounds))
        followed = min(_BEAM, int(np.count_nonzero(bounds < best[0] - gap)))
        set_aside = min(set_aside, float(bounds[order[followed:]].min(initial=np.inf)))
        centres = centres[order[:followed]]
    return *best, proved
