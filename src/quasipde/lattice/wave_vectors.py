"""The wave vector P k of a mode, with its relative accuracy kept where it is tiny.

P k can be far smaller than its terms (a small divisor), and a plain sum would then leave only rounding. So P is split
into a coarse part, with so few bits that its sums are exact, and a fine remainder. Both are linear in k: a kernel gets
the parts of k + l by adding those of k and of l, and joins them last.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import EPS, Array
from ..runtime.compiled import inlined_kernel

# `fine_size` is the sum of the moduli of the fine part's terms, which bounds its rounding.
WAVE_PARTS = np.dtype([(name, float) for name in ("x", "y", "z", "fine_x", "fine_y", "fine_z", "fine_size")])
_MANTISSA_BITS = 51
# A wave vector within this many roundings of zero is zero, by a relation that the torus has not used.
_ROUNDINGS_OF_ZERO = 8


@dataclass(frozen=True)
class SplitProjection:
    """P = coarse + fine, each 3 x n, with `coarse @ k` exact for the modes that it was made for."""

    coarse: Array
    fine: Array

    @classmethod
    def of(cls, projection: Array, remainder: Array, extents: Array) -> "SplitProjection":
        """For |k| <= `extents` on each axis. `remainder` is what rounding took from `projection`."""
        bits = _MANTISSA_BITS - (int(np.sum(extents)) + 1).bit_length()
        exponents = np.frexp(np.abs(projection).max(axis=1, initial=0.0))[1]
        unit = np.ldexp(1.0, exponents - bits)[:, None]
        coarse, fine = np.zeros((2, 3, projection.shape[1]))
        coarse[: len(unit)] = np.rint(projection / unit) * unit
        fine[: len(unit)] = (projection - coarse[: len(unit)]) + remainder
        return cls(coarse, fine)

    def parts(self, indices: Array) -> Array:
        """A record of WAVE_PARTS for each row of indices."""
        fine_sizes = np.abs(indices) @ np.abs(self.fine).sum(axis=0)
        table = np.column_stack([indices @ self.coarse.T, indices @ self.fine.T, fine_sizes])
        return np.ascontiguousarray(table).view(WAVE_PARTS).ravel()

    def wave_vectors(self, indices: Array, dim: int) -> Array:
        """P k for each row of indices: what `wave_vector` gives for one."""
        indices = indices.astype(float)
        waves = indices @ self.coarse[:dim].T + indices @ self.fine[:dim].T
        return with_exact_zeros(waves, np.abs(indices) @ np.abs(self.fine).sum(axis=0))


def with_exact_zeros(waves: Array, fine_sizes: Array) -> Array:
    """A row that cannot be told from zero becomes zero."""
    waves[np.abs(waves).sum(axis=1) <= _ROUNDINGS_OF_ZERO * EPS * fine_sizes] = 0
    return waves


@inlined_kernel
def add_multiple(total: Any, count: int, parts: Any) -> None:
    """total += count * parts, for records of WAVE_PARTS."""
    total.x += count * parts.x
    total.y += count * parts.y
    total.z += count * parts.z
    total.fine_x += count * parts.fine_x
    total.fine_y += count * parts.fine_y
    total.fine_z += count * parts.fine_z
    total.fine_size += abs(count) * parts.fine_size


@inlined_kernel
def wave_vector(first: Any, second: Any) -> tuple[float, float, float, float]:
    """P (k + l) from the records of k and l, and its relative error. One that cannot be told from zero is zero."""
    x = (first.x + second.x) + (first.fine_x + second.fine_x)
    y = (first.y + second.y) + (first.fine_y + second.fine_y)
    z = (first.z + second.z) + (first.fine_z + second.fine_z)
    size = abs(x) + abs(y) + abs(z)
    rounding = EPS * (first.fine_size + second.fine_size)
    if size > _ROUNDINGS_OF_ZERO * rounding:
        return x, y, z, rounding / size
    return 0.0, 0.0, 0.0, 1.0
