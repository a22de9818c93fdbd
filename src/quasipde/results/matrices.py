"""A tensor and its bounds as text."""

import decimal
import math

import numpy as np

from ..runtime.arrays import Array
from ..runtime.digits import right_digits

# Bounds are shown to this many digits beyond those in which they agree.
_FURTHER_DIGITS = 2


def _aligned(cells: list[list[str]]) -> str:
    width = max(len(cell) for row in cells for cell in row)
    return "\n".join("  ".join(cell.rjust(width) for cell in row) for row in cells)


def matrix_text(tensor: Array, error: float) -> str:
    """With the digits that this relative error leaves, and a question mark where it leaves not even the size."""
    sizes = np.sqrt(np.abs(np.diag(tensor)))
    uncertainties = np.outer(sizes, sizes) * error if error < 1 else np.where(np.outer(sizes, sizes), np.inf, 0)
    return _aligned([[right_digits(*pair) for pair in zip(*rows)] for rows in zip(tensor, uncertainties)])


def bounds_rows(lower: Array, upper: Array, error: float) -> list[tuple[str, str]]:
    """The bounds on each diagonal entry, rounded outwards."""
    digits = _FURTHER_DIGITS + min(14, max(1, math.ceil(-math.log10(min(error, 1)))))
    down, up = (decimal.Context(digits, rounding) for rounding in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING))
    lines = []
    for axis, low, high in zip("xyz", np.diag(lower).tolist(), np.diag(upper).tolist()):
        if high:
            low, high = float(down.create_decimal(max(low, 0.0))), float(up.create_decimal(high))
            lines.append(f"{low:.{digits}g} <= A*{axis}{axis} <= {high:.{digits}g}")
    return [("bounds", "\n".join(lines))] if lines else []
