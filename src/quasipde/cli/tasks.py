"""The equations in time and the nonlinear law, as a problem file and flags state them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..api.in_time import TimeTask
from ..api.nonlinear import NonlinearTask
from ..api.tasks import Options, Task
from ..results.response import Response
from ..results.result import Result
from ..runtime.errors import InputError, positive_integer, shorten
from .brackets import matrix_of, vector_of
from .problem_file import LATER_KEYS, Description

_MOST_TIMES = 1_000_000


class _Keys(NamedTuple):
    """Those that a job needs, each with an example; and the others, each with its default."""

    needed: dict[str, str]
    defaults: dict[str, float]


_IN_TIME = {"initial": '"cos(x)"', "times": "0:1:11"}
_COEFFICIENT = {"coefficient": '"2 + cos(x)"'}
TASK_KEYS = {
    "heat": _Keys(_COEFFICIENT | _IN_TIME, {"source": 0, "reaction": 0}),
    "wave": _Keys(_COEFFICIENT | _IN_TIME, {"velocity": 0, "density": 1}),
    "schrodinger": _Keys({"potential": '"cos(x)"'} | _IN_TIME, {"coefficient": 0.5}),
    "homogenize-nonlinear": _Keys({"energy": '"(2 + cos(x))*g**4/4"', "gradient": "1,0"}, {}),
}


def refuse_other_keys(job: str, entries: Mapping[str, Any], others: set[str]) -> None:
    """To pass over one would solve another equation than the file means."""
    if found := others & set(entries):
        raise InputError(
            f"the problem file has {min(found)}, which {job} does not take; remove it, or use another command"
        )


def task_entries(job: str, stated: Description, flags: Mapping[str, Any]) -> dict[str, Any]:
    needed, defaults = TASK_KEYS[job]
    own = [*needed, *defaults]
    refuse_other_keys(job, stated.entries, {"coefficient", "elastic", "source", "exact", *LATER_KEYS} - set(own))
    given = {
        key: matrix_of(flags[key]) if key == "coefficient" else flags[key] for key in own if flags[key] is not None
    }
    entries = stated.entries | given
    for key in own:
        # A key below [parameters] is a parameter, and its default would be taken in silence.
        is_used = re.search(rf"\b{key}\b(?!': )", repr([entries, list(stated.parameters.values())]), re.IGNORECASE)
        if key in stated.parameters and key not in entries and not is_used:
            raise InputError(f"{key} stands under [parameters]; move it above the first [table]")
        if key in needed and key not in entries:
            raise InputError(f"{job} needs {key}; give a problem file that has it, or --{key} {needed[key]}")
    return entries


def numbers_of(description: Description, key: str) -> Any:
    """A number or a list; as text, with commas between its entries."""
    value = description.entries[key]
    return description.number(vector_of(f"[{value.strip().strip('[]')}]") if isinstance(value, str) else value, key)


def _times(description: Description) -> Any:
    value = description.entries["times"]
    if not isinstance(value, str) or ":" not in value:
        return numbers_of(description, "times")
    if value.count(":") != 2:
        raise InputError(f"times {shorten(value)} must be a number, a list, or FROM:TO:COUNT, as in 0:10:101")
    first, last, count = description.number(value.split(":"), "times")
    if positive_integer(count, "the COUNT of times FROM:TO:COUNT") > _MOST_TIMES:
        raise InputError(f"there may be at most {_MOST_TIMES} times")
    return np.linspace(first, last, count) if count > 1 else last


def task_of(description: Description, options: Options, before: Result | None) -> Task:
    """`before` is the result at a sweep's last point."""
    if "energy" in description.entries:
        start = before if isinstance(before, Response) else None
        gradient = numbers_of(description, "gradient")
        return NonlinearTask(description.energy(), gradient, options, description.parameters, start)
    needed, defaults = TASK_KEYS[description.job]
    entries = defaults | description.entries
    data = {key: description.function(entries[key], key) for key in (*needed, *defaults) if key != "times"}
    return TimeTask(description.job, data.pop("coefficient"), data, _times(description), options)
