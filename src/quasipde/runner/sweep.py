"""A job at many values of its parameters, and the table of its results."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..formulas.formula import checked_parameters, parameters_read, read_constant
from ..results.result import Result
from ..runtime.arrays import Array, numeric
from ..runtime.errors import ConvergenceError, InputError, shorten
from .catalogue import find_job
from .inputs import Kind
from .job import Job
from .run import ProgressOption, Run

Row: TypeAlias = dict[str, Any]

# The columns that follow the values.
DETAILS = ("error", "certified", "method", "modes", "seconds", "status", "message")
_WORDS = ("method", "status", "message")
MOST_POINTS = 1_000_000
_POINTS_TRIED = 100


class Points:
    """Runs the points of a sweep in turn. A failure becomes a row's status, and does not end the other points."""

    def __init__(self, progress: ProgressOption = None) -> None:
        self.progress = progress
        self.before: Result | None = None

    def compute(self, make: Callable[[], Run]) -> tuple[Row, Result | None]:
        result, status, message, continues = None, "ok", "", False
        try:
            run = make()
            continues = run.job.continues
            if continues and self.before:
                run.job.start_from(self.before)
            result = run.result(self.progress)
        except InputError as error:
            status, message = "bad input", str(error).splitlines()[0]
        except ConvergenceError as error:
            result, status, message = error.result, "not converged", str(error)
        except Exception as error:
            status, message = "failed", repr(error)
        self.before = result if continues else None
        row = {} if result is None else result._columns() | {name: getattr(result, name, None) for name in DETAILS}
        return row | {"status": status, "message": " ".join(message.split())}, result


def value_names(rows: Iterable[Row], others: Iterable[str]) -> list[str]:
    """The columns that are neither details nor among the `others`."""
    left_out = {*others, *DETAILS}
    return [name for name in dict.fromkeys(name for row in rows for name in row) if name not in left_out]


def as_arrays(rows: Sequence[Row], names: Iterable[str]) -> dict[str, Array]:
    """These columns, from values or from their text. A missing number is NaN."""

    def column(name: str) -> Array:
        cells = [row.get(name) for row in rows]
        if name in _WORDS:
            return np.array([cell or "" for cell in cells], dtype=str)
        if name == "certified":
            return np.array([str(cell) == "True" for cell in cells])
        return np.array([np.nan if cell in (None, "") else float(cell) for cell in cells])

    return {name: column(name) for name in names}


def require_free_name(name: str, columns: Iterable[str]) -> None:
    if name in columns:
        raise InputError(f"{name} is the name of a column of the sweep's table; rename the parameter")


def require_used(names: Iterable[str], points: Iterable[Callable[[], Run]]) -> None:
    """Raises InputError unless the formulas of the first point that can be posed use each of these parameters."""
    for make in itertools.islice(points, _POINTS_TRIED):
        with parameters_read() as used, warnings.catch_warnings(action="ignore"):
            try:
                make()
            except Exception:  # The point's own row will say why.
                continue
        if unused := [name for name in names if name not in used]:
            raise InputError(f"nothing in the problem uses the parameter {unused[0]}, so every point would be the same")
        return


def is_direction(kind: type[Job], name: str) -> bool:
    return any(own.name == name and own.kind is Kind.DIRECTION for own in kind.inputs)


def unit_vector(given: ArrayLike, name: str) -> Array:
    vector = np.atleast_1d(numeric(given, f"the {name}"))
    if vector.ndim != 1 or not vector.any():
        raise InputError(f"a sweep over the {name} needs its direction; give one that is not zero, as in --{name} 1,0")
    return np.asarray(vector / np.linalg.norm(vector))


def _checked_values(over: object) -> dict[str, list[tuple[str, float]]]:
    """For each name, each value as a formula and as a number."""
    if not isinstance(over, Mapping) or not over:
        raise InputError(f'over must give a name and its values, as in over={{"m": [2, 3]}}, not {shorten(over)}')
    checked = {}
    for name, values in over.items():
        require_free_name(name, DETAILS)
        is_list = isinstance(values, Iterable) and not isinstance(values, str) and getattr(values, "ndim", 1) == 1
        if not is_list or not (values := list(itertools.islice(values, MOST_POINTS + 1))):
            raise InputError(f"the values of {name} must be a list of numbers, not {shorten(values)}")
        texts = [checked_parameters({name: value})[name] for value in values]
        constants = [read_constant(text, {}) for text in texts]
        if not all(constant.is_real for constant in constants):
            raise InputError(f"the values of {name} must be real")
        checked[name] = [(text, float(constant.value)) for text, constant in zip(texts, constants)]
    if np.prod([len(values) for values in checked.values()], dtype=float) > MOST_POINTS:
        raise InputError(f"a sweep may have at most {MOST_POINTS} points")
    return checked


