"""Products point by point and mode by mode: compiled, and in NumPy for small grids."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import reordering_kernel, twins

# This many points of every component stay in the fastest cache.
_STRIP = 512


@reordering_kernel
def multiply_fields(fields: Array, entries: Array, start: int, pattern: Array) -> None:
    """fields[i] = sum over j of entries[pattern[i, j], start:] * fields[j], in place; -1 marks a zero entry."""
    dim, size = fields.shape
    if (pattern >= 0).sum() == dim:
        for i in range(dim):
            field, entry = fields[i], entries[pattern[i, i], start : start + size]
            for point in range(size):
                field[point] *= entry[point]
        return
    old = np.empty((dim, _STRIP), dtype=fields.dtype)
    for first in range(0, size, _STRIP):
        count = min(_STRIP, size - first)
        for i in range(dim):
            field, kept = fields[i, first : first + count], old[i]
            for point in range(count):
                kept[point], field[point] = field[point], 0
        for i in range(dim):
            for j in range(dim):
                if pattern[i, j] >= 0:
                    field, entry, kept = fields[i, first:], entries[pattern[i, j], start + first :], old[j]
                    for point in range(count):
                        field[point] += entry[point] * kept[point]


@reordering_kernel
def _spread(start: int, stop: int, bases: Array, v: Array, weights: Array, spectra: Array) -> None:
    """spectra = weights * B v on these rows, with a weight for each column; v and spectra are viewed as reals."""
    size, components, _, columns = bases.shape
    for row in range(start, stop):
        for i in range(size):
            out = spectra[i, row]
            for a in range(components):
                entries, unknown = bases[i, a, row], v[a, row]
                for column in range(columns):
                    factor = weights[column] * entries[column]
                    real, imaginary = factor * unknown[2 * column], factor * unknown[2 * column + 1]
                    out[2 * column] = out[2 * column] + real if a else real
                    out[2 * column + 1] = out[2 * column + 1] + imaginary if a else imaginary


@reordering_kernel
def _gather(start: int, stop: int, bases: Array, spectra: Array, weight: float, v: Array) -> None:
    """v = weight * B^T spectra on these rows, viewed as reals."""
    size, components, _, columns = bases.shape
    for row in range(start, stop):
        for a in range(components):
            out = v[a, row]
            out[:] = 0
            for i in range(size):
                entries, spectrum = bases[i, a, row], spectra[i, row]
                for column in range(columns):
                    out[2 * column] += weight * entries[column] * spectrum[2 * column]
                    out[2 * column + 1] += weight * entries[column] * spectrum[2 * column + 1]


def _plain_multiply(fields: Array, entries: Array, start: int, pattern: Array) -> None:
    own = entries[:, start : start + fields.shape[1]]
    fields[:] = [sum(own[number] * field for number, field in zip(row, fields) if number >= 0) for row in pattern]


def _plain_spread(start: int, stop: int, bases: Array, v: Array, weights: Array, spectra: Array) -> None:
    rows, kind = slice(start, stop), np.result_type(v, np.complex64)
    spectra.view(kind)[:, rows] = weights * (bases[:, :, rows] * v.view(kind)[:, rows]).sum(axis=1)


def _plain_gather(start: int, stop: int, bases: Array, spectra: Array, weight: float, v: Array) -> None:
    rows, kind = slice(start, stop), np.result_type(v, np.complex64)
    v.view(kind)[:, rows] = weight * (bases[:, :, rows] * spectra.view(kind)[:, None, rows]).sum(axis=0)


multiply = twins(multiply_fields, _plain_multiply)
spread, gather = twins(_spread, _plain_spread), twins(_gather, _plain_gather)
