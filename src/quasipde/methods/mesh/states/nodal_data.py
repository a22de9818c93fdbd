"""The medium at the nodes of spectral elements: sampled, or averaged in the elements that an oblique seam crosses.

A broken array has degree + 1 entries for each element on each axis, so it has both sides of a jump between elements.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ....expressions.elements import cardinal_values, lobatto
from ....expressions.points import along
from ....expressions.tree import Node
from ....physics.core.window_problem import WindowProblem
from ....ranges.in_box import values_in_space
from ....ranges.seams import Seams
from ....runtime.arrays import EPS, Array

# The end nodes are sampled within their own element, by this share of it and so many roundings of the coordinate.
INSET = 1e-12
_ROUNDINGS_INSET = 32
# At the corner of a checkerboard, rounding would decide the sign of a product. So it is read further in, as voxels are.
_INSET_OF_A_STEP = 0.02
# Gauss points in a cut element on the first axis, for each node, by dimension. Each further axis has one more in
# all, so that no diagonal seam runs along a row of them.
_POINTS_A_NODE = {2: 6, 3: 3}
_POINTS_A_PIECE = 1 << 20
# A projection may fall below the least value of a density or a coefficient by this share of it.
_UNDERSHOOT = 0.3
# Within a cut element, the potential rises by at most so many times a node's kinetic energy. With this value,
# a circular wall of any height stays about where it is.
_HIGHEST_STEP = 14.0
_DIRECTIONS = 96
# Two neighbouring Gauss points have a jump between them if they differ by this share of their element's range.
_STEP = 0.25
# Their cells are then averaged by a lattice rule of so many points, with these generators.
_LATTICE_POINTS = 55
_LATTICE = (1, 34, 24)


def _broken_nodes(edges: Array, degree: int, inset: Array | float) -> Array:
    widths = np.diff(edges)[:, None]
    inset = np.minimum(inset + _ROUNDINGS_INSET * EPS * np.abs(edges).max() / widths, 0.5)
    return (edges[:-1, None] + widths * lobatto(degree).nodes.clip(inset, 1 - inset)).ravel()


def sampled(
    problem: WindowProblem, seams: Seams, edges: Sequence[Array], degree: int
) -> tuple[list[Array], dict[Node, Array]]:
    """The broken nodes, and the values there of each of the medium's expressions, which broadcast against them."""
    nodes, within = (
        [along(_broken_nodes(own, degree, inset), axis, len(edges)) for axis, own in enumerate(edges)]
        for inset in (INSET, _INSET_OF_A_STEP)
    )
    steps = {step: values_in_space(step, problem.torus, within) for step in seams.chequered}
    values = {node: problem.values(node, nodes, steps) for node in problem.nodes}
    return nodes, {node: np.array(own, ndmin=len(edges), copy=None) for node, own in values.items()}


