"""Amplitudes: against their wave vectors, and against the size of their indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..functions.expansion import expand
from ..functions.expression import Node, extents
from ..functions.function import Function
from ..functions.leaves import Samples
from ..functions.points import Grid
from ..functions.series import Series, TooManyTerms
from ..functions.survey import finite_values
from ..functions.torus import Torus
from ..runtime.arrays import Array
from ..runtime.errors import InputError

_MOST_PEAKS = 3000


@dataclass(frozen=True)
class Strongest:
    """The largest modes, and the largest amplitude at each value of |k_1| + ... + |k_n|."""

    indices: Array
    sizes: Array
    envelope: dict[int, float]


def _series(node: Node) -> Series:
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
    series = shared[0].local_series(shared[1]) if shared else _series(function._node)
    series = series.select((series.signs != 0) & (series.amplitudes != 0))
    sizes = np.abs(series.amplitudes)
    orders, places = np.unique(np.abs(series.indices).sum(axis=1), return_inverse=True)
    largest = np.zeros(len(orders))
    np.maximum.at(largest, places, sizes)
    chosen = np.argsort(sizes)[-_MOST_PEAKS:]
    mine = Strongest(series.indices[chosen], sizes[chosen], dict(zip(orders.tolist(), largest.tolist())))
    parts = shared[0].team.allgather(mine) if shared else [mine]
    envelope = {order: max(p.envelope.get(order, 0) for p in parts) for part in parts for order in part.envelope}
    return Strongest(np.concatenate([p.indices for p in parts]), np.concatenate([p.sizes for p in parts]), envelope)


def _nothing(ax: Any, name: str) -> Any:
    ax.text(0.5, 0.5, f"no modes in {name}", ha="center", transform=ax.transAxes)
    return ax


def draw_diffraction(ax: Any, torus: Torus, modes: Strongest, name: str) -> Any:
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


def draw_decay(ax: Any, torus: Torus, modes: Strongest, name: str) -> Any:
    ax.set(title=f"decay of {name}", xlabel="$|k_1| + \\dots + |k_n|$", ylabel="largest |amplitude|")
    if not modes.envelope:
        return _nothing(ax, name)
    ax.semilogy(*zip(*sorted(modes.envelope.items())), ".")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    return ax
