"""The memory that a run on a mesh needs, counted before any of it is taken."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ....physics.core.problem import Problem
from ....runtime.threads import thread_count
from ..grid.cell import Cell

# Numbers for each node: three weights, the smoother's scale and its spare vector, and the coarse grids in proportion.
_NETWORK = 5
_COARSE_GRIDS = 9
# CG's residual, direction and product.
_VECTORS = 3
# For a full matrix: the two sides' fluxes and shares on three faces, and NumPy's temporary arrays.
_FACE_WORK = 24
_TREE = 5  # Bytes for each element in the spanning tree.
_PIECES = 2  # Bytes for each element's label of a piece.
_A_PHASE = 400  # Bytes for each phase in the tables.
_A_NODE_OF_A_PLANE = 250  # Bytes in a thread's buffers.
_A_COPY = 120  # Bytes for the loose elements of each copy of a node.
_A_COMPONENT_OF_A_COPY = 80  # Bytes in the preconditioner.
_CONSTANT = 2 << 20


def memory_needed(cell: Cell, problem: Problem, dtype: DTypeLike) -> float:
    loads, p = problem.loading.columns, cell.components
    has_fluxes = cell.equation.has_balanced_fluxes
    coarsening = 2 ** max(2, int(cell.varies.sum())) - 1
    network = _NETWORK + _COARSE_GRIDS / coarsening
    numbers = p * (loads + _VECTORS + network)
    if has_fluxes and not cell.is_network:
        numbers = 3 * (2 * loads + _VECTORS) + network + _FACE_WORK
    if cell.is_network and cell.copy_count:  # A second network, for the most part in the room of the spanning tree.
        numbers += 1
    if problem.loading.sources:  # At the nodes and in the elements, in double precision.
        numbers += (5 * p * loads + 4) * 8 / np.dtype(dtype).itemsize
    numbers += 2 * p * cell.equation.has_polarisation * 8 / np.dtype(dtype).itemsize
    each = numbers * np.dtype(dtype).itemsize + 2 * cell.voxels.itemsize + _PIECES + _TREE * has_fluxes
    plane = math.prod(cell.shape[1:])
    buffers = _A_NODE_OF_A_PLANE * p * plane * min(thread_count(), cell.shape[0])
    copies = cell.copy_count * (each + _A_COPY + _A_COMPONENT_OF_A_COPY * p)
    return each * math.prod(map(float, cell.shape)) + copies + buffers + _A_PHASE * len(cell.entries) + _CONSTANT
