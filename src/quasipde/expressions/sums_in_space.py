"""Many modes at many points of R^d, in pieces of bounded memory: by matrix products, or by non-uniform FFTs."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..lattice.torus import Torus
from ..runtime.arrays import EPS, Array
from ..runtime.free_memory import default_budget
from ..runtime.threads import in_parallel, thread_count
from .terms import Terms

# Costs in simple operations, from timings: one mode at one point by sine and cosine, and within a matrix product;
# one cell of FINUFFT's finest grid; and one weight of its spreading kernel.
OPERATIONS_A_TERM = 30.0
_OPERATIONS_A_PRODUCT = 0.5
_OPERATIONS_A_CELL = 60.0
_OPERATIONS_A_WEIGHT = 1.5
# At FINUFFT's highest accuracy: its kernel's width in cells, and the cells that pad each axis.
_KERNEL_WIDTH, _PADDING = 14, 32
_BYTES_A_PIECE = 1 << 27
_FACTORS_A_PIECE = 1 << 19


def sum_in_space(series: Terms, torus: Torus, coordinates: Sequence[Array], rival: float) -> Array | None:
    """None if it would take more than the `rival` way's operations."""
    shape = np.broadcast_shapes(*(x.shape for x in coordinates))
    terms = math.prod(shape) * len(series)
    is_product_grid = math.prod(x.size for x in coordinates) == math.prod(shape)
    factors = len(series) * sum(x.size for x in coordinates)
    by_products = _OPERATIONS_A_PRODUCT * terms + OPERATIONS_A_TERM * factors if is_product_grid else math.inf
    transforms = _NonUniformSum(series, torus, coordinates)
    pieces = transforms.pieces(most_operations=min(by_products, rival))
    if pieces is not None:
        try:
            return transforms.values(pieces).reshape(shape)
        except (MemoryError, RuntimeError):  # FINUFFT reports a failed allocation as the latter.
            pass
    return sum_by_products(series, torus, coordinates) if by_products < rival else None


def sum_by_products(series: Terms, torus: Torus, coordinates: Sequence[Array]) -> Array:
    """On a product grid each mode is a product of one factor for each coordinate, so the sum is a matrix product."""
    origin = np.zeros(())
    angles = []
    for axis, x in enumerate(coordinates):
        on_axis = [x.ravel() if other == axis else origin for other in range(len(coordinates))]
        angles.append(np.array([np.broadcast_to(angle, x.size) for angle in torus.angles(on_axis)]))
    counts = [x.size for x in coordinates]
    total = np.zeros((math.prod(counts[:-1]), counts[-1]), dtype=complex)
    step = 1 + _FACTORS_A_PIECE // max(total.shape)
    for start in range(0, len(series), step):
        indices = series.indices[start : start + step]
        *leading, last = (np.exp(1j * (indices @ on_axis)) for on_axis in angles)
        weights = series.amplitudes[start : start + step, None]
        for factor in leading:
            weights = (weights[:, :, None] * factor[:, None, :]).reshape(len(indices), -1)
        total += weights.T @ last
    places = tuple(np.arange(x.size).reshape(x.shape) for x in coordinates)
    return total.reshape(counts)[places]


class _NonUniformSum:
    """Transforms of type 3 (Barnett, Magland and af Klinteberg, 2019), each about the centre of a cluster of points.

    FINUFFT runs on one thread: once its OpenMP threads exist, a forked child that asks for them hangs.
    """

    def __init__(self, series: Terms, torus: Torus, coordinates: Sequence[Array]) -> None:
        self.series, self.torus = series, torus
        self.points = np.array([x.ravel() for x in np.broadcast_arrays(*coordinates)])
        self.vectors = np.ascontiguousarray(torus.wave_vectors(series.indices).T)
        self.moving = np.flatnonzero(np.ptp(self.points, axis=1))
        self.bandwidths = np.ptp(self.vectors[self.moving], axis=1)

    def _cells(self, members: Array) -> Array:
        """The grid that FINUFFT spreads the modes on; it then doubles each axis."""
        spans = np.array([np.ptp(self.points[axis, members]) for axis in self.moving])
        return spans * self.bandwidths / np.pi + _PADDING

    def _clusters(self, members: Array, most_cells: float) -> Iterator[tuple[Array, float]]:
        """Bisect along the longest side until each grid is small enough. Yields the points and the finest cells."""
        cells = self._cells(members)
        finest = math.prod(2 * cells)
        if finest <= most_cells or cells.max() < 1.5 * _PADDING:
            yield members, finest
            return
        x = self.points[self.moving[cells.argmax()], members]
        below = x <= x.min() + np.ptp(x) / 2
        if below.all():
            below = x < x.max()
        yield from self._clusters(members[below], most_cells)
        yield from self._clusters(members[~below], most_cells)

    def pieces(self, most_operations: float) -> list[Array] | None:
        if not len(self.moving):
            return None
        most_bytes = min(_BYTES_A_PIECE, default_budget() / (2 * thread_count()))
        spreading = _OPERATIONS_A_WEIGHT * _KERNEL_WIDTH ** len(self.moving)
        pieces, operations = [], 0.0
        for members, cells in self._clusters(np.arange(self.points.shape[1]), most_bytes / 16):
            operations += _OPERATIONS_A_CELL * cells + spreading * (len(self.series) + len(members))
            if operations > most_operations:
                return None
            pieces.append(members)
        return pieces

    def values(self, pieces: list[Array]) -> Array:
        import finufft

        transform = getattr(finufft, f"nufft{len(self.moving)}d3")
        out = np.empty(self.points.shape[1], dtype=complex)

        def fill(start: int, stop: int) -> None:
            for members in pieces[start:stop]:
                points = self.points[:, members]
                centre = (points.min(axis=1) + points.max(axis=1)) / 2
                phases = self.series.indices @ np.array(self.torus.angles(list(centre)))
                amplitudes = self.series.amplitudes * np.exp(1j * phases)
                sources = [self.vectors[axis] for axis in self.moving]
                targets = [points[axis] - centre[axis] for axis in self.moving]
                # Phases across the cluster round in proportion to its width, and FINUFFT refuses to promise more.
                accuracy = max(1e-13, 4 * EPS * float(self._cells(members).max()))
                out[members] = transform(*sources, amplitudes, *targets, eps=accuracy, isign=1, nthreads=1, upsampfac=2)

        in_parallel(fill, len(pieces), len(pieces) * _BYTES_A_PIECE)
        return out
