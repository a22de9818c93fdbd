"""Samples as a table of text, in which positions and missing values must not pass for data."""

import itertools
import math
import re
from pathlib import Path

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError, shorten
from ..table import Table, read_table
from ..text import plain_number
from .volume import Choices, Volume

# A name such as "x", "X (mm)", "depth/m" or "pos_x".
_POSITION_NAME = re.compile(r"[xyzt]\d?(\s*[(\[/_].*)?|(index|pos|position|coord|coordinate|distance|depth)(\W.*|_.*)?")
# Positions of three axes and a value; a wider table is an array, which can have positions only in its margins.
_WIDEST_LIST = 4
# Fewer values than this rise in order too often by chance.
_SHORTEST_RISING_RUN = 5
# Positions printed to few digits are evenly spaced to within this share of a step.
_UNEVENNESS = 0.1
# About what a table of text takes while it is checked, as Python's strings and numbers.
_BYTES_A_CHARACTER = 20
# Longer whole numbers are no labels, and would not all fit an integer.
_LABEL = re.compile(r"[+-]?\d{1,9}")


def _evenly_spaced(values: Array) -> bool:
    if len(values) < 3 or values[0] == values[-1]:
        return False
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return bool(np.abs(values - even).max() <= _UNEVENNESS * abs(step))


def _rising_or_falling(values: Array, fewest: int) -> bool:
    """A position may stand twice, at an interface."""
    steps = np.diff(values)
    return len(np.unique(values)) >= max(fewest, len(values) / 2) and bool((steps >= 0).all() or (steps <= 0).all())


def _lists_a_grid(columns: Array) -> bool:
    """Whether the rows run through every combination of these columns' values, as x, y, value tables do."""
    counts = [len(np.unique(column)) for column in columns.T]
    whole = math.prod(counts) == len(columns) == len(np.unique(columns, axis=0))
    return whole and min(counts) > 1 and len(columns) > _SHORTEST_RISING_RUN


def _column_of_positions(array: Array, has_names: bool) -> int | None:
    rows, width = array.shape
    if width < 2 or (array == array[:, :1]).all():
        return None
    if any(_lists_a_grid(array[:, :axes]) for axes in (2, 3) if axes < width):
        return 0
    even = [_evenly_spaced(column) for column in array.T]
    if width > 2 and all(even):  # A linear field.
        return None
    if width > _WIDEST_LIST or width > rows:
        return 0 if even[0] and not even[1] and rows > 3 else None
    fewest = 3 if has_names else _SHORTEST_RISING_RUN
    return next((j for j in range(width) if even[j] or _rising_or_falling(array[:, j], fewest)), None)


def _require_no_positions(table: Table, array: Array) -> None:
    first_line, first = table.rows[0]
    heading_line, heading = table.last_title or (first_line, [])
    names = [name for name in heading if name and name[0] not in "(["]  # A unit may stand apart from its name.
    names = names if len(names) == len(first) else []
    cure = (
        "keep only the values, evenly spaced, and give the cell's length as period; "
        f"or, if every cell is a value, say so with shape = {list(array.shape)}"
    )
    for number, name in enumerate(names):
        is_a_title = len(names) == 1 and " " in name.partition("(")[0].strip()
        if _POSITION_NAME.fullmatch(name.lower()) and not is_a_title:
            raise table.error(heading_line, f"column {number + 1}, {shorten(name)}, holds coordinates; {cure}")
    has_unnamed_index = heading[:1] == [""] and len(first) > 1 and (array[:, 0] == np.arange(len(array))).all()
    column = 0 if has_unnamed_index else _column_of_positions(array.real, bool(names))
    if column is not None:
        name = f", {shorten(names[column])}," if names else ""
        raise table.error(first_line, f"column {column + 1}{name} looks like coordinates, not values; {cure}")
    row = _column_of_positions(array.real.T, False)
    if row is not None:
        raise table.error(table.rows[row][0], f"this row looks like coordinates, not values; {cure}")


def _require_plain_numbers(table: Table) -> None:
    line, first = table.rows[0]
    if len(first) > 1 and first == [str(k) for k in range(len(first))]:
        raise table.error(
            line, "this row may be column numbers, coordinates or values; remove it, or write 0.0, 1.0, ..."
        )
    pairs = len(first) == 2 and table.delimiter == "," and len(table.rows) > 2
    if pairs and all(re.fullmatch(r"[+-]?\d+,\d+", ",".join(cells)) for _, cells in table.rows):
        raise table.error(
            line,
            f"{','.join(first)!r} may be one decimal, two integers, or a coordinate and its value; "
            "keep only values, and write them with a point",
        )


def _require_no_gaps(table: Table) -> None:
    """In a single column an empty line is how a spreadsheet writes an empty cell."""
    lines = [line for line, _ in table.rows]
    gaps = [line for line in table.empty_lines if lines[0] < line < lines[-1]]
    steps = {later - earlier for earlier, later in itertools.pairwise(lines)}
    double_spaced = len(lines) > 3 and steps == {2}
    if missing := table.empty_cells or ([] if double_spaced else gaps):
        raise table.error(missing[0], "a value is missing here; fill it in, or remove the empty line")


def read_columns(path: Path, choices: Choices) -> Volume:
    choices.require_bytes(path, _BYTES_A_CHARACTER * path.stat().st_size if path.is_file() else 0)
    table = read_table(path, lambda cell: False)
    for line, cells in table.rows:
        for cell in cells:
            if plain_number(cell) is None or not np.isfinite(complex(cell)):
                raise table.error(line, f"{shorten(cell)} is not a finite number")
    array = np.array([[complex(cell) for cell in cells] for _, cells in table.rows])
    array = array if array.imag.any() else array.real
    values = array.ravel() if 1 in array.shape else array
    if array.shape[1] == 1:
        _require_no_gaps(table)
    if choices.shape is None:
        _require_plain_numbers(table)
        _require_no_positions(table, array)
    elif choices.shape not in (array.shape, values.shape):
        raise InputError(f"{path} has {array.shape[0]} rows of {array.shape[1]}, not the shape {list(choices.shape)}")
    are_whole = all(_LABEL.fullmatch(cell) for _, cells in table.rows for cell in cells)
    return Volume(values.astype(np.int64) if are_whole else values)
