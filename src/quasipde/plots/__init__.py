"""Pictures of functions and results."""

from typing import Any

import numpy as np

from ..files.atomic import PathLike, as_path, replacing
from ..functions.expression import extents
from ..functions.function import Function, functions_of
from ..functions.window import default_width, warn_if_aliased, window_ticks
from ..results import Homogenization, Result
from ..runtime.errors import InputError, unknown
from .charts import draw_convergence, draw_tensor
from .fields import POINTS, draw_field
from .spectra import draw_decay, draw_diffraction, strongest_modes

_SPECTRA = {"diffraction": draw_diffraction, "decay": draw_decay}
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def _axes(ax: Any) -> Any:
    if ax is not None:
        if not hasattr(ax, "imshow"):
            raise InputError("ax must be Matplotlib axes; name the picture with kind=")
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_function(function: Function, ax: Any, kind: str, window: Any, points: int | None) -> Any:
    if kind in _SPECTRA:
        return _SPECTRA[kind](_axes(ax), function._torus, strongest_modes(function), "f")
    if kind != "field":
        raise unknown("kind of picture", kind, ["field", *_SPECTRA])
    reach = 1 if isinstance(function._body, tuple) else extents(function._body)
    ticks = window_ticks(window, points, function._torus.dim, default_width(function._torus, reach), POINTS)
    values = function(*np.meshgrid(*ticks, indexing="ij", sparse=True))
    warn_if_aliased(lambda x: {"the function": function(*x)}, ticks)
    return draw_field(_axes(ax), ticks, values, "f")


def plot_result(result: Result, ax: Any, kind: str | None, window: Any, points: int | None) -> Any:
    homogenized = isinstance(result, Homogenization)
    kind = kind or ("tensor" if homogenized else "solution")
    if kind == "convergence":
        return draw_convergence(_axes(ax), result)
    if kind == "tensor" and isinstance(result, Homogenization):
        return draw_tensor(_axes(ax), result)
    if kind in _SPECTRA and result._unknowns():
        assert result._amplitudes
        (sizes,) = functions_of(result._amplitudes.sizes())
        return _SPECTRA[kind](_axes(ax), sizes._torus, strongest_modes(sizes), "the correctors" if homogenized else "u")
    ticks = window_ticks(window, points, len(result.projection), result._default_width(), POINTS)
    name = "u" if kind == "solution" else str(kind)
    if isinstance(result, Homogenization) and kind in ("corrector", "flux") and result.correctors:
        # The first direction, unless the medium hardly responds along it.
        norms = np.array([corrector.norm() for corrector in result.correctors])
        name += f"_{1 + np.argmax(norms >= 0.1 * norms.max())}"
    fields = result._fields(np.meshgrid(*ticks, indexing="ij", sparse=True), name)
    if not fields or not (name in fields or next(iter(fields)).startswith(f"{name}_")):
        others = ["tensor", "corrector"] if homogenized else ["solution"]
        available = [*others, "flux", *_SPECTRA] if result._unknowns() else ["tensor"]
        raise unknown("kind of picture for this result:", kind, ["coefficient", *available, "convergence"])
    warn_if_aliased(lambda x: result._fields(x, name), ticks)
    if name.startswith("flux") and len(fields) > 1:
        return draw_field(_axes(ax), ticks, np.sqrt(sum(np.abs(part) ** 2 for part in fields.values())), f"|{name}|")
    name = name if name in fields else next(iter(fields))
    return draw_field(_axes(ax), ticks, fields[name], name)


def new_figure(rows: int, columns: int, width: float = 4.6) -> tuple[Any, Any]:
    """A figure that needs no display, and its flat list of axes."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save_figure(figure: Any, path: PathLike, dpi: int = 110) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=as_path(path).suffix[1:].lower(), dpi=dpi)


def overview(result: Result, window: Any, points: int | None) -> Any:
    """The pictures that suit a result, in one figure."""
    kinds = ["coefficient"]
    if result._unknowns():
        kinds += ["corrector" if isinstance(result, Homogenization) else "solution", "flux", "diffraction", "decay"]
    kinds += ["convergence"] * any(step.error for step in result.history) + ["tensor"] * isinstance(
        result, Homogenization
    )
    rows = 1 + (len(kinds) > 3)
    figure, axes = new_figure(rows, -(-len(kinds) // rows))
    for kind, ax in zip(kinds, axes):
        plot_result(result, ax, kind, window, points)
    for ax in axes[len(kinds) :]:
        ax.axis("off")
        ax.text(0, 0.5, "\n".join(text for _, text in result._summary()), va="center", size=9, family="monospace")
    return figure
