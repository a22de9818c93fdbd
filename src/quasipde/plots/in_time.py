"""A solution in time: against space and time on a line, as frames in the plane, and animated."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.atomic import PathLike, as_path, replacing
from ..functions.function import Window
from ..results.evolution import Evolution
from ..results.result import Result
from ..results.window import warn_if_aliased
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from .fields import draw_field
from .figures import given_or_new, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Points along a line and along the sides of a plane.
_POINTS = (800, 200)
_MOST_FRAMES, _MOST_ROWS, _MOST_ANIMATED, _MOST_CURVES = 6, 600, 200, 5
_MILLISECONDS_A_FRAME, _DOTS_AN_INCH = 80, 80


def _sampled(result: Evolution, ticks: list[Array], most: int) -> tuple[Array, Array, str]:
    """At most so many of the times, in order; the values at each; and their name. A wave function shows its density."""
    order = np.unique(result.times, return_index=True)[1]
    places = order[np.unique(np.rint(np.linspace(len(order) - 1, 0, most)).astype(int))]
    x = np.meshgrid(*ticks, indexing="ij", sparse=True)
    values = np.array([u(*x) for u in result._passing(places.tolist())])
    warn_if_aliased(lambda points: {"u": result._unknowns[0](*points)}, ticks)
    if result._law == "schrodinger":
        return result.times[places], np.abs(values) ** 2, "|u|^2"
    return result.times[places], values.real, "real part of u" if np.iscomplexobj(values) else "u"


def _colours(values: Array) -> dict[str, Any]:
    """One scale for all times."""
    low, high = float(values.min()), float(values.max())
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _draw_frame(ax: Axes, ticks: list[Array], values: Array, name: str, time: float, colours: dict[str, Any]) -> None:
    draw_field(ax, ticks, values, name, colours)
    ax.set_title(f"{ax.get_title()}, t = {time:.4g}")


def _draw_space_time(ax: Axes, result: Evolution, ticks: list[Array]) -> Axes:
    times, values, name = _sampled(result, ticks, _MOST_ROWS)
    axis = next(axis for axis, own in enumerate(ticks) if len(own) > 1)
    values = values.reshape(len(times), -1)
    ax.set(title=name, xlabel="xyz"[axis])
    if len(times) <= _MOST_CURVES:
        for time, row in zip(times, values):
            ax.plot(ticks[axis], row, linewidth=1, label=f"t = {time:.4g}")
        ax.legend(fontsize="small")
        return ax
    image = ax.pcolormesh(ticks[axis], times, values, shading="nearest", rasterized=True, **_colours(values))
    ax.set(ylabel="t")
    ax.figure.colorbar(image, ax=ax)
    return ax


def _draw_frames(figure: Figure, result: Evolution, ticks: list[Array]) -> Axes:
    times, values, name = _sampled(result, ticks, _MOST_FRAMES)
    rows = 1 + (len(times) > 3)
    columns = -(-len(times) // rows)
    figure.set_size_inches(4.4 * columns, 3.6 * rows)
    for number, (time, own) in enumerate(zip(times, values)):
        ax = figure.add_subplot(rows, columns, number + 1)
        _draw_frame(ax, ticks, own, name, time, _colours(values))
    return ax


def draw_solution(result: Evolution, ax: Axes | None, window: Window | None, points: int | None) -> Axes:
    ticks = result._ticks(window, points, _POINTS)
    if sum(len(own) > 1 for own in ticks) == 1:
        return _draw_space_time(given_or_new(ax), result, ticks)
    if ax is None:
        from matplotlib import pyplot

        return _draw_frames(pyplot.figure(layout="constrained"), result, ticks)
    (time,), (values,), name = _sampled(result, ticks, 1)
    _draw_frame(given_or_new(ax), ticks, values, name, time, _colours(values))
    return ax


def overview_in_time(result: Evolution, window: Window | None, points: int | None) -> Figure:
    ticks = result._ticks(window, points, _POINTS)
    figure, (ax,) = new_figure(1, 1, width=8)
    if sum(len(own) > 1 for own in ticks) == 1:
        _draw_space_time(ax, result, ticks)
    else:
        ax.remove()
        _draw_frames(figure, result, ticks)
    return figure


def is_animation(path: PathLike) -> bool:
    return as_path(path).suffix.lower() == ".gif"


def animate(result: Result, path: PathLike, window: Window | None, points: int | None) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    if not isinstance(result, Evolution):
        raise InputError("only a solution in time can be animated; export this one as .csv, .mat or .vtk")
    ticks = result._ticks(window, points, _POINTS)
    times, values, name = _sampled(result, ticks, _MOST_ANIMATED)
    figure, (ax,) = new_figure(1, 1, width=5.2)
    figure.set_dpi(_DOTS_AN_INCH)
    canvas, frames = FigureCanvasAgg(figure), []
    draw_field(ax, ticks, values[0], name, _colours(values))
    title = ax.get_title()
    if not ax.images:
        ax.update_datalim([(ax.get_xlim()[0], values.min()), (ax.get_xlim()[0], values.max())])
        ax.autoscale_view(scalex=False)
    for time, own in zip(times, values):
        if ax.images:
            ax.images[0].set_data(own.squeeze().T)
        else:
            ax.lines[0].set_ydata(own.ravel())
        ax.set_title(f"{title}, t = {time:.4g}")
        canvas.draw()
        figure.set_layout_engine("none")  # Or the axes would move with the title's width.
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    with replacing(path) as stream:
        frames[0].save(stream, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS_A_FRAME, loop=0)
