"""A sweep's CSV file: its columns, and its rows as they are written and kept across runs."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..files.atomic import cannot_write, replacing
from ..files.text import read_text
from ..physics.core.pattern import upper_triangle
from ..physics.posing.in_time import PROPAGATORS
from ..results.evolution import Evolution
from ..results.response import Response
from ..results.result import Homogenization, Result, Solution
from ..runtime.errors import InputError
from .problem_file import Description

SweepRow = dict[str, str]
DETAILS = ("error", "certified", "method", "modes", "seconds", "status", "message", "problem")
FLUXES = ("flux_x", "flux_y", "flux_z")
MODULI = tuple(f"effective_{name}" for name in ("bulk", "shear", "young", "poisson", "anisotropy"))


def as_text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return re.sub(r"^(?=[=+\-@])", "'", text)


def _entries(letter: str, size: int) -> tuple[str, ...]:
    """The diagonal first. A smaller tensor leaves some of them empty."""
    places = sorted(upper_triangle(size), key=lambda place: place[0] != place[1])
    return tuple(f"{letter}{i + 1}{j + 1}" for i, j in places)


def value_columns(description: Description) -> tuple[str, ...]:
    if "energy" in description.entries:
        return ("effective_energy", *FLUXES, *_entries("T", 3))
    if "times" in description.entries:
        return ("rms_u", f"final_{PROPAGATORS[description.job].conserved_name}")
    if "source" in description.entries or "exact" in description.entries:
        return ("rms_u",)
    return (*MODULI, *_entries("C", 6)) if "elastic" in description.entries else _entries("A", 3)


def values_of(result: Result) -> SweepRow:
    row = {
        key: str(getattr(result, key))
        for key in ("error", "certified", "method", "modes")
        if getattr(result, key) is not None
    }
    row["seconds"] = f"{result.seconds:.3g}"
    if isinstance(result, Solution | Evolution):
        row["rms_u"] = repr(result._norm())
    row |= {f"final_{name}": repr(end) for name, (_, end) in result._findings.conserved.items()}
    if isinstance(result, Response):
        row |= {"effective_energy": repr(result.energy)} | dict(zip(FLUXES, map(repr, result.flux.tolist())))
        row |= {f"T{i + 1}{j + 1}": repr(float(result.tangent[i, j])) for i, j in upper_triangle(len(result.flux))}
    if isinstance(result, Homogenization):
        letter = result._equation.tensor_letter
        row |= {
            f"{letter}{i + 1}{j + 1}": repr(float(result.tensor[i, j])) for i, j in upper_triangle(len(result.tensor))
        }
        row |= {f"effective_{name}": repr(value) for name, value in (result.moduli or {}).items()}
    return row


class SweepTable:
    """The CSV file, and the rows in it by their parameter's value."""

    def __init__(self, path: Path, name: str, values: Sequence[str], identity: str) -> None:
        self.path, self.name, self.identity = path, name, identity
        self.columns, self.rows = [name, *values, *DETAILS], dict[str, SweepRow]()
        text = read_text(path) if path.exists() else ""
        # A run that was killed may have left half a line.
        reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
        old = list(reader)
        ours = tuple(reader.fieldnames or ())[-len(DETAILS) :] == DETAILS
        foreign = any(row.get("problem") != identity and row.get("status") != "bad input" for row in old)
        if text and (not ours or foreign):
            raise InputError(
                f"{path} holds something other than this sweep's problem, tol and method; give another --out"
            )
        try:
            self.rows = {repr(float(row[name])): row for row in old if row["problem"] == identity}
        except (KeyError, ValueError):
            raise InputError(f"{path} has a row without a value of {name}; delete it, or give another --out") from None
        self.rewrite()

    def _text(self, rows: list[SweepRow]) -> bytes:
        buffer = io.StringIO()
        csv.DictWriter(buffer, self.columns, extrasaction="ignore", lineterminator="\n").writerows(rows)
        return buffer.getvalue().encode()

    def ordered(self) -> list[SweepRow]:
        return [self.rows[label] for label in sorted(self.rows, key=float)]

    def rewrite(self) -> None:
        with replacing(self.path) as stream:
            stream.write(self._text([dict(zip(self.columns, self.columns)), *self.ordered()]))

    def add(self, row: SweepRow) -> None:
        self.rows[row[self.name]] = row = row | {"problem": self.identity}
        try:
            with self.path.open("ab") as stream:
                stream.write(self._text([row]))
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise cannot_write(self.path, error) from None
