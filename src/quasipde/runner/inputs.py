"""A job's inputs. Its flags and the keys of its problem file follow from them."""

import sys
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ..functions.function import Function, function
from ..physics.core.equation import is_sequence, is_sympy_matrix
from ..physics.equations.elastic import Elastic
from ..runtime.errors import InputError


class Kind(Enum):
    """What an input may be, and so how its text is read."""

    FUNCTION = auto()
    # A function, or a list of them.
    VECTOR = auto()
    # A function, or a matrix of them.
    MATRIX = auto()
    # As MATRIX, or an elastic solid; in a command, also a scan.
    MATERIAL = auto()
    # A formula that may hold the gradient. The job reads it.
    LAW = auto()
    NUMBER = auto()
    # Points of space: a list, or evenly spaced along the straight lines between some corners.
    PATH = auto()
    # One, a list, or an even range.
    NUMBERS = auto()
    # A vector of numbers. A sweep over its name varies its size.
    DIRECTION = auto()
    # A box of space: one range for all axes, or one for each.
    BOX = auto()

    @property
    def holds_functions(self) -> bool:
        return self in (Kind.FUNCTION, Kind.VECTOR, Kind.MATRIX, Kind.MATERIAL)


class Input(NamedTuple):
    """One input of a job. It has the default that the job's function gives it; without one it is required.

    example: a value to suggest when it is missing.
    replaces: another input, if exactly one of the two must be given.
    """

    name: str
    kind: Kind
    help: str
    example: str = ""
    replaces: str | None = None


def with_parameters(value: Any, name: str, parameters: Mapping[str, str]) -> Any:
    """The value, with each of its formulas made a Function."""
    sympy = sys.modules.get("sympy")
    if isinstance(value, Elastic):
        return value._resolved(parameters)
    if is_sequence(value) or is_sympy_matrix(value):
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
            return value
        parts = value.tolist() if is_sympy_matrix(value) and min(value.shape) > 1 else value
        return [with_parameters(part, name, parameters) for part in parts]
    if not isinstance(value, str) and not (sympy and isinstance(value, sympy.Basic)):
        return value
    try:
        return function(value, parameters=parameters)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def as_typed(given: object) -> object:
    """What the user typed, for the record."""
    if isinstance(given, Elastic):
        return {name: as_typed(value) for name, value in given._given.items()}
    if isinstance(given, list | tuple):
        return [as_typed(part) for part in given]
    if isinstance(given, Function):
        return given._text or repr(given)
    return None if given is None else str(given)


def parts_of(given: Any) -> Iterator[Any]:
    """The functions, formulas and numbers in a value, however it nests them."""
    if isinstance(given, Elastic):
        given = [given.plane, *given._given.items()]
    if is_sequence(given):
        for part in given:
            yield from parts_of(part)
    else:
        yield given
