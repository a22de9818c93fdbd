"""A solution in time: against space and time on a line, as frames in the plane, and animated."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.atomic import PathLike, replacing
from ..runtime.arrays import Array
from .fields import draw_field
from .figures import given_or_new, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Given how many at most: some times in order, the values at each, and their name.
Sampler = Callable[[int], tuple[Array, Array, str]]
Panel = Callable[["Axes"], object]

# Points along a line and along the sides of a plane.
POINTS = (800, 200)
_MOST_FRAMES = 6
_MOST_ROWS = 600
_MOST_ANIMATED = 200
_MOST_CURVES = 5
_MOST_MARKED = 30
_MILLISECONDS_A_FRAME = 80
_DOTS_AN_INCH = 80


def _colours(values: Array) -> dict[str, Any]:
    """One scale for all times."""
    low, high = float(values.min()), float(values.max())
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _draw_frame(ax: Axes, ticks: list[Array], values: Array, name: str, time: float, colours: dict[str, Any]) -> None:
    draw_field(ax, ticks, values, name, colours)
    ax.set_title(f"{ax.get_title()}, t = {time:.4g}")


def _draw_space_time(ax: Axes, sample: Sampler, ticks: list[Array]) -> Axes:
    times, values, name = sample(_MOST_ROWS)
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


def _draw_frames(figure: Figure, sample: Sampler, ticks: list[Array], beside: Panel | None = None) -> Axes:
    times, values, name = sample(_MOST_FRAMES - bool(beside))
    panels = len(times) + bool(beside)
    rows = 1 + (panels > 3)
    columns = -(-panels // rows)
    figure.set_size_inches(4.4 * columns, 3.6 * rows)
    for number, (time, own) in enumerate(zip(times, values)):
        ax = figure.add_subplot(rows, columns, number + 1)
        _draw_frame(ax, ticks, own, name, time, _colours(values))
    if beside:
        beside(figure.add_subplot(rows, columns, panels))
    return ax


def draw_spread(ax: Axes, times: Array, spread: Array) -> Axes:
    order = np.argsort(times)
    ax.plot(times[order], spread[order], marker="o" if len(times) <= _MOST_MARKED else "", markersize=4)
    ax.set(title="spread", xlabel="t", ylabel="root-mean-square distance from the centre", ylim=(0, None))
    ax.grid(alpha=0.3)
    return ax


def draw_solution(ax: Axes | None, sample: Sampler, ticks: list[Array]) -> Axes:
    if sum(len(own) > 1 for own in ticks) == 1:
        return _draw_space_time(given_or_new(ax), sample, ticks)
    if ax is None:
        from matplotlib import pyplot

        return _draw_frames(pyplot.figure(layout="constrained"), sample, ticks)
    (time,), (values,), name = sample(1)
    _draw_frame(given_or_new(ax), ticks, values, name, time, _colours(values))
    return ax


def overview_in_time(sample: Sampler, ticks: list[Array], beside: Panel | None = None) -> Figure:
    """`beside` draws one more panel."""
    figure, axes = new_figure(1, 2, width=6) if beside else new_figure(1, 1, width=8)
    if sum(len(own) > 1 for own in ticks) == 1:
        _draw_space_time(axes[0], sample, ticks)
        if beside:
            beside(axes[1])
    else:
        figure.clear()
        _draw_frames(figure, sample, ticks, beside)
    return figure


def animate(path: PathLike, sample: Sampler, ticks: list[Array]) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    times, values, name = sample(_MOST_ANIMATED)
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
