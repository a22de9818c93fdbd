"""Amplitudes: against their wave vectors, and against the size of their indices."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..expressions.points import Grid
from ..expressions.samples import Samples
from ..expressions.series import Series, TooManyTerms
from ..expressions.tree import Node, extents
from ..functions.antiderivatives import RunningIntegral, antiderivative_of_series
from ..functions.expansion import expand
from ..functions.function import Function
from ..lattice.torus import Torus
from ..ranges.survey import finite_values
from ..runtime.arrays import Array
from ..runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PEAKS = 3000


@dataclass(frozen=True)
class Strongest:
    """The largest modes, and the largest amplitude at each value of |k_1| + ... + |k_n|."""

    indices: Array
    sizes: Array
    envelope: dict[int, float]


def _series(node: Node) -> Series:
    if isinstance(node, RunningIntegral):  # It has no values on the torus, but its slope has.
        return antiderivative_of_series(_series(node.integrand), node.torus).remapped(node.mixing)
    for accuracy in (1e-12, 1e-4):
        try:
            return expand(node, accuracy)
        except TooManyTerms:
            continue
    reach = extents(node)
    if np.count_nonzero(reach) > 8:
        raise InputError("this function has too many modes to draw them; plot its field instead")
    sizes = [min(2047, int(2e6 ** (1 / np.count_nonzero(reach))) | 1) if k else 1 for k in reach]
    values = np.broadcast_to(finite_values(node, Grid.whole(sizes), "the function"), sizes)
    return Samples(values, np.eye(len(sizes), dtype=np.int64)).series


def strongest_modes(function: Function) -> Strongest:
    shared = function._shared
    series = shared.local_series() if shared else _series(function._node)
    series = series.select((series.signs != 0) & (series.amplitudes != 0))
    sizes = np.abs(series.amplitudes)
    orders, places = np.unique(np.abs(series.indices).sum(axis=1), return_inverse=True)
    largest = np.zeros(len(orders))
    np.maximum.at(largest, places, sizes)
    chosen = np.argsort(sizes)[-_MOST_PEAKS:]
    mine = Strongest(series.indices[chosen], sizes[chosen], dict(zip(orders.tolist(), largest.tolist())))
    return merged(shared.team.allgather(mine)) if shared else mine


def merged(given: Iterable[Strongest]) -> Strongest:
    parts = list(given)
    envelope = {order: max(p.envelope.get(order, 0) for p in parts) for part in parts for order in part.envelope}
    return Strongest(np.concatenate([p.indices for p in parts]), np.concatenate([p.sizes for p in parts]), envelope)


def _nothing(ax: Axes, name: str) -> Axes:
    ax.text(0.5, 0.5, f"no modes in {name}", ha="center", transform=ax.transAxes)
    return ax


def draw_diffraction(ax: Axes, torus: Torus, modes: Strongest, name: str) -> Axes:
    from matplotlib.colors import LogNorm

    ax.set(title=f"diffraction of {name}" + ", along z" * (torus.dim == 3), xlabel="wave number, x")
    ax.set(ylabel="|amplitude|" if torus.dim == 1 else "wave number, y")
    if not len(modes.sizes):
        return _nothing(ax, name)
    least = modes.sizes.max() * (1e-10 if torus.dim == 1 else 1e-4)
    order = np.argsort(modes.sizes)[-_MOST_PEAKS:]
    order = order[modes.sizes[order] >= least]
    sizes, vectors = modes.sizes[order], torus.wave_vectors(modes.indices[order])
    if torus.dim == 1:
        ax.vlines(vectors[:, 0], sizes[0] / 3, sizes, linewidth=0.8)
        ax.set(yscale="log")
        return ax
    norm = LogNorm(min(sizes[0], sizes[-1] / 10), sizes[-1])
    areas = 1 + 70 * (sizes / sizes[-1]) ** 0.6
    dots = ax.scatter(vectors[:, 0], vectors[:, 1], areas, sizes, cmap="viridis_r", norm=norm, linewidths=0)
    ax.set_aspect("equal", "datalim")
    ax.figure.colorbar(dots, ax=ax, label="|amplitude|")
    return ax


def draw_decay(ax: Axes, torus: Torus, modes: Strongest, name: str) -> Axes:
    ax.set(title=f"decay of {name}", xlabel="$|k_1| + \\dots + |k_n|$", ylabel="largest |amplitude|")
    if not modes.envelope:
        return _nothing(ax, name)
    ax.semilogy(*zip(*sorted(modes.envelope.items())), ".")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    return ax
