"""The error against the work, the tensor by direction, and a sweep."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..physics.core.equation import Equation
from ..runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = list[tuple[int, float]]
# A logarithmic axis over less than this ratio shows too few of its own ticks.
_NARROW_RANGE = 30


def draw_convergence(ax: Axes, errors: Curve, label: str, tol: float, others: Mapping[str, Curve]) -> Axes:
    """The error of each step against its modes, and further curves by their labels."""
    ax.set(title="error against work", xlabel="modes", ylabel="relative error")
    if not errors:
        ax.text(0.5, 0.5, "no refinement to show", ha="center", transform=ax.transAxes)
        return ax
    ax.loglog(*zip(*errors), "o-", label=label)
    for (name, curve), marker in zip(others.items(), itertools.cycle("v^s")):
        if curve:
            ax.loglog(*zip(*curve), f"{marker}:", markersize=4, label=name)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ends = sorted({errors[0][0], errors[-1][0]})
    if ends[-1] < _NARROW_RANGE * ends[0]:
        ax.set_xticks(ends, map(str, ends))
    ax.axhline(tol, color="grey", linestyle="--", linewidth=1, label="tol")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def draw_tensor(ax: Axes, equation: Equation, tensor: Array, error: float | None) -> Axes:
    degrees = np.linspace(0, 180, 181)
    ax.set(title=f"{equation.directional_name} by direction", ylabel=equation.directional_name)
    if equation.dim == 1:
        ax.bar(["x"], tensor[0], width=0.3, yerr=(error or 0) * tensor[0])
        ax.set(xlabel="direction", xlim=(-1, 1))
        return ax
    highest = 0.0
    for first, second in ((0, 1), (1, 2), (2, 0))[: 1 if equation.dim == 2 else 3]:
        units = np.zeros((len(degrees), equation.dim))
        units[:, first], units[:, second] = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        values = equation.along(tensor, units)
        style = ("-", "--", ":")[first]
        ax.plot(degrees, values, style, label=f"from {'xyz'[first]} to {'xyz'[second]}")
        if error and math.isfinite(error):
            ax.fill_between(degrees, values * (1 - error), values * (1 + error), alpha=0.25)
        highest = max(highest, values.max())
    # From zero, so that an isotropic tensor looks isotropic and not like its rounding.
    ax.set(xlabel="angle of e, degrees", xlim=(0, 180), ylim=(0, 1.15 * highest or 1), xticks=range(0, 181, 45))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def draw_sweep(ax: Axes, name: str, table: Mapping[str, Array], columns: Sequence[str], label: str) -> None:
    """Some columns of a sweep's table against its parameter; points that failed are marked."""
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(label)
    ax.grid(alpha=0.3)
    places, is_good = table[name], table["status"] == "ok"
    for column, marker in zip(columns, itertools.cycle("o+x")):
        values = np.where(is_good, table[column], np.nan)
        ax.plot(places, values, marker=marker, markersize=4, linewidth=1, label=column)
    if len(failed := places[~is_good]):
        ax.plot(failed, [0.03] * len(failed), "rx", transform=ax.get_xaxis_transform(), label="failed")
    ax.legend(fontsize="small")
