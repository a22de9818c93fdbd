"""States in a window: their shapes on linear and logarithmic scales, and their participation against their energy."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.arrays import Array
from .fields import draw_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_LEGEND = 8


def draw_states(ax: Axes, ticks: list[Array], states: Iterable[tuple[str, Array]], least: float | None) -> Axes:
    """On a line, a curve for each named state; else the largest of them at each point.

    With `least`, the scale is logarithmic, and goes down to that share of the peak.
    """
    moving = [axis for axis, coordinates in enumerate(ticks) if len(coordinates) > 1]
    if len(moving) > 1:
        envelope, names = np.zeros(()), []
        for name, values in states:
            envelope = np.where(np.abs(values) > np.abs(envelope), values, envelope)
            names.append(name)
        title = names[0] if len(names) == 1 else f"the largest of {len(names)} states"
        if least is None or not envelope.any():
            return draw_field(ax, ticks, envelope, title)
        sizes = np.abs(envelope).clip(min=least * np.abs(envelope).max())
        return draw_field(ax, ticks, sizes, f"|{title}|", {"cmap": "magma", "norm": "log"})
    x, peak = ticks[moving[0]], 0.0
    for name, values in states:
        ax.plot(x, values.ravel() if least is None else np.abs(values.ravel()), linewidth=1, label=name)
        peak = max(peak, float(np.abs(values).max()))
    ax.set(title="states", xlabel="xyz"[moving[0]], ylabel="u", xlim=(x[0], x[-1]))
    if least is not None and peak:
        ax.set(ylabel="|u|", yscale="log", ylim=(least * peak, 2 * peak))
    if len(ax.lines) <= _MOST_IN_A_LEGEND:
        ax.legend(fontsize=8)
    return ax


def draw_participation(ax: Axes, energies: Array, ipr: Array, volume: float) -> Axes:
    ax.semilogy(energies, ipr, "o", markersize=4)
    ax.axhline(1 / volume, color="grey", linestyle="--", linewidth=0.8, label="spread evenly over the window")
    ax.set(title="participation", xlabel="energy", ylabel="inverse participation ratio")
    ax.legend(fontsize=8)
    return ax
