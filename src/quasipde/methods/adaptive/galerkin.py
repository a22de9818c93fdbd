"""The Galerkin matrix on a set of modes, in compressed rows of p x p blocks. Its diagonal is I, and is not stored."""

import math
from collections.abc import Iterator

import numpy as np

from ...runtime.arrays import Array
from ...runtime.compiled import kernel, reordering_kernel
from ...runtime.intrinsics import upto
from ...runtime.threads import in_parallel
from .growth import IN_HALO, Rows

# Links for one serial kernel call, so that Ctrl-C is seen between calls.
_LINKS_A_CALL = 1 << 22


@kernel
def _assemble(
    start: int, stop: int, rows: Rows, places: Array, unrolled: tuple, starts: Array, columns: Array, values: Array
) -> None:
    """A member's couplings are a column of the matrix, which is Hermitian. Links into the halo are left out."""
    links, couplings = rows.links, rows.couplings
    entry = starts[start]
    for row in range(start, stop):
        for term in range(links.shape[1]):
            place = places[links[row, term] >> 1]
            columns[entry] = 2 * place + (links[row, term] & 1)
            for a in range(len(unrolled)):
                for b in range(len(unrolled)):
                    values[entry, a, b] = np.conj(couplings[row, term, b, a])
            entry += place != IN_HALO
        starts[row + 1] = entry


@reordering_kernel
def _multiply_scalars(
    start: int, stop: int, starts: Array, columns: Array, values: Array, w: Array, out: Array
) -> None:
    for row in range(start, stop):
        total = w[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            value = w[np.uint32(columns[entry] >> 1)]
            total += values[entry] * (np.conj(value) if columns[entry] & 1 else value)
        out[row] = total


@reordering_kernel
def _multiply_blocks(
    start: int, stop: int, starts: Array, columns: Array, values: Array, unrolled: tuple, w: Array, out: Array
) -> None:
    for row in range(start, stop):
        for column in upto(w.shape[2]):
            for a in range(len(unrolled)):
                total = w[row, a, column]
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    other, mirrored = np.uint32(columns[entry] >> 1), columns[entry] & 1
                    for b in range(len(unrolled)):
                        value = w[other, b, column]
                        total += values[entry, a, b] * (np.conj(value) if mirrored else value)
                out[row, a, column] = total


@reordering_kernel
def subtract_image(start: int, stop: int, rows: Rows, unrolled: tuple, residual: Array) -> None:
    members, links, couplings, w, _ = rows
    for row in range(np.uint64(start), np.uint64(stop)):
        for column in upto(w.shape[2]):
            for a in range(len(unrolled)):
                residual[members[row], a, column] -= w[row, a, column]
            # The terms are the inner loop, since the columns are too few to repay starting one.
            for term in upto(links.shape[1]):
                other, mirrored = np.uint32(links[row, term] >> 1), links[row, term] & 1
                for a in range(len(unrolled)):
                    image = couplings[row, term, a, 0] * w[row, 0, column]
                    for b in range(1, len(unrolled)):
                        image += couplings[row, term, a, b] * w[row, b, column]
                    residual[other, a, column] -= np.conj(image) if mirrored else image


@reordering_kernel
def apply_adjoint(start: int, stop: int, rows: Rows, unrolled: tuple, values: Array, out: Array) -> None:
    members, links, couplings, _, _ = rows
    for row in range(start, stop):
        for column in upto(out.shape[2]):
            for b in range(len(unrolled)):
                total = values[members[row], b, column]
                for term in range(links.shape[1]):
                    for a in range(len(unrolled)):
                        value = values[np.uint32(links[row, term] >> 1), a, column]
                        total += np.conj(couplings[row, term, a, b]) * (
                            np.conj(value) if links[row, term] & 1 else value
                        )
                out[row, b, column] = total


def serial_calls(members: int, terms: int) -> Iterator[tuple[int, int]]:
    """The start and the stop for each call of a kernel that runs on one thread."""
    step = 1 + _LINKS_A_CALL // (1 + terms)
    return ((start, min(start + step, members)) for start in range(0, members, step))


class GalerkinMatrix:
    """The matrix of the first `size` rows. It acts on arrays of members x p x columns, until the set grows."""

    def __init__(self, rows: Rows, size: int, places: Array, unrolled: tuple) -> None:
        self.size, self.unrolled = size, unrolled
        terms, p = rows.links.shape[1], len(unrolled)
        self.starts = np.zeros(size + 1, dtype=np.int64)
        self.columns = np.empty(size * terms + 1, dtype=np.int32)
        self.values = np.empty((len(self.columns), p, p), dtype=rows.w.dtype)
        for start, stop in serial_calls(size, terms):
            _assemble(start, stop, rows, places, unrolled, self.starts, self.columns, self.values)

    def apply(self, w: Array, out: Array) -> None:
        operations = (int(self.starts[-1]) + 4 * self.size) * math.prod(w.shape[1:]) * len(self.unrolled)
        if w.shape[1:] == (1, 1):
            flat = (array.reshape(-1) for array in (self.values, w, out))
            in_parallel(_multiply_scalars, self.size, operations, self.starts, self.columns, *flat)
        else:
            matrix = (self.starts, self.columns, self.values, self.unrolled)
            in_parallel(_multiply_blocks, self.size, operations, *matrix, w, out)
