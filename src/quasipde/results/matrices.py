"""A tensor and its bounds as text."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.digits import right_digits, rounded_outwards


def _aligned(cells: list[list[str]]) -> str:
    width = max(len(cell) for row in cells for cell in row)
    return "\n".join("  ".join(cell.rjust(width) for cell in row) for row in cells)


def matrix_text(tensor: Array, error: float) -> str:
    """With the digits that this relative error leaves, and a question mark where it leaves not even the size."""
    sizes = np.sqrt(np.abs(np.diag(tensor)))
    uncertainties = np.outer(sizes, sizes) * error if error < 1 else np.where(np.outer(sizes, sizes), np.inf, 0)
    return _aligned([[right_digits(*pair) for pair in zip(*rows)] for rows in zip(tensor, uncertainties)])


def bounds_rows(lower: Array, upper: Array) -> list[tuple[str, str]]:
    """The bounds on each diagonal entry."""
    ranges = zip("xyz", np.diag(lower).clip(min=0).tolist(), np.diag(upper).tolist())
    lines = [f" <= A*{axis}{axis} <= ".join(rounded_outwards(low, high)) for axis, low, high in ranges if high]
    return [("bounds", "\n".join(lines))] if lines else []
