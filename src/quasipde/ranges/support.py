"""Where in space a function that decays is not negligible, and whether it has jumps or kinks there.

Samples alone would miss a packet that is narrow or far from the origin. So interval arithmetic rules out cells of
space, and the cells that remain are halved.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..expressions.in_space import BoxLeaf, Coordinate, is_quasiperiodic
from ..expressions.leaf import Leaf
from ..expressions.points import Scattered
from ..expressions.series import Series
from ..expressions.tree import JUMPING, Node, Operation, constant_value, evaluate, fold, walk
from ..lattice.torus import Torus
from ..runtime.arrays import Array
from .intervals import Interval, enclose_operation

# The search starts from a cube of this half-width. What is still notable beyond the second distance does not decay.
_SEARCHED = 1e12
_FURTHEST = 1e10
_MOST_CELLS = (256, 2048, 8192)  # By the dimension.
_MOST_HALVINGS = 150
_SAMPLES_A_CELL = 4
# Each halving may discard this share of what is still allowed.
_SHARE_A_HALVING = 0.25
# A cell without a bound is taken to hold values up to this many times its samples.
_BEYOND_THE_SAMPLES = 100
_MOST_SEARCHES = 4
_LARGEST = 1e120  # Larger values are clipped, so that their squares stay finite.
# An interpolant may exceed its samples by this factor.
_OVERSHOOT = 4
# Jumps are sought on so many lines of so many points. So many of the largest steps are bisected so often.
_LINES = 24
_POINTS_A_LINE = 512
_STEPS_FOLLOWED = 64
_BISECTIONS = 36
_SMALLEST_JUMP = 1e-5  # Of the largest value.

# The real part, and the imaginary one if there is any.
Rectangle = tuple[Interval, Interval | None]

_NOUGHT = (np.zeros(()), np.zeros(()))
_ANY = (np.array(-np.inf), np.array(np.inf))


def _interval(name: str, arguments: list[Interval]) -> Interval:
    return enclose_operation(Operation(name, ()), arguments)


def _of_leaf(leaf: Leaf, low: Array, high: Array) -> Rectangle:
    if isinstance(leaf, Coordinate):
        return (low[:, leaf.direction], high[:, leaf.direction]), None
    if isinstance(leaf, BoxLeaf):
        count = len(leaf.box)
        meets = ((low[:, :count] <= leaf.box[:, 1]) & (high[:, :count] >= leaf.box[:, 0])).all(axis=1)
        size = np.where(meets, np.inf if leaf.directions else _OVERSHOOT * np.abs(leaf.array).max(), 0)
        return (-size, size), None if leaf.real else (-size, size)
    if isinstance(leaf, Series):
        mean, radius = leaf.mean, np.array(leaf.select(leaf.signs != 0).amplitude_sum)
        return (mean.real - radius, mean.real + radius), None if leaf.real else (mean.imag - radius, mean.imag + radius)
    axes = len(leaf.extents)
    return leaf.enclosure(np.zeros((1, axes)), np.full(axes, np.pi)), None if leaf.real else _ANY


def _modulus(value: Rectangle) -> Interval:
    real, imaginary = (_interval("abs", [part or _NOUGHT]) for part in value)
    return np.hypot(real[0], imaginary[0]), np.hypot(real[1], imaginary[1])


def _disc(radius: Array) -> Rectangle:
    return (-radius, radius), (-radius, radius)


def _product(x: Rectangle, y: Rectangle) -> Rectangle:
    def times(left: Interval | None, right: Interval | None) -> Interval:
        return _interval("mul", [left, right]) if left and right else _NOUGHT

    low, high = times(x[1], y[1])
    real = _interval("add", [times(x[0], y[0]), (-high, -low)])
    return real, _interval("add", [times(x[0], y[1]), times(x[1], y[0])])


def _of_operation(operation: Operation, values: list[Rectangle]) -> Rectangle:
    name, reals = operation.name, [value[0] for value in values]
    if not any(value[1] for value in values):
        return _interval(name, reals), None
    imaginaries = [value[1] or _NOUGHT for value in values]
    match name:
        case "add":
            return _interval(name, reals), _interval(name, imaginaries)
        case "where":
            return _interval(name, reals), _interval(name, [reals[0], *imaginaries[1:]])
        case "mul":
            return functools.reduce(_product, values)
        case "div":
            square = _interval("mul", [_modulus(values[1])] * 2)
            real, imaginary = _product(values[0], (reals[1], (-imaginaries[1][1], -imaginaries[1][0])))
            return _interval(name, [real, square]), _interval(name, [imaginary or _NOUGHT, square])
        case "abs":
            return _modulus(values[0]), None
        case "exp":
            return _disc(_interval(name, reals)[1])
        case "sqrt":
            return _disc(np.sqrt(_modulus(values[0])[1]))
        case "pow" if constant_value(operation.arguments[1]) == 2:
            return _product(values[0], values[0])
        case "pow" if not values[1][1]:
            return _disc(_interval(name, [_modulus(values[0]), reals[1]])[1])
    return _ANY, _ANY


def enclose_in_space(node: Node, low: Array, high: Array) -> Rectangle:
    """Bounds on the cells whose corners are the rows of `low` and `high`. A wave counts with its whole range."""
    with np.errstate(all="ignore"):
        return fold(node, lambda leaf: _of_leaf(leaf, low, high), _of_operation)


def values_in_space(node: Node, torus: Torus, coordinates: Sequence[Array]) -> Array:
    values = evaluate(node, Scattered(torus.angles(coordinates), torus, tuple(coordinates)))
    return np.broadcast_to(values, np.broadcast_shapes(*(x.shape for x in coordinates)))


class Support(NamedTuple):
    """A box, as a row of the low and the high end for each axis, and the norm of the function outside it.

    `peaks` are some points at which the function is large, and `largest` is its modulus at the first.
    """

    box: Array
    left_out: float
    peaks: Array
    largest: float

    @property
    def unbounded_axes(self) -> list[int]:
        """Those along which the function does not decay."""
        return np.flatnonzero(np.abs(self.box).max(axis=1) > _FURTHEST).tolist()


def _halves(low: Array, high: Array) -> tuple[Array, Array]:
    """Each cell cut across every axis. Far from the origin the cut is at the geometric mean."""
    for axis in range(low.shape[1]):
        upper_low, lower_high = low.copy(), high.copy()
        middles = np.sinh((np.arcsinh(low[:, axis]) + np.arcsinh(high[:, axis])) / 2)
        upper_low[:, axis] = lower_high[:, axis] = middles.clip(low[:, axis], high[:, axis])
        low, high = np.concatenate([low, upper_low]), np.concatenate([lower_high, high])
    return low, high


def _lightest(masses: Array, allowance: float) -> Array:
    """Which are the least, as many as add up to at most `allowance`."""
    order = np.argsort(masses)
    is_light = np.zeros(len(masses), dtype=bool)
    is_light[order] = np.cumsum(masses[order]) <= allowance
    return is_light


def _search(node: Node, torus: Torus, box: Array, accuracy: float) -> tuple[Support | None, bool]:
    """The support within a box, and whether it rests on bounds alone."""
    low, high, discarded, rng = box[None, :, 0], box[None, :, 1], 0.0, np.random.default_rng(0)
    for halving in range(_MOST_HALVINGS):
        low, high = _halves(low, high)
        points = low + (high - low) * rng.uniform(size=(_SAMPLES_A_CELL, *low.shape))
        sizes = np.abs(values_in_space(node, torus, list(np.moveaxis(points, -1, 0))))
        # Far out, one factor may overflow where another has vanished.
        sizes = np.nan_to_num(sizes).clip(max=_LARGEST)
        volumes = (high - low).prod(axis=1)
        bounds = np.broadcast_to(_modulus(enclose_in_space(node, low, high))[1], len(low))
        masses = bounds.clip(max=_LARGEST) ** 2 * volumes
        allowance = max(0.0, accuracy**2 * float(sizes.min(axis=0) ** 2 @ volumes) - discarded)
        is_kept = ~_lightest(masses, _SHARE_A_HALVING * allowance)
        if np.count_nonzero(is_kept) * 2 ** len(box) > _MOST_CELLS[len(box) - 1] or halving == _MOST_HALVINGS - 1:
            break
        if not is_kept.any():
            return None, True
        low, high, discarded = low[is_kept], high[is_kept], discarded + float(masses[~is_kept].sum())
    # Where the bounds say nothing, the samples must.
    is_trusted = (bounds < _LARGEST) & (np.maximum(-low, high)[is_kept].max() <= _FURTHEST)
    masses = np.where(is_trusted, masses, np.minimum(masses, (_BEYOND_THE_SAMPLES * sizes.max(axis=0)) ** 2 * volumes))
    is_kept = ~_lightest(masses, allowance)
    if not is_kept.any():
        return None, True
    hull = np.column_stack([low[is_kept].min(axis=0), high[is_kept].max(axis=0)])
    order = np.argsort(-sizes.ravel())[: _LINES // 2]
    left_out = math.sqrt(discarded + float(masses[~is_kept].sum()))
    return Support(hull, left_out, points.reshape(-1, len(box))[order], float(sizes.max())), bool(is_trusted.all())


def support_of(node: Node, torus: Torus, accuracy: float) -> Support | None:
    """Outside it the function has about this share of its norm, or less. None if the function vanishes."""
    box, found, left_out = np.tile([-_SEARCHED, _SEARCHED], (torus.dim, 1)), None, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MOST_SEARCHES):
            found, is_bounded = _search(node, torus, box, accuracy)
            if found is None:
                return None
            left_out += found.left_out
            if is_bounded or found.unbounded_axes or (2 * np.ptp(found.box, axis=1) > np.ptp(box, axis=1)).all():
                break
            # Samples can cut a cell too many, so the next search has a margin.
            box = found.box + np.ptp(found.box, axis=1)[:, None] * np.array([-1, 1]) / 4
    return found and found._replace(left_out=left_out)


def decaying_terms(node: Node, torus: Torus, accuracy: float, most: int) -> list[Support]:
    """Those of the terms of any sum that decay by themselves. A narrow one hides from a search of the whole."""
    sums = (part for part in walk(node) if isinstance(part, Operation) and part.name == "add")
    terms = {id(term): term for part in sums for term in part.arguments if not _is_polynomial_in_space(term)}
    found = (support_of(term, torus, accuracy) for term in itertools.islice(terms.values(), most))
    return [own for own in found if own and not own.unbounded_axes]


def _is_polynomial_in_space(node: Node) -> bool:
    """Whether it is a sum of products of coordinates and quasiperiodic functions, which cannot decay."""

    def is_plain(part: Node) -> bool:
        if not isinstance(part, Operation):
            return not isinstance(part, BoxLeaf)
        exponent = constant_value(part.arguments[-1]) if part.name == "pow" else None
        return part.name in ("add", "mul") or (exponent is not None and exponent.real > 0) or is_quasiperiodic(part)

    return all(map(is_plain, walk(node)))


def jumps_in(node: Node, torus: Torus, support: Support) -> bool:
    """Whether bisection finds a step or a pole, on lines through the box and through the function's peaks."""
    rng, (low, high) = np.random.default_rng(0), support.box.T
    starts = rng.uniform(low, high, (_LINES, len(low)))
    starts[: len(support.peaks)] = support.peaks
    spans = 2 * (high - low) * rng.uniform(-1, 1, starts.shape) if len(low) > 1 else 2 * (high - low)[None]
    rows = starts[:, None] + np.linspace(-0.5, 0.5, _POINTS_A_LINE)[:, None] * spans[:, None]

    def at(points: Array) -> Array:
        return np.nan_to_num(values_in_space(node, torus, list(np.moveaxis(points, -1, 0))))

    with np.errstate(all="ignore"):
        roughness = np.abs(np.diff(at(rows), 3))
        line, place = np.unravel_index(np.argsort(roughness, axis=None)[-_STEPS_FOLLOWED:], roughness.shape)
        left, right = rows[line, place + 1], rows[line, place + 2]
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            at_left, at_middle, at_right = at(np.array([left, middle, right]))
            leftwards = (np.abs(at_middle - at_left) > np.abs(at_middle - at_right))[:, None]
            left, right = np.where(leftwards, left, middle), np.where(leftwards, middle, right)
        return bool(np.abs(at(left) - at(right)).max() > _SMALLEST_JUMP * support.largest)


def kinks_in(node: Node, box: Array) -> bool:
    """Whether the formula has branches, or a modulus or a root whose argument may vanish in the box."""
    for part in (part for part in walk(node) if isinstance(part, Operation)):
        exponent = constant_value(part.arguments[-1])
        is_root = part.name == "pow" and not (exponent is not None and exponent.real.is_integer())
        if part.name in (*JUMPING, "min", "max"):
            return True
        if is_root or part.name in ("abs", "sqrt"):
            least = _modulus(enclose_in_space(part.arguments[0], box[None, :, 0], box[None, :, 1]))[0]
            if not np.all(least > 0):
                return True
    return False
