"""Which method to use: by name, or from the problem."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from .methods.adaptive import Adaptive
from .methods.collocation import Collocation
from .methods.job import Job, Method
from .runtime.errors import InputError, unknown

METHODS: dict[str, type[Method]] = {kind.__name__.lower(): kind for kind in (Adaptive, Collocation)}


def named_method(name: str, settings: Mapping[str, Any]) -> Method:
    kind = METHODS.get(name.strip().lower())
    if kind is None:
        raise unknown("method", name, METHODS)
    known = {field.name: field.default for field in fields(kind) if field.name != "comm"}
    for setting in settings:
        if setting not in known:
            if not known:
                raise InputError(f"the method {name} takes no setting {setting!r}; leave it out, or use collocation")
            raise unknown(f"{name} setting", setting, known)
    for setting, default in known.items():
        if default is MISSING and setting not in settings:
            raise InputError(f"the method {name} needs a {setting}; give --{setting}, or {setting} under [method]")
    return kind(**settings)


def candidates(job: Job) -> list[Method]:
    return [Adaptive()]
