"""The two errors users catch, and the checks of plain arguments that raise the first."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The problem or a setting cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> try:
    ...     qp.homogenize("2 + cos(x)", tol=0)
    ... except qp.InputError as error:
    ...     print(error)
    tol must be a positive number such as 1e-8, not 0
    """


class ConvergenceError(RuntimeError):
    """Memory or rounding stopped the refinement before the accuracy asked for.

    Attributes
    ----------
    result : Result
        The best answer so far, with an `error` that still holds.

    Examples
    --------
    >>> try:
    ...     qp.homogenize(qp.media.icosahedral(), max_memory="1MB")
    ... except qp.ConvergenceError as stopped:
    ...     print(stopped.result.converged, stopped.result.certified)
    False True
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def shorten(value: object, limit: int = 60) -> str:
    """A `repr` that is safe to put in a one-line message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower()[:100], choices, n=1)
    cure = f"did you mean {choices[nearest[0]]!r}?" if nearest else f"choose from {', '.join(choices.values())}"
    return InputError(f"unknown {kind} {shorten(name)}; {cure}")


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive integer, not {shorten(value)}")
    return int(value)


def sizes(value: object, name: str = "size") -> int | tuple[int, ...]:
    """One grid size for every axis, or one for each."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", None) != 0:
        return tuple(positive_integer(size, name) for size in value)
    return positive_integer(value, name)


def shape_for(size: int | tuple[int, ...], axes: int) -> tuple[int, ...]:
    if isinstance(size, int):
        return (size,) * axes
    if len(size) != axes:
        raise InputError(f"size has {len(size)} entries but the torus has {axes} axes; give one size, or {axes}")
    return size
