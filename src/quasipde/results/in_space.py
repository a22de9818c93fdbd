"""A result that has fields in space: the medium, the computed functions, and their gradients and fluxes."""

import json
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..expressions.geometry import Geometry
from ..expressions.tree import extents
from ..files import export
from ..files.result_file import Record
from ..functions.function import Function, Window, functions_of
from ..functions.modes import Modes
from ..functions.window import default_width, sample_ticks, warn_if_aliased, window_ticks
from ..physics.core.equation import Equation, Material, Matrix, Row
from ..physics.equations.elastic import Elastic
from ..physics.posing.linear import EQUATIONS, material_of
from ..plots.fields import POINTS, draw_field
from ..plots.figures import View
from ..plots.functions import SPECTRA
from ..plots.spectra import merged, strongest_modes
from ..runtime.arrays import Array
from ..runtime.errors import InputError, unknown
from ..runtime.ranks import Team
from .fields import Answer, Fields
from .geometry import geometries, geometry_columns, geometry_facts, geometry_rows
from .matrices import Rows
from .result import Picture, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldResult(Result):
    """A result whose answers are functions: series with `_amplitudes`, or what `_functions` makes on a mesh."""

    diophantine_error: float | None = None
    coefficient: Function | Matrix | Elastic | None = None
    _equation: Equation
    _amplitudes: Modes | None = None
    _functions: Callable[[], Sequence[Function]] | None = None

    _function_fields = ("coefficient", "source", "reaction")
    _export_suffixes = tuple(export.WRITERS)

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

    def _remarks(self) -> Rows:
        rows = geometry_rows(self._geometries)
        if self.diophantine_error is not None:
            rows.append(("rounding", f"Diophantine error {self.diophantine_error:.3g}"))
        return rows

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | geometry_facts(self._geometries)

    def _comparison(self) -> tuple[dict[str, Any], dict[str, str]]:
        columns, printed = geometry_columns(self._geometries[0])
        return columns, printed | super()._comparison()[1]

    @property
    def _team(self) -> Team:
        return self._amplitudes.team if self._amplitudes else Team()

    def _record(self) -> Record:
        record, equation, coefficient = super()._record(), self._equation, self.coefficient
        record.attributes |= {"equation": equation.name, "equation_settings": json.dumps(equation.settings)}
        record.modes = self._amplitudes
        material = coefficient._given if isinstance(coefficient, Elastic) else {"coefficient": coefficient}
        record.groups["data"] = {**material, "source": None}
        if equation.components > 1:
            record.version = 2
        if self._functions:
            record.groups["mesh"] = {"unknowns": self._unknowns}
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        values, data = super()._restored(record), record.groups["data"]
        settings = json.loads(record.attributes.get("equation_settings", "{}"))
        equation = EQUATIONS[record.attributes.get("equation", "conduction")](len(values["projection"]), **settings)
        values |= {"_equation": equation, "_amplitudes": record.modes, "coefficient": data.get("coefficient")}
        constants = {name: own for name, own in data.items() if name not in cls._function_fields}
        if "coefficient" not in data and None not in constants.values():
            values["coefficient"] = Elastic(**constants, **settings)
        if "mesh" in record.groups:
            values["_functions"] = partial(tuple, record.groups["mesh"]["unknowns"])
        return values

    def _export(self, path: Path, window: Window | None, points: int | None) -> None:
        ticks = self._ticks(window, points, export.POINTS)
        fields = self._fields(np.meshgrid(*ticks, indexing="ij", sparse=True))
        if not fields:
            raise InputError("this result has no fields to export")
        if path.suffix.lower() in export.IMAGE_SUFFIXES and self._may_alias(window, points):
            warn_if_aliased(self._fields, ticks)
        with self._team.together():
            if self._team.rank == 0:
                export.export_fields(path, ticks, fields)

    def _field_kinds(self) -> list[str]:
        """The kinds of picture that show a field: first the medium's, then those of the answers."""
        if not (answers := self._answers()):
            return ["coefficient"]
        unknown_name = "solution" if answers[0].name == "u" else answers[0].name
        return ["coefficient", unknown_name, *filter(None, [self._equation.gradient_name]), self._equation.flux_name]

    def _pictures(self) -> dict[str, Picture]:
        of_medium, *of_answers = self._field_kinds()
        pictures: dict[str, Picture] = {kind: partial(self._draw_field, kind) for kind in (*of_answers, of_medium)}
        if of_answers:
            pictures |= {kind: partial(self._draw_spectrum, kind) for kind in SPECTRA}
        return pictures | super()._pictures()

    def _overview_kinds(self) -> Sequence[str]:
        was_refined = self._functions is None and any(step.error for step in self.history)
        return [*self._field_kinds(), *(SPECTRA if self._amplitudes else ()), *["convergence"] * was_refined]

    def _draw(self, kind: str, view: View) -> "Axes":
        """Any one component of a field is a kind too."""
        return super()._draw(kind, view) if kind in self._pictures() else self._draw_field(kind, view)

    def _draw_spectrum(self, kind: str, view: View) -> "Axes":
        functions = functions_of(self._amplitudes.sizes()) if self._amplitudes else self._unknowns
        first = self._answers()[0]
        name = f"the {first.name}s" if first.suffix else first.name
        return SPECTRA[kind](view.axes(), functions[0]._torus, merged(map(strongest_modes, functions)), name)

    def _field_name(self, kind: str) -> str:
        return "u" if kind == "solution" else kind

    def _draw_field(self, kind: str, view: View) -> "Axes":
        name, ticks = self._field_name(kind), self._ticks(view.window, view.points, POINTS)
        fields = self._fields(np.meshgrid(*ticks, indexing="ij", sparse=True), name)
        if not fields:
            raise unknown("kind of picture for this result:", kind, self._pictures())
        if self._may_alias(view.window, view.points):
            warn_if_aliased(lambda x: self._fields(x, name), ticks)
        family = name.partition("_")[0]
        is_one_vector = len(fields) > 1 and family != "coefficient"
        if is_one_vector:
            return draw_field(view.axes(), ticks, self._fields.size_of(family, list(fields.values())), f"|{name}|")
        # Of a material's several functions, the first that varies.
        name = next((name for name, values in fields.items() if np.ptp(values)), next(iter(fields)))
        return draw_field(view.axes(), ticks, fields[name], name)
