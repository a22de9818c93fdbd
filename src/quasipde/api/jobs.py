"""The public jobs."""

from ..functions.function import FunctionLike
from ..methods.method import Method
from ..physics.posing.linear import CoefficientLike, SourceLike
from ..results.result import Homogenization, Solution
from ..runtime.errors import InputError
from .running import ProgressOption, Request, run_checked


def homogenize(
    coefficient: CoefficientLike,
    *,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
) -> Homogenization:
    """The effective tensor of a quasiperiodic medium: its conductivity, or for `Elastic` its stiffness.

    Parameters
    ----------
    coefficient : number, formula, SymPy expression, Function, symmetric nested list of these, or Elastic
        It must be real, bounded and uniformly positive definite, except in voids or holes, where it is exactly 0.
    dim : {1, 2, 3}, optional
        The dimension of space; by default that of the matrix, or of the last variable used.
    tol : float, optional
        The relative error allowed; by default 1e-10, or 1e-2 for a formula with jumps. With kinks the default is
        1e-2, tightened towards 1e-10 while that is cheap. On sampled data, and with a method of fixed size, it governs
        the iteration alone.
    method : method or its name, optional
        Such as `Adaptive()`, `Collocation(33)` or `Mesh(2)`; by default the one that suits the data best.
    max_memory : float or str, optional
        Bytes for each process, or text such as "2GB"; by default three quarters of what is free.
    progress : bool or callable, optional
        True for a line on stderr, or a callable that is given steps like those of the result's `history`.

    Returns
    -------
    Homogenization

    Raises
    ------
    InputError
        If the problem or a setting cannot be used.
    ConvergenceError
        If memory or rounding stops the refinement before `tol`. Its `result` is the best answer so far.

    Examples
    --------
    >>> result = qp.homogenize("2 + cos(x)")
    >>> print(f"{result.tensor[0, 0]:.9f}", result.certified)
    1.732050808 True
    >>> bool(result.lower[0, 0] <= np.sqrt(3) <= result.upper[0, 0])
    True
    """
    result = run_checked(Request(coefficient, None, dim, tol, max_memory), method, progress)
    assert isinstance(result, Homogenization)
    return result


def solve(
    coefficient: CoefficientLike,
    source: SourceLike,
    *,
    reaction: FunctionLike | None = None,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
) -> Solution:
    """The u of mean zero with -div(coefficient grad u) = source on all of R^d; for `Elastic`, the displacement.

    Parameters
    ----------
    coefficient : number, formula, SymPy expression, Function, symmetric nested list of these, or Elastic
        As for `homogenize`; but only voxels may have voids.
    source : formula, SymPy expression or Function; for Elastic a tuple of d of them
        It must have mean zero, unless there is a reaction. It may be complex, and have frequencies of its own.
    reaction : number, formula, SymPy expression or Function, optional
        A c >= 0 for -div(coefficient grad u) + c u = source. The mean of u is then found too.
    tol : float, optional
        The relative error allowed, in the energy norm; by default 1e-8, or 1e-2 for a formula with jumps. With kinks
        the default is 0.1, tightened towards 1e-8 while that is cheap.
    dim, method, max_memory, progress : optional
        As for `homogenize`.

    Returns
    -------
    Solution

    Raises
    ------
    InputError, ConvergenceError
        As `homogenize` does.

    Examples
    --------
    >>> a, exact = "3 + cos(x) + cos(sqrt(2)*x)", qp.function("sin(x)")
    >>> solution = qp.solve(a, qp.source_for(a, exact), tol=1e-12)
    >>> (solution.u - exact).norm() < 1e-10
    True
    """
    if source is None:
        raise InputError("solve needs a source: a formula, SymPy expression or Function with mean zero")
    result = run_checked(Request(coefficient, source, dim, tol, max_memory, reaction), method, progress)
    assert isinstance(result, Solution)
    return result
