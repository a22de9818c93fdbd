"""A sweep over one parameter: rows of a CSV file, written as they finish and kept across runs."""

import csv
import io
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import api
from ..files.atomic import cannot_write, replacing
from ..files.problem_file import Description
from ..files.text import read_text
from ..functions.constants import mp
from ..functions.formula import read_constant
from ..results import Homogenization, Solution
from ..runtime.errors import ConvergenceError, InputError, positive_integer, unknown
from ..runtime.free_memory import default_budget
from ..runtime.progress import progress_bar
from ..runtime.ranks import Team
from . import BAD_INPUT, NOT_REACHED, report, request, say

Row = dict[str, str]
_MOST_POINTS = 1_000_000
_ENTRIES = ["A11", "A22", "A33", "A12", "A13", "A23"]
_DETAILS = ["error", "certified", "method", "modes", "seconds", "status", "message", "problem"]


def _points(text: str, description: Description) -> tuple[str, dict[str, str]]:
    """The parameter's name, and for each value its label and an exact formula, so that special values stay special."""
    parts = re.fullmatch(r"\s*(\w+)\s*=([^:]+):([^:]+):([^:]+)", text)
    if not parts:
        raise InputError(f"--sweep {text!r} must have the form NAME=FROM:TO:COUNT, as in angle=0:30:61")
    name, low, high = parts[1], parts[2], parts[3]
    if name not in description.parameters:
        if not description.parameters:
            raise InputError(f"--sweep needs {name} under [parameters] in a problem file, and there are none")
        raise unknown("parameter", name, description.parameters)
    if name in (*_ENTRIES, *_DETAILS, "rms_u"):
        raise InputError(f"{name} is the name of a column of the sweep's table; rename the parameter")
    uses = [description.entries, description.method, [v for k, v in description.parameters.items() if k != name]]
    if not re.search(rf"\b{name}\b(?!': )", repr(uses).replace("\\n", " "), re.IGNORECASE):
        raise InputError(f"nothing in the problem uses the parameter {name}, so every point would be the same")
    count = positive_integer(description.number(parts[4], "the sweep's count"), "the sweep's count")
    if count > _MOST_POINTS:
        raise InputError(f"a sweep may have at most {_MOST_POINTS} points")
    for end in (low, high):
        description.number(end, "--sweep")
    first, last = (read_constant(end, {}).value for end in (low, high))
    steps = max(1, count - 1)
    labels = (repr(float(first + (last - first) * mp.mpf(step) / steps)) for step in range(count))
    return name, {label: f"({low}) + (({high}) - ({low}))*{step}/{steps}" for step, label in enumerate(labels)}


def _compute(description: Description, budget: int) -> Row:
    result, row = None, {"status": "ok"}
    try:
        settings, (coefficient, source, _) = request.Settings.of(description), request.functions(description)
        job = api.make_job(coefficient, source, settings.dim, settings.tol, settings.max_memory or budget, Team())
        result = api.run(job, settings.method, None, {})
    except InputError as error:
        row = {"status": "bad input", "message": str(error).splitlines()[0]}
    except ConvergenceError as error:
        result, row = error.result, {"status": "not converged", "message": str(error)}
    except Exception as error:  # One point must not end the others.
        row = {"status": "failed", "message": repr(error)}
    if isinstance(result, Homogenization):
        upper = zip(*np.triu_indices(len(result.tensor)))
        row |= {f"A{i + 1}{j + 1}": repr(float(result.tensor[i, j])) for i, j in upper}
    if isinstance(result, Solution):
        row["rms_u"] = repr(result.u.norm())
    if result:
        row |= {key: str(getattr(result, key)) for key in _DETAILS[:4] if getattr(result, key) is not None}
        row["seconds"] = f"{result.seconds:.3g}"
    # A spreadsheet would run a cell that starts like a formula.
    return row | {"message": re.sub(r"^(?=[=+\-@])", "'", " ".join(row.get("message", "").split()))}


