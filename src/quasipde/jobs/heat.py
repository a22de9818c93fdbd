"""Solve u_t = div(a grad u) - c u + f."""

from numpy.typing import ArrayLike

from ..functions.function import FunctionLike, MatrixLike, Parameters
from ..methods.method import Method
from ..runner.inputs import Input, Kind
from ..runner.run import ProgressOption, call
from ._in_time import INPUTS_IN_TIME, Evolution, JobInTime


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
    parameters: Parameters | None = None,
) -> Evolution:
    """Solve u_t = div(coefficient grad u) - reaction u + source on all of R^d.

    The keywords `dim`, `max_memory`, `progress` and `parameters` are those of `homogenize`.

    Parameters
    ----------
    coefficient : number, formula, SymPy expression, Function, or a symmetric nested list of these
        It must be continuous and uniformly positive definite.
    initial : number, formula, SymPy expression or Function
        u at t = 0. It may be complex, and have frequencies of its own. Or it may be a packet, which decays in every
        direction, such as "exp(-x**2)"; the source must then decay too, or be 0.
    times : number or list of numbers
        When u is wanted, from 0 on. Many cost little more than the last alone.
    source, reaction : number, formula, SymPy expression or Function, optional
        They do not depend on time. The reaction is real, of either sign.
    tol : float, optional
        The error allowed, by default 1e-8: in the root mean square, against the largest root mean square of u.
        For a packet, integrals over space take the place of the means.
        With kinks the default is 1e-2, tightened towards 1e-8 while that is cheap.
    method : Adaptive, Collocation or its name, optional
        By default Adaptive for trigonometric polynomials, whose error it proves, and else Collocation.

    Returns
    -------
    Evolution
        It has `times`, and `u` with a Function for each; for a packet, `centre` and `spread`; and `error`, `plot`,
        `export` and the rest of any result.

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
    return call(Heat, locals())


class Heat(JobInTime):
    """The heat equation."""

    function = heat
    inputs = (
        *INPUTS_IN_TIME,
        Input("source", Kind.FUNCTION, "The source f."),
        Input("reaction", Kind.FUNCTION, "The coefficient c of u."),
    )
