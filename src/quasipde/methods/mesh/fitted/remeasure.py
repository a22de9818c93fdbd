"""The energy of a mesh's fields in the true medium, where that has features which the mesh cannot show.

Meshes that are all too coarse for a layer, a neck or a gap agree on a wrong answer. Along exact chords, each point is
given the true coefficient. Where it is better, the field's energy rises; where it is poorer, the flux's does.

The slivers between a resolved interface and the mesh's facets are left out. Their effect is of second order, and shows
in the changes from mesh to mesh; measured here, it would be overstated by the contrast.
"""

import itertools

import numpy as np

from ....runtime.arrays import EPS, Array
from ..sharp.cell_grid import CellGrid
from ..sharp.chords import Chords
from ..sharp.medium import SharpMedium
from .snapping import FittedMesh, kuhn_paths

# Only chords shorter than this many steps can lie in a feature that the mesh misses.
_LONGEST_CHORD = 3.0
# A region is resolved at a point if it holds a whole box of the mesh, at most this many boxes away.
_REACH = 2
_MOST_CHORDS = 2000
# The measure is exact for a flat layer, so its sampling needs a margin.
_STANDARD_ERRORS = 3.0
# Meshes at other phases may see less than the one that was measured.
_OF_OTHER_PHASES = 1.5
# A simplex with less than this share of the usual volume holds no point.
_FLAT = 1e-3


def unseen_energy(medium: SharpMedium, grid: CellGrid, mesh: FittedMesh, correctors: Array, chords: Chords) -> Array:
    """A matrix over the mean fields, like the tensor. `chords` are those of this cell, in its coordinates."""
    short = np.flatnonzero(chords.lengths < _LONGEST_CHORD * grid.step)
    stride = len(short) // _MOST_CHORDS + 1
    short = short[::stride]
    positions = chords.points[:, short] % 1 * np.array(grid.shape)[:, None]
    nodes, vertices = _simplices_at(grid, mesh, positions)
    meshed, meshed_codes = medium.at(grid.angles(_representatives(mesh, nodes, vertices)))
    wrong = np.flatnonzero(meshed_codes != chords.codes[short])
    wrong = wrong[~_is_resolved(medium, grid, positions[:, wrong], chords.codes[short[wrong]])]
    fields = _fields(medium, grid, correctors, nodes[wrong], vertices[wrong])
    dense = medium.problem.coefficient.pattern.dense
    true = dense(list(medium.at(grid.angles(positions[:, wrong]))[0]))
    # No feature acts as more than a perfect layer as thick as it is wide, nor is any wider than all of them together.
    area = len(wrong) * stride / chords.total * grid.cell.size**medium.rank
    extent = min(medium.wavelength, 2 * area ** (1 / (medium.rank - 1)))
    excess = _excess(true, dense(list(meshed[:, wrong])), chords.lengths[short[wrong]], extent)
    energies = np.einsum("pik,pij,pjl->pkl", fields, excess, fields) * stride / chords.total
    sizes = np.trace(energies, axis1=1, axis2=2)
    noise = np.linalg.norm(sizes) / (sizes.sum() or 1.0)
    return (_OF_OTHER_PHASES + _STANDARD_ERRORS * noise) * energies.sum(axis=0)


def _simplices_at(grid: CellGrid, mesh: FittedMesh, positions: Array) -> tuple[Array, Array]:
    """Points x vertices of the nodes of the simplex that holds each point, and x rank of where they have moved to."""
    rank, count = positions.shape
    boxes = np.array(list(itertools.product((-1, 0), repeat=rank)))
    offsets = (boxes[:, None, None] + (kuhn_paths(rank)[..., None] >> np.arange(rank) & 1)).reshape(-1, rank + 1, rank)
    indices = np.rint(positions.T).astype(np.int64)[:, None, None] + offsets
    nodes = np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), grid.shape, mode="wrap")
    vertices = indices + np.moveaxis(mesh.moves[:, nodes], 0, -1)
    edges = (vertices[:, :, 1:] - vertices[:, :, :1]).swapaxes(2, 3)
    is_flat = np.abs(np.linalg.det(edges)) < _FLAT
    edges[is_flat] = np.eye(rank)
    shares = np.linalg.solve(edges, (positions.T[:, None] - vertices[:, :, 0])[..., None])[..., 0]
    depths = np.where(is_flat, -np.inf, np.minimum(shares.min(axis=2), 1 - shares.sum(axis=2)))
    best = np.arange(count), depths.argmax(axis=1)
    return nodes[best], vertices[best]


def _representatives(mesh: FittedMesh, nodes: Array, vertices: Array) -> Array:
    """The points whose coefficient the simplices have: an unmoved node, or else the centre."""
    is_moved = mesh.is_moved[nodes]
    is_between: Array = np.count_nonzero(~is_moved, axis=1) == 0
    unmoved = vertices[np.arange(len(nodes)), is_moved.argmin(axis=1)]
    return np.where(is_between[:, None], vertices.mean(axis=1), unmoved).T


def _is_resolved(medium: SharpMedium, grid: CellGrid, positions: Array, codes: Array) -> Array:
    rank, width = len(positions), 2 * _REACH + 2
    offsets = np.indices([width] * rank).reshape(rank, 1, -1) - _REACH
    around = medium.regions(grid.angles((np.floor(positions)[:, :, None] + offsets).reshape(rank, -1)))
    is_own: Array = np.equal(around.reshape(len(codes), width**rank), codes[:, None]).reshape(-1, *[width] * rank)
    for axis in range(1, rank + 1):
        is_own = is_own.take(range(width - 1), axis) & is_own.take(range(1, width), axis)
    return np.count_nonzero(is_own, axis=tuple(range(1, rank + 1))) > 0


def _fields(medium: SharpMedium, grid: CellGrid, correctors: Array, nodes: Array, vertices: Array) -> Array:
    """Points x components x mean fields."""
    values = correctors.reshape(*correctors.shape[:2], -1)[:, :, nodes].astype(float)
    edges = (vertices[:, 1:] - vertices[:, :1]) @ grid.edges.T
    gradients = np.einsum("pjv,kapv->pjak", np.linalg.inv(edges), values[..., 1:] - values[..., :1])
    return np.eye(len(correctors)) + np.einsum("jia,pjak->pik", medium.derivative, gradients)


def _excess(true: Array, meshed: Array, lengths: Array, extent: float) -> Array:
    """Along each principal direction: the mesh's coefficient, times the true one's contrast with it, less 1."""
    is_void = np.count_nonzero(meshed, axis=(1, 2)) == 0
    roots = np.linalg.cholesky(np.where(is_void[:, None, None], np.eye(true.shape[1]), meshed))
    whitening = np.linalg.inv(roots)
    ratios, directions = np.linalg.eigh(whitening @ true @ whitening.swapaxes(1, 2))
    amounts = np.minimum((np.maximum(ratios, 1 / ratios.clip(min=EPS**2)) - 1) * lengths[:, None], extent)
    amounts[is_void] = ratios[is_void] * lengths[is_void, None]
    axes = roots @ directions
    return axes * amounts[:, None] @ axes.swapaxes(1, 2)
