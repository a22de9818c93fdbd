"""What comes back from `solve` and `homogenize`, whatever the method."""

import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .functions.expression import extents, leaves
from .functions.function import Function, functions_of
from .functions.jumps import has_jumps
from .functions.leaves import Samples
from .functions.modes import Modes
from .functions.window import default_width
from .runtime.arrays import Array


@dataclass(frozen=True)
class Step:
    """One stage of a refinement. `iterations` and `seconds` count from the start of the run."""

    modes: int
    iterations: int
    seconds: float
    error: float | None = None
    tensor: list[list[float]] | None = None
    lower: list[list[float]] | None = None
    upper: list[list[float]] | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """`error` is relative: a proved bound if `certified`, else an estimate, or None for a method of fixed size."""

    error: float | None
    certified: bool
    converged: bool
    tol: float
    method: str
    settings: dict[str, Any]
    projection: Array
    modes: int
    iterations: int
    seconds: float
    history: tuple[Step, ...]
    diophantine_error: float | None = None
    coefficient: Any = None
    _amplitudes: Modes | None = None
    _problem_text: dict[str, Any] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file that `quasipde.load` and xarray open. An old file is replaced whole or not at all."""
        from .files.result_file import save

        save(self, path)

    def plot(self, ax: Any = None, *, kind: str | None = None, window: Any = None, points: int | None = None) -> Any:
        """Draw a field on a window, or "diffraction", "decay", "convergence" or "tensor"; return the axes."""
        from .plots import plot_result

        return plot_result(self, ax, kind, window, points)

    def export(self, path: str | os.PathLike[str], *, window: Any = None, points: int | None = None) -> None:
        """Write the fields on a window to a .csv, .mat or .vtk file."""
        from .files.export import export

        export(self, path, window, points)

    def _default_width(self) -> float:
        entry = self.coefficient[0][0] if isinstance(self.coefficient, tuple) else self.coefficient
        if entry is not None:
            source = getattr(self, "source", None)
            data = (f for f in (entry, source) if f is not None)
            return default_width(entry._torus, np.max([extents(f._node) for f in data], axis=0))
        return default_width(self._amplitudes.torus) if self._amplitudes else 1.0

    def _matrix_at(self, x: Sequence[Array]) -> list[list[Any]] | None:
        if not isinstance(self.coefficient, Function):
            return None if self.coefficient is None else [[entry(*x) for entry in row] for row in self.coefficient]
        values = self.coefficient(*x)
        return [[values if i == j else 0 for j in range(len(x))] for i in range(len(x))]

    @abstractmethod
    def _unknowns(self) -> Sequence[tuple[str, str, Function, int | None]]:
        """Each computed function's name, its flux's name, the function, and the direction that drives it."""

    def _fields(self, x: Sequence[Array], wanted: str = "") -> dict[str, Array]:
        """The values of every scalar field whose name starts with `wanted`."""
        matrix, span, fields = self._matrix_at(x), range(len(x)), dict[str, Array]()
        if matrix is not None and isinstance(self.coefficient, Function):
            fields["coefficient"] = matrix[0][0]
        elif matrix is not None:
            fields |= {f"coefficient_{i + 1}{j + 1}": matrix[i][j] for i in span for j in span[i:]}
        for name, flux_name, unknown, drive in self._unknowns():
            if name.startswith(wanted):
                fields[name] = unknown(*x)
            if matrix is not None and flux_name.startswith(wanted[: len(flux_name)]):
                self._warn_if_flux_rings()
                gradient = [slope(*x) + (i == drive) for i, slope in enumerate(unknown.grad())]
                fields |= {f"{flux_name}_{'xyz'[i]}": sum(map(np.multiply, matrix[i], gradient)) for i in span}
        return {name: values for name, values in fields.items() if name.startswith(wanted)}

    def _warn_if_flux_rings(self) -> None:
        rows = self.coefficient if isinstance(self.coefficient, tuple) else [[self.coefficient]]
        nodes = [entry._node for row in rows for entry in row]
        samples = [leaf for node in nodes for leaf in leaves(node) if isinstance(leaf, Samples)]
        if any(map(has_jumps, nodes)) or any(leaf.is_piecewise for leaf in samples):
            warnings.warn(
                "the medium has jumps, where its flux rings: `error` does not cover peaks at an interface", stacklevel=1
            )

    def _accuracy(self) -> str:
        if self.error is None:
            return "discretisation error not estimated" if self.converged else "NOT CONVERGED"
        text = (
            f"error <= {rounded_up(self.error)} (proved)"
            if self.certified
            else f"error ~ {rounded_up(self.error)} (estimate)"
        )
        return text if self.converged else f"{text}, NOT CONVERGED"

    def _summary(self) -> list[tuple[str, str]]:
        dim, axes = self.projection.shape
        settings = ", ".join(f"{name} {value}" for name, value in self.settings.items())
        rows = [
            ("accuracy", self._accuracy()),
            ("method", f"{self.method} ({settings})" if settings else self.method),
            ("domain", f"R^{dim}, lifted to a {axes}-torus"),
            ("work", f"{self.modes} modes, {self.iterations} iterations, {self.seconds:.2g} s"),
        ]
        if self.diophantine_error is not None:
            rows.append(("rounding", f"Diophantine error {self.diophantine_error:.3g}"))
        return rows

    def __repr__(self) -> str:
        dim, axes = self.projection.shape
        return (
            f"<{type(self).__name__} on R^{dim}, {axes}-torus, {self.method}, {self.modes} modes, {self._accuracy()}>"
        )

    def _repr_html_(self) -> str:
        from html import escape

        cell = '<tr><th>{}</th><td style="text-align:left;white-space:pre;font-family:monospace">{}</td></tr>'
        rows = "".join(cell.format(escape(name), escape(text)) for name, text in self._summary())
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """The zero-mean solution `u` of -div(a grad u) = f. `error` is in the energy norm."""

    source: Function | None = None

    @cached_property
    def u(self) -> Function:
        assert self._amplitudes is not None
        return functions_of(self._amplitudes)[0]

    def _unknowns(self) -> Sequence[tuple[str, str, Function, int | None]]:
        return [("u", "flux", self.u, None)]

    def _summary(self) -> list[tuple[str, str]]:
        norm = self.u.norm()
        return [("rms of u", right_digits(norm, max(self.error or self.tol, 1e-6) * norm)), *super()._summary()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Homogenization(Result):
    """The effective tensor. When `certified`, lower <= A* <= upper as quadratic forms."""

    tensor: Array
    lower: Array | None = None
    upper: Array | None = None

    @cached_property
    def correctors(self) -> tuple[Function, ...]:
        """For each direction j, the zero-mean chi with div(a (e_j + grad chi)) = 0. Filtered gives none."""
        return () if self._amplitudes is None else functions_of(self._amplitudes)

    def _unknowns(self) -> Sequence[tuple[str, str, Function, int | None]]:
        return [(f"corrector_{j + 1}", f"flux_{j + 1}", chi, j) for j, chi in enumerate(self.correctors)]

    def _summary(self) -> list[tuple[str, str]]:
        scale = np.sqrt(np.abs(np.diag(self.tensor)))
        doubts = max(self.tol if self.error is None else self.error, 1e-15) * np.outer(scale, scale)
        cells = [[right_digits(*pair) for pair in zip(*rows)] for rows in zip(self.tensor, doubts)]
        width = max(len(cell) for row in cells for cell in row)
        name = "A* (discrete)" if self.error is None else "A*"
        return [(name, "\n".join("  ".join(cell.rjust(width) for cell in row) for row in cells)), *super()._summary()]


def right_digits(value: float, doubt: float) -> str:
    """`value`, rounded so that it is within one unit of its last digit of anything within `doubt`."""
    if not doubt or not math.isfinite(doubt):
        return "?" if doubt else f"{value:.15g}"
    place = math.ceil(math.log10(2 * doubt))
    rounded = round(float(value), -place)
    if not rounded:
        return "0" if abs(value) <= doubt else f"about {value:.1g}"
    magnitude = math.floor(math.log10(abs(rounded)))
    return f"{rounded:.{-place}f}" if place <= 0 and magnitude >= -4 else f"{rounded:.{magnitude - place}e}"


def rounded_up(error: float) -> str:
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit) * unit:.1e}"
