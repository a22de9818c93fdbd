"""Bounds for any periodic plane, from voxels that hold each cell's least and greatest value.

Linear elements on the right triangles of a tensor grid form a network of resistors. The energy of any potential with
the greatest values is an upper bound. The energy of any stream function with the reciprocals of the least values gives
a lower one. Each energy is summed from its field afresh, so a poor solve can only loosen a bound.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .enclosures import Enclosure
from .intervals import enclose
from .trees import COMPARISONS, Tree

_LINES = 160
_LEAST_LINES_BETWEEN_JUMPS = 6
_BISECTIONS = 46
_MOST_JUMPS = 1000
# Each cell is shrunk by this much, so that it does not see the phase beyond an interface on its edge.
_MARGIN = 1e-12
# This covers the margin, relative to a feature of a millionth of the cell.
_SLACK = 1e-5
# The share of each diagonal entry that is added to it, so that islands do not make the matrix singular.
_SHIFT = 1e-15
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def _jumps(tree: Tree, along: int) -> np.ndarray:
    """The places of the interfaces that are normal to an axis, with 0 and 1."""
    places = [0.0, 1.0]
    for part in set(tree.subtrees()):
        if part.name not in ("mod", "floor", "sign", *COMPARISONS) or part.axes() != {along}:
            continue
        starts, side = np.zeros(1), 1.0
        for _ in range(_BISECTIONS // 2):
            side /= 4
            starts = (starts[:_MOST_JUMPS, None] + side * np.arange(4)).ravel()
            low, high = enclose(part, [(starts, starts + side)] * 2)
            starts = starts[high - low > 0.5]
        places.extend(starts)
    places = np.sort(places)
    return places[np.diff(places, prepend=-1) > 1000 * _MARGIN]


def _grid_lines(tree: Tree, along: int, count: int) -> np.ndarray:
    """Through every interface that is normal to the axis, and graded towards them."""
    jumps = _jumps(tree, along)
    weights, lines = np.sqrt(np.diff(jumps)), [np.ones(1)]
    for start, end, weight in zip(jumps, jumps[1:], weights / weights.sum()):
        steps = np.linspace(0, 1, max(round(count * weight), _LEAST_LINES_BETWEEN_JUMPS), endpoint=False)
        graded = steps if len(jumps) == 2 else 0.1 * steps + 0.9 * np.sin(np.pi * steps / 2) ** 2
        lines.append(start + (end - start) * graded)
    return np.sort(np.concatenate(lines))


def _edges(values: np.ndarray, sides: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The tails, heads and conductances of the four edges of every cell, on a grid whose sides are not yet joined."""
    nodes = np.arange((len(sides[0]) + 1) * (len(sides[1]) + 1)).reshape(len(sides[0]) + 1, -1)
    aspect = sides[1] / sides[0][:, None]
    tails = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[:-1, :-1], nodes[1:, :-1]]
    heads = [nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:], nodes[1:, 1:]]
    return nodes, np.ravel(tails), np.ravel(heads), np.ravel([values * aspect / 2] * 2 + [values / aspect / 2] * 2)


def _join_sides(clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's unknown and its offset in periods, and the windings of the clusters that meet their own images."""
    parents, offsets = np.arange(clusters.max() + 1), np.zeros((clusters.max() + 1, 2))
    windings = [np.zeros(2)]

    def root_and_offset(cluster: int) -> tuple[int, np.ndarray]:
        offset = np.zeros(2)
        while parents[cluster] != cluster:
            cluster, offset = parents[cluster], offset + offsets[cluster]
        return cluster, offset

    for period, near, far in zip(np.eye(2), (clusters[0], clusters[:, 0]), (clusters[-1], clusters[:, -1])):
        for pair in set(zip(near, far)):
            (near_root, near_offset), (far_root, far_offset) = map(root_and_offset, pair)
            step = near_offset + period - far_offset
            if near_root == far_root:
                windings.append(step)
            else:
                parents[far_root], offsets[far_root] = near_root, step
    while (parents[parents] != parents).any():
        parents, offsets = parents[parents], offsets + offsets[parents]
    return np.unique(parents, return_inverse=True)[1], offsets, np.array(windings)


def _energy(values: np.ndarray, sides: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean gradients of finite energy, as columns, and their energies. Fields are flat in infinite values."""
    nodes, tails, heads, conductances = _edges(values, sides)
    rigid, periods = np.isinf(conductances), np.array([own.sum() for own in sides])
    links = sparse.coo_array((np.ones(rigid.sum()), (tails[rigid], heads[rigid])), shape=(nodes.size, nodes.size))
    clusters = connected_components(links, directed=False)[1]
    unknowns, offsets, windings = _join_sides(clusters[nodes])
    gradients = np.linalg.svd(windings * periods)[2][np.linalg.matrix_rank(windings) :].T
    if not gradients.size:
        return gradients, np.zeros((0, 0))

    tails, heads, conductances = clusters[tails[~rigid]], clusters[heads[~rigid]], conductances[~rigid]
    drops = ((offsets[heads] - offsets[tails]) * periods) @ gradients
    rows, columns = np.tile(np.arange(len(tails)), 2), unknowns[np.concatenate([heads, tails])]
    difference = sparse.csr_array((np.repeat([1.0, -1.0], len(tails)), (rows, columns)))
    matrix = difference.T @ sparse.diags_array(conductances) @ difference
    matrix += sparse.diags_array(np.where(matrix.diagonal() > 0, _SHIFT * matrix.diagonal(), 1))
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(3):
        correction = factors.solve(difference.T @ (conductances[:, None] * drops))
        drops = drops - difference @ correction
    return gradients, drops.T @ (conductances[:, None] * drops) / periods.prod()


def voxel_bounds(tree: Tree, periods: Sequence[float] = (1, 1), lines: int = _LINES) -> Enclosure:
    """For a rectangular cell, along its own axes, on a grid of about `lines` by `lines`."""
    x, y = grid = [_grid_lines(tree, along, lines) for along in range(2)]
    least, greatest = enclose(
        tree, [(x[:-1, None] + _MARGIN, x[1:, None] - _MARGIN), (y[:-1] + _MARGIN, y[1:] - _MARGIN)]
    )
    sides = [period * np.diff(own) for period, own in zip(periods, grid)]
    gradients, energies = _energy(greatest, sides)
    upper = gradients @ energies @ gradients.T
    with np.errstate(divide="ignore"):
        gradients, energies = _energy(1 / least, sides)
    fluxes = _QUARTER_TURN @ gradients
    return Enclosure(fluxes @ np.linalg.solve(energies, fluxes.T), upper).widened(_SLACK)
