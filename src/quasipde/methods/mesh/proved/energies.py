"""The least energy of the primal or the dual problem on a cut mesh, as a problem of least squares.

A load is the pair of amounts by which the potential grows over the cell's two periods. Any potential gives a bound, so
nothing here needs to be exact but the final sum of squares, whose rounding is added to it.
"""

from typing import Any, NamedTuple

import numpy as np

from ....runtime.arrays import EPS, Array
from .clusters import clusters_of, parted_at_points
from .mesh import CutMesh
from .rays import fan_factors

# The factorised matrix has its diagonal raised by this share. That fixes the constants, and keeps the pivots positive.
_SHIFT = 32 * EPS
# SuperLU's wider default panels are slower on meshes in the plane.
_SUPERNODE = 2
_MOST_ITERATIONS = 60
# Each product in a residual, with the making of its factor, is rounded by less than this.
_ROUNDING = 8 * EPS


class Minimum(NamedTuple):
    """The potentials of least energy on a cut mesh. The arrays have a last axis for the loads.

    loads: columns that span those of finite energy, less those that cost none. spans: where the solid spans the cell.
    energies: proved to be above the true ones. values: elements x 6 at the nodes. rows: the residual, by element.
    in_fans: for each fan, its solid elements and their amounts of the further radial functions.
    """

    loads: Array
    spans: Array
    energies: Array
    values: Array
    in_fans: list[tuple[Array, Array]]
    rows: Array
    element_of_row: Array
    unknowns: int

    def energy_by_element(self, weights: Array) -> Array:
        return np.bincount(self.element_of_row, (self.rows @ weights) ** 2, len(self.values))


class _Block(NamedTuple):
    """Elements with factors of one shape. A column of -1 is held at zero."""

    elements: Array
    factors: Array
    columns: Array
    periods: Array

    @staticmethod
    def times(factors: Array, periods: Array) -> Array:
        """Rows x 2. Few elements straddle the cell's edge."""
        products, straddles = np.zeros((*factors.shape[:2], 2)), periods.any(axis=(1, 2))
        products[straddles] = factors[straddles] @ periods[straddles]
        return products.reshape(-1, 2)


def minimised(mesh: CutMesh, side: int, accuracy: float, every_load: bool = False) -> Minimum:
    """Where the coefficient has no bound the potential is constant, and in a void it is not needed."""
    is_void, is_rigid = mesh.hulls[side, :, 0] <= 0, mesh.hulls[side, :, 0] == np.inf
    nodes, spans = mesh.nodes, np.eye(2, dtype=np.int64)
    if is_void.any():
        nodes = parted_at_points(nodes, mesh.twins, ~is_void)
        spans = clusters_of(nodes[~is_void], mesh.periods[~is_void], nodes.max() + 1).spans
    rigid = clusters_of(nodes[is_rigid], mesh.periods[is_rigid], nodes.max() + 1)
    loads = np.eye(2) if every_load else _loads(spans, rigid.spans)
    columns, periods = rigid.roots[nodes], mesh.periods + rigid.periods[nodes]
    blocks = _blocks(mesh, side, ~is_void & ~is_rigid, nodes, columns, periods)
    matrix, is_used = _matrix(blocks, len(rigid.roots))
    offsets = np.concatenate([block.times(block.factors, block.periods) for block in blocks]) @ loads
    solution = _least_squares(matrix, offsets, accuracy)
    rows = matrix @ solution + offsets
    sizes = np.concatenate([block.times(np.abs(block.factors), np.abs(block.periods)) for block in blocks])
    sizes = sizes @ np.abs(loads) + abs(matrix) @ np.abs(solution)
    energies = _above_rounding(rows.T @ rows, _ROUNDING * np.linalg.norm(sizes, axis=0), len(rows))
    values = np.zeros((len(is_used), loads.shape[1]))
    values[is_used] = solution
    in_fans = [(block.elements, values[block.columns[:, 4:]]) for block in blocks[1:]]
    element_of_row = np.concatenate([np.repeat(block.elements, block.factors.shape[1]) for block in blocks])
    at_nodes = values[columns] + periods @ loads
    return Minimum(loads, spans, energies, at_nodes, in_fans, rows, element_of_row, len(solution))


def _loads(solid_spans: Array, rigid_spans: Array) -> Array:
    """The potential cannot grow along a rigid cluster. Its growth across solid stripes costs nothing."""
    if not len(rigid_spans):
        return np.eye(2) if len(solid_spans) == 2 else 1.0 * solid_spans.T
    if len(rigid_spans) == 1 and len(solid_spans) == 2:
        return np.array([[-rigid_spans[0, 1]], [rigid_spans[0, 0]]], dtype=float)
    return np.zeros((2, 0))


