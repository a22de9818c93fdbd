"""Which elements hang together on the torus, and in which directions their clusters span it."""

from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import kernel
from .conforming import connected_parts


class NodeClusters(NamedTuple):
    """The connected parts of a mesh: for each node, the root of its cluster and the periods from that to it.

    spans: whole numbers of periods, along which some cluster joins its own image. They are independent: 0, 1 or 2 rows.
    """

    roots: Array
    periods: Array
    spans: Array


def clusters_of(nodes: Array, periods: Array, count: int) -> NodeClusters:
    """Of the elements with these nodes, out of `count` nodes in all."""
    found = NodeClusters(np.arange(count), np.zeros((count, 2), dtype=np.int64), np.zeros((2, 2), dtype=np.int64))
    rank = _join(nodes, periods, found) if len(nodes) else 0
    return found._replace(spans=found.spans[:rank])


def parted_at_points(nodes: Array, twins: Array, is_solid: Array) -> Array:
    """New numbers for the nodes, so that solid elements which touch only at a vertex do not share it.

    A point carries no current, and a potential of finite energy may differ on its two sides.
    """
    starts = twins[is_solid[twins // 3].all(axis=1)]
    stops = starts - starts % 3 + (starts + 1) % 3
    corners = connected_parts(3 * len(nodes), starts.ravel(), stops[:, ::-1].ravel())
    return np.hstack([nodes.max() + 1 + corners.reshape(-1, 3), nodes[:, 3:]])


@kernel
def _root(roots: Array, periods: Array, node: int) -> tuple[int, int, int]:
    """Halves the path on the way."""
    x, y = 0, 0
    while roots[node] != node:
        parent = roots[node]
        periods[node, 0] += periods[parent, 0]
        periods[node, 1] += periods[parent, 1]
        roots[node] = roots[parent]
        x, y, node = x + periods[node, 0], y + periods[node, 1], roots[node]
    return node, x, y


@kernel
def _join(nodes: Array, copies: Array, found: NodeClusters) -> int:
    roots, periods, spans = found
    rank = 0
    for element in range(len(nodes)):
        for other in range(1, nodes.shape[1]):
            first, first_x, first_y = _root(roots, periods, nodes[element, 0])
            second, second_x, second_y = _root(roots, periods, nodes[element, other])
            x = first_x + copies[element, 0, 0] - second_x - copies[element, other, 0]
            y = first_y + copies[element, 0, 1] - second_y - copies[element, other, 1]
            if first != second:
                roots[second], periods[second, 0], periods[second, 1] = first, x, y
            elif (rank == 0 and (x or y)) or (rank == 1 and spans[0, 0] * y != spans[0, 1] * x):
                spans[rank, 0], spans[rank, 1] = x, y
                rank += 1
    for node in range(len(roots)):
        roots[node], periods[node, 0], periods[node, 1] = _root(roots, periods, node)
    return rank
