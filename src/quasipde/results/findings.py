"""What a method has found out about a result beyond its error, and how the summary says it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..runtime.arrays import Array
from ..runtime.digits import rounded_outwards


@dataclass(frozen=True)
class Findings:
    """blocked: orthonormal directions in which the material does not percolate.
    porosity, conductivity: if there are voids, the share of the volume that conducts, and its mean conductivity:
        one number, or one for each axis.
    uncertainty: a rough relative error, where there is no `error`; it only limits the digits that are printed.
    conserved: for an equation in time, the name of what it may conserve, and its value at the start and at the end.
    """

    blocked: list[list[float]] = field(default_factory=list)
    porosity: float | None = None
    conductivity: float | list[float] | None = None
    uncertainty: float | None = None
    conserved: dict[str, list[float]] = field(default_factory=dict)

    def tortuosities(self, tensor: Array) -> list[float]:
        """Along each axis: porosity times conductivity, over the effective conductivity."""
        if self.porosity is None or self.conductivity is None:
            return []
        means = np.broadcast_to(self.porosity * np.array(self.conductivity), len(tensor)).tolist()
        return [mean / entry if entry else math.inf for mean, entry in zip(means, np.diag(tensor).tolist())]

    @property
    def blockage(self) -> str:
        """Empty if the material percolates in every direction."""
        if self.blocked and len(self.blocked) == len(self.blocked[0]) > 1:
            return "does not percolate in any direction"
        names = [
            "xyz"[int(np.argmax(np.abs(row)))]
            if np.count_nonzero(row) == 1
            else f"({', '.join(f'{part:.3g}' for part in row)})"
            for row in self.blocked
        ]
        return f"does not percolate along {' or '.join(names)}" if names else ""

    def summary(self, lower: Array | None, upper: Array | None) -> list[tuple[str, str]]:
        rows = [("voids", f"the material {self.blockage},\nso the tensor is exactly 0 there")] if self.blocked else []
        if self.porosity is not None and lower is not None and upper is not None:
            ranges = zip("xyz", self.tortuosities(upper), self.tortuosities(lower.clip(min=0)))
            rows.append(("porosity", f"{self.porosity:.6g} (the share that conducts)"))
            rows.append(("tortuosity", ", ".join(f"{axis} {_range_text(*ends)}" for axis, *ends in ranges)))
        return rows


def _range_text(low: float, high: float) -> str:
    return "inf" if math.isinf(low) else " to ".join(rounded_outwards(low, high))
