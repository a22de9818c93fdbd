"""A box of R^d with a grid of points in it, for pictures and export."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..expressions.samples import Samples
from ..expressions.tree import leaves
from ..lattice.torus import Torus
from ..runtime.arrays import Array, numeric
from ..runtime.errors import InputError, positive_integer, shorten
from .function import Function, Window

_MOST_POINTS = 1e8
_FEWEST_TICKS, _MOST_VOXELS = 200, 1 << 22
_WAVELENGTHS = 8
_PROBES = 256
# A single wave leaves this share of its size between the points at about 2.7 points a wavelength.
_ALIASED = 0.4
# A field that varies by less than this share of its size is a constant and its rounding.
_FLAT = 1e-4


def default_width(torus: Torus, reach: Array | int = 1) -> float:
    """Two cells of a periodic medium, or eight wavelengths of a quasiperiodic one, to two digits."""
    lengths = np.linalg.norm(torus.projection, axis=0)
    if not len(lengths):
        return 1.0
    if torus.axes <= torus.dim and np.max(reach) <= _WAVELENGTHS:
        return 4 * math.pi / float(lengths.min())
    return float(f"{2 * math.pi * _WAVELENGTHS / np.median(lengths * np.maximum(reach, 1)):.2g}")


def box_window(box: Array, most_axes: int) -> Window:
    """The window that shows a box, cut through its middle along any further axes."""
    return [ends.tolist() if axis < most_axes else float(ends.mean()) for axis, ends in enumerate(box)]


def window_ticks(
    window: Window | None, points: int | None, dim: int, width: float, defaults: Sequence[int]
) -> list[Array]:
    """The coordinates along each axis. `window` is (low, high), or has that or one fixed value for each axis.

    `defaults` are the points an axis when one, two, ... axes vary; further axes stay at 0 unless the window says.
    """
    example = "give one range for all axes, or a range or a fixed value for each"
    window = (0, width) if window is None else window
    if isinstance(window, str) or not hasattr(window, "__len__"):
        raise InputError(f"the window is {shorten(window)}; {example}, as in [(0, 10), (0, 5)]")
    spans = [numeric(span, "the window") for span in window]
    if len(spans) == 2 and not any(span.ndim for span in spans):
        spans = [np.array(spans)] * min(dim, len(defaults))
    if dim == 3 and len(spans) == 2:
        spans.append(np.zeros(()))
    moving = sum(span.ndim for span in spans)
    ordered = all(span.shape == () or (span.shape == (2,) and span[0] < span[1]) for span in spans)
    if not ordered:
        raise InputError(f"each range of the window {shorten(window)} needs a low end and then a higher one")
    if len(spans) != dim or not 1 <= moving <= len(defaults):
        raise InputError(
            f"the window {shorten(window)} does not fit R^{dim} with at most {len(defaults)} ranges; {example}"
        )
    count = defaults[moving - 1] if points is None else positive_integer(points, "points")
    if count < 2 or count**moving > _MOST_POINTS:
        raise InputError(f"points must be at least 2, and make at most {_MOST_POINTS:g} in all")
    return [np.linspace(span[0], span[1], count) if span.ndim else span[None] for span in spans]


def warn_if_aliased(fields: Callable[[list[Array]], Mapping[str, Array]], ticks: list[Array]) -> None:
    """Warn if the fields, at random places between neighbouring points, are far from the line between them."""
    rng = np.random.default_rng(0)
    for axis, coordinates in enumerate(ticks):
        if len(coordinates) == 1:
            continue
        step = coordinates[1] - coordinates[0]
        shares = rng.uniform(size=_PROBES)
        probes = [np.tile(rng.uniform(x[0], x[-1], _PROBES), (3, 1)) for x in ticks]
        probes[axis] += step * np.array([0 * shares, shares, 0 * shares + 1])
        for name, values in fields(probes).items():
            before, between, after = np.broadcast_to(values, (3, _PROBES))
            spread, size = np.std(between), np.abs(between).max()
            mismatch = np.std(between - (1 - shares) * before - shares * after)
            if spread > _FLAT * size and mismatch > _ALIASED * spread:
                warnings.warn(
                    f"{name} varies faster along {'xyz'[axis]} than {len(coordinates)} points can show on this window, "
                    "so the picture is aliased; use more points, or a narrower window",
                    stacklevel=1,
                )
                return


def sample_ticks(functions: Sequence[Function], most_axes: int) -> list[Array] | None:
    """The centres of the voxels of some samples, with further axes at 0; None for an oblique or a very large cell."""
    found = ((f._torus, leaf) for f in functions for leaf in leaves(f._node) if isinstance(leaf, Samples))
    torus, samples = next(found, (None, None))
    if torus is None or samples is None:
        return None
    waves = samples.mixing @ torus.projection.T
    counts = np.array(samples.array.shape)
    if waves.shape != (torus.dim,) * 2 or not np.array_equal(waves > 0, np.eye(torus.dim)) or (waves < 0).any():
        return None
    steps = 2 * np.pi / np.diag(waves) / samples.shape
    # A few voxels are shown by several points each, so that the fields within them show too.
    split = max(1, _FEWEST_TICKS // int(counts.min())) if most_axes < 3 else 1
    ticks = [step * ((np.arange(count * split) + 0.5) / split - 0.5) for step, count in zip(steps, counts)]
    ticks = ticks[:most_axes] + [np.zeros(1)] * (torus.dim - most_axes)
    return ticks if counts.min() > 1 and math.prod(map(len, ticks)) <= _MOST_VOXELS else None
