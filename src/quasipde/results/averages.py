"""Means of the computed fields against a weight. They need no further solve, and serve any method's answers."""

from collections.abc import Sequence

import numpy as np

from ..expressions.points import even_angles
from ..expressions.series import Series, inner
from ..expressions.tree import Operation
from ..functions.averages import average
from ..functions.function import Function, function, together
from ..physics.core.equation import Material
from ..ranges.survey import at_rows
from ..runtime.arrays import Array
from .fields import Answer

_ROUGH_POINTS = 4096


def mean_product(left: Sequence[Function], right: Sequence[Function], is_rough: bool = False) -> float:
    """The mean of left . right, which is exact for series and for the fields of voxels.

    If it `is_rough`, two or three digits will do. The functions may then be complex, and `left` is conjugated.
    """
    total = 0j
    for pair in zip(left, right):
        torus, (first, second) = together(pair)
        if isinstance(first, Series) and isinstance(second, Series):
            total += inner(first, second)
        elif is_rough:
            rows = even_angles(_ROUGH_POINTS, torus.axes)
            total += np.mean(at_rows(first, rows).conj() * at_rows(second, rows))
        else:
            total += average(Operation("mul", (first, second)), torus)[0]
    return float(total.real)


def weighted_means(answers: Sequence[Answer], weight: Material, with_mean_fields: bool = False) -> Array:
    """The means of field_i . weight field_j; or `with_mean_fields`, of mean field i . weight field_j.

    A field is E + D u. These means are of first order in its error, unless the weight is the coefficient itself.
    """
    equation = weight.equation
    means = [[function(part, equation.dim) for part in own.mean_field.tolist()] for own in answers]
    fields = [[a + b for a, b in zip(equation.gradient(own.components), mean)] for own, mean in zip(answers, means)]
    fluxes = [weight.flux(field) for field in fields]
    return np.array([[mean_product(left, flux) for flux in fluxes] for left in (means if with_mean_fields else fields)])
