"""A tensor and its bounds as text."""

import math

import numpy as np

from ..physics.core.pattern import upper_triangle
from ..runtime.arrays import EPS, Array
from ..runtime.digits import right_digits, rounded_outwards, with_uncertainty

# A summary: each row has a name, and a text of one line or more.
Rows = list[tuple[str, str]]


def entry_columns(letter: str, tensor: Array, size: int) -> dict[str, float | None]:
    """The upper triangle of a matrix of this size, the diagonal first. A smaller tensor leaves some entries empty."""
    places = sorted(upper_triangle(size), key=lambda place: place[0] != place[1])
    return {f"{letter}{i + 1}{j + 1}": float(tensor[i, j]) if j < len(tensor) else None for i, j in places}


def _aligned(cells: list[list[str]]) -> str:
    width = max(len(cell) for row in cells for cell in row)
    return "\n".join("  ".join(cell.rjust(width) for cell in row) for row in cells)


def _uncertainties(tensor: Array, error: float) -> Array:
    """Of each entry; infinite where this relative error leaves not even the size."""
    sizes = np.sqrt(np.abs(np.diag(tensor)))
    return np.outer(sizes, sizes) * error if error < 1 else np.where(np.outer(sizes, sizes), np.inf, 0)


def matrix_text(tensor: Array, error: float) -> str:
    """With the digits that this relative error leaves, and a question mark where it leaves not even the size."""
    rows = zip(tensor, _uncertainties(tensor, error))
    return _aligned([[right_digits(*pair) for pair in zip(*row)] for row in rows])


def entry_texts(
    tensor: Array, error: float, lower: Array | None, upper: Array | None, is_known: bool
) -> list[list[str]]:
    """Each entry with its uncertainty, if that `is_known`. The diagonal stays within its bounds as it is rounded."""
    uncertainties = _uncertainties(tensor, error)
    if lower is not None and upper is not None:
        # `error` is that of the worst direction, and the bounds may say more of the others.
        half_gaps = np.sqrt(np.abs(np.diag(upper - lower)) / 2)
        by_bounds = np.abs(tensor - (lower + upper) / 2) + np.outer(half_gaps, half_gaps)
        uncertainties = np.fmin(uncertainties, by_bounds + EPS * np.abs(tensor).max())

    def entry(i: int, j: int) -> str:
        value, uncertainty = float(tensor[i, j]), float(uncertainties[i, j])
        if not value or (i != j and abs(value) <= uncertainty < math.inf):
            return "0"
        within = None if i != j or lower is None or upper is None else (lower[i, i], upper[i, i])
        number, doubt = with_uncertainty(value, uncertainty, within)
        return f"{number} ± {doubt}" if is_known else number

    return [[entry(i, j) for j in range(len(tensor))] for i in range(len(tensor))]


def columns_text(cells: list[list[str]], gap: str = "   ") -> str:
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(gap.join(map(str.ljust, row, widths)).rstrip() for row in cells)


def bounds_rows(lower: Array, upper: Array) -> Rows:
    """The bounds on each diagonal entry."""
    ranges = zip("xyz", np.diag(lower).clip(min=0).tolist(), np.diag(upper).tolist())
    lines = [f" <= A*{axis}{axis} <= ".join(rounded_outwards(low, high)) for axis, low, high in ranges if high]
    return [("bounds", "\n".join(lines))] if lines else []


def rows_text(rows: Rows) -> str:
    """A summary, with its names in a column."""
    width = max(len(name) for name, _ in rows) + 2
    return "\n".join(name.ljust(width) + text.replace("\n", "\n" + " " * width) for name, text in rows)