def by_element(broken: Array, degree: int) -> Array:
    """A view whose first axes count the elements, and whose last count the nodes within each."""
    split = broken.reshape([size for length in broken.shape for size in (length // (degree + 1), degree + 1)])
    return split.transpose([*range(0, split.ndim, 2), *range(1, split.ndim, 2)])


def within_elements(matrix: Array, array: Array, axis: int) -> Array:
    """The matrix, applied to each run of as many entries along one axis as it has columns."""
    later = math.prod(array.shape[axis + 1 :])
    runs = array.reshape(-1, matrix.shape[1], later)
    shape = list(array.shape)
    shape[axis] = shape[axis] // matrix.shape[1] * len(matrix)
    return (runs[..., 0] @ matrix.T if later == 1 else matrix @ runs).reshape(shape)


class _Rule(NamedTuple):
    """Gauss's rule on [0, 1], and two matrices that take values at its places to an element's nodes.

    projection: gives each node the right integral against its own polynomial, which is accurate but may overshoot.
    cells: averages over a cell that is as wide as the node's weight.
    """

    places: Array
    weights: Array
    projection: Array
    cells: Array


@cache
def _averaging(degree: int, points: int) -> _Rule:
    places, weights = np.polynomial.legendre.leggauss(points)
    places, weights, own = (places + 1) / 2, weights / 2, lobatto(degree).weights[:, None]
    ends, cell_ends = np.cumsum(weights), np.cumsum(own)[:, None]
    overlaps = (np.minimum(ends, cell_ends) - np.maximum(ends - weights, cell_ends - own)).clip(min=0)
    return _Rule(places, weights, cardinal_values(degree, places).T * weights / own, overlaps / own)


class NodalData:
    """The coefficient's entries, the potential and the density, as broken arrays that must not be changed.

    is_hard_wall: for each element, whether it has an oblique step so high that states decay within a node's cell.
    """

    def __init__(self, problem: WindowProblem, seams: Seams, edges: Sequence[Array], degree: int) -> None:
        self._problem, self._seams, self._edges, self._degree = problem, seams, edges, degree
        nodes, self._samples = sampled(problem, seams, edges, degree)
        self._shape = [x.size for x in nodes]
        self.is_hard_wall = np.zeros([len(own) - 1 for own in edges], dtype=bool)
        entries = {node: self._of(node) for node in dict.fromkeys(problem.coefficient.values())}
        self.coefficient = {place: entries[node] for place, node in problem.coefficient.items()}
        if degree == 1:
            self._laminate_cut_elements()
        self.density, self.potential = self._of(problem.density), self._of(problem.potential)

    def _pieces(self, is_cut: Array) -> Iterator[tuple[tuple[Array, ...], list[Array]]]:
        """The indices of some cut elements, and the coordinates of their Gauss points."""
        dim, cut = is_cut.ndim, np.argwhere(is_cut)
        for start in range(0, len(cut), step := 1 + _POINTS_A_PIECE // len(self._rule(0).places) ** dim):
            index, points = tuple(cut[start : start + step].T), []
            for axis, (edges, own) in enumerate(zip(self._edges, index)):
                low, width = (along(ends[own], 0, dim + 1) for ends in (edges, np.diff(edges)))
                points.append(low + width * along(self._rule(axis).places, axis + 1, dim + 1))
            yield index, points

    def _rule(self, axis: int) -> _Rule:
        return _averaging(self._degree, _POINTS_A_NODE[len(self._edges)] * (self._degree + 1) + axis)

    def _at(self, node: Node, points: Sequence[Array]) -> Array:
        return np.broadcast_to(self._problem.values(node, points), np.broadcast_shapes(*(x.shape for x in points)))

    def _cell_values(self, node: Node, index: tuple[Array, ...], points: Sequence[Array]) -> Array:
        """At the Gauss points; but beside a jump, the mean over a cell that is as wide as the point's weight."""
        samples, dim = self._at(node, points).copy(), len(points)
        least_step = _STEP * np.ptp(samples, axis=tuple(range(1, dim + 1)), keepdims=True)
        is_beside = np.zeros(samples.shape, dtype=bool)
        for axis in range(1, dim + 1):
            jumps = np.moveaxis(np.abs(np.diff(samples, axis=axis)) > least_step, axis, 0)
            np.moveaxis(is_beside, axis, 0)[1:] |= jumps
            np.moveaxis(is_beside, axis, 0)[:-1] |= jumps
        cells = np.argwhere(is_beside)
        for start in range(0, len(cells), step := _POINTS_A_PIECE // _LATTICE_POINTS):
            (element, *cell), lattice = cells[start : start + step].T, []
            for axis, edges in enumerate(self._edges):
                weights, own = self._rule(axis).weights, index[axis][element, None]
                shares = (np.arange(_LATTICE_POINTS) * _LATTICE[axis] % _LATTICE_POINTS + 0.5) / _LATTICE_POINTS
                places = np.cumsum(weights)[cell[axis], None] - weights[cell[axis], None] * shares
                lattice.append(edges[own] + np.diff(edges)[own] * places)
            samples[element, *cell] = self._at(node, lattice).mean(axis=1)
        return samples

    def _of(self, node: Node) -> Array:
        values = np.broadcast_to(self._samples[node], self._shape)
        if not self._seams.within(node):
            return values
        values, inner = values.copy(), tuple(range(1, len(self._edges) + 1))
        for index, points in self._pieces(self._seams.cut(self._edges, node)):
            samples = self._cell_values(node, index, points)
            least = samples.min(axis=inner, keepdims=True)
            allowed = _UNDERSHOOT * np.abs(least)
            if node is self._problem.potential and node not in (
                self._problem.density,
                *self._problem.coefficient.values(),
            ):
                # A dip that is shallower than a node's kinetic energy binds no false state.
                allowed = along(self._kinetic_energies(index), 0, samples.ndim)
                # A step that is far higher would pin every node that it touches, and so move the wall inwards.
                self.is_hard_wall[index] = (samples > least + _HIGHEST_STEP * allowed).any(axis=inner)
                samples = np.minimum(samples, least + _HIGHEST_STEP * allowed)
            projected = averaged = samples
            for axis in inner:
                rule = self._rule(axis - 1)
                projected = within_elements(rule.projection, projected, axis)
                averaged = within_elements(rule.cells, averaged, axis)
            overshoots = projected.min(axis=inner, keepdims=True) < least - allowed
            by_element(values, self._degree)[index] = np.where(overshoots, averaged, projected)
        return values

    def _kinetic_energies(self, index: tuple[Array, ...]) -> Array:
        """In each of these elements, the least coefficient over the square of the nodes' mean spacing."""
        widest = np.max([np.diff(edges)[own] for edges, own in zip(self._edges, index)], axis=0)
        diagonal = [by_element(self.coefficient[i, i], self._degree)[index] for i in range(len(index))]
        return np.min(diagonal, axis=0).reshape(len(widest), -1).min(axis=1) * (self._degree / widest) ** 2

    def _laminate_cut_elements(self) -> None:
        """Give each the exact tensor of a laminate across its seam (Kottke, Farjadpour and Johnson, 2008)."""
        entries, dim = self._problem.coefficient, len(self._edges)
        places = list(itertools.combinations_with_replacement(range(dim), 2))
        self.coefficient = {
            place: np.broadcast_to(self.coefficient.get(place, 0.0), self._shape).copy() for place in places
        }
        weights = np.prod(np.meshgrid(*(self._rule(axis).weights for axis in range(dim)), indexing="ij"), 0).ravel()
        for index, points in self._pieces(np.any([self._seams.cut(self._edges, node) for node in entries.values()], 0)):
            samples = {node: self._at(node, points).reshape(len(index[0]), -1) for node in set(entries.values())}
            matrix = {place: samples[node] for (i, j), node in entries.items() for place in ((i, j), (j, i))}
            normals = self._normals(index).T[..., None]
            fluxes = [sum(matrix[i, j] * normals[j] for j in range(dim) if (i, j) in matrix) for i in range(dim)]
            across = sum(flux * normal for flux, normal in zip(fluxes, normals))
            tilts, resistance = [(flux / across) @ weights for flux in fluxes], (1 / across) @ weights
            for i, j in places:
                in_plane = (matrix.get((i, j), 0) - fluxes[i] * fluxes[j] / across) @ weights
                tensor = in_plane + tilts[i] * tilts[j] / resistance
                by_element(self.coefficient[i, j], 1)[index] = along(tensor, 0, dim + 1)

    def _normals(self, index: tuple[Array, ...]) -> Array:
        """From the coefficient's first moment on the sphere around each element."""
        dim, problem = len(index), self._problem
        turns = np.arange(_DIRECTIONS) + 0.5
        # A circle, or Fibonacci's spiral on a sphere; and their opposites, so that a constant has no moment.
        angles, heights = turns * np.pi * (3 - 5**0.5), turns / _DIRECTIONS * (dim == 3)
        angles = angles if dim == 3 else turns * np.pi / _DIRECTIONS
        rays = np.array([np.cos(angles), np.sin(angles), heights / np.sqrt(1 - heights**2)])[:dim]
        rays = np.concatenate([rays, -rays], axis=1) / np.tile(np.linalg.norm(rays, axis=0), 2)
        halves = np.array([np.diff(edges)[own] / 2 for edges, own in zip(self._edges, index)])
        radii = np.linalg.norm(halves, axis=0)[:, None]
        points = [
            ((edges[own] + half)[:, None] + radii * ray).clip(edges[0], edges[-1])
            for edges, own, half, ray in zip(self._edges, index, halves, rays)
        ]
        moments = np.array([self._at(node, points) @ rays.T for node in dict.fromkeys(problem.coefficient.values())])
        lengths = np.linalg.norm(moments, axis=2)
        normals = moments[lengths.argmax(axis=0), np.arange(len(radii))]
        normals[lengths.max(axis=0) == 0] = 1
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)
