"""Numbering the distinct values of a large array."""

from collections.abc import Iterator

import numpy as np

from ...runtime.arrays import Array, frozen
from ...runtime.compiled import kernel

# A byte numbers this many phases and leaves one label for the void.
MOST_LABELS = 255
_VALUES_A_CALL = 1 << 20


@kernel
def _label(values: Array, labels: Array, firsts: Array, distinct: Array, count: int, start: int) -> int:
    """Returns the new count of distinct values, or -1 if there are too many."""
    label = 0
    for i in range(len(values)):
        if count == 0 or values[i] != distinct[label]:  # Neighbours mostly agree.
            label = 0
            while label < count and values[i] != distinct[label]:
                label += 1
            if label == MOST_LABELS:
                return -1
            if label == count:
                distinct[label], firsts[label] = values[i], start + i
                count += 1
        labels[i] = label
    return count


def _pieces(array: Array) -> Iterator[tuple[int, Array]]:
    """The values in order, each piece with the flat index of its first. One type, so the kernel compiles once."""
    plane = array.size // len(array)
    step = max(1, _VALUES_A_CALL // plane)
    for first in range(0, len(array), step):
        yield first * plane, frozen(np.ascontiguousarray(array[first : first + step], dtype=float).reshape(-1))


def labelled(array: Array) -> tuple[Array, Array]:
    """A label for each value, and for each label the flat index of its first value."""
    labels = np.empty(array.size, dtype=np.uint8)
    firsts, distinct = np.zeros(MOST_LABELS, dtype=np.int64), np.zeros(MOST_LABELS)
    count = 0
    for start, values in _pieces(array):
        count = _label(values, labels[start : start + len(values)], firsts, distinct, count, start)
        if count < 0:
            return _labelled_by_sorting(array)
    return labels.reshape(array.shape), firsts[:count]


def _labelled_by_sorting(array: Array) -> tuple[Array, Array]:
    distinct = np.unique(np.concatenate([np.unique(values) for _, values in _pieces(array)]))
    labels, firsts = np.empty(array.size, dtype=np.uint32), np.full(len(distinct), array.size)
    for start, values in _pieces(array):
        found = np.searchsorted(distinct, values)
        labels[start : start + len(values)] = found
        np.minimum.at(firsts, found, start + np.arange(len(values)))
    return labels.reshape(array.shape), firsts
