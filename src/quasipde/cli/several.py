"""Several scans in one command, and their one table."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from ..files.atomic import replacing
from ..runner.job import Job
from ..runner.sweep import Points
from ..runtime.errors import InputError
from ..runtime.free_memory import default_budget
from ..runtime.ranks import Team
from . import outputs, report, request, say
from .request import Flags
from .scan import is_scan
from .sweep import exit_status, run_of
from .sweep_table import SweepRow, as_cells

_FOR_ONE_RUN = ("sweep", "checkpoint", "plot", "view")


class _Entry(NamedTuple):
    """One scan: as a row of the file, a row of the printed table, and a JSON object."""

    number: int
    row: SweepRow
    printed: dict[str, str]
    facts: dict[str, Any]
    warnings: list[str]


def _about(name: str, message: str) -> str:
    return message if name in message else f"{name}: {message}"


def _compute(job: type[Job], number: int, flags: Flags, budget: int) -> _Entry:
    name = str(flags["problem"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        row, result = Points().compute(lambda: run_of(request.describe(job, flags), budget))
    said = [_about(name, text) for text in dict.fromkeys(str(w.message) for w in caught)]
    facts = {"scan": name, "status": row["status"], "message": row["message"]}
    printed = {"accuracy": row["status"]}
    if result:
        further, printed = result._comparison()
        printed["accuracy"] = result._accuracy()
        row, facts = further | {key: value for key, value in row.items() if value is not None}, facts | result._facts()
    return _Entry(number, as_cells({"scan": name} | row), {"scan": name} | printed, facts, said)


def _names(rows: list[dict[str, str]]) -> list[str]:
    """Those of all rows, in the order of the fullest."""
    return list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))


def _write(path: Path, rows: list[SweepRow]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, _names(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode(errors="replace"))


def _check(job: type[Job], scans: list[Path], flags: Flags, team: Team) -> None:
    if used := [key for key in _FOR_ONE_RUN if flags[key]]:
        flag = "window" if used[0] == "view" else used[0]
        raise InputError(f"--{flag} is for one scan at a time; leave it out, or give one scan")
    if any(path.suffix.lower() != ".csv" for path in flags["out"]):
        raise InputError("several scans give one CSV table; give --out a name that ends in .csv")
    for scan in scans:
        own = flags | {"problem": scan}
        if not is_scan(own):
            raise InputError(f"{scan} is no scan, and only scans can be given several at a time; give it alone")
        description = request.describe(job, own)
        request.options_of(description)
        if team.rank == 0:
            outputs.check_outputs(own, description, is_table=True)


def tabulate_scans(job: type[Job], flags: Flags, team: Team) -> int:
    """A scan that fails gets its reason, and the others go on. Ranks take the scans in turn."""
    scans = [flags["problem"], *flags["further_scans"]]
    budget, entries = default_budget(team), list[_Entry]()
    with team.together():
        _check(job, scans, flags, team)

    def record(entry: _Entry) -> None:
        entries.append(entry)
        entries.sort(key=lambda each: each.number)
        for warning in entry.warnings:
            say(f"warning: {warning}")
        if entry.row["status"] != "ok":
            say(_about(str(scans[entry.number]), entry.row["message"]))
        for path in flags["out"]:  # After each scan, so that an interruption loses no finished one.
            _write(path, [each.row for each in entries])

    with team.together():
        team.share_out(lambda k: _compute(job, k, flags | {"problem": scans[k]}, budget), range(len(scans)), record)
    if team.rank:
        return 0
    if flags["as_json"]:
        report.print_json({"scans": [entry.facts for entry in entries]})
    else:
        rows = [entry.printed for entry in entries]
        report.print_table(_names(rows), rows)
    return exit_status([entry.row for entry in entries])
