"""Solve -div(a grad u) + c u = f on all of space, or for a displacement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..files.result_file import Record
from ..formulas.formula import checked_parameters
from ..functions.function import Function, FunctionLike, Parameters
from ..methods.method import Method
from ..methods.outcome import Solved
from ..physics.core.equation import Row
from ..physics.core.problem import Problem
from ..physics.posing.linear import CoefficientLike, SourceLike, components_of, matching, material_of, scalar_or_vector
from ..results.averages import mean_product
from ..results.fields import Answer
from ..results.in_space import FieldResult
from ..results.matrices import Rows
from ..runner.inputs import Input, Kind, with_parameters
from ..runner.run import ProgressOption, call
from ..runtime.digits import right_digits
from ..runtime.errors import InputError
from ._linear import COEFFICIENT, LinearJob

# The error of u itself is larger than that of its gradient, so its size is never printed to more digits than this.
_BEST_PRINTED_NORM = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(FieldResult):
    """What `solve` returns. It also has the attributes of `Result`.

    Attributes
    ----------
    u : Function, or for Elastic a tuple of d
        The solution; of mean zero, unless there is a reaction.
    source : Function, or for Elastic a tuple of d
    reaction : Function or None
    error : float or None
        Relative, in the energy norm. None for a method of fixed size, and for sampled data other than voxels.
    coefficient : Function, matrix of them, or Elastic

    Examples
    --------
    >>> solution = qp.solve(2, "sin(x)")
    >>> print(solution.u(np.pi / 2).round(12), solution.certified)
    0.5 True
    """

    source: Function | Row | None = None
    reaction: Function | None = None
    _exact: SourceLike | None = None

    @cached_property
    def u(self) -> Function | Row:
        """The solution; for Elastic, the displacement's components."""
        return scalar_or_vector(self._computed()[0])

    def _answers(self) -> Sequence[Answer]:
        return [Answer("u", "", self._computed()[0], np.zeros(len(self._equation.labels)))]

    def _data(self) -> Row:
        sources = [] if self.source is None else components_of(self.source)
        return (*super()._data(), *sources, *filter(None, [self.reaction]))

    def _norm(self) -> float:
        return math.hypot(*(component.norm() for component in components_of(self.u)))

    @cached_property
    def _true_errors(self) -> dict[str, float]:
        """Against an exact solution: relative in the energy norm, as `error` is; and the root mean square."""
        if self._exact is None:
            return {}
        material, equation, reaction = self._material, self._equation, self.reaction
        assert material
        wanted = matching(components_of(self._exact), equation, "the exact solution")
        difference = [
            found - part + (0 if reaction else part.mean()) for found, part in zip(components_of(self.u), wanted)
        ]

        product = partial(mean_product, is_rough=True)

        def energy(u: Sequence[Function]) -> float:
            gradient = equation.gradient(u)
            of_reaction = product(u, [reaction * u[0]]) if reaction else 0.0
            return of_reaction + product(gradient, material.flux(gradient))

        relative = math.sqrt(abs(energy(difference)) / (energy(wanted) or 1.0))
        return {"true_error": relative, "true_rms_error": math.sqrt(product(difference, difference))}

    def _headline(self) -> Rows:
        norm, error = self._norm(), max(self._printed_error, _BEST_PRINTED_NORM)
        return [("rms of u", right_digits(norm, error * norm) if error < 1 else "?")]

    def _summary(self) -> Rows:
        rows = super()._summary()
        if self._true_errors:
            text = "{true_error:.2e} in the energy norm, {true_rms_error:.2e} rms".format(**self._true_errors)
            rows.insert(2, ("true error", text))
        return rows

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | self._true_errors

    def _columns(self) -> dict[str, float | None]:
        return {"rms_u": self._norm()}

    def _record(self) -> Record:
        record = super()._record()
        record.groups["data"]["source"] = self.source
        if self.reaction:
            record.groups["data"]["reaction"], record.version = self.reaction, 2
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        return super()._restored(record) | {name: record.groups["data"].get(name) for name in ("source", "reaction")}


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
    parameters: Parameters | None = None,
) -> Solution:
    """The u of mean zero with -div(coefficient grad u) = source on all of R^d; for `Elastic`, the displacement.

    The keywords `dim`, `method`, `max_memory`, `progress` and `parameters` are those of `homogenize`.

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
    return call(Solve, locals())


def source_for(coefficient: CoefficientLike, u: SourceLike, *, parameters: Parameters | None = None) -> Function | Row:
    """The source that has `u` as its solution, for testing with a manufactured one.

    Parameters
    ----------
    coefficient : number, formula, Function, nested list or Elastic
        As for `solve`.
    u : formula or Function, or a tuple of them for `Elastic`
        It must be smooth.
    parameters : dict, optional
        As for `homogenize`.

    Returns
    -------
    Function, or a tuple of them for `Elastic`
        -div(a grad u), or the body force -div(C strain(u)).

    Raises
    ------
    InputError
        If `u` or the coefficient has jumps.

    Examples
    --------
    >>> f = qp.source_for(2, "sin(3*x)")
    >>> print(f"{f(0.5):.6f} {18 * np.sin(1.5):.6f}")
    17.954910 17.954910
    """
    if known := checked_parameters(parameters):
        coefficient, u = with_parameters(coefficient, "coefficient", known), with_parameters(u, "u", known)
    components = components_of(u)
    material = material_of(coefficient, None, components)
    gradient = material.equation.gradient(matching(components, material.equation, "u"))
    return scalar_or_vector([-part for part in material.equation.divergence(material.flux(gradient))])


class Solve(LinearJob):
    """The problem with a source. In a command, the source may come from an exact solution."""

    function = solve
    inputs = (
        Input("source", Kind.VECTOR, "The right-hand side f, of mean zero unless there is a reaction; or [fx, fy]."),
        Input("exact", Kind.VECTOR, "A solution to derive the source from; reports the true error.", replaces="source"),
        Input("reaction", Kind.FUNCTION, "The coefficient c of u, which must not be negative."),
        COEFFICIENT,
    )
    result_class = Solution

    def source(self) -> SourceLike:
        source, exact, reaction = (self.given.get(name) for name in ("source", "exact", "reaction"))
        if exact is not None:
            source = source_for(self.given["coefficient"], exact)
            return source + reaction * exact if isinstance(source, Function) and reaction else source
        if source is None:
            raise InputError("solve needs a source: a formula, SymPy expression or Function with mean zero")
        return source

    def result(self, outcome: Solved, problem: Problem) -> dict[str, Any]:
        loads = {"source": scalar_or_vector(self.posed.source), "reaction": self.posed.reaction}
        return super().result(outcome, problem) | loads | {"_exact": self.given.get("exact")}
