"""A sweep over one parameter: its points, their share among the ranks, and its picture."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..api.running import prepare, run
from ..formulas.formula import parameter_meant, read_constant
from ..lattice.waves import mp
from ..results.response import Response
from ..results.result import Result
from ..runtime.errors import ConvergenceError, InputError, positive_integer, unknown
from ..runtime.free_memory import default_budget
from ..runtime.progress import progress_bar
from ..runtime.ranks import Team
from . import BAD_INPUT, NOT_REACHED, report, request, say
from .problem_file import Description
from .request import Flags
from .sweep_table import DETAILS, FLUXES, MODULI, SweepRow, SweepTable, as_text_cell, value_columns, values_of
from .tasks import TASK_KEYS, numbers_of

_MOST_POINTS = 1_000_000
# The error taken for a row that has none, when deciding whether an entry is zero.
_ERROR_IF_UNKNOWN = 1e-9


def _with_gradient_as_parameter(text: str, description: Description) -> Description:
    """A sweep over `gradient` itself varies its size, and keeps its direction."""
    if (
        "energy" not in description.entries
        or not re.match(r"\s*gradient\s*=", text)
        or "gradient" in description.parameters
    ):
        return description
    given = np.atleast_1d(numbers_of(description, "gradient"))
    if given.ndim != 1 or not given.any():
        raise InputError(
            "a sweep over the gradient needs its direction; give one that is not zero, as in --gradient 1,0"
        )
    scaled = [f"gradient*({part!r})" for part in (given / np.linalg.norm(given)).tolist()]
    parameters = description.parameters | {"gradient": "1"}
    return replace(description, entries=description.entries | {"gradient": scaled}, parameters=parameters)


def _points(text: str, description: Description) -> tuple[str, dict[str, str]]:
    """The parameter's name, and for each value its label and an exact formula, so that special values stay special."""
    parts = re.fullmatch(r"\s*(\w+)\s*=([^:]+):([^:]+):([^:]+)", text)
    if not parts:
        raise InputError(f"--sweep {text!r} must have the form NAME=FROM:TO:COUNT, as in angle=0:30:61")
    name, low, high = parameter_meant(parts[1], description.parameters) or parts[1], parts[2], parts[3]
    if name not in description.parameters:
        if not description.parameters:
            raise InputError(f"--sweep needs {name} under [parameters] in a problem file, and there are none")
        raise unknown("parameter", name, description.parameters)
    if name in (*value_columns(description), *DETAILS):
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


def computed_row(description: Description, budget: int, before: Result | None) -> tuple[SweepRow, Result | None]:
    result, row = None, {"status": "ok"}
    try:
        settings = request.Settings.of(description)
        settings = replace(settings, max_memory=settings.max_memory or budget)
        if description.job in TASK_KEYS:
            result = settings.task(description, before).run(None)
        else:
            asked, _ = request.request_of(description, settings)
            result = run(prepare(asked, settings.method, Team()), settings.method, None)
    except InputError as error:
        row = {"status": "bad input", "message": str(error).splitlines()[0]}
    except ConvergenceError as error:
        result, row = error.result, {"status": "not converged", "message": str(error)}
    except Exception as error:  # One point must not end the others.
        row = {"status": "failed", "message": repr(error)}
    if result:
        row |= values_of(result)
    return row | {"message": as_text_cell(" ".join(row.get("message", "").split()))}, result


def exit_status(rows: list[SweepRow]) -> int:
    statuses = {row["status"] for row in rows}
    return 0 if statuses <= {"ok"} else BAD_INPUT if statuses == {"bad input"} else NOT_REACHED


def sweep(description: Description, flags: Flags, team: Team) -> int:
    budget, table = default_budget(team), None
    with team.together():
        description = _with_gradient_as_parameter(flags["sweep"], description)
        name, points = _points(flags["sweep"], description)
        if flags["checkpoint"] or flags["dry_run"] or flags["window"] or len(flags["out"]) > 1:
            raise InputError(
                "a sweep takes one --out, and no --checkpoint, --dry-run or --window: its table resumes it"
            )
        path = flags["out"][0] if flags["out"] else Path(f"{(flags['problem'] or Path('law')).stem}-{name}.csv")
        picture = flags["plot"] or path.with_suffix(".png")
        if path.suffix.lower() != ".csv":
            raise InputError(f"a sweep writes a CSV table, not {path}; give --out a name that ends in .csv")
        if team.rank == 0:
            request.check_outputs(flags | {"out": [path], "plot": picture}, description)
            table = SweepTable(path, name, value_columns(description), description.identity(name))
    # A point that failed is tried again, since there may be more memory now.
    done = {label for label, row in table.rows.items() if row["status"] == "ok"} if table else set()
    missing = team.broadcast([label for label in points if label not in done])
    if len(missing) < len(points):
        say(f"resuming: {len(points) - len(missing)} of {len(points)} points are already in {path}")

    before: Result | None = None

    def compute(label: str) -> SweepRow:
        nonlocal before
        parameters = description.parameters | {name: points[label]}
        row, result = computed_row(replace(description, parameters=parameters), budget, before)
        before = result if isinstance(result, Response) else None  # A nonlinear law starts from the last point.
        return {name: label} | row

    bar = progress_bar(
        total=len(points), initial=len(points) - len(missing), desc=name, disable=bool(team.rank) or None
    )

    def record(row: SweepRow) -> None:
        assert table
        table.add(row)
        bar.update()

    with team.together(), bar:
        team.share_out(compute, missing, record)
    return _finish(table, points, picture, flags["as_json"]) if table else 0


def _panels(rows: list[SweepRow]) -> dict[str, Sequence[str]]:
    """The columns to draw, by the label of their axes."""
    if rows[0].get(FLUXES[0]):
        return {"mean flux": [c for c in FLUXES if rows[0].get(c)], "effective energy": ["effective_energy"]}
    if rows[0].get("rms_u"):
        return {"rms_u": ["rms_u"]}
    if rows[0].get(MODULI[0]):
        return {"effective moduli": MODULI[:3], "ratios": MODULI[3:]}

    def is_notable(column: str) -> bool:
        """An off-diagonal entry that is zero within the error would only show noise."""
        return any(
            abs(float(row.get(column) or 0)) > float(row.get("error") or _ERROR_IF_UNKNOWN) * float(row["A11"])
            for row in rows
        )

    panels: dict[str, Sequence[str]] = {"effective tensor": [c for c in ("A11", "A22", "A33") if rows[0].get(c)]}
    couplings = list(filter(is_notable, ("A12", "A13", "A23")))
    return panels | {"off its diagonal": couplings} if couplings else panels


def _finish(table: SweepTable, points: dict[str, str], picture: Path, as_json: bool) -> int:
    from ..plots.charts import draw_sweep
    from ..plots.figures import new_figure, save_figure

    table.rewrite()
    rows = [row for row in table.ordered() if repr(float(row[table.name])) in points]
    good = [row for row in rows if row["status"] == "ok"]
    failed = [row for row in rows if row["status"] != "ok"]
    if good:
        panels = _panels(good)
        figure, axes = new_figure(1, len(panels), width=5.5)
        for ax, (label, columns) in zip(axes, panels.items()):
            draw_sweep(ax, table.name, rows, columns, label)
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
    return exit_status(rows)
