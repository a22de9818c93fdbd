"""The symbol on a grid's modes: B for each unknown, and zero for each mode that is none."""

import math
from collections.abc import Sequence

import numpy as np

from ..lattice.torus import Torus
from ..lattice.wave_vectors import WAVE_PARTS, wave_vector, with_exact_zeros
from ..physics.core.symbol import Symbol, orient
from ..runtime.arrays import Array
from ..runtime.compiled import kernel, twins
from ..runtime.threads import in_parallel
from .layout import Layout

_OPERATIONS_AN_ENTRY = 4


@kernel
def _orient_rows(
    start: int, stop: int, rows: Array, row_signs: Array, columns: Array, column_signs: Array,
    derivative: Array, unrolled: tuple, bases: Array, factors: Array,
) -> None:  # fmt: skip
    """A mode is a row's plus a column's, given as WAVE_PARTS. It is an unknown if their signs add to more than 0."""
    nothing = np.zeros_like(derivative)
    for row in range(start, stop):
        for column in range(len(columns)):
            x, y, z, _ = wave_vector(rows[row], columns[column])
            own = derivative if row_signs[row] + column_signs[column] > 0 else nothing
            orient(x, y, z, own, unrolled, bases, factors, row * len(columns) + column)


def _plain_rows(
    start: int, stop: int, rows: Array, row_signs: Array, columns: Array, column_signs: Array,
    derivative: Array, unrolled: tuple, bases: Array, factors: Array,
) -> None:  # fmt: skip
    sums = {name: np.add.outer(rows[name][start:stop], columns[name]).ravel() for name in WAVE_PARTS.names or ()}
    waves = with_exact_zeros(np.column_stack([sums[axis] + sums[f"fine_{axis}"] for axis in "xyz"]), sums["fine_size"])
    is_unknown, own = (
        np.add.outer(row_signs[start:stop], column_signs).ravel() > 0,
        slice(start * len(columns), stop * len(columns)),
    )
    found_bases, found_factors = Symbol(derivative, np.eye(0)).factorise(waves)
    bases[own] = np.moveaxis(found_bases * is_unknown, 2, 0)
    if len(factors):
        factors[own] = np.moveaxis(
            np.where(is_unknown, found_factors, np.diag([np.inf] * len(unrolled))[..., None]), 2, 0
        )


def _outer_sum(tables: Sequence[Array], zero: Array) -> Array:
    """The sums of one row from each table, with the last table running fastest."""
    total = zero[None]
    for table in tables:
        total = (total[:, None] + table).reshape(-1, *zero.shape)
    return total


def grid_bases(layout: Layout, torus: Torus, symbol: Symbol, with_factors: bool) -> tuple[Array, Array]:
    """B as m x p x the block of modes, and if asked U as p x p x the block, which is infinite where no source acts."""
    split = torus.split(np.array(layout.sizes) // 2)
    units = np.eye(len(layout.sizes), dtype=np.int64)
    parts = [split.parts(np.outer(numbers, unit)) for numbers, unit in zip(layout.numbers, units)]
    # These weights give a sum the sign of the last index that is not zero, and rule the Nyquist planes out.
    signs = [
        np.where(2 * numbers == size, -np.inf, np.sign(numbers) * 2.0**axis)
        for axis, (numbers, size) in enumerate(zip(layout.numbers, layout.sizes))
    ]
    as_numbers = [table.view(float).reshape(len(table), -1) for table in parts[:-1]]
    rows = _outer_sum(as_numbers, np.zeros(1, dtype=WAVE_PARTS).view(float)).view(WAVE_PARTS).ravel()
    modes, p = math.prod(layout.shape), symbol.components
    bases = np.empty((symbol.size, p, modes))
    factors = np.zeros((p, p, modes if with_factors else 0))
    in_parallel(
        twins(_orient_rows, _plain_rows), len(rows), _OPERATIONS_AN_ENTRY * bases.size,
        rows, _outer_sum(signs[:-1], np.zeros(())), parts[-1], signs[-1], symbol.derivative, symbol.unrolled,
        bases.transpose(2, 0, 1), factors.transpose(2, 0, 1),
    )  # fmt: skip
    if symbol.has_zero_order and layout.holds_mean:  # It is its own mirror image, with half the energy of a pair.
        basis, factor = symbol.factorise(np.zeros((1, torus.dim)))
        bases[..., :1], factors[..., :1] = math.sqrt(0.5) * basis, math.sqrt(2) * factor
    bases = bases.reshape(symbol.size, p, *layout.shape)
    for axis, numbers in enumerate(layout.numbers):
        for slot in np.flatnonzero(2 * numbers == layout.sizes[axis]):
            along_axis = symbol.factorise(numbers[slot] * torus.projection.T[axis : axis + 1])[0][..., 0]
            along_axis[-1] *= not symbol.has_zero_order  # The sine itself vanishes at the points.
            plane = np.moveaxis(bases, 2 + axis, 2)[:, :, slot]
            plane[...] = np.multiply.outer(along_axis, _nyquist_weights(signs[:axis] + signs[axis + 1 :]))
    return bases, factors.reshape(p, p, *layout.shape) if with_factors else factors


def _nyquist_weights(signs_of_other_axes: Sequence[Array]) -> Array:
    """1 for one of each pair on the plane. The mode that is its own mirror image has half the energy of a pair."""
    sign = _outer_sum(signs_of_other_axes, np.zeros(())).reshape([len(signs) for signs in signs_of_other_axes])
    return np.where(sign == 0, math.sqrt(0.5), sign > 0)
