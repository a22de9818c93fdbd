"""The public jobs in time."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..functions.function import Function, FunctionLike, MatrixLike
from ..methods.adaptive import Adaptive
from ..methods.collocation import Collocation
from ..methods.collocation.grids import FEW_AXES
from ..methods.method import Method
from ..methods.outcome import Evolved
from ..physics.core.equation import Matrix
from ..physics.core.initial_value import InitialValueProblem
from ..physics.posing.in_time import PROPAGATORS, pose_in_time
from ..results.evolution import Evolution
from ..results.findings import Findings
from ..results.result import Result
from ..runtime.arrays import frozen
from ..runtime.errors import InputError
from ..runtime.threads import serial_blas
from .running import ProgressOption, as_typed
from .tasks import Options, Task

_DEFAULT_TOL = 1e-8


class TimeTask(Task):
    def __init__(
        self, name: str, coefficient: FunctionLike | MatrixLike, data: Mapping[str, FunctionLike], times: ArrayLike,
        options: Options,
    ) -> None:  # fmt: skip
        super().__init__(options, _DEFAULT_TOL)
        self.typed = {key: as_typed(value) for key, value in {"coefficient": coefficient, **data}.items()}
        with serial_blas():
            self.posed = pose_in_time(PROPAGATORS[name], coefficient, data, times, options.dim)
        problem = self.posed.problem
        self._allow_for_kinks(problem)
        has_few_modes = problem.is_polynomial or np.count_nonzero(problem.extents) > FEW_AXES
        self.torus = problem.torus
        self.method = self.named or (Adaptive() if problem.has_polynomial_medium and has_few_modes else Collocation())

    def _with_fallback(self, problem: InitialValueProblem) -> Evolved:
        """Where errors may grow, the proof can fail long before the solution does. A grid then estimates them."""
        with np.errstate(over="ignore", invalid="ignore"):
            self.method._check(problem)
            evolved = cast(Evolved, self.method._run(replace(self.limits, problem=problem)))
            may_grow = isinstance(self.method, Adaptive) and not problem.law.is_reversible and problem.bottom < 0
            if evolved.failure and may_grow and not self.named and np.count_nonzero(problem.extents) <= FEW_AXES:
                with suppress(InputError):
                    if not (
                        on_grid := cast(Evolved, Collocation()._run(replace(self.limits, problem=problem)))
                    ).failure:
                        self.method, evolved = Collocation(), on_grid
        return evolved

    def _compute(self) -> tuple[Result, str | None]:
        problem, material, given = self.posed
        while True:
            evolved = self._with_fallback(problem)
            # Modes that differ by a long relation are one mode, and their errors do not add as squares.
            folded = None if evolved.reach is None else problem.torus.folded(evolved.reach)
            if folded is None:
                break
            problem = problem.moved(*folded)
        trajectory, name = evolved.trajectory, problem.law.conserved_name
        values = [math.prod([trajectory.unit] * problem.law.conserved_degree) * own for own in evolved.conserved]
        conserved = {name: [float(value.real) for value in values]}
        if any(value.imag for value in values) and not problem.is_real:
            conserved[f"{name}, imaginary"] = [float(value.imag) for value in values]
        result = Evolution(
            **self._common(evolved.error, evolved.failure, trajectory.modes, evolved.settings),
            certified=evolved.certified,
            projection=trajectory.torus.projection,
            coefficient=cast(Function | Matrix, material.stated()),
            times=frozen(np.array(evolved.times)),
            _equation=material.equation,
            _findings=Findings(conserved=conserved),
            _problem_text=self.typed,
            _law=problem.law.name,
            _states=trajectory.states(),
            _given=dict(given),
        )
        return result, evolved.failure


def _run(task: TimeTask, progress: ProgressOption) -> Evolution:
    result = task.run(progress)
    assert isinstance(result, Evolution)
    return result


def heat(
    coefficient: FunctionLike | MatrixLike,
    initial: FunctionLike,
    times: ArrayLike,
    *,
    source: FunctionLike = 0,
    reaction: FunctionLike = 0,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
) -> Evolution:
    """Solve u_t = div(coefficient grad u) - reaction u + source on all of R^d.

    Parameters
    ----------
    coefficient : number, formula, SymPy expression, Function, or a symmetric nested list of these
        It must be continuous and uniformly positive definite.
    initial : number, formula, SymPy expression or Function
        u at t = 0. It may be complex, and have frequencies of its own.
    times : number or list of numbers
        When u is wanted, from 0 on. Many cost little more than the last alone.
    source, reaction : number, formula, SymPy expression or Function, optional
        They do not depend on time. The reaction is real, of either sign.
    tol : float, optional
        The error allowed, by default 1e-8: in the root mean square, against the largest root mean square of u.
        With kinks the default is 1e-2, tightened towards 1e-8 while that is cheap.
    method : Adaptive, Collocation or its name, optional
        By default Adaptive for trigonometric polynomials, whose error it proves, and else Collocation.
    dim, max_memory, progress : optional
        As for `homogenize`.

    Returns
    -------
    Evolution
        It has `times`, and `u` with a Function for each; and `error`, `plot`, `export` and the rest of any result.

    Raises
    ------
    InputError
        If the problem or a setting cannot be used, as for data with jumps.
    ConvergenceError
        If memory or rounding stops the run. Its `result` has the times that were reached, and their error.

    Examples
    --------
    >>> cooling = qp.heat(2, "sin(x)", [0, 0.5])
    >>> print(f"{cooling.u[1](np.pi / 2):.7f} {np.exp(-1):.7f}", cooling.certified)
    0.3678794 0.3678794 True
    """
    data = {"initial": initial, "source": source, "reaction": reaction}
    return _run(TimeTask("heat", coefficient, data, times, Options(dim, tol, method, max_memory)), progress)


def wave(
    coefficient: FunctionLike | MatrixLike,
    initial: FunctionLike,
    times: ArrayLike,
    *,
    velocity: FunctionLike = 0,
    density: FunctionLike = 1,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
) -> Evolution:
    """Solve density u_tt = div(coefficient grad u) on all of R^d.

    Parameters
    ----------
    coefficient, initial
        As for `heat`.
    times : number or list of numbers
        When u is wanted. They may be negative.
    velocity : number, formula, SymPy expression or Function, optional
        u_t at t = 0.
    density : number, formula, SymPy expression or Function, optional
        It must be continuous and above a positive constant.
    dim, tol, method, max_memory, progress : optional
        As for `heat`.

    Returns
    -------
    Evolution
        As `heat` does.

    Raises
    ------
    InputError, ConvergenceError
        As `heat` does.

    Examples
    --------
    >>> travelling = qp.wave(4, "sin(x)", 0.25, velocity="-2*cos(x)")
    >>> print(f"{travelling.u[0](1.0):.7f} {np.sin(0.5):.7f}")
    0.4794255 0.4794255
    """
    data = {"initial": initial, "velocity": velocity, "density": density}
    return _run(TimeTask("wave", coefficient, data, times, Options(dim, tol, method, max_memory)), progress)


def schrodinger(
    potential: FunctionLike,
    initial: FunctionLike,
    times: ArrayLike,
    *,
    coefficient: FunctionLike | MatrixLike = 0.5,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
) -> Evolution:
    """Solve i u_t = -div(coefficient grad u) + potential u on all of R^d.

    Parameters
    ----------
    potential : number, formula, SymPy expression or Function
        It must be real and continuous.
    initial, coefficient
        As for `heat`. A plane wave, such as "exp(0.3j*x)", costs no more than a constant.
    times : number or list of numbers
        When u is wanted. They may be negative.
    dim, tol, method, max_memory, progress : optional
        As for `heat`.

    Returns
    -------
    Evolution
        As `heat` does.

    Raises
    ------
    InputError, ConvergenceError
        As `heat` does.

    Examples
    --------
    >>> state = qp.schrodinger("cos(x) + cos(sqrt(2)*x)", "exp(0.3j*x)", 2)
    >>> print(f"{state.u[0].norm():.7f}", state.certified)
    1.0000000 True
    """
    data = {"initial": initial, "potential": potential}
    return _run(TimeTask("schrodinger", coefficient, data, times, Options(dim, tol, method, max_memory)), progress)
