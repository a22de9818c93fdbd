"""The Fourier series of a function that is not a polynomial."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..expressions import series as algebra
from ..expressions.points import Grid, Lines, random_angles
from ..expressions.samples import Samples
from ..expressions.series import Series, TooManyTerms
from ..expressions.tree import JUMPING, RULES, Node, Operation, constant_value, extents, is_real, sampled_sizes
from ..ranges.decay import Decay, axis_decay, least_odd_size
from ..ranges.jumps import is_discontinuous
from ..ranges.survey import at_rows, finite_values, survey
from ..runtime.arrays import EPS, Array

_NAME = "the function"
# What a transform, and a sparse product, may take: about a second each.
MOST_GRID_POINTS = 4e6
_MOST_PAIRS = 2e7
# A product leaves out pairs of modes this far below its allowance; millions of them then add up to less than it.
_NEGLIGIBLE_PAIR = 1 / 3e3
# An elementary function is interpolated at this degree; one that needs most of it has a singularity too near.
_INTERPOLATION_DEGREE, _HIGHEST_DEGREE = 128, 100
_ROUNDINGS_OF_A_WEIGHT = 64
_PROBES = 256


def decays_of(node: Node, accuracy: float) -> dict[int, Decay]:
    """Relative to its largest value, on each axis along which it varies and has no samples."""
    found, reach = survey(node, _NAME), extents(node)
    scale = max(-found.lowest, found.highest) or 1.0

    def fields(points: Lines) -> list[tuple[Array, float]]:
        return [(finite_values(node, points, _NAME), scale)]

    axes = np.flatnonzero(reach * (sampled_sizes(node) == 0)).tolist()
    return {axis: axis_decay(fields, axis, reach, found.landmarks, accuracy) for axis in axes}


def resolving_sizes(node: Node, accuracy: float, *, for_mean: bool = False) -> list[int]:
    """A grid on which the interpolant, or only its mean, has about this relative accuracy."""
    sizes: list[int] = sampled_sizes(node).clip(min=1).tolist()
    for axis, decay in decays_of(node, accuracy).items():
        sizes[axis] = least_odd_size(decay.peak if for_mean else decay.left_out, accuracy / len(sizes)) + 2
    return sizes


def expand(node: Node, accuracy: float, most_pairs: float = _MOST_PAIRS) -> Series:
    """A series within about `accuracy` of the node in root mean square, relative to the node's own.

    Raises TooManyTerms if that takes too many modes.
    """
    if isinstance(node, Series):
        return node
    if isinstance(node, Samples):
        return node.series
    if is_discontinuous(node):
        raise TooManyTerms
    accuracy = max(accuracy, EPS)
    sizes = resolving_sizes(node, accuracy / 4)
    if math.prod(sizes) <= MOST_GRID_POINTS:
        values = np.broadcast_to(finite_values(node, Grid.whole(sizes), _NAME), sizes)
        series = Samples(values, np.eye(len(sizes), dtype=np.int64)).series
    elif isinstance(node, Operation):
        series = _by_arithmetic(node, accuracy / 4, most_pairs)
    else:
        raise TooManyTerms
    return series.truncated(accuracy / 2 * series.norm)


def _by_arithmetic(node: Operation, accuracy: float, most_pairs: float) -> Series:
    """For a torus that no grid covers: sparse sums and products of the arguments' series."""

    def product(left: Series, right: Series, allowance: float) -> Series:
        return algebra.multiply(left, right, most_pairs, allowance * _NEGLIGIBLE_PAIR).truncated(allowance)

    def composed(function: Callable[[Array], Array], argument: Node) -> Series:
        if not is_real(argument):
            raise TooManyTerms
        return _chebyshev(function, argument, expand(argument, accuracy / 8, most_pairs), accuracy, product)

    if node.name in JUMPING or node.name in ("abs", "min", "max"):
        raise TooManyTerms
    first, last = node.arguments[0], node.arguments[-1]
    if len(node.arguments) == 1:
        return composed(RULES[node.name], first)
    if node.name == "pow":
        if (exponent := constant_value(last)) is not None:
            return composed(lambda base: base**exponent.real, first)
        return composed(np.exp, Operation("mul", (last, Operation("log", (first,)))))
    count = len(node.arguments) - (node.name == "div")
    parts = [expand(argument, accuracy / count, most_pairs) for argument in node.arguments[:count]]
    if node.name == "add":
        return algebra.add(parts)
    total = composed(np.reciprocal, last) if node.name == "div" else parts.pop()
    for part in parts:
        total = product(total, part, accuracy / count * total.norm * part.norm)
    return total


def _chebyshev(
    function: Callable[[Any], Any],
    argument: Node,
    series: Series,
    accuracy: float,
    product: Callable[[Series, Series, float], Series],
) -> Series:
    """function(series), by Clenshaw's (1955) recurrence for the function's Chebyshev series on the argument's range."""
    found = survey(argument, _NAME)
    middle, radius = (found.highest + found.lowest) / 2, (found.highest - found.lowest) / 2 or 1.0
    with np.errstate(all="ignore"):
        weights = np.polynomial.chebyshev.chebinterpolate(
            lambda t: function(middle + radius * t), _INTERPOLATION_DEGREE
        )
    size = float(np.sqrt(np.mean(function(at_rows(argument, random_angles(_PROBES, series.axes))) ** 2)))
    negligible = max(accuracy * size / 4, _ROUNDINGS_OF_A_WEIGHT * EPS * np.abs(weights).max())
    notable = np.flatnonzero(~(np.abs(weights) < negligible))  # NaN is notable.
    degree = int(notable.max(initial=0))
    if degree > _HIGHEST_DEGREE:
        raise TooManyTerms
    scaled = algebra.add([series, Series.constant(-middle, series.axes)]).scaled(1 / radius)
    current = later = Series.constant(0, series.axes)
    for order in range(degree, -1, -1):
        step = product(scaled.scaled(2 if order else 1), current, accuracy * size / (1 + degree))
        current, later = algebra.add([step, later.scaled(-1), Series.constant(weights[order], series.axes)]), current
    return current
