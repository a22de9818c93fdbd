"""The public job for nonlinear laws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.series import Series
from ..formulas.syntax import SympyObject
from ..functions.function import Function
from ..methods.collocation import Collocation
from ..methods.method import Method
from ..methods.outcome import Responded
from ..physics.core.nonlinear import NonlinearProblem
from ..physics.equations.conduction import Conduction
from ..physics.posing.nonlinear import pose_nonlinear
from ..results.response import Response
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.threads import serial_blas
from .running import ProgressOption
from .tasks import Options, Task

_DEFAULT_TOL = 1e-10


class NonlinearTask(Task):
    """`before` is the response at a nearby gradient or to a nearby law, to start from."""

    def __init__(
        self, energy: str | SympyObject, gradient: ArrayLike, options: Options, parameters: Mapping[str, str],
        before: Response | None = None,
    ) -> None:  # fmt: skip
        super().__init__(options, _DEFAULT_TOL)
        with self.team.together(), serial_blas():
            self.problem = pose_nonlinear(energy, gradient, options.dim, parameters)
            self._allow_for_kinks(self.problem)
        self.text, self.before = str(energy), before
        self.torus, self.method = self.problem.torus, self.named or Collocation()
        stated = self.text, parameters, self.problem.gradient.tolist(), self.limits.tol, self.method._settings
        if rank := self.team.first_to_differ(stated):
            raise InputError(f"ranks 0 and {rank} were given different problems or settings; give all ranks the same")

    def _start(self, problem: NonlinearProblem) -> Series | None:
        """The last corrector, in proportion to the gradient."""
        before = self.before
        if not before or not before.gradient.any() or not np.array_equal(before.projection, problem.torus.projection):
            return None
        assert before._amplitudes
        return before._amplitudes.whole_series(0).scaled(
            problem.gradient @ before.gradient / (before.gradient @ before.gradient)
        )

    def _compute(self) -> tuple[Result, str | None]:
        problem = self.problem
        while True:
            found = cast(
                Responded, self.method._run(replace(self.limits, problem=replace(problem, start=self._start(problem))))
            )
            folded = None if found.reach is None else problem.torus.folded(found.reach)
            if folded is None:
                break
            problem = problem.moved(*folded)
        result = Response(
            **self._common(found.error, found.failure, found.modes, found.settings),
            certified=False,
            projection=problem.torus.projection,
            gradient=problem.gradient,
            energy=found.energy,
            flux=found.flux + 0.0,
            tangent=found.tangent,
            _equation=Conduction(problem.dim),
            _amplitudes=found.corrector,
            _density=Function(problem.torus, problem.law.node),
            _problem_text={"energy": self.text},
        )
        return result, found.failure


def homogenize_nonlinear(
    energy: str | SympyObject,
    gradient: ArrayLike,
    *,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
) -> Response:
    """The effective energy, flux and tangent of a nonlinear quasiperiodic medium, at one mean gradient.

    Parameters
    ----------
    energy : formula or SymPy expression
        A density in x, y, z and g = |grad u|, or gx, gy, gz. It must be differentiable, and convex in the gradient.
    gradient : list of d numbers
        The mean gradient. Its length is the dimension of space.
    tol : float, optional
        The relative error allowed in the energy and in the flux; by default 1e-10. With kinks in space the default is
        1e-2, tightened towards 1e-10 while that is cheap.
    method : Collocation or its name, optional
        With a size, it solves on that grid and estimates no error; the energy may then have jumps in space.
    dim, max_memory, progress : optional
        As for `homogenize`.

    Returns
    -------
    Response
        It has `energy`, `flux`, `tangent` and `corrector`; and `error`, `plot`, `export` and the rest of any result.

    Raises
    ------
    InputError
        If the energy is not convex where the fields reach, or not differentiable; or a setting cannot be used.
    ConvergenceError
        As `homogenize` does.

    Examples
    --------
    >>> layers = qp.homogenize_nonlinear("g**4/4/(2 + cos(x))**3", [1])
    >>> print(f"{layers.energy:.9f} {layers.flux[0]:.9f} {layers.tangent[0, 0]:.6f}")
    0.031250000 0.125000000 0.375000
    """
    result = NonlinearTask(energy, gradient, Options(dim, tol, method, max_memory), {}).run(progress)
    assert isinstance(result, Response)
    return result
