"""Tables of numbers in CSV, TSV or columns of text."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ..runtime.errors import InputError, shorten
from .text import may_separate_thousands, plain_number, read_text

Line = tuple[int, list[str]]
_PADDING = ' \t,;|"'
_UNIT = re.compile(r"[(\[][^\W\d_][^,]*[)\]]")
_MISSING = ("na", "n/a", "nan", "inf", "infinity", "null", "none")


@dataclass(frozen=True)
class Table:
    """`rows` are (line number, cells), all equally long. Numbers are in Python's spelling; other cells are as typed.

    `empty_lines` were skipped; `empty_cells` are those of them that spell out one empty cell, as "".
    """

    path: Path
    header: Line | None
    rows: list[Line]
    last_title: Line | None
    delimiter: str
    empty_lines: list[int]
    empty_cells: list[int]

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


def _could_be_a_value(cell: str) -> bool:
    return _is_numeric(cell) or bool(
        re.fullmatch(r"([\d.+\-*/^() ]|pi|sqrt|cos|sin)+", cell) and re.search(r"\w", cell)
    )


def _uses_decimal_commas(table: Table) -> bool:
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
    if table.delimiter != ";" and all(may_separate_thousands(cell) for _, cell in commas):
        raise table.error(
            commas[0][0], f"the comma in {commas[0][1]!r} may be decimal or separate thousands; write it with a point"
        )
    return True


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment."""
    return line.lstrip()[0] in "#%" and not re.match(r"\s*#(#+|[A-Z/0]+[!?]|N/?[AV])\s*([,;\t]|$|\s[-+\d])", line)


def _is_words(cell: str) -> bool:
    if cell.lower() in _MISSING:
        return False
    # As in "2024 samples" and "(3D scan)", but not "1.5 mm" or "2*sqrt(3)".
    return cell[0].isalpha() or bool(re.search(r"[^\W\d_]{4}", cell) and not _could_be_a_value(cell))


def _is_title(cells: list[str], delimiter: str) -> bool:
    """Only words make a title. A first row that is merely bad must be refused, not skipped."""
    cells = [cell for cell in cells if not _UNIT.fullmatch(cell)] or cells
    words = [cell for cell in cells if _is_words(cell)]
    return bool(words) and (2 * len(words) > len(cells) or (delimiter == " " and len(max(words, key=len)) > 2))


def _split(path: Path, is_column: Callable[[str], bool]) -> Table:
    lines = dict(enumerate(read_text(path).split("\n"), 1))
    # Excel writes and reads a first line that names the separator.
    named = re.fullmatch(r'"?sep=([^\w"])"?[ ,;\t]*', lines[1].lstrip(" "), re.IGNORECASE)
    if named:
        del lines[1]
    empty_lines = [number for number, line in lines.items() if not line.strip(_PADDING)]
    empty_cells = [number for number in empty_lines if lines[number].strip() == '""']
    numbered = [(number, line) for number, line in lines.items() if line.strip(_PADDING)]
    data = [line for _, line in numbered if not _is_comment(line)]
    if not data:
        raise InputError(f"{path} holds no rows of numbers")
    delimiter = named[1] if named else _delimiter(data)
    header: Line | None = None
    title: Line | None = None
    rows: list[Line] = []
    for number, line in numbered:
        try:
            cells = _cells(line.lstrip(" #%") if _is_comment(line) else line.lstrip(" "), delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        filled = [cell for cell in cells if cell]
        if not rows and len(filled) > 1 and 2 * sum(map(is_column, filled)) >= len(filled):
            header = number, cells
        elif not _is_comment(line) and (rows or header or not _is_title(filled, delimiter)):
            rows.append((number, cells))
        elif not rows and filled and _is_title(filled, delimiter):
            title = number, cells
    if not rows:
        raise InputError(f"{path} holds no rows of numbers below its heading")
    return Table(path, header, rows, title, delimiter, empty_lines, empty_cells)


def read_table(path: Path, is_column: Callable[[str], bool]) -> Table:
    """Above the numbers, the last row made of names that `is_column` knows is the header, and the rest is a title.

    Empty columns are dropped, and so are columns of remarks under a name that is not known.
    """
    table = _split(path, is_column)
    first_line, first = table.header or table.rows[0]
    everything = [first, *(cells for _, cells in table.rows)]
    width = max(map(len, everything))
    for cells in everything:
        cells += [""] * (width - len(cells))
    for k, name in enumerate(first if table.header else ()):
        if name and not is_column(name) and not any(_could_be_a_value(cells[k]) for _, cells in table.rows):
            for cells in everything:
                cells[k] = ""
    if not table.header:
        # The odd row is the one to name, even if it is the first. Of equally common shapes the fuller is right.
        counts = Counter(tuple(map(bool, cells)) for _, cells in table.rows)
        usual = max(counts, key=lambda filled: (counts[filled], sum(filled)))
        first_line, first = next(row for row in table.rows if tuple(map(bool, row[1])) == usual)
    for line, cells in table.rows:
        if list(map(bool, cells)) != list(map(bool, first)):
            have, want = sum(map(bool, cells)), sum(map(bool, first))
            cure = (
                "with decimal commas, separate the cells by semicolons"
                if have > want and all(first[:want])
                else "fill in every cell"
            )
            raise table.error(
                line, f"{have} filled cells, {shorten(cells)}, where line {first_line} has {want}; {cure}"
            )
        for cell in cells:
            if re.fullmatch(r"\(\s*[\d.]+\s*\)", cell) or (
                table.delimiter == ";" and re.fullmatch(r"\(\d+,\d+\)", cell)
            ):
                raise table.error(line, f"the brackets in {cell!r} may or may not mean a minus; write the sign instead")
    for cells in everything:
        cells[:] = filter(None, cells)
    comma = _uses_decimal_commas(table)
    return replace(table, rows=[(line, [plain_number(c, comma) or c for c in cells]) for line, cells in table.rows])