def _blocks(mesh: CutMesh, side: int, is_active: Array, nodes: Array, columns: Array, periods: Array) -> list[_Block]:
    start, free = mesh.factors.shape[1], nodes.max() + 1
    live = np.flatnonzero(is_active[:start])
    # A constant costs nothing, so each element counts periods from its first node. Most then have none.
    periods = periods - periods[:, :1]
    blocks = [_Block(live, mesh.factors[side, live], columns[live], periods[live])]
    outer = [1, 2, 4]
    for fan in mesh.fans:
        own = np.arange(start, start + len(fan.parents))
        factors = fan_factors(fan.triangles.points, fan.hulls[side], fan.powers, mesh.metric)[is_active[own]]
        live, start = own[is_active[own]], start + len(own)
        extras = (factors.shape[2] - 4) // 3
        # Each node of the fan's rim has a ray, with an unknown for each further radial function.
        rim, rays = np.unique(nodes[live][:, outer], return_inverse=True)
        rays = rays.reshape(-1, 1, 3)
        further = free + len(rim) * np.arange(extras)[:, None] + rays
        in_rigid_sector = np.isin(rim, nodes[own[mesh.hulls[side, own, 0] == np.inf]])
        further = np.where(in_rigid_sector[rays], -1, further).reshape(len(live), 3 * extras)
        own_periods = np.zeros((len(live), factors.shape[2], 2), dtype=np.int64)
        own_periods[:, 1:4] = periods[live][:, outer]
        blocks.append(_Block(live, factors, np.hstack([columns[live][:, [0, *outer]], further]), own_periods))
        free += len(rim) * extras
    return blocks


def _matrix(blocks: list[_Block], count: int) -> tuple[Any, Array]:
    """The factors as one sparse matrix, and which of the unknowns have a column in it."""
    from scipy.sparse import csr_matrix

    is_used = np.zeros(max(count, *(block.columns.max(initial=0) + 1 for block in blocks)) + 1, dtype=bool)
    for block in blocks:
        is_used[block.columns] = True
    is_used[-1] = False
    numbers = (np.cumsum(is_used) - 1).astype(np.int32)
    entries = np.concatenate([(block.factors * (block.columns >= 0)[:, None]).ravel() for block in blocks])
    indices = [np.broadcast_to(numbers[block.columns][:, None], block.factors.shape).ravel() for block in blocks]
    widths = np.concatenate(
        [np.full(len(block.factors) * block.factors.shape[1], block.factors.shape[2]) for block in blocks]
    )
    shape = len(widths), int(is_used.sum())
    matrix = csr_matrix((entries, np.concatenate(indices), np.append(0, np.cumsum(widths))), shape=shape)
    return matrix, is_used


def _least_squares(matrix: Any, offsets: Array, accuracy: float) -> Array:
    """Minimise |matrix @ x + offset| for each column, by conjugate gradients that a factorisation preconditions.

    The normal equations lose the poor phase at high contrast, and the iteration on the factors finds it again.
    """
    from scipy.sparse import diags
    from scipy.sparse.linalg import splu

    solution = np.zeros((matrix.shape[1], offsets.shape[1]))
    if not solution.size:
        return solution
    transposed = matrix.T.tocsr()
    normal = transposed @ matrix
    diagonal = normal.diagonal()
    if not np.isfinite(diagonal).all():
        raise np.linalg.LinAlgError("an element's moments are not positive in double precision")
    normal = normal + diags(np.where(diagonal > 0, _SHIFT * diagonal, 1.0))
    factors = splu(
        normal.T,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=_SUPERNODE,
        panel_size=_SUPERNODE,
        options={"SymmetricMode": True},
    )
    del normal
    rows, direction, before = offsets.copy(), np.zeros_like(solution), np.ones(offsets.shape[1])
    for _ in range(_MOST_ITERATIONS):
        residual = -(transposed @ rows)
        step = factors.solve(residual)
        now = np.einsum("ij,ij->j", residual, step)
        direction = step + _quotient(now, before) * direction
        change, before = matrix @ direction, now
        descent = -np.einsum("ij,ij->j", rows, change)
        lengths = _quotient(descent, np.einsum("ij,ij->j", change, change))
        solution += lengths * direction
        rows += lengths * change
        # What one load gains must be small beside the energy that no multiple of the other can cancel.
        with np.errstate(divide="ignore"):
            own_energies = 1 / np.diag(np.linalg.pinv(rows.T @ rows, 0.0))
        if (lengths * descent <= accuracy * own_energies).all():
            break
    return solution


def _quotient(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def _above_rounding(gram: Array, errors: Array, terms: int) -> Array:
    """A matrix above the Gram matrix of any vectors that are within `errors` of these."""
    lengths = np.sqrt(np.diag(gram))
    shares = 2 * _quotient(errors, lengths) + _ROUNDING * np.sqrt(terms)
    return gram + np.diag(len(gram) * (shares.max(initial=0) * lengths**2 + errors**2))
