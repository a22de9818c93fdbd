"""The paper's test problems, and single measurements on them. Each is computed once, however many tables use it."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ...functions.function import Function, function, together
from ...jobs.homogenize import homogenize
from ...jobs.solve import solve, source_for
from ...lattice.lift import lift_columns
from ...methods.method import Method
from ...physics.posing.linear import components_of
from ...results.result import Result
from ...runtime.memory import TooLarge, format_bytes
from ..compressed import Compressed
from ..periodic import Periodic

# The relative residual at which CG stops; the paper does not state its own.
TOL = 1e-14
HOMOGENIZATION = [
    ["4 + cos(2*pi*(x + y)) + cos(2*pi*sqrt(2)*(x + y))", "0"],
    ["0", "6 + sin(2*pi*x)**2 + sin(2*pi*sqrt(2)*x)**2"],
]
# For each separated case, the squares of the coefficient's and the solution's frequencies.
_SQUARES = {"u1": ((1, 2), (1, 2)), "u3": ((1, 2, 3), (1, 2, 3)), "u4": ((1, 2), (1, 3))}


def _waves(name: str, squares: tuple[int, ...], period: int | None) -> str:
    frequencies = (f"{round(period * math.sqrt(s))}/{period}" if period else f"sqrt({s})" for s in squares)
    return " + ".join(f"{name}(2*pi*{frequency}*x)" for frequency in frequencies)


@cache
def manufactured(case: str, period: int | None = None) -> tuple[Function, Function, Function]:
    """The coefficient, the zero-mean solution and the source of u1 to u5; with a period, from rounded frequencies.

    "u1 diagonal" and its like have P replaced by the diagonal matrix of its columns' lengths.
    """
    if case.endswith(" diagonal"):
        given = manufactured(case.removesuffix(" diagonal"))[:2]
        torus, nodes = together(given)
        diagonal = lift_columns(np.diag(np.linalg.norm(torus.projection, axis=0)))[0]
        a, u = (Function(diagonal, node) for node in nodes)
    elif case == "u5":
        a = function("12 + cos(2*pi*x) + cos(2*pi*sqrt(2)*y) + cos(2*pi*sqrt(3)*x) + sin(2*pi*sqrt(5)*y)")
        u = function("sin(2*pi*x) + cos(2*pi*sqrt(2)*y) + sin(2*pi*sqrt(3)*x) + cos(2*pi*sqrt(5)*y)")
    elif case == "u2":
        a, indices = manufactured("u1")[0], np.indices((64, 64)).reshape(2, -1).T - 32
        u = Function.from_modes(indices, np.exp(-np.abs(indices).sum(axis=1)), a.projection) - 1
    else:
        a = function("6 + " + _waves("cos", _SQUARES[case][0], period))
        u = function(_waves("sin", _SQUARES[case][1], period))
    return a, u, components_of(source_for(a, u))[0]


@dataclass(frozen=True)
class Measured:
    """Each field is a number, or the reason why there is none."""

    error: Any
    seconds: Any
    iterations: Any
    modes: Any
    tensor: Any = None

    @classmethod
    def of(cls, result: Result, error: float) -> "Measured":
        return cls(error, result.seconds, result.iterations, result.modes, getattr(result, "tensor", None))


def _timed(run: Any) -> Any:
    """A quick run is repeated, so that loading and compiling are not in its time."""
    result = run()
    return run() if result.seconds < 1 or result.modes * result.iterations < 1e5 else result


def _too_large(error: TooLarge) -> Measured:
    return Measured(*[f"does not fit: needs {format_bytes(error.needed)}"] * 4)


@cache
def solved(case: str, method: Method | None, budget: int, truncated: bool = False) -> Measured:
    """The paper's e_N. `truncated` drops the source's modes that the scheme would fold onto its own."""
    a, u, f = manufactured(case)
    if truncated and isinstance(method, Compressed):
        series: Any = f._node
        half = np.asarray(method.size) // 2
        f = Function(f._torus, series.select(((series.indices >= -half) & (series.indices < half)).all(axis=1)))
    try:
        result = _timed(lambda: solve(a, f, method=method, tol=TOL if method else 1e-13, max_memory=budget))
    except TooLarge as error:
        return _too_large(error)
    return Measured.of(result, (result.u - u).norm())


@cache
def approximated(case: str, period: int, size: int, rounded_solution: bool, budget: int) -> Measured:
    """The periodic approximation's root mean square error on the centred window, at its own grid points.

    The source is the given one with its frequencies rounded, or is manufactured from the rounded a and u.
    """
    a, _, f = manufactured(case, period if rounded_solution else None)
    try:
        result = _timed(lambda: solve(a, f, method=Periodic(period, size), tol=1e-13, max_memory=budget))
    except TooLarge as error:
        return _too_large(error)
    x = np.arange(period * size) / size - period / 2
    return Measured.of(result, float(np.sqrt(np.mean(np.abs(result.u(x) - manufactured(case)[1](x)) ** 2))))


@cache
def reference_tensor() -> Any:
    return homogenize(HOMOGENIZATION, method=Compressed(18, "jacobi"), tol=TOL).tensor


@cache
def homogenized(method: Method | None, budget: int) -> Measured:
    """The error is that of A*_11, against the paper's reference: its own scheme at N = 18."""
    try:
        result = _timed(lambda: homogenize(HOMOGENIZATION, method=method, tol=1e-12, max_memory=budget))
    except TooLarge as error:
        return _too_large(error)
    return Measured.of(result, abs(result.tensor[0, 0] - reference_tensor()[0, 0]))
