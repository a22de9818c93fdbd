"""A polarisation: a flux or a stress that is there before any field is, as that of thermal expansion.

With the polarisation t C f, for a given field f and a number t, the energy is that of the field (D u + E, t) under

    [ C       C f           ]
    [ f^T C   f^T C f + c   ]

The positive c only keeps this matrix definite. So t is one more component of the mean field, to which no derivative of
u adds, and every method and bound for a tensor applies as it is. The tensor's last column is the mean flux under the
polarisation alone, with an error that is quadratic in the correctors' like that of any other entry.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from ...functions.function import Function, function
from ...runtime.arrays import Array
from ..core.equation import Equation, Material, MatrixMaterial, total
from .conduction import Conduction
from .elasticity import Elasticity


class _Polarised(Equation):
    """An equation whose mean field has that further component."""

    has_polarisation = True
    has_balanced_fluxes = False

    @property
    def derivative(self) -> Array:
        return np.pad(super().derivative, [(0, 0), (0, 1), (0, 0)])  # type: ignore[safe-super]

    @property
    def scalar(self) -> Equation:
        return Conduction(self.dim)


@dataclass(frozen=True)
class _PolarisedConduction(_Polarised, Conduction):
    """Conduction with a polarisation."""


@dataclass(frozen=True)
class _PolarisedElasticity(_Polarised, Elasticity):
    """Elasticity with a polarisation."""


def polarised(material: Material, field: Sequence[Function]) -> Material:
    """With the polarisation C `field`. The field should be of a size near 1, as the unit mean fields are."""
    plain, rows = material.equation, material.matrix()
    assert isinstance(plain, Conduction | Elasticity)
    kind = _PolarisedElasticity if isinstance(plain, Elasticity) else _PolarisedConduction
    flux, zero = material.flux(field), function(0, plain.dim)
    c = total(row[i] or zero for i, row in enumerate(rows)) / len(rows)
    corner = total(own * part for own, part in zip(flux, field)) + c
    bordered: list[list[Function | None]] = [*([*row, own] for row, own in zip(rows, flux)), [*flux, corner]]
    return MatrixMaterial(kind(**asdict(plain)), tuple(entry or zero for row in bordered for entry in row))
