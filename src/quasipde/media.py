"""Named media, and media from data files. Each is a Function.

A number may also be given as a formula, such as "2*pi", which keeps it exact.
"""

import numbers as _numbers
from collections.abc import Sequence as _Sequence
from typing import Any as _Any

import numpy as _np

from .files import atomic as _atomic
from .functions import function as _functions
from .functions.expansion import even_angles as _even_angles
from .functions.formula import read_constant as _read_constant
from .functions.function import Function as _Function
from .functions.survey import at_rows as _at_rows
from .runtime import errors as _errors

__all__ = ["bilayer", "fibonacci", "icosahedral", "read_modes", "read_samples", "star", "two_phase"]

_GOLDEN = "((1 + sqrt(5))/2)"


def _text(value: _Any, name: str) -> str:
    """A real constant, spelt for use inside a formula."""
    if isinstance(value, bool) or not isinstance(value, str | _numbers.Real):
        raise _errors.InputError(f"{name} must be a number, not {_errors.shorten(value)}")
    text = value if isinstance(value, str) else repr(float(value)).removesuffix(".0")
    if not _read_constant(text, {}).is_real:
        raise _errors.InputError(f"{name} must be real, not {_errors.shorten(value)}")
    return text if text.replace(".", "").isdigit() else f"({text})"


def _waves(phases: list[str], mean: _Any, amplitude: _Any, wavenumber: _Any, dim: int) -> _Function:
    size, scale = _text(amplitude, "amplitude"), _text(wavenumber, "wavenumber")
    level = f"1 + {len(phases)}*abs({size})" if mean is None else _text(mean, "mean")
    cosines = " + ".join(f"cos({scale}*({phase}))" for phase in phases)
    return _functions.function(f"{level} + {size}*({cosines})", dim)


def _along(angle: str) -> str:
    return f"cos({angle})*x + sin({angle})*y"


def star(order: int = 8, *, mean: _Any = None, amplitude: _Any = 1, wavenumber: _Any = 1) -> _Function:
    """mean + amplitude * the sum of plane waves with `order`-fold symmetry: 8 is octagonal, 10 decagonal, and so on.

    There are order/2 waves if the order is even, else `order`. `mean` defaults to 1 + the sum of the amplitudes.
    """
    if _errors.positive_integer(order, "order") > 200:
        raise _errors.InputError(f"order {order} would span a torus of more than 32 dimensions, the limit")
    count = order if order % 2 else order // 2
    return _waves([_along(f"2*pi*{j}/{order}") for j in range(count)], mean, amplitude, wavenumber, 2)


def icosahedral(*, mean: _Any = None, amplitude: _Any = 1, wavenumber: _Any = 1) -> _Function:
    """Six waves in R^3, along wavenumber * (+-1, phi, 0) and its cyclic permutations; otherwise as `star`."""
    phases = [f"{sign}{first} + {_GOLDEN}*{second}" for first, second in ("xy", "yz", "zx") for sign in ("", "-")]
    return _waves(phases, mean, amplitude, wavenumber, 3)


def bilayer(
    angle: _Any, lattice: str = "square", *, mean: _Any = None, amplitude: _Any = 1, wavenumber: _Any = 1
) -> _Function:
    """The sum of two "square" or "hexagonal" lattices of waves, the second turned by `angle` degrees.

    An angle that is commensurate to 14 digits is taken as exactly so. The rest is as for `star`.
    """
    directions = {"square": (0, 90), "hexagonal": (0, 120, 240)}
    if not isinstance(lattice, str) or lattice.lower() not in directions:
        raise _errors.unknown("lattice", lattice, directions)
    layers = ("0", _text(angle, "angle"))
    phases = [_along(f"({base} + {turn})*pi/180") for turn in layers for base in directions[lattice.lower()]]
    return _waves(phases, mean, amplitude, wavenumber, 2)


def fibonacci(long: _Any = 10, short: _Any = 1, *, dim: int = 1) -> _Function:
    """Layers across x in the Fibonacci sequence: of thickness phi with the value `long`, and 1 with `short`."""
    parameters = {
        "long": _text(long, "long"),
        "short": _text(short, "short"),
        "phi": _GOLDEN,
        "spacing": "1 + 1/phi**2",
        # Wall m is the nearest to x. Here are x/spacing - m, and m/phi less its nearest integer.
        "offset": "atan(tan(pi*x/spacing))/pi",
        "phase": "atan(tan(pi*(x/spacing - offset)/phi))/pi",
        "in_long": "where(spacing*offset + phase/phi > 0, phase > 1/2 - 1/phi, phase < 1/phi - 1/2)",
    }
    medium = _functions.from_text("where(in_long, long, short)", parameters)
    name = f"Fibonacci laminate of {parameters['long']} and {parameters['short']}"
    return _functions.function(_Function(medium._torus, medium._node, name), dim)


def two_phase(
    level_function: _Any, inside: _Any, outside: _Any, *, fraction: _Any = None, threshold: _Any = None
) -> _Function:
    """`inside` where the level function exceeds a threshold, else `outside`.

    The threshold is found so that `inside` fills `fraction` of space (by default half), to about 1e-4; or give it.
    """
    level = _functions.function(level_function)
    if not level._real:
        raise _errors.InputError("the level function must be real")
    if threshold is None:
        threshold = _threshold(level, 0.5 if fraction is None else fraction)
    elif fraction is not None:
        raise _errors.InputError("give two_phase a fraction or a threshold, not both")
    return _functions.combined("where", _functions.combined("less", threshold, level), inside, outside)


def _threshold(level: _Function, fraction: _Any) -> float:
    fraction = float(_read_constant(_text(fraction, "fraction"), {}).value)
    if not 0 < fraction < 1:
        raise _errors.InputError(f"fraction must lie between 0 and 1, not {_errors.shorten(fraction)}")
    values = getattr(level._node, "array", None)
    if values is None:
        batches = (_even_angles(1 << 16, max(1, level._torus.axes), batch << 16) for batch in range(32))
        values = _np.concatenate([_at_rows(level._node, rows, "the level function") for rows in batches])
    threshold = float(_np.quantile(values, 1 - fraction))
    reached = float(_np.mean(values > threshold))
    if abs(reached - fraction) > 1e-3 + 1 / values.size:
        raise _errors.InputError(
            f"the level is flat at {threshold:.6g}, where the fraction jumps to {reached:.4g}; give a threshold"
        )
    return threshold


def read_modes(path: _atomic.PathLike, projection: _Any = None) -> _Function:
    """From a CSV or TSV table: indices k1, k2, ... with a projection, or wave vectors kx, ky, kz; and amplitudes."""
    from .files import mode_table

    return mode_table.read_modes(_atomic.as_path(path), projection)


def read_samples(
    path: _atomic.PathLike | _Sequence[_atomic.PathLike],
    projection: _Any = None,
    *,
    period: _Any = None,
    variable: str | None = None,
    levels: _Any = None,
    interpolate: bool = False,
    channel: int | _Sequence[int] | None = None,
    shape: _Sequence[int] | None = None,
    dtype: _Any = None,
) -> _Any:
    """From a file of samples, or a folder or list of slices: the parent function, or a periodic cell."""
    from .files.readers import samples

    given = [_atomic.as_path(one) for one in path] if isinstance(path, list | tuple) else _atomic.as_path(path)
    choices = samples.checked_choices(variable, channel, shape, dtype)
    return samples.read_samples(given, projection, period, choices, levels, interpolate)
