"""Indices as keys of two 64-bit words."""

import numpy as np

from ...runtime.arrays import Array
from ...runtime.memory import format_bytes
from ...runtime.threads import in_parallel
from .graph import unpack_keys

# More room to grow than this would cost digits in the wave vectors: see SplitProjection.
_MOST_SPARE_BITS = 6


class Exhausted(Exception):
    """The error of a set of modes that cannot grow. The message says why."""


class OutOfRoom(Exhausted):
    """The error of a set that cannot grow for want of memory."""


def no_room_for_modes(max_memory: int) -> str:
    return f"more modes would not fit in max_memory ({format_bytes(max_memory)}); raise it, or tol"


class Packing:
    """A code for |k| <= `limits` in signed digits, so that keys add as indices do and keep their leading sign."""

    def __init__(self, extents: Array) -> None:
        needed = np.array([max(1, int(2 * extent).bit_length()) for extent in extents])
        self.split = min(range(1, len(needed) + 1), key=lambda cut: max(needed[:cut].sum(), needed[cut:].sum()))
        self.widths = needed.copy()
        self.radix = np.zeros((len(needed), 2), dtype=np.int64)
        for word, axes in enumerate((slice(self.split), slice(self.split, None))):
            spare = 64 - int(needed[axes].sum())
            if spare < 0:
                raise Exhausted("the modes' indices outgrew their 128-bit keys; use fewer waves or a larger tol")
            self.widths[axes] += min(_MOST_SPARE_BITS, spare // max(1, len(needed[axes])))
            self.radix[axes, word] = 1 << (self.widths[axes].sum() - np.cumsum(self.widths[axes]))
        self.limits = (1 << (self.widths - 1)) - 1

    def pack(self, indices: Array) -> Array:
        return indices @ self.radix

    def unpack(self, keys: Array) -> Array:
        indices = np.empty((len(keys), len(self.widths)), dtype=np.int64)
        in_parallel(unpack_keys, len(keys), indices.size, keys, self.widths, self.split, indices)
        return indices
