"""Which picture a kind stands for."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from ..expressions.tree import extents
from ..functions.function import Function, Window, functions_of
from ..functions.modes import Computed
from ..results.evolution import Evolution
from ..results.response import Response
from ..results.result import Homogenization, Result
from ..results.window import default_width, warn_if_aliased, window_ticks
from ..runtime.errors import unknown
from .charts import draw_convergence, draw_tensor
from .fields import POINTS, draw_field
from .figures import given_or_new, new_figure
from .in_time import draw_solution, overview_in_time
from .spectra import draw_decay, draw_diffraction, merged, strongest_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPECTRA = {"diffraction": draw_diffraction, "decay": draw_decay}
# A corrector below this share of the largest is passed over, since the medium hardly responds to its mean field.
_NEGLIGIBLE_CORRECTOR = 0.1
_SUMMARY_WIDTH = 60


def plot_function(function: Function, ax: Axes | None, kind: str, window: Window | None, points: int | None) -> Axes:
    if kind in _SPECTRA:
        return _SPECTRA[kind](given_or_new(ax), function._torus, strongest_modes(function), "f")
    if kind != "field":
        raise unknown("kind of picture", kind, ["field", *_SPECTRA])
    reach = 1 if isinstance(function._body, Computed) else extents(function._body)
    ticks = window_ticks(window, points, function._torus.dim, default_width(function._torus, reach), POINTS)
    values = function(*np.meshgrid(*ticks, indexing="ij", sparse=True))
    warn_if_aliased(lambda x: {"the function": function(*x)}, ticks)
    return draw_field(given_or_new(ax), ticks, values, "f")


def _kinds_of_answer(result: Result) -> list[str]:
    """The fields that come from the computed functions."""
    if not result._answers():
        return []
    equation = result._equation
    if isinstance(result, Response):
        return ["corrector", "gradient", "flux"]
    unknown = "corrector" if isinstance(result, Homogenization) else "solution"
    return [unknown, *filter(None, [equation.gradient_name]), equation.flux_name]


def _kinds_of_field(result: Result) -> list[str]:
    return ["energy" if isinstance(result, Response) else "coefficient", *_kinds_of_answer(result)]


def plot_result(result: Result, ax: Axes | None, kind: str | None, window: Window | None, points: int | None) -> Axes:
    homogenized = isinstance(result, Homogenization)
    kind = kind or ("tensor" if homogenized else _kinds_of_answer(result)[0])
    if isinstance(result, Evolution) and kind == "solution":
        return draw_solution(result, ax, window, points)
    if isinstance(result, Evolution) and (function := result._given.get(kind)):
        drawn = plot_function(function, ax, "field", window, points)
        drawn.set_title(kind)
        return drawn
    if kind == "convergence":
        return draw_convergence(given_or_new(ax), result)
    if isinstance(result, Homogenization) and (kind == "tensor" or (kind == "young" and result.moduli)):
        return draw_tensor(given_or_new(ax), result)
    if kind in _SPECTRA and result._unknowns:
        functions = functions_of(result._amplitudes.sizes()) if result._amplitudes else result._unknowns
        name = "the correctors" if homogenized else result._answers()[0].name
        return _SPECTRA[kind](given_or_new(ax), functions[0]._torus, merged(map(strongest_modes, functions)), name)
    return _plot_field(result, ax, str(kind), window, points)


def _plot_field(result: Result, ax: Axes | None, kind: str, window: Window | None, points: int | None) -> Axes:
    name = "u" if kind == "solution" else kind
    if isinstance(result, Homogenization) and kind in _kinds_of_answer(result):
        norms = np.array([math.hypot(*(part.norm() for part in answer.components)) for answer in result._answers()])
        name += f"_{1 + np.argmax(norms >= _NEGLIGIBLE_CORRECTOR * norms.max())}"
    ticks = result._ticks(window, points, POINTS)
    fields = result._fields(np.meshgrid(*ticks, indexing="ij", sparse=True), name)
    if not fields:
        charts = [
            *["tensor"] * isinstance(result, Homogenization),
            *(_SPECTRA if result._unknowns else ()),
            "convergence",
        ]
        raise unknown("kind of picture for this result:", kind, [*_kinds_of_field(result), *charts])
    if result._may_alias(window, points):
        warn_if_aliased(lambda x: result._fields(x, name), ticks)
    family = name.partition("_")[0]
    is_one_vector = len(fields) > 1 and family != "coefficient"
    if is_one_vector:
        return draw_field(given_or_new(ax), ticks, result._fields.size_of(family, list(fields.values())), f"|{name}|")
    # Of a material's several functions, the first that varies.
    name = next((name for name, values in fields.items() if np.ptp(values)), next(iter(fields)))
    return draw_field(given_or_new(ax), ticks, fields[name], name)


def overview(result: Result, window: Window | None, points: int | None) -> Figure:
    """The pictures that suit a result, in one figure."""
    if isinstance(result, Evolution):
        return overview_in_time(result, window, points)
    kinds = _kinds_of_field(result)
    if result._amplitudes:
        kinds += _SPECTRA
    if result._functions is None and any(step.error for step in result.history):
        kinds.append("convergence")
    if isinstance(result, Homogenization):
        kinds.append("tensor")
    rows = 1 + (len(kinds) > 3)
    figure, axes = new_figure(rows, -(-len(kinds) // rows))
    for kind, ax in zip(kinds, axes):
        plot_result(result, ax, kind, window, points)
    for ax in axes[len(kinds) :]:
        ax.axis("off")
        lines = (textwrap.fill(line, _SUMMARY_WIDTH) for _, text in result._summary() for line in text.splitlines())
        ax.text(0, 0.5, "\n".join(lines), va="center", size=9, family="monospace")
    return figure
