"""A source on the mesh: its integrals over the elements, by Gauss's rule."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....expressions.leaf import Leaf
from ....expressions.points import Grid
from ....expressions.samples import Samples
from ....expressions.tree import Node, constant_value, extents, is_real, leaves, remap
from ....functions.expansion import resolving_sizes
from ....physics.core.voxels import VOID
from ....ranges.jumps import has_jumps
from ....ranges.survey import finite_values
from ....runtime.arrays import Array
from ..grid.cell import Cell, Shape

_ACCURACY = 1e-8
# The most points along an axis of an element, by dimension. A small mesh may have more, up to this many in all.
_MOST_POINTS = {1: 64, 2: 12, 3: 5}
_SMALL_WORK = 1 << 18
_MOST_IN_AN_ELEMENT = 4096
# If the points do not resolve a source, its integrals are uncertain by this share of its variation in the elements.
_SHARE_OF_THE_VARIATION = 0.05
_ELEMENTS_A_SLAB = 1 << 17


@dataclass(frozen=True, eq=False)
class MeshSource:
    """One real component of a source, without what lies in the voids.

    means, variances: of its values in each element.
    first_moments: for each axis, the mean of its product with the position in the element; only where torques matter.
    nodes: its integral against each nodal function.
    is_piecewise: whether it is constant in each element.
    noise: how uncertain the means are, relative to its size.
    """

    means: Array
    variances: Array
    first_moments: Array
    nodes: Array
    is_piecewise: bool
    noise: float


def sampled(node: Node, cell: Cell, is_complex: bool, name: str) -> list[MeshSource]:
    """Its real part, and if `is_complex` its imaginary part."""
    node = _on_own_axes(node, cell)
    is_piecewise = _is_constant_in_voxels(node, cell)
    counts, is_resolved = ([1, 1, 1], True) if is_piecewise else _gauss_counts(node, cell)
    dtype = complex if is_complex else float
    means, squares = np.zeros(cell.shape, dtype), np.zeros(cell.shape)
    nodes = np.zeros(cell.contacts.field_shape, dtype)
    may_turn = cell.equation.is_vector and not cell.voxels.all()
    first_moments = np.zeros((3 * may_turn, *cell.shape), dtype)
    for point in itertools.product(*(zip(*np.polynomial.legendre.leggauss(count)) for count in counts)):
        places = [(1 + place) / 2 for place, _ in point]
        weight = math.prod(weight / 2 for _, weight in point)
        values = _at(node, cell.shape, [place - cell.subdivide / 2 for place in places], name) * (cell.labels != VOID)
        means += weight * values
        squares += weight * np.abs(values) ** 2
        nodes += weight * cell.contacts.to_nodes(values, places)
        for moment, place in zip(first_moments, places):
            moment += weight * (place - 0.5) * values
    variances = (squares - np.abs(means) ** 2).clip(min=0) * (not is_piecewise)
    size = np.sqrt(squares).sum() or 1.0
    noise = _ACCURACY + sum(leaf.data_rounding for leaf in leaves(node)) * np.count_nonzero(squares) / size
    if not is_resolved:
        noise += _SHARE_OF_THE_VARIATION * np.sqrt(variances).sum() / size
    parts = [np.real, np.imag][: 1 + is_complex]
    return [
        MeshSource(
            part(means).copy(), variances / len(parts), part(first_moments), part(nodes).copy(), is_piecewise, noise
        )
        for part in parts
    ]


def warn_if_in_voids(node: Node, cell: Cell, name: str) -> None:
    if _at(_on_own_axes(node, cell), cell.voxels.shape, [0.0] * 3, name)[cell.voxels == VOID].any():
        warnings.warn(f"{name} is not zero in the voids, where nothing can carry it; it is ignored there", stacklevel=1)


def _on_own_axes(node: Node, cell: Cell) -> Node:
    """The source as a function of the angles of the cell's three axes."""
    return remap(node, np.rint(np.linalg.pinv(cell.mixing)).astype(np.int64))


def _is_constant_in_voxels(node: Node, cell: Cell) -> bool:
    def fits(leaf: Leaf) -> bool:
        if not isinstance(leaf, Samples):
            return constant_value(leaf) is not None
        on_grid = (leaf.sampled_sizes == cell.voxels.shape) | (leaf.extents == 0)
        return leaf.is_piecewise and leaf.torus_axes is not None and bool(on_grid.all())

    return all(map(fits, leaves(node)))


def _gauss_counts(node: Node, cell: Cell) -> tuple[list[int], bool]:
    """The points in an element along each axis, and whether they resolve the source."""
    dim = int(cell.varies.sum())
    most = max(_MOST_POINTS[dim], int(min(_SMALL_WORK / cell.count, _MOST_IN_AN_ELEMENT) ** (1 / max(2, dim))))
    if has_jumps(node) or any(leaf.is_piecewise for leaf in leaves(node)):
        return [most if reach else 1 for reach in extents(node)], False
    # A wave that turns by t across an element needs somewhat more than t / 2 points.
    turns = np.pi * np.array(resolving_sizes(node, _ACCURACY)) / cell.sizes
    wanted = np.where(extents(node) > 0, np.ceil(turns / 2 + 2 * np.cbrt(turns)) + 1, 1).astype(int)
    return wanted.clip(max=most).tolist(), bool(wanted.max() <= most)


def _at(node: Node, shape: Shape, offsets: Sequence[float], name: str) -> Array:
    values = np.empty(shape, float if is_real(node) else complex)
    for place, slab in Grid.whole(shape, offsets).slabs(_ELEMENTS_A_SLAB):
        values[place] = finite_values(node, slab, name)
    return values
