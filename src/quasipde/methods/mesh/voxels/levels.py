"""The error of an elastic answer, from a coarser mesh.

The change from the coarse mesh is multiplied by a factor. At first order, the slowest that a smooth interface or the
corner of a void gives, that is 1 / (ratio - 1). Phases that meet at corners converge far more slowly. There a conductor
of the same shape shows the factor, since its remaining error is bracketed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....physics.core.pattern import Pattern
from ....runtime.arrays import Array
from ..grid.cell import Cell
from ..grid.clusters import Clusters
from ..grid.locking import locking_factor
from .equilibrium import lower_bound
from .iteration import Iteration
from .loads import Load, mean_loads
from .potentials import Potentials

_SAFETY = 1.5
# A smaller relative gap between the conductor's bounds says nothing about the order.
_NOTABLE_GAP = 1e-3
_ROUNDING = 1e-12


@dataclass(frozen=True)
class CoarseLevel:
    """The energies on a coarser mesh, and the factor that turns their change into an error."""

    energies: Array
    factor: float
    tolerance: float

    @classmethod
    def of(cls, cell: Cell, loads_on: Callable[[Cell], Sequence[Load]], iteration: Iteration) -> "CoarseLevel":
        coarse = coarser(cell)
        energies = iteration.remembered("coarse", lambda: _energies(coarse, loads_on(coarse), iteration))
        factor = iteration.remembered("factor", lambda: np.array(_factor(coarse, cell, iteration)))
        return cls(energies, float(factor) + locking_factor(cell.locking_ratio, cell.subdivide), iteration.tolerance)

    def error_of(self, energies: Array) -> float:
        """Relative to these energies on the fine mesh, as a quadratic form."""
        sizes = np.sqrt(np.abs(np.diag(energies))) + np.finfo(float).tiny
        units = np.outer(sizes, sizes)
        changes = np.linalg.eigvals(np.linalg.pinv(energies / units) @ ((self.energies - energies) / units))
        return self.factor * float(np.abs(changes).max()) + self.tolerance + _ROUNDING


def _energies(cell: Cell, loads: Sequence[Load], iteration: Iteration) -> Array:
    return Potentials(cell, loads, iteration).energies()


def coarser(cell: Cell) -> Cell:
    """With the largest subdivision that divides the cell's, so that the meshes are nested.

    Its elements are larger, and its unit of length with them.
    """
    ratio = next(factor for factor in range(2, cell.subdivide + 1) if cell.subdivide % factor == 0)
    metric = np.where(cell.varies[:, None], cell.metric, cell.metric * ratio)
    return replace(cell, subdivide=cell.subdivide // ratio, metric=metric, step=cell.step * ratio)


def _as_conductor(cell: Cell) -> Cell:
    dim = cell.equation.dim
    conductivity = sum(cell.conductances(component).sum(axis=1) for component in range(cell.components))
    entries = (conductivity / np.max(conductivity))[:, None]
    return replace(
        cell, equation=cell.equation.scalar, pattern=Pattern.diagonal([0] * dim), basis=np.eye(dim), entries=entries
    )


def _factor(coarse: Cell, fine: Cell, iteration: Iteration) -> float:
    first_order = 1 / (fine.subdivide / coarse.subdivide - 1)
    coarse, fine = _as_conductor(coarse), _as_conductor(fine)
    basis = Clusters.of(fine).resisted_loads(fine)
    before, after = (np.diag(_energies(cell, mean_loads(cell, basis), iteration)) for cell in (coarse, fine))
    gaps = after - np.diag(lower_bound(fine, basis, iteration))
    is_notable = gaps > _NOTABLE_GAP * after
    # About half of the gap is the upper bound's error.
    seen = gaps[is_notable] / 2 / np.maximum(before - after, _NOTABLE_GAP * after)[is_notable]
    return _SAFETY * float(np.max(seen, initial=first_order))
