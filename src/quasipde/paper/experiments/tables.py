"""The paper's seventeen tables, computed. A row has the label under which `printed` lists it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..compressed import Compressed
from ..filtered import Filtered
from ..periodic import Periodic, diophantine_errors
from .conditioning import condition_numbers
from .problems import Measured, approximated, homogenized, manufactured, reference_tensor, solved

Rows = dict[str, list[Any]]
_PAIRS = {"u1": "(a1, u1)", "u2": "(a1, u2)", "u3": "(a2, u3)", "u4": "(a1, u4)", "u5": "(a3, u5)"}
TO_128, TO_64, TO_16 = (4, 8, 16, 32, 64, 128), (4, 8, 16, 32, 64), (4, 8, 16)


@dataclass(frozen=True)
class Table:
    """`default` is the default method's answer to the same problem."""

    title: str
    heading: str
    columns: Sequence[int]
    rows: Rows
    default: Measured | None = None


def _rows(runs: dict[str, list[Measured]], *quantities: str) -> Rows:
    return {f"{what}, {name}": [getattr(run, what) for run in row] for what in quantities for name, row in runs.items()}


def _conditioning(case: str, sizes: Sequence[int], budget: int) -> Table:
    columns = zip(*(condition_numbers(case, size) for size in sizes))
    rows = dict(zip(("Q", "QM", "eigenvalue ratio with 1 / q_jj"), map(list, columns)))
    rows["Q, with P made diagonal"] = [condition_numbers(f"{case} diagonal", n)[0] if n <= 32 else None for n in sizes]
    return Table(f"Condition numbers for the coefficient of {_PAIRS[case]}", "N", sizes, rows)


def _efficiency(case: str, sizes: Sequence[int], dense: bool, budget: int) -> Table:
    runs = {"PCG": [solved(case, Compressed(size, dense=True), budget) for size in sizes]} if dense else {}
    runs["C-PCG"] = [solved(case, Compressed(size), budget) for size in sizes]
    jacobi = {"C-PCG with 1 / q_jj": [solved(case, Compressed(size, "jacobi"), budget) for size in sizes]}
    rows = _rows(runs, "error") | _rows(runs | jacobi, "iterations", "seconds")
    if case in ("u1", "u3", "u4"):
        rows["error, with P made diagonal"] = [solved(f"{case} diagonal", Compressed(n), budget).error for n in sizes]
    if case == "u2":
        errors = rows["error, C-PCG"]
        known = [isinstance(old, float) and isinstance(new, float) and old > 1e-12 for old, new in pairwise(errors)]
        rows["order"] = [None, *(math.log2(errors[i] / errors[i + 1]) if ok else None for i, ok in enumerate(known))]
        rows["error, source truncated"] = [solved(case, Compressed(n, "jacobi"), budget, True).error for n in sizes]
    return Table(f"The projection method on {_PAIRS[case]}", "N", sizes, rows, solved(case, None, budget))


def memory(case: str, sizes: Sequence[int], budget: int) -> Table:
    operators = [Compressed(size).operator(manufactured(case)[0]) for size in sizes]
    full = [q.dtype.itemsize * q.shape[0] ** 2 / 2**30 for q in operators]
    compressed = [sum(v.nbytes for v in vars(q).values() if isinstance(v, np.ndarray)) / 2**30 for q in operators]
    rows = {"GiB, PCG": full, "GiB, C-PCG": compressed, "ratio": [a / b for a, b in zip(full, compressed)]}
    return Table(f"Storage of Q for the coefficient of {_PAIRS[case]}", "N", sizes, rows)


def _periods(case: str, periods: Sequence[int], budget: int) -> Table:
    frequencies = manufactured(case)[0].projection / (2 * np.pi)
    rows: Rows = {
        f"[L sqrt({round(value**2)})] / L": [f"{round(value * period)}/{period}" for period in periods]
        for value in frequencies[0, 1:]
    }
    rows["Diophantine error"] = diophantine_errors(frequencies, np.array(periods)).tolist()
    for label, rounded in (("error", True), ("error, the given source rounded", False)):
        rows[label] = [approximated(case, period, 16, rounded, budget).error for period in periods]
    return Table(f"The periodic approximation of {_PAIRS[case]}", "L", periods, rows, solved(case, None, budget))


def _stagnation(case: str, periods: Sequence[int], sizes: Sequence[int], budget: int) -> Table:
    runs = {f"L = {period}": [approximated(case, period, size, True, budget) for size in sizes] for period in periods}
    title = f"The periodic approximation of {_PAIRS[case]} on finer grids"
    return Table(title, "points a unit length", sizes, _rows(runs, "error"), solved(case, None, budget))


def rivals(case: str, periods: Sequence[int], budget: int) -> Table:
    runs = {"PM": [solved(case, Compressed(size), budget) for size in TO_16]}
    runs |= {f"PAM, L = {p}": [approximated(case, p, size, True, budget) for size in TO_16] for p in periods}
    title = f"Projection (PM) against periodic approximation (PAM) on {_PAIRS[case]}"
    return Table(title, "N", TO_16, _rows(runs, "error", "seconds"), solved(case, None, budget))


def _tensor_errors(budget: int) -> Table:
    sizes = range(4, 17, 2)
    runs = [homogenized(Compressed(size), budget) for size in sizes]
    second = [run.error if run.tensor is None else abs(run.tensor - reference_tensor())[1, 1] for run in runs]
    rows = {"error of A*_11": [run.error for run in runs], "error of A*_22": second}
    return Table("The homogenization example, against N = 18", "N", sizes, rows, homogenized(None, budget))


def _tensor_rivals(budget: int) -> Table:
    runs = {"PM": [homogenized(Compressed(size), budget) for size in TO_16]}
    for name, kind in (("PAM", Periodic), ("FM", Filtered)):
        runs |= {f"{name}, L = {p}": [homogenized(kind(p, size), budget) for size in TO_16] for p in (5, 7)}
    title = "A*_11 by projection (PM), periodic approximation (PAM) and filtering (FM)"
    return Table(title, "N", TO_16, _rows(runs, "error", "seconds"), homogenized(None, budget))


TABLES: dict[int, Callable[[int], Table]] = {
    1: partial(_conditioning, "u1", TO_128),
    2: partial(_efficiency, "u1", TO_128, True),
    3: partial(memory, "u1", TO_128),
    4: partial(_periods, "u1", (2, 5, 12, 29, 70, 169, 408)),
    5: partial(_stagnation, "u1", (2, 5, 12, 29), TO_64),
    6: partial(rivals, "u1", (70, 169, 408)),
    7: partial(_efficiency, "u2", TO_128, True),
    8: partial(_efficiency, "u3", TO_64, True),
    9: partial(memory, "u3", TO_64),
    10: partial(_conditioning, "u3", TO_64),
    11: partial(_periods, "u3", (3, 7, 22, 34, 41)),
    12: partial(_stagnation, "u3", (3, 7, 22, 34, 41), TO_64[1:]),
    13: partial(rivals, "u3", (1183, 1463)),
    14: partial(_efficiency, "u4", TO_64, False),
    15: partial(_efficiency, "u5", (4, 6, 8), False),
    16: _tensor_errors,
    17: _tensor_rivals,
}
