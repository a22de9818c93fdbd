"""The operator -div(a grad) on a grid, as links between nodes: its energy is the sum of weight * difference^2.

A constant coefficient gets differences of sixth order. One that varies gets bilinear elements with the trapezoid rule.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....runtime.arrays import Array
from .averages import Averages

if TYPE_CHECKING:
    from scipy import sparse

# Of the links of one, two and three steps in a second difference of sixth order.
_SIXTH_ORDER = 3 / 2, -3 / 20, 1 / 90
_NO_COUPLING = 1e-12
_SOFTENING = 4


class Link(NamedTuple):
    """It joins each node to the one `offset` further on. `weight` is a number, or one for each first node."""

    offset: Array
    weight: Array


def _constant_links(tensor: Array) -> list[Link]:
    """The tensor is a sum of squares of the axes and of one diagonal for each pair of them."""
    axes, couplings = np.eye(len(tensor), dtype=int), tensor - np.diag(np.diag(tensor))
    links = list(map(Link, axes, np.diag(tensor) - np.abs(couplings).sum(axis=1)))
    for i, j in itertools.combinations(range(len(tensor)), 2):
        if abs(tensor[i, j]) > _NO_COUPLING * tensor[i, i]:
            links.append(Link(axes[i] + int(np.sign(tensor[i, j])) * axes[j], np.abs(tensor[i, j])))
    return [
        Link(length * own.offset, share * own.weight) for own in links for length, share in enumerate(_SIXTH_ORDER, 1)
    ]


def _without_hourglass(links: list[Link], stiffness: Array) -> list[Link]:
    """Less this stiffness times (u00 - u10 - u01 + u11)^2, which is the squares of four edges less two diagonals."""
    below, left = np.roll(stiffness, 1, 1), np.roll(stiffness, 1, 0)
    changes = -stiffness - below, -stiffness - left, stiffness, below
    return [Link(own.offset, own.weight + change) for own, change in zip(links, changes)]


def links_of(averages: Averages) -> list[Link]:
    coefficient = averages.coefficient
    if coefficient.ndim == 2:
        return _constant_links(coefficient)
    dim = coefficient.shape[-1]
    axes = np.eye(dim, dtype=int)

    def of_cells_around(i: int, j: int) -> Array:
        values = coefficient[..., i, j]
        for axis in set(range(dim)) - {i, j}:
            values = (values + np.roll(values, 1, axis)) / 2
        return values

    links = [Link(axes[i], of_cells_around(i, i)) for i in range(dim)]
    for i, j in itertools.combinations(range(dim), 2):
        half = of_cells_around(i, j) / 2
        links += [Link(axes[i] + axes[j], half), Link(axes[i] - axes[j], -np.roll(half, 1, j))]
    if dim != 2:
        return links
    # An oblique kink bends a cell like an hourglass. Resisting that is an error of first order, twenty times the rest.
    stiffness = np.einsum("...ii", coefficient) / 4
    return _without_hourglass(links, stiffness * (1 - averages.evenness**_SOFTENING))


def row_sums(links: list[Link], of_sizes: bool = False) -> Array:
    """The total weight of the links at each node, or the total of their sizes."""
    total = np.zeros(())
    for offset, weight in links:
        own = np.abs(weight) if of_sizes else weight
        total = total + own + (np.roll(own, offset, tuple(range(len(offset)))) if np.ndim(own) else own)
    return total


def forward_matrix(link: Link, shape: tuple[int, ...]) -> "sparse.csr_array":
    """The weights, in the rows of the first nodes. The operator is the row sums less these and their transposes."""
    from scipy import sparse

    nodes = np.arange(np.prod(shape)).reshape(shape)
    further = np.roll(nodes, -link.offset, tuple(range(len(shape))))
    weights = np.broadcast_to(link.weight, shape).ravel()
    return sparse.csr_array((weights, (nodes.ravel(), further.ravel())), shape=(nodes.size,) * 2)