class _Table:
    """The CSV file, and the rows in it by their parameter's value."""

    def __init__(self, path: Path, name: str, values: list[str], identity: str) -> None:
        self.path, self.name, self.identity = path, name, identity
        self.columns, self.rows = [name, *values, *_DETAILS], dict[str, Row]()
        text = read_text(path) if path.exists() else ""
        # A run that was killed may have left half a line.
        reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
        old = list(reader)
        ours = (reader.fieldnames or [])[-len(_DETAILS) :] == _DETAILS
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

    def _text(self, rows: list[Row]) -> bytes:
        buffer = io.StringIO()
        csv.DictWriter(buffer, self.columns, extrasaction="ignore", lineterminator="\n").writerows(rows)
        return buffer.getvalue().encode()

    def ordered(self) -> list[Row]:
        return [self.rows[label] for label in sorted(self.rows, key=float)]

    def rewrite(self) -> None:
        with replacing(self.path) as stream:
            stream.write(self._text([dict(zip(self.columns, self.columns)), *self.ordered()]))

    def add(self, row: Row) -> None:
        self.rows[row[self.name]] = row = row | {"problem": self.identity}
        try:
            with self.path.open("ab") as stream:
                stream.write(self._text([row]))
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise cannot_write(self.path, error) from None


def sweep(description: Description, flags: dict[str, Any], team: Team) -> int:
    budget, table = default_budget(team), None
    with team.together():
        name, points = _points(flags["sweep"], description)
        if flags["checkpoint"] or flags["dry_run"] or flags["window"] or len(flags["out"]) > 1:
            raise InputError(
                "a sweep takes one --out, and no --checkpoint, --dry-run or --window: its table resumes it"
            )
        path = flags["out"][0] if flags["out"] else Path(f"{flags['problem'].stem}-{name}.csv")
        picture = flags["plot"] or path.with_suffix(".png")
        if path.suffix.lower() != ".csv":
            raise InputError(f"a sweep writes a CSV table, not {path}; give --out a name that ends in .csv")
        if team.rank == 0:
            request.check_outputs(flags | {"out": [path], "plot": picture}, description)
            solving = "source" in description.entries or "exact" in description.entries
            table = _Table(path, name, ["rms_u"] if solving else _ENTRIES, description.identity(name))
    # A point that failed is tried again, since there may be more memory now.
    done = {label for label, row in table.rows.items() if row["status"] == "ok"} if table else set()
    missing = team.broadcast([label for label in points if label not in done])
    if len(missing) < len(points):
        say(f"resuming: {len(points) - len(missing)} of {len(points)} points are already in {path}")

    def compute(label: str) -> Row:
        parameters = description.parameters | {name: points[label]}
        return {name: label} | _compute(replace(description, parameters=parameters), budget)

    bar = progress_bar(
        total=len(points), initial=len(points) - len(missing), desc=name, disable=bool(team.rank) or None
    )

    def record(row: Row) -> None:
        assert table
        table.add(row)
        bar.update()

    with team.together(), bar:
        team.share_out(compute, missing, record)
    return _finish(table, points, picture, flags["as_json"]) if table else 0


def _finish(table: _Table, points: dict[str, str], picture: Path, as_json: bool) -> int:
    from ..plots import new_figure, save_figure
    from ..plots.charts import draw_sweep

    table.rewrite()
    rows = [row for row in table.ordered() if repr(float(row[table.name])) in points]
    good = [row for row in rows if row["status"] == "ok"]
    failed = [row for row in rows if row["status"] != "ok"]
    if good:
        columns = [column for column in (*_ENTRIES[:3], "rms_u") if good[0].get(column)]
        # An off-diagonal entry that is zero within the error would only show noise.
        doubts = [(row, float(row.get("error") or 1e-9) * float(row.get("A11") or 0)) for row in good]
        couplings = [c for c in _ENTRIES[3:] if any(abs(float(row.get(c) or 0)) > doubt for row, doubt in doubts)]
        columns += couplings
        figure, axes = new_figure(1, 1 + bool(couplings), width=5.5)
        draw_sweep(axes, table.name, rows, columns)
        save_figure(figure, picture)
    facts = {
        "points": len(rows),
        "failed": len(failed),
        "table": str(table.path),
        "plot": str(picture) if good else None,
    }
    if as_json:
        report.print_json(facts)
    else:
        report.print_rows([(key, str(value)) for key, value in facts.items()])
    if failed:
        say(
            f"{len(failed)} of {len(rows)} points failed; at {table.name} = {failed[0][table.name]}: "
            + failed[0]["message"]
        )
    return 0 if not failed else BAD_INPUT if all(row["status"] == "bad input" for row in rows) else NOT_REACHED
