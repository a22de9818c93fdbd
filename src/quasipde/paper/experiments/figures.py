"""The paper's six figures. Grey dashed lines are drawn from its printed tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...functions.function import function
from ...plots.figures import new_figure
from ..compressed import Compressed
from ..filtered import Filtered
from ..periodic import Periodic, diophantine_errors
from .printed import PRINTED
from .problems import homogenized, reference_tensor, solved
from .tables import TABLES, TO_64, TO_128

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AS_PRINTED = {"color": "grey", "linestyle": "--", "marker": "x", "linewidth": 1}


def _numbers(cells: Sequence[Any]) -> list[float]:
    return [cell if isinstance(cell, float) and cell > 0 else math.nan for cell in cells]


def _finished(figure: Figure) -> Figure:
    for ax in figure.axes:
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    return figure


def _function(budget: int) -> Figure:
    figure, (ax,) = new_figure(1, 1, width=8)
    function("cos(2*pi*x) + cos(2*pi*sqrt(2)*x)").plot(ax, window=(0, 30))
    ax.set(title=r"$\cos 2\pi x + \cos 2\pi\sqrt{2}x$")
    return figure


def _diophantine(budget: int) -> Figure:
    figure, (ax,) = new_figure(1, 1, width=8)
    periods, root = np.arange(1, 501), np.array([math.sqrt(2)])
    good = np.array(Periodic.good_periods(root, 500))
    ax.semilogy(periods, diophantine_errors(root, periods), ".", markersize=3, label="every period")
    ax.semilogy(good, diophantine_errors(root, good), "o-", label="better than all before")
    ax.set(xlabel="L", ylabel=r"$|L\sqrt{2} - [L\sqrt{2}]|$", title="Diophantine error")
    return _finished(figure)


def _convergence(budget: int) -> Figure:
    figure, (ax,) = new_figure(1, 1, width=6)
    for label, truncated in (("source sampled", False), ("source truncated", True)):
        errors = [solved("u2", Compressed(size, "jacobi"), budget, truncated).error for size in TO_128]
        ax.loglog(TO_128, _numbers(errors), "o-", label=label)
    ax.loglog(TO_128, PRINTED[7]["error, C-PCG"], label="printed", **_AS_PRINTED)
    ax.set_xticks(TO_128, map(str, TO_128))
    ax.set(xlabel="N", ylabel="error", title="The projection method on (a1, u2)")
    return _finished(figure)


def _memory_ratio(budget: int) -> Figure:
    figure, (ax,) = new_figure(1, 1, width=6)
    ax.loglog(TO_64, TABLES[9](budget).rows["ratio"], "o-", label="computed")
    ax.loglog(TO_64, np.divide(*np.array(list(PRINTED[9].values()))), label="printed", **_AS_PRINTED)
    ax.set_xticks(TO_64, map(str, TO_64))
    ax.set(xlabel="N", ylabel="full / compressed storage", title="Storage of Q for a2")
    return _finished(figure)


def _cost_and_accuracy(budget: int) -> Figure:
    figure, (computed, printed) = new_figure(1, 2, width=5)
    table = TABLES[13](budget)
    for ax, rows, title in (
        (computed, table.rows, "computed here"),
        (printed, PRINTED[13], "printed, on the authors' machine"),
    ):
        for name in ("PM", "PAM, L = 1183", "PAM, L = 1463"):
            ax.loglog(_numbers(rows[f"seconds, {name}"]), _numbers(rows[f"error, {name}"]), "o-", label=name)
        ax.set(xlabel="seconds", ylabel="error", title=f"(a2, u3), {title}")
    assert table.default
    computed.loglog(table.default.seconds, max(table.default.error, 1e-17), "k*", markersize=10, label="default method")
    return _finished(figure)


def _tensor_against_period(budget: int) -> Figure:
    figure, (values, errors) = new_figure(1, 2, width=5.5)
    periods = range(1, 17)
    for name, kind in (("periodic approximation", Periodic), ("filtering", Filtered)):
        runs = [homogenized(kind(period, 16), budget) for period in periods]
        values.plot(periods, [math.nan if r.tensor is None else r.tensor[0, 0] for r in runs], "o-", label=name)
        errors.semilogy(periods, _numbers([run.error for run in runs]), "o-", label=name)
    values.axhline(reference_tensor()[0, 0], color="red", linewidth=1, label="projection, N = 18")
    errors.axhline(max(homogenized(None, budget).error, 1e-16), color="black", linestyle=":", label="default method")
    values.set(xlabel="L", ylabel="$A^*_{11}$", title="16 points a unit length")
    errors.set(xlabel="L", ylabel="error of $A^*_{11}$")
    return _finished(figure)


FIGURES: dict[int, Callable[[int], Figure]] = dict(
    enumerate((_function, _diophantine, _convergence, _memory_ratio, _cost_and_accuracy, _tensor_against_period), 1)
)
