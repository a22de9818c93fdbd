"""Functions that live in a box and are zero outside it."""

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.in_space import BoxSamples
from ..lattice.torus import Torus
from ..runtime.arrays import Array, frozen
from .function import Function


def from_box_samples(values: Array, box: ArrayLike) -> Function:
    """The trigonometric interpolant of real or complex values on a uniform periodic grid, which it does not copy.

    `box` has a row of the low and the high end for each axis. The grid includes the low end, and not the high one.
    """
    return Function(Torus(values.ndim, ()), BoxSamples(0, values, frozen(np.array(box, dtype=float)), ()))
