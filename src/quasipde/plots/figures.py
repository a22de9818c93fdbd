"""Figures and axes, with or without a display."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ..files.atomic import PathLike, as_path, replacing
from ..functions.function import Window
from ..runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_PANEL_HEIGHT = 3.7


class View(NamedTuple):
    """Where a picture goes, and the part of space that it shows. Each may be left to the picture."""

    ax: Axes | None = None
    window: Window | None = None
    points: int | None = None

    def axes(self) -> Axes:
        return given_or_new(self.ax)


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "imshow"):
            raise InputError("ax must be Matplotlib axes; name the picture with kind=")
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def new_figure(rows: int, columns: int, width: float = 4.6) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its flat list of axes."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, _PANEL_HEIGHT * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: Figure, path: PathLike, dpi: int = 110) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=as_path(path).suffix[1:].lower(), dpi=dpi)
