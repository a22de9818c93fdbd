"""Results on stdout, for people and for programs."""

import json
import math
import os
import sys
from dataclasses import asdict, fields
from typing import Any

import click
import numpy as np

from ..files.atomic import cannot_write
from ..functions.expansion import even_angles
from ..functions.function import Function, function, together
from ..functions.series import Series, inner
from ..functions.survey import at_rows
from ..results import Result, Solution


def _print(line: str) -> None:
    try:
        click.echo(line)
    except OSError as error:
        # Or Python would fail on the same bytes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise cannot_write("to stdout", error) from None


def print_rows(rows: list[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in rows) + 2
    for name, text in rows:
        _print(name.ljust(width) + text.replace("\n", "\n" + " " * width))


def _plain(value: Any) -> Any:
    """JSON has no infinity, so an error that is not known is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(values: dict[str, Any]) -> None:
    _print(json.dumps(_plain(values), allow_nan=False))


def as_dictionary(result: Result) -> dict[str, Any]:
    names = [f.name for f in fields(result) if f.name[0] != "_" and f.name not in ("coefficient", "source")]
    return {name: getattr(result, name) for name in names} | {"history": [asdict(step) for step in result.history]}


def _mean_product(left: Function, right: Function) -> float:
    """Exact for polynomials; otherwise by quadrature, to the two or three digits that an error needs."""
    torus, (first, second) = together([left, right])
    if isinstance(first, Series) and isinstance(second, Series):
        return inner(first, second).real
    rows = even_angles(4096, torus.axes)
    return float(np.mean(at_rows(first, rows).conj() * at_rows(second, rows)).real)


def true_errors(solution: Solution, exact: Function) -> dict[str, float]:
    """Relative in the energy norm, as `error` is; and the root mean square of u less the exact zero-mean solution."""
    dim, a = len(solution.projection), solution.coefficient
    exact = function(exact, dim)
    difference = solution.u - (exact - exact.mean())

    def energy(u: Function) -> float:
        slopes = u.grad()
        if isinstance(a, Function):
            return sum(_mean_product(slope, a * slope) for slope in slopes)
        return sum(_mean_product(slopes[i], a[i][j] * slopes[j]) for i in range(dim) for j in range(dim))

    relative = math.sqrt(abs(energy(difference)) / (energy(exact) or 1.0))
    return {"true_error": relative, "true_rms_error": math.sqrt(_mean_product(difference, difference))}
