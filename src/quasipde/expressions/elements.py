"""Piecewise polynomials on a product of partitions, by their values at the Gauss-Lobatto nodes of each element."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..runtime.arrays import Array
from .in_space import FORMAT_WITH_BOXES, BoxLeaf, is_product_grid, on_product_grid
from .leaf import Record


class Lobatto(NamedTuple):
    """The Gauss-Lobatto rule on [0, 1]. The matrices take values at its nodes to slopes, and to Legendre's series."""

    nodes: Array
    weights: Array
    derivative: Array
    to_legendre: Array


@cache
def lobatto(degree: int) -> Lobatto:
    # The inner nodes are the eigenvalues of the Jacobi matrix for the weight 1 - t^2 (Golub and Welsch, 1969).
    k = np.arange(1, degree - 1)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1))[: degree - 1]
    nodes = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    polynomials = legendre.legvander(nodes, degree)
    last = polynomials[:, -1]
    derivative = 2 * last[:, None] / last / (nodes[:, None] - nodes + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    return Lobatto((nodes + 1) / 2, 1 / (degree * (degree + 1) * last**2), derivative, np.linalg.inv(polynomials))


def cardinal_values(degree: int, places: Array) -> Array:
    """A row for each place in [0, 1], of the polynomials that are 1 at one node and 0 at the others."""
    return legendre.legvander(2 * places - 1, degree) @ lobatto(degree).to_legendre


def _local_weights(edges: Array, degree: int, x: Array, order: int) -> tuple[Array, Array]:
    """For each point, the first node of its element, and the weights of that element's nodes in a derivative."""
    elements = (np.searchsorted(edges, x, side="right") - 1).clip(0, len(edges) - 2)
    widths = np.diff(edges)[elements]
    weights = cardinal_values(degree, (x - edges[elements]) / widths)
    for _ in range(order):
        weights = weights @ lobatto(degree).derivative / widths[..., None]
    return elements * degree, weights


def interpolation_matrix(edges: Array, degree: int, x: Array, order: int = 0) -> Any:
    """Sparse, from the nodes of one axis to the values or a derivative at the points x."""
    from scipy.sparse import csr_array

    first, weights = _local_weights(edges, degree, x, order)
    columns, starts = first[:, None] + np.arange(degree + 1), np.arange(len(x) + 1) * (degree + 1)
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(x), (len(edges) - 1) * degree + 1))


@dataclass(frozen=True, eq=False)
class BoxElements(BoxLeaf):
    """A continuous piecewise polynomial. `edges` has the ends of the elements on each axis, which share their nodes."""

    edges: tuple[Array, ...]

    @property
    def degree(self) -> int:
        return (len(self.array) - 1) // (len(self.edges[0]) - 1)

    def _inside(self, coordinates: Sequence[Array]) -> Array:
        axes = [(self.edges[axis], x, self.directions.count(axis)) for axis, x in enumerate(coordinates)]
        if is_product_grid(coordinates):
            matrices = [interpolation_matrix(edges, self.degree, x.ravel(), order) for edges, x, order in axes]
            return on_product_grid(self.array, matrices, coordinates)
        firsts, weights = zip(*(_local_weights(edges, self.degree, x, order) for edges, x, order in axes))
        total = np.zeros(np.broadcast_shapes(*(x.shape for x in coordinates)))
        for node in itertools.product(range(self.degree + 1), repeat=len(axes)):
            term = self.array[tuple(first + step for first, step in zip(firsts, node))]
            for own, step in zip(weights, node):
                term = term * own[..., step]
            total += term
        return total

    def record(self) -> Record:
        arrays = {"values": self.array} | {f"edges_{name}": edges for name, edges in zip("xyz", self.edges)}
        return Record(self._entry("box elements"), arrays, FORMAT_WITH_BOXES)
