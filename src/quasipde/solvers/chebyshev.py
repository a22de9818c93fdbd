"""Functions of a Hermitian operator times a vector, by Chebyshev's recurrence (Tal-Ezer and Kosloff, 1984)."""

import math
from collections.abc import Callable

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.threads import in_parallel

# step(current, previous, out) sets out = 2 X current - previous.
Step = Callable[[Array, Array, Array], None]

# The Bernstein ellipses that are tried.
_RHO = 1 + np.geomspace(1e-6, 1e4, 160)
BLOCK = 32  # The vectors that are summed in one matrix product.
_ROWS_A_PRODUCT = 1 << 9


def least_degree(log_bound: Callable[[Array], Array], accuracy: float) -> int:
    """For interpolating a function that is below exp(log_bound(rho)) within each Bernstein ellipse."""
    return max(1, math.ceil(np.min((log_bound(_RHO) + np.log(4 / (accuracy * (_RHO - 1)))) / np.log(_RHO))))


def chebyshev_points(low: float, high: float, degree: int) -> Array:
    """The extremes of the polynomial of this degree, from high to low. Those near `low` keep their digits."""
    return low + (high - low) * np.sin(np.pi / 2 * np.arange(degree, -1, -1) / degree) ** 2


def chebyshev_weights(values: Array) -> Array:
    """The series through values at those points, along the first axis."""
    from scipy import fft

    weights = fft.dct(values, 1, axis=0) / (len(values) - 1)
    weights[[0, -1]] /= 2
    return weights


def as_reals(array: Array) -> Array:
    """The parts of each complex column as two real ones, for a product with a real matrix."""
    return array.view(float)


def add_series(step: Step, vector: Array, weights: Array, out: Array, kept: int = BLOCK) -> None:
    """out[:, j] += the sum over n of weights[n, j] T_n(X) vector. The vector has the type that X gives it.

    `kept` terms are summed in each matrix product.
    """
    block = np.empty((min(kept, len(weights) + 1), len(vector)), vector.dtype)
    dtype, is_real = out.dtype, not np.iscomplexobj(block)
    out = as_reals(out) if is_real else out

    def add_block(start: int, stop: int, own: Array) -> None:
        for first in range(start, stop, _ROWS_A_PRODUCT):
            rows = slice(first, min(stop, first + _ROWS_A_PRODUCT))
            out[rows] += block[: len(own), rows].T @ own

    block[0] = vector
    step(vector, np.zeros_like(vector), block[1])
    block[1] /= 2
    for first in range(0, len(weights), kept):
        # Converted a block at a time, since the whole table may take most of the memory.
        own = np.ascontiguousarray(weights[first : first + kept], dtype=dtype)
        own = as_reals(own) if is_real else own
        for row in range(0 if first else 2, len(own)):
            step(block[row - 1], block[row - 2], block[row])
        in_parallel(add_block, len(out), len(out) * own.size / 4, own, overlaps=True)


def inverse_series(low: float, high: float) -> Array:
    """Of 1 / x on a positive interval, to rounding."""
    ratio = (math.sqrt(high) - math.sqrt(low)) / (math.sqrt(high) + math.sqrt(low))
    weights = 2 / math.sqrt(low * high) * (-ratio) ** np.arange(2 + math.ceil(math.log(EPS * (1 - ratio), ratio)))
    weights[0] /= 2
    return weights
