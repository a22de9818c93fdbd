"""Several scans in one command, and their one table."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.atomic import replacing
from ..results.result import Homogenization
from ..runtime.digits import with_uncertainty
from ..runtime.errors import InputError
from ..runtime.free_memory import default_budget
from ..runtime.ranks import Team
from . import report, request, say
from .request import Flags
from .scan import is_scan
from .sweep import computed_row, exit_status
from .sweep_table import SweepRow, as_text_cell

_FOR_ONE_RUN = ("sweep", "checkpoint", "plot", "window")


class _Entry(NamedTuple):
    """One scan: as a row of the file, a row of the printed table, and a JSON object."""

    number: int
    row: SweepRow
    printed: dict[str, str]
    facts: dict[str, Any]
    warnings: list[str]


def _columns(result: Homogenization) -> tuple[SweepRow, dict[str, str]]:
    """What a scan has beyond a sweep's columns; and what is printed of it."""
    geometry, error, letter = result._geometries[0], result._printed_error, result._equation.tensor_letter
    layout = {
        "voxels": "x".join(map(str, geometry.counts)),
        "spacing": "x".join(f"{side:.6g}" for side in geometry.spacing or ()),
        "spacing_from": "/".join(dict.fromkeys(geometry.spacing_from)),
        "axes": geometry.axes,
        "axes_from": geometry.axes_from,
    }
    printed = {"voxels": layout["voxels"]}
    printed |= {key: f"{layout[key]} ({layout[f'{key}_from']})" for key in ("spacing", "axes")}
    values = dict(result.engineering_constants or {})
    for name, bound in (("lower", result.lower), ("upper", result.upper)):
        if bound is not None:
            values |= {f"{name}_{letter}{i}{i}": value for i, value in enumerate(np.diag(bound).tolist(), 1)}
    for i, value in enumerate(np.diag(result.tensor).tolist()):
        within = None if result.lower is None or result.upper is None else (result.lower[i, i], result.upper[i, i])
        number, doubt = with_uncertainty(value, error * value if error < 1 else np.inf, within)
        printed[f"{letter}{i + 1}{i + 1}"] = f"{number} ± {doubt}" if value and result.error is not None else number
    if result.porosity is not None and result.tortuosity is not None:
        porous = {"porosity": result.porosity}
        porous |= {f"tortuosity_{axis}": value for axis, value in zip("xyz", result.tortuosity.tolist())}
        values |= porous
        printed |= {name: f"{value:.4g}" for name, value in porous.items()}
    printed["accuracy"] = result._accuracy()
    return layout | {name: repr(value) for name, value in values.items()}, printed


def _about(name: str, message: str) -> str:
    return message if name in message else f"{name}: {message}"


def _compute(number: int, flags: Flags, budget: int) -> _Entry:
    name = str(flags["problem"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        row, result = computed_row(request.describe("homogenize", flags), budget, None)
    said = [_about(name, text) for text in dict.fromkeys(str(w.message) for w in caught)]
    facts = {"scan": name, "status": row["status"], "message": row["message"]}
    printed = {"accuracy": row["status"]}
    if isinstance(result, Homogenization):
        further, printed = _columns(result)
        row, facts = further | row, facts | report.as_dictionary(result)
    return _Entry(number, {"scan": as_text_cell(name)} | row, {"scan": name} | printed, facts, said)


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


def _check(scans: list[Path], flags: Flags, team: Team) -> None:
    if used := [key for key in _FOR_ONE_RUN if flags[key]]:
        raise InputError(f"--{used[0]} is for one scan at a time; leave it out, or give one scan")
    if any(path.suffix.lower() != ".csv" for path in flags["out"]):
        raise InputError("several scans give one CSV table; give --out a name that ends in .csv")
    for scan in scans:
        own = flags | {"problem": scan}
        if not is_scan(own):
            raise InputError(f"{scan} is no scan, and only scans can be given several at a time; give it alone")
        description = request.describe("homogenize", own)
        request.Settings.of(description)
        if team.rank == 0:
            request.check_outputs(own, description)


def homogenize_each(scans: list[Path], flags: Flags, team: Team) -> int:
    """A scan that fails gets its reason, and the others go on. Ranks take the scans in turn."""
    budget, entries = default_budget(team), list[_Entry]()
    with team.together():
        _check(scans, flags, team)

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
        team.share_out(lambda k: _compute(k, flags | {"problem": scans[k]}, budget), range(len(scans)), record)
    if team.rank:
        return 0
    if flags["as_json"]:
        report.print_json({"scans": [entry.facts for entry in entries]})
    else:
        rows = [entry.printed for entry in entries]
        report.print_table(_names(rows), rows)
    return exit_status([entry.row for entry in entries])
