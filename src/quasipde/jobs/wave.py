"""Solve rho u_tt = div(a grad u)."""

from numpy.typing import ArrayLike

from ..functions.function import FunctionLike, MatrixLike, Parameters
from ..methods.method import Method
from ..runner.inputs import Input, Kind
from ..runner.run import ProgressOption, call
from ._in_time import INPUTS_IN_TIME, Evolution, JobInTime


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
    parameters: Parameters | None = None,
) -> Evolution:
    """Solve density u_tt = div(coefficient grad u) on all of R^d.

    The keywords `dim`, `tol`, `method`, `max_memory`, `progress` and `parameters` are those of `heat`.

    Parameters
    ----------
    coefficient, initial : number, formula, SymPy expression or Function
        As for `heat`.
    times : number or list of numbers
        When u is wanted. They may be negative.
    velocity : number, formula, SymPy expression or Function, optional
        u_t at t = 0. It and `initial` must both be quasiperiodic, or both decay; 0 does either.
    density : number, formula, SymPy expression or Function, optional
        It must be continuous and above a positive constant.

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
    return call(Wave, locals())


class Wave(JobInTime):
    """The wave equation."""

    function = wave
    inputs = (
        *INPUTS_IN_TIME,
        Input("velocity", Kind.FUNCTION, "u_t at t = 0."),
        Input("density", Kind.FUNCTION, "The density rho; by default 1."),
    )
