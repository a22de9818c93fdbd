"""A spectrum: its density of states with the gaps, and maps of it against a path or a parameter."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A map's colours end at this quantile, so that one tall peak does not darken the rest.
_BRIGHTEST = 0.995


def draw_curve(ax: Axes, places: Array, values: Array, names: tuple[str, str]) -> Axes:
    order = np.argsort(places)
    ax.plot(places[order], values[order], "-" if len(places) > 1 else "o", linewidth=1.2)
    ax.set(xlabel=names[0], ylabel=names[1], title=names[1])
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    return ax


def shade_gaps(ax: Axes, gaps: Iterable[tuple[float, float, tuple[int, ...] | None]]) -> Axes:
    left, right = ax.get_xlim()
    for low, high, label in gaps:
        ax.axvspan(low, high, color="grey", alpha=0.2, linewidth=0)
        middle, text = (max(low, left) + min(high, right)) / 2, ", ".join(map(str, label or ()))
        ax.text(middle, 0.97, text, transform=ax.get_xaxis_transform(), rotation=90, ha="center", va="top", size=8)
    ax.set_xlim(left, right)
    return ax


def draw_map(ax: Axes, along: Array, places: Array, values: Array, names: tuple[str, str, str]) -> Axes:
    """`values` has a row for each entry of `along`."""
    order = np.argsort(places)
    brightest = np.nanquantile(values, _BRIGHTEST)
    colours: dict[str, Any] = {"cmap": "magma", "vmin": 0, "vmax": brightest if brightest > 0 else None}
    image = ax.pcolormesh(along, places[order], values[:, order].T, shading="nearest", rasterized=True, **colours)
    ax.set_xlabel(names[0], parse_math=False)
    ax.set(ylabel=names[1], title=names[2])
    ax.figure.colorbar(image, ax=ax)
    return ax
