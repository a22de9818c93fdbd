"""The command's sweep: its points, their share among the ranks, and its picture."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..formulas.formula import check_parameter_name, parameter_meant, read_constant
from ..lattice.waves import mp
from ..plots.figures import save_figure
from ..runner.catalogue import find_job
from ..runner.inputs import Kind
from ..runner.job import Job
from ..runner.run import Run
from ..runner.sweep import (
    DETAILS,
    MOST_POINTS,
    Points,
    as_arrays,
    failure_text,
    is_direction,
    require_free_name,
    require_used,
    unit_vector,
)
from ..runtime.errors import InputError, positive_integer, unknown
from ..runtime.free_memory import default_budget
from ..runtime.progress import progress_bar
from ..runtime.ranks import Team
from . import BAD_INPUT, NOT_REACHED, outputs, report, request, say
from .brackets import vector_of
from .problem_file import Description
from .request import Flags
from .sweep_table import SweepRow, SweepTable, as_cells

_FORMS = "NAME=FROM:TO:COUNT, as in angle=0:30:61; that with :log at its end; or a list, as in m=1,2,5"


def _with_parameter(job: type[Job], typed: str, description: Description) -> tuple[str, Description]:
    """The swept name, and a description that has it as a parameter."""
    name, entries = parameter_meant(typed, description.parameters) or typed, description.entries
    require_free_name(name, [*DETAILS, "problem"])
    check_parameter_name(name)
    if is_direction(job, name) and name not in description.parameters:
        unit = unit_vector(request.numbers_of(description, name, Kind.DIRECTION), name)
        entries = entries | {name: [f"{name}*({part!r})" for part in unit.tolist()]}
    is_mentioned = re.search(rf"\b{name}\b", repr([entries, description.method, description.parameters]))
    if description.parameters and not is_mentioned:
        raise unknown("parameter", name, description.parameters)
    return name, replace(description, entries=entries, parameters={name: "1"} | description.parameters)


def _points(text: str) -> dict[str, str]:
    """For each value its label, and an exact formula, so that special values stay special."""
    parts, number = [part.strip() for part in text.split(":")], Description().number
    if len(parts) == 1:
        return {repr(float(number(own, "--sweep"))): own for own in vector_of(f"[{text.strip().strip('[]')}]")}
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"--sweep must have the form {_FORMS}")
    low, high, count = *parts[:2], positive_integer(number(parts[2], "the sweep's count"), "the sweep's count")
    if count > MOST_POINTS:
        raise InputError(f"a sweep may have at most {MOST_POINTS} points")
    number([low, high], "--sweep")
    first, last, steps = read_constant(low, {}).value, read_constant(high, {}).value, max(1, count - 1)
    if not parts[3:]:
        values = (first + (last - first) * mp.mpf(step) / steps for step in range(count))
        formulas = (f"({low}) + (({high}) - ({low}))*{step}/{steps}" for step in range(count))
    elif first * last > 0:
        values = (first * (last / first) ** (mp.mpf(step) / steps) for step in range(count))
        formulas = (f"({low})*(({high})/({low}))**({step}/{steps})" for step in range(count))
    else:
        raise InputError("the ends of a logarithmic sweep must have one sign, and not be 0; as in m=0.01:100:5:log")
    return {repr(float(value)): formula for value, formula in zip(values, formulas)}


def run_of(description: Description, budget: int) -> Run:
    """For one rank alone, which has this share of the memory unless the user has set another."""
    options = request.options_of(description)
    options = replace(options, max_memory=options.max_memory or budget)
    return Run(find_job(description.job), request.arguments_of(description), options)


def exit_status(rows: list[SweepRow]) -> int:
    statuses = {row["status"] for row in rows}
    return 0 if statuses <= {"ok"} else BAD_INPUT if statuses == {"bad input"} else NOT_REACHED


def _table_path(job: type[Job], name: str, flags: Flags) -> Path:
    if flags["checkpoint"] or flags["dry_run"] or flags["view"] or len(flags["out"]) > 1:
        raise InputError("a sweep takes one --out, and no --checkpoint, --dry-run or --window: its table resumes it")
    subject = "law" if any(own.kind is Kind.LAW for own in job.inputs) else job.command()
    path: Path = flags["out"][0] if flags["out"] else Path(f"{Path(flags['problem'] or subject).stem}-{name}.csv")
    if path.suffix.lower() != ".csv":
        raise InputError(f"a sweep writes a CSV table, not {path}; give --out a name that ends in .csv")
    return path


def sweep(job: type[Job], description: Description, flags: Flags, team: Team) -> int:
    budget, table = default_budget(team), None

    def at(label: str) -> Description:
        return replace(description, parameters=description.parameters | {name: points[label]})

    with team.together():
        if not (parts := re.fullmatch(r"\s*(\w+)\s*=(.*\S.*)", flags["sweep"])):
            raise InputError(f"--sweep {flags['sweep']!r} must have the form {_FORMS}")
        name, description = _with_parameter(job, parts[1], description)
        points, path = _points(parts[2]), _table_path(job, name, flags)
        picture = flags["plot"] or path.with_suffix(".png")
        request.options_of(at(next(iter(points))))
        require_used([name], (partial(run_of, at(label), budget) for label in points))
        if team.rank == 0:
            outputs.check_outputs(flags | {"out": [path], "plot": picture}, description, is_table=True)
            table = SweepTable(path, name, description.identity(name))
    # A point that failed is tried again, since there may be more memory now.
    done = {label for label, row in table.rows.items() if row["status"] == "ok"} if table else set()
    missing = team.broadcast([label for label in points if label not in done])
    if len(missing) < len(points):
        say(f"resuming: {len(points) - len(missing)} of {len(points)} points are already in {path}")
    runs = Points()
    bar = progress_bar(
        total=len(points), initial=len(points) - len(missing), desc=name, disable=bool(team.rank) or None
    )

    def compute(label: str) -> tuple[str, SweepRow]:
        return label, as_cells(runs.compute(partial(run_of, at(label), budget))[0])

    def record(point: tuple[str, SweepRow]) -> None:
        assert table
        table.add(*point)
        bar.update()

    with team.together(), bar:
        team.share_out(compute, missing, record)
    if not table:
        return 0
    table.rewrite()
    rows = [row for row in table.ordered() if repr(float(row[name])) in points]
    failed = [row for row in rows if row["status"] != "ok"]
    if has_picture := len(failed) < len(rows):
        _draw(job, table, rows, picture, is_logarithmic=parts[2].strip().endswith("log"))
    facts = {
        "points": len(rows),
        "failed": len(failed),
        "table": str(path),
        "plot": str(picture) if has_picture else None,
    }
    if flags["as_json"]:
        report.print_json(facts)
    else:
        report.print_rows([(key, str(value)) for key, value in facts.items()])
    if failed:
        say(failure_text(failed, len(rows), [name]))
    return exit_status(rows)


def _draw(job: type[Job], table: SweepTable, rows: list[SweepRow], picture: Path, is_logarithmic: bool) -> None:
    columns = as_arrays(rows, [table.name, *table.values, "error", "status"])
    figure = job.result_class._sweep_figure(table.name, columns)
    for ax in figure.axes if is_logarithmic and columns[table.name].min() > 0 else ():
        if ax.get_xlabel() == table.name:
            ax.set_xscale("log")
    save_figure(figure, picture)
