"""Media of two phases."""

import numpy as np

from ..expressions.samples import Samples
from ..functions.function import Function, FunctionLike, combined, from_text, function
from ..ranges.survey import at_rows
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from ._numbers import GOLDEN_RATIO, Number, as_float, as_text

# The points at which a level function's quantile is found.
_BATCHES, _POINTS_A_BATCH = 32, 1 << 16
# A fraction that is missed by more than this falls on a plateau of the level function.
_PLATEAU = 1e-3


def fibonacci(long: Number = 10, short: Number = 1, *, dim: int = 1) -> Function:
    """Layers across x, in the order of the Fibonacci sequence.

    Parameters
    ----------
    long, short : number
        The values in the layers of thickness phi, and in those of thickness 1.
    dim : {1, 2, 3}

    Returns
    -------
    Function

    Examples
    --------
    >>> print(np.unique(qp.media.fibonacci(10, 1)(np.arange(20))))
    [ 1. 10.]
    """
    parameters = {
        "long": as_text(long, "long"),
        "short": as_text(short, "short"),
        "phi": GOLDEN_RATIO,
        "spacing": "1 + 1/phi**2",
        # Wall m is the nearest to x. Here are x/spacing - m, and m/phi less its nearest integer.
        "offset": "atan(tan(pi*x/spacing))/pi",
        "phase": "atan(tan(pi*(x/spacing - offset)/phi))/pi",
        "in_long": "where(spacing*offset + phase/phi > 0, phase > 1/2 - 1/phi, phase < 1/phi - 1/2)",
    }
    medium = from_text("where(in_long, long, short)", parameters)
    name = f"Fibonacci laminate of {parameters['long']} and {parameters['short']}"
    return function(Function(medium._torus, medium._node, name), dim)


def two_phase(
    level_function: FunctionLike,
    inside: FunctionLike,
    outside: FunctionLike,
    *,
    fraction: Number | None = None,
    threshold: Number | None = None,
) -> Function:
    """One value where a level function exceeds a threshold, and another elsewhere.

    Parameters
    ----------
    level_function, inside, outside : number, formula or Function
    fraction : number, optional
        The share of space that `inside` fills, to about 1e-4; by default half.
    threshold : number, optional
        Instead of `fraction`.

    Returns
    -------
    Function

    Raises
    ------
    InputError
        If the level function is flat at that fraction.

    Examples
    --------
    >>> round(qp.media.two_phase(qp.media.star(8), 1, 0, fraction=0.3).mean(), 2)
    0.3
    """
    level = function(level_function)
    if not level._real:
        raise InputError("the level function must be real")
    if threshold is None:
        threshold = _quantile(level, 0.5 if fraction is None else as_float(fraction, "fraction"))
    elif fraction is not None:
        raise InputError("give two_phase a fraction or a threshold, not both")
    return combined("where", combined("less", threshold, level), inside, outside)


def _golden_angles(axes: int, batch: int) -> Array:
    """Multiples of the powers of a generalised golden ratio.

    A library's quasi-random points may change with its version. These must not: the threshold is part of the medium,
    and so of every checkpoint's identity.
    """
    ratio = 2.0
    for _ in range(60):  # A contraction, to the root of r^(n + 1) = r + 1.
        ratio = (1 + ratio) ** (1 / (axes + 1))
    multiples = np.arange(batch * _POINTS_A_BATCH, (batch + 1) * _POINTS_A_BATCH)[:, None]
    return 2 * np.pi * ((0.5 + multiples * ratio ** -np.arange(1.0, axes + 1)) % 1)


def _quantile(level: Function, fraction: float) -> float:
    if not 0 < fraction < 1:
        raise InputError(f"fraction must lie between 0 and 1, not {fraction:g}")
    if isinstance(level._node, Samples):
        values = level._node.array
    else:
        batches = (_golden_angles(max(1, level._torus.axes), batch) for batch in range(_BATCHES))
        values = np.concatenate([at_rows(level._node, rows, "the level function") for rows in batches])
    threshold = float(np.quantile(values, 1 - fraction))
    reached = float(np.mean(values > threshold))
    if abs(reached - fraction) > _PLATEAU + 1 / values.size:
        raise InputError(
            f"the level is flat at {threshold:.6g}, where the fraction jumps to {reached:.4g}; give a threshold"
        )
    return threshold
