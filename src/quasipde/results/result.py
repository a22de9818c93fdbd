"""What comes back from `solve` and `homogenize`, whatever the method."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..expressions.geometry import Geometry
from ..expressions.tree import extents
from ..functions.function import Function, Window, functions_of
from ..functions.modes import Modes
from ..physics.core.equation import Equation, Material, Matrix, Row
from ..physics.equations.elastic import Elastic
from ..physics.posing.linear import components_of, material_of, scalar_or_vector
from ..runtime.arrays import Array
from ..runtime.digits import right_digits, rounded_up
from .fields import Answer, Fields
from .findings import Findings
from .geometry import geometries, geometry_rows
from .matrices import bounds_rows, headline, matrix_text, rows_text
from .window import default_width, sample_ticks, window_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The error of u itself is larger than that of its gradient, so its size is never printed to more digits than this.
_BEST_PRINTED_NORM = 1e-6
_LEAST_ERROR = 1e-15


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
    coefficient: Function | Matrix | Elastic | None = None
    _equation: Equation
    _amplitudes: Modes | None = None
    _functions: Callable[[], Sequence[Function]] | None = None
    _findings: Findings = field(default_factory=Findings)
    _problem_text: dict[str, Any] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file that `load` and xarray open. An old file is replaced whole or not at all.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> qp.homogenize("2 + cos(x)").save("medium.nc")
        >>> qp.load("medium.nc").certified
        True
        """
        from ..files.result_file import save

        save(self, path)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str | None = None,
        window: Window | None = None,
        points: int | None = None,
    ) -> "Axes":
        """Draw a field on a window, or a chart of the result.

        Parameters
        ----------
        ax : Matplotlib axes, optional
            By default those of a new figure.
        kind : str, optional
            A field: "coefficient", "solution", "corrector", "flux", "strain" or "stress", or one of its components by
            its name in an export. Or "diffraction", "decay", "convergence" or "tensor", which for a stiffness is
            Young's modulus by direction. By default "solution" or "tensor". In time, "solution" is a picture
            of space and time on a line, and else several frames, or on given axes the last. A nonlinear law also has
            "energy" and "gradient".
        window : (low, high), or that or a fixed value for each axis, optional
            By default a few wavelengths, at z = 0.
        points : int, optional
            How many along each side. Too few for the window give a warning.

        Returns
        -------
        Matplotlib axes

        Examples
        --------
        >>> qp.homogenize("3 + cos(x)*cos(y)").plot(kind="corrector_2", points=50).get_title()
        'corrector_2'
        """
        from ..plots.kinds import plot_result

        return plot_result(self, ax, kind, window, points)

    def export(self, path: str | os.PathLike[str], *, window: Window | None = None, points: int | None = None) -> None:
        """Write the fields on a window, for a spreadsheet, MATLAB, ParaView or ImageJ.

        Parameters
        ----------
        path : str or path
            It ends in .csv, .mat, .vtk, .vti or .tif. In time, .vtk and .vti give a series, and .gif an animation.
        window, points : optional
            As for `plot`, but the window may be a volume.

        Raises
        ------
        InputError
            For another suffix, or if the file cannot be written.

        Examples
        --------
        >>> qp.solve("2 + cos(x)", "sin(x)").export("fields.csv", window=(0, 1), points=11)
        >>> np.genfromtxt("fields.csv", delimiter=",", names=True).dtype.names
        ('x', 'coefficient', 'u', 'flux_x')
        """
        from ..files.export import export
        from ..plots.in_time import animate, is_animation

        (animate if is_animation(path) else export)(self, path, window, points)

    @cached_property
    def _material(self) -> Material | None:
        return None if self.coefficient is None else material_of(self.coefficient, self._equation.dim)

    @cached_property
    def _fields(self) -> Fields:
        return Fields(self._equation, self._material, self._answers(), is_series=self._functions is None)

    @cached_property
    def _unknowns(self) -> Row:
        if self._functions:
            return tuple(self._functions())
        return () if self._amplitudes is None else functions_of(self._amplitudes)

    def _computed(self) -> list[Row]:
        """The computed functions, as the components of each answer."""
        functions, p = self._unknowns, self._equation.components
        return [functions[start : start + p] for start in range(0, len(functions), p)]

    @abstractmethod
    def _answers(self) -> Sequence[Answer]: ...

    def _data(self) -> Row:
        """The functions that the user gave, as far as they are known."""
        return self._material.functions if self._material else ()

    @property
    def _geometries(self) -> list[Geometry]:
        return geometries(self._data())

    def _may_alias(self, window: Window | None, points: int | None) -> bool:
        return not (self._functions and window is None and points is None and sample_ticks(self._data(), 2))

    def _ticks(self, window: Window | None, points: int | None, defaults: Sequence[int]) -> list[Array]:
        """Where to draw or export. By default voxels show once each, if the sample's sides lie along the axes."""
        own = None if self._may_alias(window, points) else sample_ticks(self._data(), len(defaults))
        return own or window_ticks(window, points, len(self.projection), self._default_width(), defaults)

    def _default_width(self) -> float:
        if data := self._data():
            return default_width(data[0]._torus, np.max([extents(function._node) for function in data], axis=0))
        return default_width(self._amplitudes.torus) if self._amplitudes else 1.0

    def _accuracy(self) -> str:
        if self.error is None:
            return "discretisation error not estimated" if self.converged else "NOT CONVERGED"
        text = (
            f"error <= {rounded_up(self.error)} (proved)"
            if self.certified
            else f"error ~ {rounded_up(self.error)} (estimate)"
        )
        return text if self.converged else f"{text}, NOT CONVERGED"

    @property
    def _printed_error(self) -> float:
        """The relative error that decides which digits are printed."""
        return max(self.tol if self.error is None else self.error, self._findings.uncertainty or 0.0, _LEAST_ERROR)

    @property
    def _is_on_mesh(self) -> bool:
        return self.method == "mesh"

    @property
    def _work(self) -> str:
        return f"{self.modes} {'unknowns' if self._is_on_mesh else 'modes'}"

    def _summary(self) -> list[tuple[str, str]]:
        dim, axes = self.projection.shape
        settings = ", ".join(f"{name} {value}" for name, value in self.settings.items())
        rows = [
            ("accuracy", self._accuracy()),
            ("method", f"{self.method} ({settings})" if settings else self.method),
            ("domain", f"R^{dim}, lifted to a {axes}-torus"),
            *geometry_rows(self._geometries),
            ("work", f"{self._work}, {self.iterations} iterations, {self.seconds:.2g} s"),
        ]
        if self.diophantine_error is not None:
            rows.append(("rounding", f"Diophantine error {self.diophantine_error:.3g}"))
        return rows

    def __repr__(self) -> str:
        dim, axes = self.projection.shape
        facts = [f"{axes}-torus", self.method, self._work, self._accuracy(), self._findings.blockage]
        return f"<{type(self).__name__} on R^{dim}, {', '.join(filter(None, facts))}>"

    def __str__(self) -> str:
        return rows_text(self._summary())

    def _repr_html_(self) -> str:
        from html import escape

        cell = '<tr><th>{}</th><td style="text-align:left;white-space:pre;font-family:monospace">{}</td></tr>'
        rows = "".join(cell.format(escape(name), escape(text)) for name, text in self._summary())
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """What `solve` returns.

    Attributes
    ----------
    u : Function, or for Elastic a tuple of d
        The solution; of mean zero, unless there is a reaction.
    source : Function, or for Elastic a tuple of d
    reaction : Function or None
    error : float or None
        Relative, in the energy norm. None for a method of fixed size, and for sampled data other than voxels.
    certified, converged, tol, method, settings, coefficient, projection, modes, iterations, seconds, history
        As in `Homogenization`.

    Examples
    --------
    >>> solution = qp.solve(2, "sin(x)")
    >>> print(solution.u(np.pi / 2).round(12), solution.certified)
    0.5 True
    """

    source: Function | Row | None = None
    reaction: Function | None = None

    @cached_property
    def u(self) -> Function | Row:
        """The solution; for Elastic, the displacement's components."""
        return scalar_or_vector(self._computed()[0])

    def _answers(self) -> Sequence[Answer]:
        return [Answer("u", "", self._computed()[0], np.zeros(len(self._equation.labels)))]

    def _data(self) -> Row:
        sources = [] if self.source is None else components_of(self.source)
        return (*super()._data(), *sources, *filter(None, [self.reaction]))

    def _norm(self) -> float:
        return math.hypot(*(component.norm() for component in components_of(self.u)))

    def _summary(self) -> list[tuple[str, str]]:
        norm = self._norm()
        error = max(self._printed_error, _BEST_PRINTED_NORM)
        return [("rms of u", right_digits(norm, error * norm) if error < 1 else "?"), *super()._summary()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Homogenization(Result):
    """What `homogenize` returns.

    Attributes
    ----------
    tensor : array
        The effective tensor: d x d, or for Elastic the stiffness in Voigt form.
    lower, upper : array or None
        Proved bounds, lower <= true tensor <= upper as quadratic forms: if `certified`, and beside some estimates.
        For Elastic on voxels there is only `upper`.
    correctors : tuple
        For each unit mean field a Function, or for Elastic a tuple of d. Filtered gives none.
    moduli : dict or None
        For Elastic: "bulk", "shear", "young" and "poisson" of the nearest isotropic tensor, and "anisotropy", the
        relative distance from it.
    engineering_constants : dict or None
        For Elastic, from the inverse of the stiffness: "young_x", ..., "shear_xy", ..., and "poisson_xy", ..., which
        is the contraction along y under a tension along x.
    porosity, tortuosity : float and array, or None
        For conduction in voxels with voids: the share that conducts; and for each axis the mean conductivity, voids
        included, over the effective one.
    error : float or None
        The least e with -e tensor <= true tensor - tensor <= e tensor. None for a method of fixed size, and for
        sampled data other than voxels.
    certified : bool
        Whether `error` is proved, and not only estimated.
    converged : bool
    tol : float
    method : str
    settings : dict
        The method's arguments, with any grid that it chose.
    coefficient : Function, matrix of them, or Elastic
    projection : d x n array
        Of the torus that was used.
    modes, iterations, seconds : int, int, float
        The work.
    history : tuple
        The steps of the refinement, each with modes, iterations, seconds, error, tensor, lower and upper.
    diophantine_error : float or None
        For Periodic, the largest distance of period times frequency from an integer.

    Examples
    --------
    >>> layers = qp.homogenize("2 + cos(x)", dim=2)
    >>> print(layers.tensor.round(6))
    [[1.732051 0.      ]
     [0.       2.      ]]
    >>> layers.correctors[1].norm()
    0.0
    """

    tensor: Array
    lower: Array | None = None
    upper: Array | None = None

    @cached_property
    def correctors(self) -> tuple[Function | Row, ...]:
        """For each unit mean field E_j, the chi of mean zero with div(a (E_j + grad chi)) = 0."""
        return tuple(map(scalar_or_vector, self._computed()))

    @property
    def moduli(self) -> dict[str, float] | None:
        """For Elastic, the constants of the nearest isotropic solid, and the relative distance from it."""
        return self._equation.moduli(self.tensor)

    @property
    def engineering_constants(self) -> dict[str, float] | None:
        """For Elastic, Young's moduli, the shear moduli and Poisson's ratios along the axes."""
        return self._equation.engineering_constants(self.tensor)

    @property
    def porosity(self) -> float | None:
        """For conduction in voxels with voids, the share of the volume that conducts."""
        return self._findings.porosity

    @property
    def tortuosity(self) -> Array | None:
        """With a `porosity`, the tortuosity factor along each axis; infinite where nothing passes."""
        return None if self.porosity is None else np.array(self._findings.tortuosities(self.tensor))

    def _answers(self) -> Sequence[Answer]:
        units = np.eye(len(self.tensor))
        return [Answer("corrector", f"_{j + 1}", chi, units[j]) for j, chi in enumerate(self._computed())]

    @property
    def _is_upper_bound(self) -> bool:
        return self.upper is not None and self.lower is None

    def _accuracy(self) -> str:
        return "an upper bound; " * self._is_upper_bound + super()._accuracy()

    def _summary(self) -> list[tuple[str, str]]:
        error, letter = self._printed_error, self._equation.tensor_letter
        remark = " (upper bound)" if self._is_upper_bound else " (discrete)" * (self.error is None)
        if self.error is None and self._findings.uncertainty:  # A fixed grid, whose further digits are only its own.
            text = matrix_text(self.tensor, error)
        else:
            text = headline(self.tensor, error, self.lower, self.upper, self.error is not None)
        rows = [(f"{letter}*{remark}", text)]
        if self._is_on_mesh and self.lower is not None and self.upper is not None:
            rows += bounds_rows(self.lower, self.upper)
        rows += self._findings.summary(self.lower, self.upper)
        return [*rows, *self._equation.summary(self.tensor, error, self.error is not None), *super()._summary()]
