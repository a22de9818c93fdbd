"""Results on stdout, for people and for programs."""

import json
import math
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import click
import numpy as np

from ..expressions.geometry import Geometry
from ..expressions.points import even_angles
from ..expressions.series import Series, inner
from ..files.atomic import cannot_write
from ..functions.function import Function, together
from ..physics.posing.linear import SourceLike, components_of, matching
from ..ranges.survey import at_rows
from ..results.evolution import Evolution
from ..results.matrices import rows_text
from ..results.result import Homogenization, Result, Solution

_QUADRATURE_POINTS = 4096


def _print(line: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, errors="ignore"):
        line = line.replace("±", "+-")
    try:
        click.echo(line.encode(encoding, errors="replace").decode(encoding))
    except OSError as error:
        # Or Python would fail on the same bytes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise cannot_write("to stdout", error) from None


def print_rows(rows: list[tuple[str, str]]) -> None:
    _print(rows_text(rows))


def print_table(names: list[str], rows: list[dict[str, str]]) -> None:
    lines = [names, *([row.get(name, "") for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    _print("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines))


def geometry_facts(found: list[Geometry]) -> dict[str, Any]:
    """The first is that of the coefficient, if it has samples."""
    return {"voxels": found[0].facts} if found else {}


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
    names = [f.name for f in fields(result) if f.name[0] != "_" and f.name not in ("coefficient", "source", "reaction")]
    values = {name: getattr(result, name) for name in names} | {"history": [asdict(step) for step in result.history]}
    values |= geometry_facts(result._geometries)
    if isinstance(result, Evolution):
        return values | {"rms_u": [u.norm() for u in result._passing()], "conserved": result.conserved}
    if not isinstance(result, Homogenization):
        return values
    further = {name: getattr(result, name) for name in ("moduli", "engineering_constants", "porosity", "tortuosity")}
    further["blocked"] = result._findings.blocked or None
    return values | {name: value for name, value in further.items() if value is not None}


def _mean_product(left: Function, right: Function) -> float:
    """Exact for polynomials; otherwise by quadrature, to the two or three digits that an error needs."""
    torus, (first, second) = together([left, right])
    if isinstance(first, Series) and isinstance(second, Series):
        return inner(first, second).real
    rows = even_angles(_QUADRATURE_POINTS, torus.axes)
    return float(np.mean(at_rows(first, rows).conj() * at_rows(second, rows)).real)


def true_errors(solution: Solution, exact: SourceLike) -> dict[str, float]:
    """Relative in the energy norm, as `error` is; and the root mean square of u less the exact zero-mean solution."""
    material, equation, reaction = solution._material, solution._equation, solution.reaction
    assert material
    wanted = matching(components_of(exact), equation, "the exact solution")
    difference = [
        found - part + (0 if reaction else part.mean()) for found, part in zip(components_of(solution.u), wanted)
    ]

    def energy(u: Sequence[Function]) -> float:
        gradient = equation.gradient(u)
        of_reaction = _mean_product(u[0], reaction * u[0]) if reaction else 0.0
        return of_reaction + sum(map(_mean_product, gradient, material.flux(gradient)))

    relative = math.sqrt(abs(energy(difference)) / (energy(wanted) or 1.0))
    return {"true_error": relative, "true_rms_error": math.sqrt(sum(map(_mean_product, difference, difference)))}
