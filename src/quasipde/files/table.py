"""Tables of numbers in CSV, TSV or columns of text."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..runtime.errors import InputError, shorten
from .text import plain_number, read_text

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """`rows` are (line number, cells), all equally long. Numbers are in Python's spelling; other cells are as typed."""

    path: Path
    header: Row | None
    rows: list[Row]

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")


def _delimiter(lines: list[str]) -> str:
    """A title may hold any mark, so the choice is by the last lines."""
    last = [re.sub(r'"[^"]*"|\([^)]*\)', "0", line.strip()) for line in lines[-9:]]
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in last) > len(last) or mark in last[-1]:
            # In "1 0 0,5" the comma is a decimal one.
            return " " if mark == "," and re.search(r"\d +[+-]?\d", last[-1]) and ", " not in last[-1] else mark
    return " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'\([^)]*\)|"[^"]*"|\S+', line)]
    quoted = line if '"' in line else re.sub(r"\([^(),]*,[^(),]*\)", r'"\g<0>"', line)
    return [cell.strip() for cell in next(csv.reader([quoted], delimiter=delimiter, skipinitialspace=True))]


def _is_numeric(cell: str) -> bool:
    return plain_number(cell) is not None or plain_number(cell, True) is not None


def _uses_decimal_commas(table: Table, delimiter: str) -> bool:
    cells = [(line, cell) for line, row in table.rows for cell in row]
    commas = [(line, cell) for line, cell in cells if "," in cell and plain_number(cell) is None and _is_numeric(cell)]
    if not commas:
        return False
    if point := next(((line, cell) for line, cell in cells if "." in cell), None):
        raise table.error(
            commas[0][0],
            f"{commas[0][1]!r} has a comma but {point[1]!r} on line {point[0]} has a point, so one may separate "
            "thousands; use one decimal mark and no thousands separator",
        )
    if delimiter != ";" and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas):
        raise table.error(
            commas[0][0], f"the comma in {commas[0][1]!r} may be decimal or separate thousands; write it with a point"
        )
    return True


def read_table(path: Path, is_header: Callable[[list[str]], bool]) -> Table:
    """Above the first row with a number, the last row that `is_header` names the columns and the rest is a title."""
    numbered = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(' \t,;|"')]
    data = [line for _, line in numbered if line.lstrip()[0] not in "#%"]
    if not data:
        raise InputError(f"{path} holds no rows of numbers")
    delimiter = _delimiter(data)
    header: Row | None = None
    rows: list[Row] = []
    for number, line in numbered:
        comment = line.lstrip()[0] in "#%"
        try:
            cells = _cells(line.lstrip(" #%"), delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        filled = [cell for cell in cells if cell]
        if not rows and is_header(filled):
            header = number, cells
        elif not comment and (rows or header or 2 * sum(map(_is_numeric, filled)) >= len(filled) + (delimiter == " ")):
            rows.append((number, cells))
    if not rows:
        raise InputError(f"{path} holds no rows of numbers below its heading")
    table = Table(path, header, rows)
    everything = [cells for _, cells in ([header] if header else []) + rows]
    used = [
        k for k in range(max(map(len, everything))) if any(cells[k : k + 1] not in ([], [""]) for cells in everything)
    ]
    width = sum(map(bool, everything[0]))
    for number, cells in rows:
        if sum(map(bool, cells)) != width or any(cells[k : k + 1] in ([], [""]) for k in used[:width]):
            cure = "; with decimal commas, separate the cells by semicolons" if delimiter == "," else ""
            found = f"{sum(map(bool, cells))} filled cells, {shorten(cells)},"
            raise table.error(number, f"{found} where line {(header or rows[0])[0]} has {width}{cure}")
    for cells in everything:
        cells[:] = filter(None, cells)
    comma = _uses_decimal_commas(table, delimiter)
    return Table(path, header, [(number, [plain_number(c, comma) or c for c in cells]) for number, cells in rows])
