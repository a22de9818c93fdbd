"""A search of the torus for an expression's extremes, poles and narrow features."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..expressions.points import Grid, Points, Scattered, describe, random_angles
from ..expressions.tree import (
    JUMPING,
    Node,
    Operation,
    constant_value,
    evaluate,
    extents,
    is_opaque,
    is_real,
    leaves,
    sampled_sizes,
    walk,
)
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from .descent import Minimum, Objective, descend
from .intervals import enclose

# Random points: as a rule, for a callable (which has no other search), and for a series too long to afford more.
_POINTS, _POINTS_FOR_A_CALLABLE, _POINTS_FOR_A_LONG_SERIES = 2048, 1 << 16, 64
# Beyond these numbers of terms, branch and bound is too slow, and then even the usual points are.
_MOST_TERMS, _LONG_SERIES = 600, 10_000
_MOST_PARTS = 100
# A callable's roughest spots: how many, the step of their differences, and the random climb from each.
_ROUGH_SPOTS, _DIFFERENCE_STEP = 3, 0.02
_CLIMB_TURNS, _CLIMB_TRIALS, _CLIMB_RADIUS, _CLIMB_SHRINKING = 24, 64, 0.08, 0.8
# A spike still grows by this factor between the two distances from its peak, and from the nearer to the peak.
_SPIKE_GROWTH, _SPIKE_DISTANCES = 1.01, (1e-7, 1e-5)
# Rounding may keep the bound finite at a pole, as at that of 1/cos(x). The growth must then go on at these distances.
_ROUNDED_SPIKE_DISTANCES = 1e-12, 1e-10
# Of sampled data only this many are surveyed; a method checks the rest as it samples its grid.
_MOST_SAMPLES = 1 << 22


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
    reach = extents(node)
    terms = sum(leaf.terms for leaf in leaves(node))
    probe_callable = is_opaque(node) and terms < _MOST_TERMS
    count = _POINTS_FOR_A_LONG_SERIES if terms > _LONG_SERIES else _POINTS_FOR_A_CALLABLE if probe_callable else _POINTS
    rows = random_angles(count, len(reach))
    values = at_rows(node, rows, name)
    mean_size = float(np.abs(values).mean())
    typical = float(np.median(np.abs(values))) or mean_size
    features = rows[:0]
    if probe_callable:
        features = _roughest_spots(node, name, rows, values)
        rows = np.concatenate([rows, features])
        values = np.concatenate([values, at_rows(node, features, name)])
    lowest = Minimum(float(values.min()), rows[values.argmin()])
    highest = Minimum(-float(values.max()), rows[values.argmax()])  # The minimum of the negative.
    if terms <= _MOST_TERMS and reach.any():
        span = float(np.ptp(values))
        lowest = descend(_objective(node, name, 1), lowest, span, until_sign_is_sure=True)
        highest = descend(_objective(node, name, -1), highest, span, until_sign_is_sure=False)
        for extreme in (lowest, highest):
            if _is_spike(node, extreme, typical):
                raise InputError(f"{name} has a pole near {describe(extreme.point)}; it must be bounded")
    landmarks = np.array([lowest.point, highest.point, *features])
    return Survey(lowest.value, -highest.value, landmarks, typical, mean_size, lowest.bound > 0)


def _objective(node: Node, name: str, sign: int) -> Objective:
    def bounds(centres: Array, widths: Array) -> Array:
        low, high = enclose(node, centres, widths)
        return low if sign > 0 else -high

    return Objective(lambda rows: sign * at_rows(node, rows, name), bounds, extents(node))


def _roughest_spots(node: Node, name: str, rows: Array, values: Array) -> Array:
    """A callable shows no terms, so find its largest fourth differences, and climb to the extremes near them."""
    axes = rows.shape[1]
    step = _DIFFERENCE_STEP * np.cos(random_angles(len(rows), axes, seed=5))
    near, far = (at_rows(node, rows + k * step, name) + at_rows(node, rows - k * step, name) for k in (1, 2))
    roughest = rows[np.argsort(np.abs(6 * values - 4 * near + far))[-_ROUGH_SPOTS:]]
    spots = np.concatenate([roughest, roughest])
    signs = np.repeat([1, -1], len(roughest))[:, None]
    for turn in range(_CLIMB_TURNS):
        moves = np.cos(random_angles(_CLIMB_TRIALS, axes, seed=turn))
        moves[0] = 0  # The spot itself stays in the running.
        trials = spots[:, None] + _CLIMB_RADIUS * _CLIMB_SHRINKING**turn * moves
        found = at_rows(node, trials.reshape(-1, axes), name).reshape(len(spots), -1)
        spots = trials[np.arange(len(spots)), (signs * found).argmin(axis=1)]
    return spots


def _is_spike(node: Node, extreme: Minimum, typical: float) -> bool:
    """Whether the size keeps growing towards the extreme at scales finer than any grid, as even a logarithm's does."""
    size, axes = abs(extreme.value), len(extreme.point)
    steps = np.concatenate([np.eye(axes), -np.eye(axes)])
    distances = _SPIKE_DISTANCES if extreme.bound == -np.inf else _ROUNDED_SPIKE_DISTANCES
    near, far = (np.abs(at_rows(node, extreme.point + distance * steps)) for distance in distances)
    return size > typical and bool(((size > _SPIKE_GROWTH * near) & (near > _SPIKE_GROWTH * far)).any())


def corner_of_samples(sizes: Array, most_points: int) -> Grid:
    """The grid of sampled data, or a corner of it with about `most_points`. An axis without samples has one point."""
    sizes = np.maximum(sizes, 1)
    fraction = int((np.prod(sizes.astype(float)) / most_points) ** (1 / len(sizes))) + 1
    whole = Grid.whole(sizes.tolist())
    return replace(whole, block=tuple(block[: len(block) // fraction or 1] for block in whole.block))


def _of_samples(node: Node, name: str) -> Survey:
    grid = corner_of_samples(sampled_sizes(node), _MOST_SAMPLES)
    values = finite_values(node, grid, name)
    places = [np.unravel_index(place, values.shape or grid.shape) for place in (values.argmin(), values.argmax())]
    typical = float(np.abs(values.ravel()[:: values.size // (2 * _POINTS) | 1]).mean())
    return Survey(float(values.min()), float(values.max()), 2 * np.pi * np.array(places) / grid.sizes, typical, typical)
