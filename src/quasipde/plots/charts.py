"""The error against the work, the tensor by direction, and a sweep."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..results.result import Homogenization, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_convergence(ax: Axes, result: Result) -> Axes:
    ax.set(title="error against work", xlabel="modes", ylabel="relative error")
    steps = [step for step in result.history if step.modes]
    judged = [(step.modes, step.error) for step in steps if step.error and math.isfinite(step.error)]
    if not judged:
        ax.text(0.5, 0.5, "no refinement to show", ha="center", transform=ax.transAxes)
        return ax
    ax.loglog(*zip(*judged), "o-", label="proved bound" if result.certified else "estimate")
    if isinstance(result, Homogenization):
        for name, style in (("upper", "v:"), ("lower", "^:")) if result.certified else (("tensor", "s:"),):
            known = [(step.modes, getattr(step, name)) for step in steps if getattr(step, name)]
            gaps = [(modes, np.abs(matrix - result.tensor).max() / result.tensor.max()) for modes, matrix in known]
            if gaps := [gap for gap in gaps if gap[1]]:
                ax.loglog(*zip(*gaps), style, markersize=4, label=f"|{name} - final tensor|")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    if steps[-1].modes < 30 * steps[0].modes:
        ends = sorted({steps[0].modes, steps[-1].modes})
        ax.set_xticks(ends, map(str, ends))
    ax.axhline(result.tol, color="grey", linestyle="--", linewidth=1, label="tol")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def draw_tensor(ax: Axes, result: Homogenization) -> Axes:
    equation, degrees = result._equation, np.linspace(0, 180, 181)
    ax.set(title=f"{equation.directional_name} by direction", ylabel=equation.directional_name)
    if equation.dim == 1:
        ax.bar(["x"], result.tensor[0], width=0.3, yerr=(result.error or 0) * result.tensor[0])
        ax.set(xlabel="direction", xlim=(-1, 1))
        return ax
    highest = 0.0
    for first, second in ((0, 1), (1, 2), (2, 0))[: 1 if equation.dim == 2 else 3]:
        units = np.zeros((len(degrees), equation.dim))
        units[:, first], units[:, second] = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        values = equation.along(result.tensor, units)
        style = ("-", "--", ":")[first]
        ax.plot(degrees, values, style, label=f"from {'xyz'[first]} to {'xyz'[second]}")
        if result.error and math.isfinite(result.error):
            ax.fill_between(degrees, values * (1 - result.error), values * (1 + result.error), alpha=0.25)
        highest = max(highest, values.max())
    # From zero, so that an isotropic tensor looks isotropic and not like its rounding.
    ax.set(xlabel="angle of e, degrees", xlim=(0, 180), ylim=(0, 1.15 * highest or 1), xticks=range(0, 181, 45))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def draw_sweep(ax: Axes, name: str, rows: Sequence[Mapping[str, str]], columns: Sequence[str], label: str) -> None:
    """Some columns of a sweep's table against its parameter; points that failed are marked."""
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(label)
    ax.grid(alpha=0.3)
    places = [float(row[name]) for row in rows]
    for column, marker in zip(columns, "o+x"):
        values = [float(row[column]) if row["status"] == "ok" else math.nan for row in rows]
        ax.plot(places, values, marker=marker, markersize=4, linewidth=1, label=column)
    failed = [place for place, row in zip(places, rows) if row["status"] != "ok"]
    if failed:
        ax.plot(failed, [0.03] * len(failed), "rx", transform=ax.get_xaxis_transform(), label="failed")
    ax.legend(fontsize="small")
