"""Compiled loops that both engines share."""

import math

import numpy as np

from ...runtime.arrays import EPS, Array
from ...runtime.compiled import kernel, reordering_kernel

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


@kernel
def orient(
    start: int, stop: int, rows: Array, columns: Array, metric: Array, directions: Array, lengths: Array
) -> None:
    """Unit vectors along metric P k, for k = row + column; zero where the mode is not an unknown.

    A row or column holds P k's coarse part (3), its fine part (3), the latter's size, and a sign: a mode is an unknown
    if the two signs add to a positive number. `lengths` is filled unless it is empty.
    """
    for row in range(start, stop):
        mine = rows[row]
        for column in range(len(columns)):
            x = (mine[0] + columns[column, 0]) + (mine[3] + columns[column, 3])
            y = (mine[1] + columns[column, 1]) + (mine[4] + columns[column, 4])
            z = (mine[2] + columns[column, 2]) + (mine[5] + columns[column, 5])
            first = metric[0, 0] * x + metric[0, 1] * y + metric[0, 2] * z
            second, third = metric[1, 1] * y + metric[1, 2] * z, metric[2, 2] * z
            vanishes = abs(x) + abs(y) + abs(z) <= 8 * EPS * (mine[6] + columns[column, 6])
            unknown = mine[7] + columns[column, 7] > 0 and not vanishes
            length = math.sqrt(first**2 + second**2 + third**2) if unknown else np.inf
            scale = 1 / length
            directions[0, row, column] = first * scale
            if len(directions) > 1:
                directions[1, row, column] = second * scale
            if len(directions) > 2:
                directions[2, row, column] = third * scale
            if len(lengths):
                lengths[row, column] = length


@reordering_kernel
def spread(start: int, stop: int, directions: Array, v: Array, weights: Array, spectra: Array) -> None:
    """spectra[i] = weights * directions[i] * v, with a weight for each column; v and spectra are viewed as reals."""
    for row in range(start, stop):
        for i in range(len(directions)):
            t, unknown, out = directions[i, row], v[row], spectra[i, row]
            for column in range(len(t)):
                factor = weights[column] * t[column]
                out[2 * column], out[2 * column + 1] = factor * unknown[2 * column], factor * unknown[2 * column + 1]


@reordering_kernel
def gather(start: int, stop: int, directions: Array, spectra: Array, weight: float, v: Array) -> None:
    """v = weight * sum over i of directions[i] * spectra[i], viewed as reals."""
    for row in range(start, stop):
        out = v[row]
        out[:] = 0
        for i in range(len(directions)):
            t, spectrum = directions[i, row], spectra[i, row]
            for column in range(len(t)):
                out[2 * column] += weight * t[column] * spectrum[2 * column]
                out[2 * column + 1] += weight * t[column] * spectrum[2 * column + 1]


@reordering_kernel
def add_scaled(start: int, stop: int, target: Array, keep: float, source: Array, factor: float) -> None:
    """target = keep * target + factor * source, across precisions."""
    target, source = target[start:stop], source[start:stop]
    for i in range(len(target)):
        target[i] = (keep * target[i] if keep else 0.0) + factor * source[i]
