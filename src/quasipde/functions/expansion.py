"""Series and averages of functions that are not polynomials."""

import math
from collections.abc import Callable

import numpy as np

from ..runtime.arrays import EPS, Array
from . import series as algebra
from .decay import axis_decay, least_odd_size
from .expression import JUMPING, RULES, Node, Operation, constant_value, extents, is_real
from .jumps import has_jumps
from .leaves import Samples
from .points import Grid, Lines, random_angles
from .series import Series, TooManyTerms
from .survey import at_rows, finite_values, sampled_sizes, survey

_NAME = "the function"
_MOST_POINTS = 4e6
_MOST_PAIRS = 2e7


def _resolving_sizes(node: Node, accuracy: float, *, for_mean: bool = False) -> list[int]:
    """A grid on which the interpolant, or only its mean, has about this relative accuracy."""
    found, reach, sizes = survey(node, _NAME), extents(node), []
    scale = max(-found.lowest, found.highest) or 1.0

    def fields(points: Lines) -> list[tuple[Array, float]]:
        return [(finite_values(node, points, _NAME), scale)]

    for axis, own in enumerate(sampled_sizes(node).tolist()):
        if own or not reach[axis]:
            sizes.append(own or 1)
            continue
        decay = axis_decay(fields, axis, reach, found.landmarks, accuracy)
        sizes.append(least_odd_size(decay.peak if for_mean else decay.left_out, accuracy / len(reach)) + 2)
    return sizes


def expand(node: Node, accuracy: float, most_pairs: float = _MOST_PAIRS) -> Series:
    """A series within about `accuracy` of the node in root mean square, relative to the node's own.

    Raises TooManyTerms if that takes too many modes.
    """
    if isinstance(node, Series | Samples):
        return node if isinstance(node, Series) else node.series
    if has_jumps(node):
        raise TooManyTerms
    accuracy = max(accuracy, EPS)
    sizes = _resolving_sizes(node, accuracy / 4)
    if math.prod(sizes) <= _MOST_POINTS:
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
        return algebra.multiply(left, right, most_pairs, allowance / 3e3).truncated(allowance)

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
    function: Callable[[Array], Array],
    argument: Node,
    series: Series,
    accuracy: float,
    product: Callable[[Series, Series, float], Series],
) -> Series:
    """function(series), by Clenshaw's recurrence for the function's Chebyshev series on the argument's range."""
    found = survey(argument, _NAME)
    middle, radius = (found.highest + found.lowest) / 2, (found.highest - found.lowest) / 2 or 1.0
    with np.errstate(all="ignore"):
        nodes = np.pi * (np.arange(129) + 0.5) / 129
        weights = np.cos(np.outer(np.arange(129), nodes)) @ function(middle + radius * np.cos(nodes)) * 2 / 129
    weights[0] /= 2
    size = float(np.sqrt(np.mean(function(at_rows(argument, random_angles(256, series.axes))) ** 2)))
    notable = np.flatnonzero(~(np.abs(weights) < max(accuracy * size / 4, 64 * EPS * np.abs(weights).max())))
    degree = int(notable.max(initial=0))
    if degree > 100:
        raise TooManyTerms
    scaled = algebra.add([series, Series.constant(-middle, series.axes)]).scaled(1 / radius)
    current = later = Series.constant(0, series.axes)
    for order in range(degree, -1, -1):
        step = product(scaled.scaled(2 if order else 1), current, accuracy * size / (1 + degree))
        current, later = algebra.add([step, later.scaled(-1), Series.constant(weights[order], series.axes)]), current
    return current


def even_angles(count: int, axes: int, start: int = 0) -> Array:
    """Rows of a low-discrepancy sequence: multiples of the powers of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (axes + 1))
    return 2 * np.pi * ((0.5 + np.arange(start, start + count)[:, None] * ratio ** -np.arange(1.0, axes + 1)) % 1)


def average(node: Node) -> tuple[complex, float]:
    """The mean, and about how wrong it may be beyond rounding."""
    if isinstance(node, Series):
        return node.mean, node.rounding
    if not has_jumps(node):
        for accuracy in (EPS, 1e-12, 1e-9, 1e-6):
            sizes = _resolving_sizes(node, accuracy, for_mean=True)
            if math.prod(sizes) <= 4 * _MOST_POINTS or sampled_sizes(node).all():
                total, largest = 0j, 0.0
                for _, slab in Grid.whole(sizes).slabs():
                    values = finite_values(node, slab, _NAME)
                    total, largest = total + values.mean() * math.prod(slab.shape), max(largest, np.abs(values).max())
                return complex(total / math.prod(sizes)), 4 * accuracy * largest
        try:
            series = expand(node, 1e-6)
            return series.mean, 1e-6 * series.norm
        except TooManyTerms:
            pass
    axes, count = len(extents(node)), 1 << 16
    means = np.array([at_rows(node, even_angles(count, axes, batch * count)).mean() for batch in range(16)])
    return complex(means.mean()), float(means.std() + np.abs(at_rows(node, even_angles(64, axes))).max() / count)
