"""A sweep's CSV file: its columns, and its rows as they are written and kept across runs."""

import csv
import io
import os
import re
from pathlib import Path

from ..files.atomic import refusing, replacing
from ..files.text import read_text
from ..runner.sweep import DETAILS, Row, require_free_name, value_names
from ..runtime.errors import InputError

SweepRow = dict[str, str]
# The last column is a hash of the problem, so that a table is resumed only by its own.
_LAST_COLUMNS = (*DETAILS, "problem")


def as_cells(row: Row) -> SweepRow:
    def cell(name: str, value: object) -> str:
        if isinstance(value, str):
            return re.sub(r"^(?=[=+\-@])", "'", value)  # A spreadsheet would run a text that starts like a formula.
        return "" if value is None else f"{value:.3g}" if name == "seconds" else str(value)

    return {name: cell(name, value) for name, value in row.items()}


class SweepTable:
    """The CSV file, and the rows in it by their parameter's value."""

    def __init__(self, path: Path, name: str, identity: str) -> None:
        self.path, self.name, self.identity = path, name, identity
        text = read_text(path) if path.exists() else ""
        # A run that was killed may have left half a line.
        reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
        old = [{key: cell or "" for key, cell in row.items() if key} for row in reader]
        ours = tuple(reader.fieldnames or ())[-len(_LAST_COLUMNS) :] == _LAST_COLUMNS
        foreign = any(row.get("problem") != identity and row.get("status") != "bad input" for row in old)
        if text and (not ours or foreign):
            raise InputError(
                f"{path} holds something other than this sweep's problem, tol and method; give another --out"
            )
        try:
            self.rows = {repr(float(row[name])): row for row in old if row["problem"] == identity}
        except (KeyError, ValueError):
            raise InputError(f"{path} has a row without a value of {name}; delete it, or give another --out") from None
        self.columns: list[str] = []

    @property
    def values(self) -> list[str]:
        """The columns that the results have given."""
        return value_names(self.rows.values(), [self.name, *_LAST_COLUMNS])

    def _text(self, rows: list[SweepRow]) -> bytes:
        buffer = io.StringIO()
        csv.DictWriter(buffer, self.columns, extrasaction="ignore", lineterminator="\n").writerows(rows)
        return buffer.getvalue().encode()

    def ordered(self) -> list[SweepRow]:
        return [self.rows[label] for label in sorted(self.rows, key=float)]

    def rewrite(self) -> None:
        self.columns = [self.name, *self.values, *_LAST_COLUMNS]
        with replacing(self.path) as stream:
            stream.write(self._text([dict(zip(self.columns, self.columns)), *self.ordered()]))

    def add(self, label: str, cells: SweepRow) -> None:
        require_free_name(self.name, cells)
        self.rows[label] = row = {self.name: label, **cells, "problem": self.identity}
        if not set(row) <= set(self.columns):
            self.rewrite()
            return
        with refusing(self.path), self.path.open("ab") as stream:
            stream.write(self._text([row]))
            stream.flush()
            os.fsync(stream.fileno())
