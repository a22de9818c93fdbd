"""Solve i u_t = -div(a grad u) + v u, with a = 1/2 unless it is given."""

from numpy.typing import ArrayLike

from ..functions.function import FunctionLike, MatrixLike, Parameters
from ..methods.method import Method
from ..runner.inputs import Input, Kind
from ..runner.run import ProgressOption, call
from ._in_time import INPUTS_IN_TIME, Evolution, JobInTime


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
    parameters: Parameters | None = None,
) -> Evolution:
    """Solve i u_t = -div(coefficient grad u) + potential u on all of R^d.

    The keywords `dim`, `tol`, `method`, `max_memory`, `progress` and `parameters` are those of `heat`.

    Parameters
    ----------
    potential : number, formula, SymPy expression or Function
        It must be real and continuous.
    initial, coefficient : number, formula, SymPy expression or Function
        As for `heat`. A plane wave, such as "exp(0.3j*x)", costs no more than a constant.
    times : number or list of numbers
        When u is wanted. They may be negative.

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
    return call(Schrodinger, locals())


class Schrodinger(JobInTime):
    """Schroedinger's equation."""

    function = schrodinger
    inputs = (*INPUTS_IN_TIME, Input("potential", Kind.FUNCTION, "The potential v.", '"cos(x)"'))
