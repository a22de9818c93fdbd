"""The operator B^H C B on a grid. It outlives any one solve, and its coefficient can be changed."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..physics.core.pattern import Pattern
from ..runtime.arrays import Array
from ..runtime.compiled import kernels_pay
from .engines import Engine, LibraryEngine
from .fused_engine import FusedEngine
from .plans import suits_fused_kernels
from .shared_engine import SharedFusedEngine
from .transforms import Transforms

_POINTS_A_STRIP = 1 << 16


class GridOperator:
    """Vectors are flat and real, in the engine's own order; `pack` and `unpack` convert them from and to spectra.

    `varies[i, axis]` says whether component i of the flux involves an entry that varies along the axis. The pattern
    must be filled, so that the inverse has it too.
    """

    def __init__(
        self, transforms: Transforms, bases: Array, pattern: Pattern, varies: Array, turns_last: bool = False
    ) -> None:
        self.layout, self.team = transforms.layout, transforms.layout.team
        self.pattern = pattern
        self.engine: Engine
        # Ranks that share a grid as pencils need an exchange in the middle of a pass.
        if not (kernels_pay() and suits_fused_kernels(self.layout.sizes) and len(transforms.stages) <= 2):
            self.engine = LibraryEngine(transforms, bases, pattern.numbers, turns_last)
        elif self.team.size == 1:
            self.engine = FusedEngine(self.layout, bases, pattern.numbers, varies, turns_last)
        else:
            self.engine = SharedFusedEngine(self.layout, transforms.stages, bases, pattern.numbers, varies, turns_last)
        self.floor = self.ceiling = 1.0
        self._is_preconditioned = False
        self._entries: dict[np.dtype, Array] = {}
        self._inverse: Array | None = None

    @property
    def size(self) -> int:
        return self.pattern.size

    def set_coefficient(self, entries: list[Array], floor: float, ceiling: float, precondition: bool) -> None:
        """From values that broadcast against this rank's block. The list is emptied, so that none is held twice."""
        self.floor, self.ceiling, self._is_preconditioned = floor, ceiling, precondition
        self._entries, self._inverse = {}, None
        laid_out = np.empty((len(entries), self.engine.points))
        for row in laid_out:
            self.engine.lay_out(entries.pop(0), row)
        self._entries[laid_out.dtype] = laid_out

    def pack(self, spectrum: Array) -> Array:
        return self.engine.pack(spectrum)

    def unpack(self, vector: Array) -> Array:
        return self.engine.unpack(vector)

    def apply(self, v: Array, out: Array, mean_field: Array | None = None) -> Array:
        if v.dtype not in self._entries:
            self._entries[v.dtype] = self._entries[np.dtype(float)].astype(v.dtype)
        return self.engine.apply(
            self._entries[v.dtype], v, out, np.zeros(self.size) if mean_field is None else mean_field
        )

    def preconditioner(self, dtype: np.dtype) -> Callable[[Array, Array], object] | None:
        """B^H C^-1 B. It is at least the operator's inverse, by the Cauchy-Schwarz inequality."""
        if dtype == np.float64:
            self._entries.pop(np.dtype(np.float32), None)  # Single precision has been given up.
        if not self._is_preconditioned:
            return None
        if self._inverse is None or self._inverse.dtype != dtype:
            self._inverse = None  # Freed before its successor is made.
            self._inverse = self._inverted(dtype)
        return partial(self.engine.apply, self._inverse, mean_field=np.zeros(self.size))

    def _inverted(self, dtype: np.dtype) -> Array:
        entries = self._entries[np.dtype(float)]
        inverse = np.empty(entries.shape, dtype=dtype)
        for start in range(0, inverse.shape[1], _POINTS_A_STRIP):
            strip = slice(start, start + _POINTS_A_STRIP)
            inverse[:, strip] = self.pattern.inverse(list(entries[:, strip]))[0]
        return inverse
