"""What every job returns, and all that the command, the files and the pictures ask of it."""

import json
import math
import os
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from ..files.atomic import as_path
from ..files.result_file import Record, write_record
from ..functions.function import Window
from ..plots.charts import Curve, draw_convergence, draw_sweep
from ..plots.figures import View, new_figure
from ..runtime.arrays import Array
from ..runtime.digits import rounded_up
from ..runtime.errors import InputError, unknown
from ..runtime.ranks import Team
from .findings import Findings
from .history import Step, history_arrays, history_from
from .matrices import Rows, rows_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Picture: TypeAlias = Callable[[View], "Axes"]

_LEAST_ERROR = 1e-15
_SUMMARY_WIDTH = 60
_MOST_PANELS_IN_A_ROW = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """What every job returns: an answer, how wrong it may be, and the work that it took.

    Attributes
    ----------
    error : float or None
        Relative, in a sense that each kind of result states. None for a method of fixed size.
    certified : bool
        Whether `error` is proved, and not only estimated.
    converged : bool
        Whether `tol` was reached. It is False only inside a ConvergenceError.
    tol : float
    method : str
    settings : dict
        The method's arguments, with any grid that it chose.
    projection : d x n array
        Of the torus that was used.
    modes, iterations, seconds : int, int, float
        The work.
    history : tuple
        The steps of the refinement, each with modes, iterations, seconds and error; and with tensor, lower and upper,
        where it has them.

    Examples
    --------
    >>> result = qp.homogenize("2 + cos(x)")
    >>> isinstance(result, qp.Result), result.method, result.error <= result.tol
    (True, 'adaptive', True)
    """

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
    _findings: Findings = field(default_factory=Findings)
    _problem_text: dict[str, Any] = field(default_factory=dict)

    # A subclass's further fields that are numbers or arrays reach its file and its JSON without more code.
    # These are the names of the arrays' axes in a file.
    _dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # The fields that hold the user's functions, which JSON cannot.
    _function_fields: ClassVar[tuple[str, ...]] = ()
    _export_suffixes: ClassVar[Collection[str]] = ()
    _animation_suffixes: ClassVar[Collection[str]] = ()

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
        write_record(self._record(), path)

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
        return self._draw(str(kind or next(iter(self._pictures()))), View(ax, window, points))

    def export(self, path: str | os.PathLike[str], *, window: Window | None = None, points: int | None = None) -> None:
        """Write the fields on a window, for a spreadsheet, MATLAB, ParaView or ImageJ.

        Parameters
        ----------
        path : str or path
            It ends in .csv, .mat, .vtk, .vti or .tif. In time, .vtk and .vti give a series, and .gif an animation.
        window, points : ranges and int, optional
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
        self._check_export(as_path(path), ())
        self._export(as_path(path), window, points)

    # Its words and numbers.

    @abstractmethod
    def _headline(self) -> Rows:
        """The first rows of the summary, which give the answer."""

    @abstractmethod
    def _columns(self) -> dict[str, float | None]:
        """Its values in a sweep's table. Every point of one sweep must have the same names."""

    def _facts(self) -> dict[str, Any]:
        """What --json prints."""
        values = {name: getattr(self, name) for name in self._public_fields() if name not in self._function_fields}
        return values | {"history": [asdict(step) for step in self.history]}

    def _comparison(self) -> tuple[dict[str, Any], dict[str, str]]:
        """For a table of several scans: its columns beyond a sweep's, and the cells to print."""
        return {}, {name: f"{value:.4g}" for name, value in self._columns().items() if value is not None}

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
    def _work(self) -> str:
        return f"{self.modes} {'unknowns' if self.method == 'mesh' else 'modes'}"

    def _remarks(self) -> Rows:
        """Rows of the summary on the data and on their treatment."""
        return []

    def _summary(self) -> Rows:
        dim, axes = self.projection.shape
        settings = ", ".join(f"{name} {value}" for name, value in self.settings.items())
        return [
            *self._headline(),
            ("accuracy", self._accuracy()),
            ("method", f"{self.method} ({settings})" if settings else self.method),
            ("domain", f"R^{dim}, lifted to a {axes}-torus"),
            *self._remarks(),
            ("work", f"{self._work}, {self.iterations} iterations, {self.seconds:.2g} s"),
        ]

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

    # Its files.

    @property
    def _team(self) -> Team:
        """The ranks that each hold a part of it, and so must save, draw and export it together."""
        return Team()

    @classmethod
    def _kind(cls) -> str:
        return cls.__name__.lower()

    @classmethod
    def _public_fields(cls) -> dict[str, object]:
        """Their types, by name."""
        return {own.name: own.type for own in fields(cls) if not own.name.startswith("_")}

    def _record(self) -> Record:
        values = {name: getattr(self, name) for name in self._public_fields()}
        attributes = {
            name: value for name, value in values.items() if isinstance(value, str | int | float | np.generic)
        }
        tables = {"settings": self.settings, "findings": asdict(self._findings), "problem": self._problem_text}
        attributes |= {"kind": self._kind()} | {name: json.dumps(table) for name, table in tables.items()}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        arrays |= {name: np.array([value]) for name, value in values.items() if isinstance(value, complex)}
        attributes = {name: value for name, value in attributes.items() if name not in arrays}
        history = history_arrays(self.history)
        dimensions = {name: ("step", "row", "column")[: column.ndim] for name, column in history.items()}
        return Record(attributes, arrays | history, {"projection": ("space", "axis"), **self._dimensions} | dimensions)

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        """The fields of the result that gave this record."""
        stored: dict[str, Any] = record.attributes | record.arrays
        types = cls._public_fields()
        values = {name: bool(stored[name]) if types[name] is bool else stored[name] for name in types if name in stored}
        values |= {name: complex(*np.ravel(values[name])) for name in values if types[name] is complex}
        return {
            "error": None,
            **values,
            "settings": json.loads(stored["settings"]),
            "history": history_from(record.arrays),
            "_findings": Findings(**json.loads(stored.get("findings", "{}"))),
            "_problem_text": json.loads(stored["problem"]),
        }

    @classmethod
    def _check_export(cls, path: Path, others: Collection[Path]) -> None:
        """Raises InputError unless it could be exported to this path, and leave the `others` as they are."""
        if not cls._export_suffixes:
            raise InputError(f"a {cls._kind()} has no fields to export; save it, to a name that ends in .nc")
        if path.suffix.lower() not in cls._export_suffixes:
            cure = "; only a solution in time can be animated" * (path.suffix.lower() == ".gif")
            raise InputError(f"{unknown('kind of file to export', path.suffix, cls._export_suffixes)}{cure}")

    def _export(self, path: Path, window: Window | None, points: int | None) -> None:  # noqa: B027
        """For a class that has `_export_suffixes`."""

    # Its pictures.

    def _pictures(self) -> dict[str, Picture]:
        """By their kinds. The first is the default."""
        return {"convergence": self._draw_convergence}

    def _draw(self, kind: str, view: View) -> "Axes":
        if kind not in self._pictures():
            raise unknown("kind of picture for this result:", kind, self._pictures())
        return self._pictures()[kind](view)

    def _draw_convergence(self, view: View) -> "Axes":
        errors = [(own.modes, own.error) for own in self.history if own.modes and own.error and own.error < math.inf]
        label = "proved bound" if self.certified else "estimate"
        return draw_convergence(view.axes(), errors, label, self.tol, self._further_curves())

    def _further_curves(self) -> dict[str, Curve]:
        """To draw beside the error against the work."""
        return {}

    def _overview_kinds(self) -> Sequence[str]:
        return list(self._pictures())

    def _overview(self, window: Window | None, points: int | None) -> "Figure":
        """The pictures that suit it, in one figure. A spare panel has the summary."""
        kinds = self._overview_kinds()
        rows = 1 + (len(kinds) > _MOST_PANELS_IN_A_ROW)
        figure, axes = new_figure(rows, math.ceil(len(kinds) / rows))
        for kind, ax in zip(kinds, axes):
            self._draw(kind, View(ax, window, points))
        for ax in axes[len(kinds) :]:
            ax.axis("off")
            lines = (textwrap.fill(line, _SUMMARY_WIDTH) for _, text in self._summary() for line in text.splitlines())
            ax.text(0, 0.5, "\n".join(lines), va="center", size=9, family="monospace")
        return figure

    @classmethod
    def _sweep_figure(cls, name: str, table: Mapping[str, Array]) -> "Figure":
        """`table` has the swept `name`, the values, and each point's error and status."""
        is_good = table["status"] == "ok"
        values = {key: column[is_good] for key, column in table.items() if key not in (name, "error", "status")}
        filled = {key: column for key, column in values.items() if not np.isnan(column).all()}
        panels = cls._sweep_panels(filled, table["error"][is_good])
        figure, axes = new_figure(1, len(panels), width=5.5)
        for ax, (label, columns) in zip(axes, panels.items()):
            draw_sweep(ax, name, table, columns, label)
        return figure

    @classmethod
    def _sweep_panels(cls, values: Mapping[str, Array], errors: Array) -> Mapping[str, Sequence[str]]:
        """Which of a sweep's columns to draw together, by the label of their axes. `values` are those not empty."""
        return {name: [name] for name in list(values)[:_MOST_PANELS_IN_A_ROW]}
