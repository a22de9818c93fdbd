"""What the user asked for: a problem file overridden by flags, turned into a job's arguments."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..formulas.drafts import any_formulas
from ..functions.function import checked_dim
from ..physics.equations.isotropic import CONSTANTS
from ..runner.catalogue import all_jobs, find_job
from ..runner.inputs import Input, Kind
from ..runner.job import Job, Options
from ..runner.options import checked_tol, named_method
from ..runtime.errors import InputError, positive_integer, shorten, unknown
from ..runtime.memory import parse_bytes
from .brackets import matrix_of, vector_of
from .problem_file import FIRST_JOBS, SETTING_KEYS, Description
from .scan import is_scan, scan_entries

# The command's options, by the names that click gives them.
Flags: TypeAlias = dict[str, Any]

_MOST_NUMBERS = 1_000_000


def _keys_of(job: type[Job]) -> set[str]:
    return {own.name for own in job.inputs} | {"elastic" for own in job.inputs if own.kind is Kind.MATERIAL}


def _own_entries(job: type[Job], stated: Description, source: object) -> dict[str, Any]:
    """To pass over another job's key would solve another equation than the file means, unless this job allows it."""
    own = {*_keys_of(job), *SETTING_KEYS}
    for key in sorted(set(stated.entries) - own):
        known = own.union(*map(_keys_of, all_jobs()))
        if key not in known:
            raise InputError(f"{source}: {unknown('key', key, [*sorted(known), 'parameters', 'method'])}")
        if not job.shares_files:
            raise InputError(
                f"the problem file has {key}, which {job.command()} does not take; remove it, or use another command"
            )
    return {key: value for key, value in stated.entries.items() if key in own}


def _material(name: str, stated: Mapping[str, Any], flags: Flags) -> dict[str, Any]:
    """The entry `name` or "elastic". A whole material in flags replaces the file's; one constant amends it."""
    constants = {key: matrix_of(flags[key]) for key in (*CONSTANTS, "stiffness") if flags[key] is not None}
    plane = {} if flags["plane"] is None else {"plane": flags["plane"]}
    if flags[name] is not None:
        if constants or plane:
            raise InputError(
                f"--{name} is for conduction, and --{next(iter(constants | plane))} for elasticity; give one"
            )
        return {name: matrix_of(flags[name])}
    if constants or "elastic" in stated:
        table = stated.get("elastic", {})
        if len(constants) > 1 or "stiffness" in constants:
            table = {key: value for key, value in table.items() if key == "plane"}
        return {"elastic": table | constants | plane}
    if name not in stated or plane:
        raise InputError(
            f"there is no {'elastic material for --plane' if plane else name}; give a problem file that has "
            f'one, or --{name} "2 + cos(x)", or for a solid --young "2 + cos(x)" --poisson 0.3'
        )
    return {name: stated[name]}


def _with_flags(job: type[Job], entries: dict[str, Any], flags: Flags) -> dict[str, Any]:
    for own in job.inputs:
        if own.replaces and (flags[own.name] is not None or flags[own.replaces] is not None):
            entries = {key: value for key, value in entries.items() if key not in (own.name, own.replaces)}
    for own in job.inputs:
        if own.kind is Kind.MATERIAL:
            others = {key: value for key, value in entries.items() if key not in (own.name, "elastic")}
            entries = others | _material(own.name, entries, flags)
        elif (text := flags[own.name]) is not None:
            entries[own.name] = {Kind.MATRIX: matrix_of, Kind.VECTOR: vector_of}.get(own.kind, str)(text)
    return entries | {key: flags[key] for key in SETTING_KEYS if flags[key] is not None}


def _require_complete(job: type[Job], entries: Mapping[str, Any], parameters: Mapping[str, str]) -> None:
    command, optional = job.command(), set(job.defaults())
    for own in job.inputs:
        if own.replaces:
            optional |= {own.name, own.replaces}
            if (own.name in entries) == (own.replaces in entries):
                cure, both = f"give --{own.replaces} or --{own.name}", ", not both" * (own.name in entries)
                raise InputError(f"{command} needs either {own.replaces} or {own.name}{both}; {cure}")
    for own in job.inputs:
        key = own.name
        if key in entries or own.kind is Kind.MATERIAL:
            continue
        # A key below [parameters] is a parameter, and its default would be taken in silence.
        is_used = re.search(rf"\b{key}\b(?!': )", repr([entries, list(parameters.values())]), re.IGNORECASE)
        if key in parameters and not is_used and command not in FIRST_JOBS:
            raise InputError(f"{key} stands under [parameters]; move it above the first [table]")
        if key not in optional:
            raise InputError(f"{command} needs {key}; give a problem file that has it, or --{key} {own.example}")