def _names_taken(maker: Callable[..., Any], names: Iterable[str]) -> list[str]:
    if taken := [name for name in names if name in inspect.signature(maker).parameters]:
        return taken
    raise InputError(f"a callable among the arguments must take a swept name, as in lambda {next(iter(names))}: ...")


def sweep(
    job: Callable[..., Result] | str, *arguments: object, over: Mapping[str, Iterable[float | str]], **keywords: object
) -> dict[str, Array]:
    """Run a job at each value of a parameter, and collect the results in a table.

    Parameters
    ----------
    job : function, or its name
        Such as `homogenize`.
    *arguments, **keywords
        The job's own. Their formulas may use the swept names. An argument may also be a callable that takes swept
        names and makes the argument, as in `lambda angle: media.bilayer(angle)`.
    over : dict
        A name and its values, which are numbers or formulas such as "sqrt(2)". Several names give every combination.
        The name "gradient" varies the size of a nonlinear law's gradient, and keeps its direction.

    Returns
    -------
    dict of arrays
        The columns of the command's table, which `pandas.DataFrame` takes: the swept names; the values, such as "A11";
        and "error", "certified", "method", "modes", "seconds", "status" and "message". A missing number is NaN.

    Raises
    ------
    InputError
        If the sweep cannot be used, or no point of it can. If only some fail, their "status" says so, with a warning.

    Examples
    --------
    >>> table = qp.sweep(qp.homogenize, "m + cos(x)", over={"m": [2, 3]})
    >>> print((table["A11"] ** 2).round(8), table["status"])
    [3. 8.] ['ok' 'ok']
    """
    kind = find_job(job if isinstance(job, str) else getattr(job, "__name__", shorten(job)))
    values = _checked_values(over)
    bound = inspect.signature(kind.function).bind(*arguments, **keywords)
    bound.apply_defaults()
    stated = bound.arguments
    fixed = checked_parameters(stated["parameters"])
    given = {own.name: stated[own.name] for own in kind.inputs if own.name in stated}
    makers = {key: own for key, own in given.items() if inspect.isroutine(own) or isinstance(own, partial)}
    taken = {key: _names_taken(maker, values) for key, maker in makers.items()}
    directions = {name: unit_vector(given[name], name) for name in values if is_direction(kind, name)}

    def make(point: Sequence[tuple[str, float]]) -> Run:
        texts, numbers = (dict(zip(values, column)) for column in zip(*point))
        whole = {name: int(number) if number.is_integer() else number for name, number in numbers.items()}
        made = {key: maker(**{name: whole[name] for name in taken[key]}) for key, maker in makers.items()}
        made |= {name: numbers[name] * unit for name, unit in directions.items()}
        return Run.of_call(kind, stated | made | {"parameters": fixed | texts})

    by_formulas = set(values).difference(directions, *taken.values())
    require_used(by_formulas, (partial(make, point) for point in itertools.product(*values.values()) if by_formulas))
    points, rows = Points(stated["progress"]), []
    for point in itertools.product(*values.values()):
        row, _ = points.compute(partial(make, point))
        for name in values:
            require_free_name(name, row)
        rows.append({name: number for name, (_, number) in zip(values, point)} | row)
    if failed := [row for row in rows if row["status"] != "ok"]:
        message = failure_text(failed, len(rows), values)
        if all(row["status"] == "bad input" for row in rows):
            raise InputError(message)
        warnings.warn(message, stacklevel=2)
    return as_arrays(rows, [*values, *value_names(rows, values), *DETAILS])


def failure_text(failed: Sequence[Row], count: int, names: Iterable[str]) -> str:
    place = ", ".join(f"{name} = {failed[0][name]}" for name in names)
    return f"{len(failed)} of {count} points failed; at {place}: {failed[0]['message']}"
