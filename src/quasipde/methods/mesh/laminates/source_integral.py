"""The antiderivative of a source on a line, term by term: exact for waves, by panels if periodic, else by a series."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....expressions.points import Grid
from ....expressions.samples import Samples
from ....expressions.series import Series, add
from ....expressions.tree import Node, Operation, constant_value, extents, operate, sampled_sizes
from ....functions.antiderivatives import PeriodicAntiderivative, antiderivative_of_series
from ....functions.expansion import MOST_GRID_POINTS, decays_of
from ....lattice.torus import Torus
from ....ranges.survey import finite_values, survey
from ....runtime.errors import InputError
from ...comparison import Comparison
from ...resonance import resonances_of

_NAME = "the source"
_FIRST_POINTS_A_PERIOD = 8
_BYTES_A_POINT = 200
# The source's modes beyond a grid are negligible at this share of the accuracy.
_NEGLIGIBLE_SHARE = 1e-3
_SHARE_CUT_OFF = 0.3  # The series is cut to this share of the accuracy.
_MOST_MODES = 4000  # Each is summed at every point of every panel.


class Integral(NamedTuple):
    """An antiderivative of mean zero, and the root mean square of its error."""

    node: Node
    error: float


def integrate_source(source: Node, torus: Torus, accuracy: float, max_memory: int) -> list[Integral]:
    """Integrals that add up to the source's. `accuracy` is relative, and matters only for a series."""
    by_axes: dict[tuple[int, ...] | None, list[Node]] = {}
    for term in _terms(source):
        axes = None if isinstance(term, Series) else tuple(np.flatnonzero(extents(term)).tolist())
        by_axes.setdefault(axes, []).append(term)
    integrals = []
    for axes, terms in by_axes.items():
        node = operate("add", terms)
        if isinstance(node, Series):
            integrals.append(Integral(antiderivative_of_series(node, torus), 0.0))
        elif axes and len(axes) == 1:
            periodic = PeriodicAntiderivative.of(node, torus)
            integrals.append(Integral(periodic, 2 * periodic.panels.doubt / periodic.panels.length))
        else:
            integrals.append(_on_grids(node, torus, accuracy, min(MOST_GRID_POINTS, max_memory / _BYTES_A_POINT)))
    return integrals


def _terms(node: Node) -> Iterator[Node]:
    """Sums are opened, under a constant factor too, since terms of different periods are each periodic."""
    if isinstance(node, Operation) and node.name == "add":
        yield from (term for argument in node.arguments for term in _terms(argument))
    elif isinstance(node, Operation) and node.name == "mul" and all(map(constant_value, node.arguments[1:])):
        yield from (operate("mul", [term, *node.arguments[1:]]) for term in _terms(node.arguments[0]))
    else:
        yield node


def _on_grids(node: Node, torus: Torus, accuracy: float, most_points: float) -> Integral:
    """From the series on one grid after another. Small divisors magnify its errors, so the integrals are compared."""
    decays, samples, reach = decays_of(node, _NEGLIGIBLE_SHARE * accuracy), sampled_sizes(node), extents(node)

    def left_out(axis: int, size: int) -> float:
        return decays[axis].left_out(size) if axis in decays else 0.0

    def on_grid(sizes: list[int]) -> Series:
        values = np.broadcast_to(finite_values(node, Grid.whole(sizes), _NAME), sizes)
        return antiderivative_of_series(Samples(values, np.eye(len(sizes), dtype=np.int64)).series, torus)

    comparison = Comparison(left_out, _NEGLIGIBLE_SHARE * accuracy)
    hidden = [] if samples.any() else resonances_of(node, survey(node, _NAME), torus)
    sizes = np.where(samples, samples, _FIRST_POINTS_A_PERIOD * reach + 1).tolist()
    if math.prod(sizes) > most_points:
        raise InputError("one term of the source has too many waves for any grid; use fewer, or raise max_memory")
    grids, changes, integral, error = [sizes], [], on_grid(sizes), math.inf
    while error > accuracy * integral.norm:
        larger = comparison.next_sizes(sizes, (sizes + 2 * reach).tolist())
        sizes = [new | 1 if axis in decays else old for axis, (old, new) in enumerate(zip(sizes, larger))]
        if math.prod(sizes) > most_points:
            break
        before, integral = integral, on_grid(sizes)
        grids.append(sizes)
        changes.append(_distance(integral, before))
        # No grid so far has seen the largest mode beyond this one, nor a faint one on an unusually small divisor.
        foreseen = sum(decay.peak((sizes[axis] + 1) // 2) for axis, decay in decays.items())
        foreseen += sum(each.amplitude * each.gain for each in hidden if (2 * np.abs(each.index) >= sizes).any())
        error = comparison.error(grids, changes) + foreseen * integral.norm
    short = integral.truncated(_SHARE_CUT_OFF * accuracy * integral.norm)
    if len(short) > _MOST_MODES:
        short = short.select(np.abs(short.amplitudes) > np.sort(np.abs(short.amplitudes))[-_MOST_MODES])
    return Integral(short, error + _distance(integral, short))


def _distance(left: Series, right: Series) -> float:
    return add([left, right.scaled(-1)]).norm
