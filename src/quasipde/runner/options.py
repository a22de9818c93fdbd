"""Checking the tolerance and the method that the user gave."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any

from ..methods.method import Method
from ..runtime.errors import InputError, shorten, unknown
from .catalogue import all_jobs

SMALLEST_TOL = 1e-15


def checked_tol(tol: object) -> float:
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number such as 1e-8, not {shorten(tol)}")
    if float(tol) < SMALLEST_TOL:
        raise InputError(f"tol = {float(tol):g} is below what rounding allows; use {SMALLEST_TOL:g} or more")
    return float(tol)


def settings_of(kind: type[Method]) -> dict[str, bool]:
    """Whether each of a method's settings is required."""
    return {field.name: field.default is MISSING for field in fields(kind) if field.name != "comm"}


def _not_among(kind: type[Method], methods: Sequence[type[Method]]) -> InputError:
    names = " or ".join(own.__name__ for own in methods)
    return InputError(f"{kind.__name__} does not take this kind of problem; use {names}")


def _kind_named(name: str, methods: Sequence[type[Method]]) -> type[Method]:
    kinds = {kind.__name__.lower(): kind for kind in methods}
    if name.strip().lower() not in kinds:
        others = {kind.__name__.lower(): kind for job in all_jobs() for kind in job.methods}
        other = others.get(name.strip().lower())
        raise _not_among(other, methods) if other else unknown("method", name, kinds)
    return kinds[name.strip().lower()]


def named_method(name: str, settings: Mapping[str, Any], methods: Sequence[type[Method]]) -> Method:
    """As a problem file or the flags state it."""
    kind = _kind_named(name, methods)
    known = settings_of(kind)
    for setting in settings:
        if setting not in known and any(setting in settings_of(other) for other in methods):
            raise InputError(f"the method {name} takes no {setting}; leave it out, or choose another method")
        if setting not in known:
            raise unknown(f"{name} setting", setting, [*known, "name"])
    for setting, is_required in known.items():
        if is_required and setting not in settings:
            raise InputError(f"the method {name} needs a {setting}; give --{setting}, or {setting} under [method]")
    return kind(**settings)


def checked_method(method: object, methods: Sequence[type[Method]]) -> Method | None:
    """As a keyword states it."""
    if isinstance(method, str):
        kind = _kind_named(method, methods)
        if any(settings_of(kind).values()):
            raise InputError(f"the method {method} needs a size; give quasipde.{kind.__name__}(...), not its name")
        return kind()
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be None or a method such as quasipde.Adaptive(), not {shorten(method)}")
    if method is not None and not isinstance(method, tuple(methods)):
        raise _not_among(type(method), methods)
    return method
