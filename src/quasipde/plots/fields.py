"""A scalar field on a line or a plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = (2000, 500)
_LEAST_SHARE_SHOWN = 1e-14


def draw_field(ax: Axes, ticks: list[Array], values: Array, name: str, colours: dict[str, Any] | None = None) -> Axes:
    moving = [axis for axis, coordinates in enumerate(ticks) if len(coordinates) > 1]
    fixed = [f"{'xyz'[axis]} = {coordinates[0]:g}" for axis, coordinates in enumerate(ticks) if axis not in moving]
    ax.set(title=", ".join([name, *fixed]), xlabel="xyz"[moving[0]])
    values, first = values.squeeze(), ticks[moving[0]]
    is_complex = np.abs(values.imag).max() > 1e-6 * np.abs(values).max()
    if len(moving) == 1:
        ax.plot(first, values.real, linewidth=1, label="real part" if is_complex else name)
        ax.set(ylabel=name, xlim=(first[0], first[-1]))
        if np.ptp(values.real) < 1e-2 * np.abs(values).max():
            ax.axhline(0, color="grey", linewidth=0.5)  # Puts a constant's small ripples in proportion.
        if is_complex:
            ax.plot(first, values.imag, linewidth=1, label="imaginary part")
            ax.legend()
        return ax
    extent = []
    for coordinates in (ticks[axis] for axis in moving):
        half_step = (coordinates[1] - coordinates[0]) / 2
        extent += [coordinates[0] - half_step, coordinates[-1] + half_step]
    left, right, bottom, top = extent
    largest = np.abs(values.real).max()
    signed = values.real.min() < 0 < values.real.max()
    colours = colours or ({"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if signed else {"cmap": "viridis"})
    image = ax.imshow(values.real.T, origin="lower", extent=(left, right, bottom, top), **colours)
    ax.set(ylabel="xyz"[moving[1]])
    ax.figure.colorbar(image, ax=ax, label="real part" if is_complex else "")
    return ax


def draw_on_log_scale(ax: Axes, ticks: list[Array], values: Array, name: str) -> Axes:
    """The modulus, down to where rounding would show."""
    from matplotlib.colors import LogNorm

    sizes = np.abs(values)
    sizes = sizes.clip(min=_LEAST_SHARE_SHOWN * (sizes.max() or 1.0))
    if sum(len(own) > 1 for own in ticks) > 1:
        return draw_field(ax, ticks, sizes, f"|{name}|", {"cmap": "magma", "norm": LogNorm()})
    ax.set_yscale("log")
    return draw_field(ax, ticks, sizes, f"|{name}|")
