"""The array type, and the checked conversion of users' numbers to it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, shorten

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


def numeric(value: object, name: str, *, allow_complex: bool = False) -> Array:
    """A finite float or complex copy of `value`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError, OverflowError):
        array = np.array("")
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a rectangular array of numbers, not {shorten(value)}")
    if array.dtype.kind == "c" and not allow_complex:
        raise InputError(f"{name} must be real, not complex")
    array = array.astype(complex if array.dtype.kind == "c" else float, order="C")
    require_finite(array, name)
    return array


def require_finite(array: Array, name: str) -> None:
    flat = array.ravel(order="K")
    # In pieces, because the array may be a file too large to hold.
    for start in range(0, flat.size, 1 << 20):
        if not np.isfinite(flat[start : start + (1 << 20)]).all():
            index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
            found = "NaN" if np.isnan(array[index]) else "an infinite value"
            raise InputError(f"{name}: {found}{f' at index {index}' if index else ''}; every value must be finite")


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in order, and the place of each given row among them."""
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    return distinct, places.ravel()  # NumPy 2.0.0 gives them a second axis.


def connected_labels(linked: Array) -> Array:
    """For a symmetric boolean matrix, a number for each row that connected rows share, in order of first appearance."""
    if not np.triu(linked, 1).any():  # The usual case, which spares loading SciPy's sparse matrices.
        return np.arange(len(linked))
    from scipy.sparse.csgraph import connected_components

    return connected_components(linked, directed=False)[1]


def eigenvalues(matrices: Array) -> Array:
    """Of a stack of symmetric matrices, rising. LAPACK is slow on those that are numbers."""
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvalsh(matrices)


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