def describe(job: type[Job], flags: Flags) -> Description:
    materials = [own.name for own in job.inputs if own.kind is Kind.MATERIAL]
    if materials and is_scan(flags):
        stated = Description(scan_entries(materials[0], flags))
        flags = flags | dict.fromkeys(("period", *CONSTANTS, "stiffness"))
    else:
        stated = Description.read(flags["problem"]) if flags["problem"] else Description()
    entries = _with_flags(job, _own_entries(job, stated, flags["problem"]), flags)
    _require_complete(job, entries, stated.parameters)
    method = dict(stated.method)
    if flags["method"] is not None and flags["method"].lower() != str(method.get("name", "")).lower():
        # Settings that the file gives for another method do not carry over.
        method = {"name": flags["method"]} | ({} if "name" in method else method)
    if flags["size"] is not None:
        sizes = flags["size"].split(",")
        method["size"] = sizes if len(sizes) > 1 else sizes[0]
    method |= {key: flags[key] for key in ("period", "subdivide") if flags[key] is not None}
    return replace(stated, entries=entries, method=method, job=job.command())


def options_of(description: Description) -> Options:
    dim, tol = (description.number(description.entries.get(key), key) for key in ("dim", "tol"))
    memory = description.entries.get("max_memory")
    settings = {key: description.number(value, key) for key, value in description.method.items()}
    if "period" in settings and "name" not in settings:
        raise InputError("a period needs a method that uses one; add --method periodic or --method filtered")
    name = settings.pop("name", "mesh" if "subdivide" in settings else "collocation" if settings else None)
    if name is not None and not isinstance(name, str):
        raise InputError(f"the method's name must be text in quotes, not {shorten(name)}")
    if isinstance(settings.get("preconditioner"), str):
        settings["preconditioner"] = settings["preconditioner"].lower()
    return Options(
        None if dim is None else checked_dim(dim),
        None if tol is None else checked_tol(tol),
        None if name is None else named_method(name, settings, find_job(description.job).methods),
        None if memory is None else parse_bytes(memory),
        description.parameters,
    )


def numbers_of(description: Description, name: str, kind: Kind) -> Any:
    """A number or a list; as text, with commas between its entries, or an even range."""
    value = description.entries[name]
    if not isinstance(value, str):
        return description.number(value, name)
    if ":" not in value or kind is not Kind.NUMBERS:
        return description.number(vector_of(f"[{value.strip().strip('[]')}]"), name)
    if value.count(":") != 2:
        raise InputError(f"{name} {shorten(value)} must be a number, a list, or FROM:TO:COUNT, as in 0:10:101")
    first, last, count = description.number(value.split(":"), name)
    if positive_integer(count, f"the COUNT of {name} FROM:TO:COUNT") > _MOST_NUMBERS:
        raise InputError(f"there may be at most {_MOST_NUMBERS} {name}")
    return np.linspace(first, last, count) if count > 1 else last


def _path(description: Description, name: str) -> Any:
    """Rows of numbers; as text, also corners between colons, and then the number of points."""
    value = description.entries[name]
    if not isinstance(value, str) or ":" not in value:
        rows = matrix_of(f"[{value.strip().strip('[]')}]") if isinstance(value, str) else value
        return description.number(rows[0] if isinstance(value, str) and len(rows) == 1 else rows, name)
    *texts, last = value.split(":")
    corners = [description.number(vector_of(f"[{text}]"), name) for text in texts]
    count = positive_integer(description.number(last, name), f"the COUNT of {name}")
    if len(corners) < 2 or len(set(map(len, corners))) > 1 or count > _MOST_NUMBERS:
        raise InputError(f"{name} needs two or more corners of one length, and a count, as in 0,0:pi,0:pi,pi:101")
    distances = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    places = np.linspace(0, distances[-1], count)
    return np.column_stack([np.interp(places, distances, column) for column in np.transpose(corners)])


def _box(description: Description, name: str) -> Any:
    """Lists of two numbers; as text, also ranges such as 0:10,0:5."""
    value = description.entries[name]
    if not isinstance(value, str) or ":" not in value:
        return _path(description, name)
    ranges = [description.number(part.split(":"), name) for part in value.split(",")]
    return ranges[0] if len(ranges) == 1 else ranges


def _value_of(description: Description, own: Input) -> Any:
    if own.kind is Kind.MATERIAL:
        return description.material(own.name)
    if own.kind is Kind.LAW:
        return description.law(description.entries[own.name], own.name)
    if own.kind.holds_functions:
        with any_formulas(own.name in find_job(description.job).not_quasiperiodic):
            return description.function(description.entries[own.name], own.name)
    if own.kind is Kind.BOX:
        return _box(description, own.name)
    if own.kind is Kind.NUMBER:
        return description.number(description.entries[own.name], own.name)
    return _path(description, own.name) if own.kind is Kind.PATH else numbers_of(description, own.name, own.kind)


def arguments_of(description: Description) -> dict[str, Any]:
    """The job's inputs, as its function would take them."""
    job: type[Job] = find_job(description.job)
    defaults = {own.name: job.defaults()[own.name] for own in job.inputs if own.name in job.defaults()}
    stated = [own for own in job.inputs if own.name in description.entries or own.kind is Kind.MATERIAL]
    return defaults | {own.name: _value_of(description, own) for own in stated}
