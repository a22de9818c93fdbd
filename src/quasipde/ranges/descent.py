"""Branch and bound for a function's least value on the torus, following only the most promising boxes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array

# The boxes followed at each level. The others are set aside, and their bounds stand.
_BEAM = 128
# A box is settled once its bound is within this share of the function's range from the best value.
_GAP = 0.1
# Below this half-width an angle's rounding is all that is left.
_SMALLEST_WIDTH = 1e-14


class Objective(NamedTuple):
    """A function's values at rows of angles, and its lower bounds on boxes with given centres and half-widths."""

    values: Callable[[Array], Array]
    bounds: Callable[[Array, Array], Array]
    extents: Array


class Minimum(NamedTuple):
    """The least value found, its place, and a lower bound for the whole torus."""

    value: float
    point: Array
    bound: float = -math.inf


def halved(centres: Array, widths: Array, axis: int) -> tuple[Array, Array]:
    """Every box cut in two along `axis`. `widths` are half-widths, the same for all boxes."""
    step = np.where(np.arange(len(widths)) == axis, widths / 2, 0)
    return np.concatenate([centres - step, centres + step]), widths - step


def descend(objective: Objective, best: Minimum, span: float, until_sign_is_sure: bool) -> Minimum:
    """Improve on `best`. `span` is about the width of the function's range."""
    value, point, proved = best
    centres = np.zeros((1, len(objective.extents)))
    widths = np.where(objective.extents > 0, np.pi, 0)
    set_aside = math.inf
    while len(centres) and widths.max() > _SMALLEST_WIDTH:
        centres, widths = halved(centres, widths, int(np.argmax(objective.extents * widths)))
        values = objective.values(centres)
        if values.min() < value:
            value, point = float(values.min()), centres[values.argmin()]
        bounds = objective.bounds(centres, widths)
        proved = max(proved, min(set_aside, float(bounds.min())))
        gap = min(_GAP * span, value / 2) if until_sign_is_sure and value > 0 else _GAP * max(span, abs(value))
        order = np.lexsort((values, bounds))
        followed = min(_BEAM, int(np.count_nonzero(bounds < value - gap)))
        set_aside = min(set_aside, float(bounds[order[followed:]].min(initial=np.inf)))
        centres = centres[order[:followed]]
    return Minimum(value, point, proved)
