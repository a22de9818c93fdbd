"""The kernels of a multigrid cycle. Each passes once over the memory, and works on three planes at a time in the cache.

Vectors come with each plane flat. Box n of axis a has the nodes from boxes[0, a, n] to boxes[1, a, n], both included,
which are one or two. Where x is empty, it stands for `scale * b`: the first Jacobi step, which is never stored.
"""

import numpy as np

from ....runtime.arrays import Array
from ....runtime.compiled import kernel, reordering_kernel
from ....runtime.simd import aligned_zeros, element
from .network import apply_to_plane


@reordering_kernel
def inverse_diagonal(start: int, stop: int, weights: Array, factor: float, out: Array) -> None:
    """`factor` over the sum of each node's conductances, or 0. An edge from a node to itself does not count."""
    n0, n1, n2 = out.shape
    one = out.dtype.type
    first, second, third, zero = one(n0 > 1), one(n1 > 1), one(n2 > 1), one(0)
    for i in range(start, stop):
        for j in range(n1):
            row, along = out[i, j], weights[2, i, j]
            above, below, after, before = weights[0, i, j], weights[0, i - 1, j], weights[1, i, j], weights[1, i, j - 1]
            row[0] = along[-1]
            for k in range(n2 - 1):
                row[k + 1] = along[k]
            for k in range(n2):
                total = first * (above[k] + below[k]) + second * (after[k] + before[k]) + third * (along[k] + row[k])
                row[k] = one(factor) / total if total > 0 else zero


@reordering_kernel
def _sum_boxes(plane: Array, row: int, boxes: Array, out: Array) -> None:
    for line in range(out.shape[0]):
        top, bottom = boxes[0, 1, line] * row, boxes[1, 1, line] * row
        for box in range(out.shape[1]):
            left, right = boxes[0, 2, box], boxes[1, 2, box]
            total = element(plane, top + left)
            if right > left:
                total += element(plane, top + right)
            if bottom > top:
                total += element(plane, bottom + left)
                if right > left:
                    total += element(plane, bottom + right)
            out[line, box] = total


@kernel
def _fill_boxes(values: Array, row: int, boxes: Array, plane: Array) -> None:
    for line in range(values.shape[0]):
        top, bottom = np.uint64(boxes[0, 1, line] * row), np.uint64(boxes[1, 1, line] * row)
        for box in range(values.shape[1]):
            left, right = np.uint64(boxes[0, 2, box]), np.uint64(boxes[1, 2, box])
            plane[top + left] = plane[top + right] = plane[bottom + left] = plane[bottom + right] = values[line, box]


@kernel
def restrict(start: int, stop: int, fine: Array, row: int, boxes: Array, coarse: Array) -> None:
    for plane in range(start, stop):
        first, last = boxes[0, 0, plane], boxes[1, 0, plane]
        _sum_boxes(fine[first] + fine[last] if last > first else fine[first], row, boxes, coarse[plane])


@reordering_kernel
def _start_plane(x: Array, b: Array, scale: Array, i: int, correction: Array, out: Array) -> None:
    if len(x):
        for k in range(len(out)):
            out[k] = x[i, k] + correction[k]
    else:
        for k in range(len(out)):
            out[k] = scale[i, k] * b[i, k] + correction[k]


@reordering_kernel
def descend(
    start: int, stop: int, weights: Array, scale: Array, x: Array, b: Array, boxes: Array, coarse: Array
) -> None:
    """The sums of b - A x over the boxes of some coarse planes."""
    window = aligned_zeros(3, b.shape[1], b)
    zero, product, sums = np.zeros_like(b[0]), np.empty_like(b[0]), np.empty_like(b[0])
    for i in range(boxes[0, 0, start] - 1, boxes[0, 0, start] + 1):
        _start_plane(x, b, scale, i % len(b), zero, window[i % 3])
    for plane in range(start, stop):
        for i in range(boxes[0, 0, plane], boxes[1, 0, plane] + 1):
            _start_plane(x, b, scale, (i + 1) % len(b), zero, window[(i + 1) % 3])
            apply_to_plane(weights, i, window, (i - 1) % 3, i % 3, (i + 1) % 3, product, (b, scale))
            given = b[i]
            if i == boxes[0, 0, plane]:
                for k in range(len(sums)):
                    sums[k] = given[k] - product[k]
            else:
                for k in range(len(sums)):
                    sums[k] += given[k] - product[k]
        _sum_boxes(sums, weights.shape[3], boxes, coarse[plane])


@reordering_kernel
def relax(
    start: int,
    stop: int,
    weights: Array,
    scale: Array,
    x: Array,
    b: Array,
    boxes: Array,
    coarse: Array,
    damping: float,
    boost: float,
    out: Array,
) -> float:
    """Add any coarse correction to x, take a Jacobi step of `damping * scale`, and add `boost * scale * b`.

    Returns b . out.
    """
    window = aligned_zeros(3, b.shape[1], b)
    correction, product = np.zeros_like(b[0]), np.empty_like(b[0])
    on_b, on_product = b.dtype.type(damping + boost), b.dtype.type(damping)
    total, filled = 0.0, -1
    for ahead in range(start - 1, stop + 1):
        if len(coarse):
            box = int(np.searchsorted(boxes[1, 0, : len(coarse)], ahead % len(b)))
            if box != filled:
                _fill_boxes(coarse[box], weights.shape[3], boxes, correction)
                filled = box
        _start_plane(x, b, scale, ahead % len(b), correction, window[ahead % 3])
        if ahead > start:
            i = ahead - 1
            apply_to_plane(weights, i, window, (i - 1) % 3, i % 3, ahead % 3, product, (b, scale))
            before, given, steps, result = window[i % 3], b[i], scale[i], out[i]
            of_plane = b.dtype.type(0)
            for k in range(len(result)):
                value = before[k] + steps[k] * (on_b * given[k] - on_product * product[k])
                result[k] = value
                of_plane += value * given[k]
            total += of_plane
    return total
