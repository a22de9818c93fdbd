"""Compute the effective energy, flux and tangent of a nonlinear law."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.result_file import Record
from ..formulas.syntax import SympyObject
from ..functions.function import Function, Parameters
from ..methods.collocation import Collocation
from ..methods.method import Method
from ..methods.outcome import Responded
from ..physics.core.energy import EnergyLaw
from ..physics.core.equation import Equation, Row
from ..physics.core.nonlinear import NonlinearProblem
from ..physics.equations.conduction import Conduction
from ..physics.posing.nonlinear import pose_nonlinear
from ..results.fields import Answer, Fields
from ..results.in_space import FieldResult
from ..results.matrices import Rows, entry_columns, matrix_text
from ..runner.inputs import Input, Kind
from ..runner.job import Job
from ..runner.run import ProgressOption, call
from ..runner.tightening import FIRST_TOL_WITH_KINKS
from ..runtime.arrays import Array
from ..runtime.digits import right_digits

_DEFAULT_TOL = 1e-10
_FLUXES = ("flux_x", "flux_y", "flux_z")


class _LawFields(Fields):
    """The corrector, the energy density, the gradient and the flux."""

    def __init__(self, equation: Equation, answer: Answer, density: Function) -> None:
        super().__init__(equation, None, [answer], is_series=True)
        self.torus, self.law = density._torus, EnergyLaw(density._node, equation.dim)

    def __call__(self, x: Sequence[Array], wanted: str = "") -> dict[str, Array]:
        fields = super().__call__(x, wanted)
        if wanted.partition("_")[0] not in ("", "energy", "gradient", "flux"):
            return fields
        gradient = self._gradient(self.answers[0], x)
        shape, labels = gradient.shape[1:], self.equation.labels
        data = [Function(self.torus, node)(*x).ravel() for node in self.law.data]
        local = self.law.at(data, gradient.reshape(len(gradient), -1))
        fields["energy"] = local.energy.reshape(shape)
        for kind, vector in (("gradient", gradient), ("flux", local.flux.reshape(gradient.shape))):
            fields |= {f"{kind}_{label}": part for label, part in zip(labels, vector)}
        return {name: values for name, values in fields.items() if f"{name}_".startswith(wanted and f"{wanted}_")}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Response(FieldResult):
    """What `homogenize_nonlinear` returns. It also has the attributes of `Result`.

    Attributes
    ----------
    gradient : array
        The mean gradient that was given.
    energy : float
        The effective energy there.
    flux : array
        Its derivative, which is the mean flux.
    tangent : d x d array
        Its second derivative. `error` does not cover it; it is good to the root of `error` or better.
    corrector : Function
        Of mean zero: the potential is gradient . x + corrector.
    error : float or None
        Relative, for both `energy` and `flux`. None for a grid of fixed size.

    Examples
    --------
    >>> response = qp.homogenize_nonlinear("g**4/4", [2])
    >>> print(round(response.energy, 6), response.flux.round(6))
    4.0 [8.]
    """

    gradient: Array
    energy: float
    flux: Array
    tangent: Array
    _density: Function

    _dimensions = MappingProxyType({"gradient": ("row",), "flux": ("row",), "tangent": ("row", "column")})

    @property
    def corrector(self) -> Function:
        """The chi of mean zero that minimises the mean energy of gradient + grad chi."""
        return self._unknowns[0]

    def _answers(self) -> Sequence[Answer]:
        return [Answer("corrector", "", self._unknowns, self.gradient)]

    @cached_property
    def _fields(self) -> Fields:
        return _LawFields(self._equation, self._answers()[0], self._density)

    def _data(self) -> Row:
        return (self._density,)

    def _headline(self) -> Rows:
        error, size = self._printed_error, float(np.linalg.norm(self.flux))
        is_finite = np.isfinite(self.tangent).all()
        return [
            ("gradient", "  ".join(f"{part:g}" for part in self.gradient)),
            ("energy", right_digits(self.energy, error * abs(self.energy)) if error < 1 else "?"),
            ("flux", "  ".join(right_digits(part, error * size) if error < 1 else "?" for part in self.flux)),
            ("tangent", matrix_text(self.tangent, math.sqrt(error)) if is_finite else "not finite"),
        ]

    def _columns(self) -> dict[str, float | None]:
        fluxes = dict.fromkeys(_FLUXES) | dict(zip(_FLUXES, self.flux.tolist()))
        return {"effective_energy": self.energy} | fluxes | entry_columns("T", self.tangent, 3)

    def _record(self) -> Record:
        record = super()._record()
        record.groups["data"]["energy"], record.version = self._density, 2
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        return super()._restored(record) | {"_density": record.groups["data"]["energy"]}

    def _field_kinds(self) -> list[str]:
        return ["energy", "corrector", "gradient", "flux"]

    @classmethod
    def _sweep_panels(cls, values: Mapping[str, Array], errors: Array) -> Mapping[str, Sequence[str]]:
        return {"mean flux": [name for name in _FLUXES if name in values], "effective energy": ["effective_energy"]}


def homogenize_nonlinear(
    energy: str | SympyObject,
    gradient: ArrayLike,
    *,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
    parameters: Parameters | None = None,
) -> Response:
    """The effective energy, flux and tangent of a nonlinear quasiperiodic medium, at one mean gradient.

    The keywords `dim`, `max_memory`, `progress` and `parameters` are those of `homogenize`.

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
    return call(HomogenizeNonlinear, locals())


class HomogenizeNonlinear(Job):
    """The cell problem of a convex energy density, at one mean gradient."""

    function = homogenize_nonlinear
    inputs = (
        Input("energy", Kind.LAW, "The density, in x, y, z and g = |grad u|, or gx, gy, gz.", '"(2 + cos(x))*g**4/4"'),
        Input("gradient", Kind.DIRECTION, "The mean gradient. --sweep gradient=0:2:21 varies its size.", "1,0"),
    )
    methods = (Collocation,)
    result_class = Response
    continues = True
    default_tol = _DEFAULT_TOL
    problem: NonlinearProblem

    def pose(self) -> NonlinearProblem:
        return pose_nonlinear(self.given["energy"], self.given["gradient"], self.dim, self.parameters)

    @property
    def tol_with_kinks(self) -> float | None:
        return FIRST_TOL_WITH_KINKS if self.problem.kinks else None

    def start_from(self, before: Response) -> None:
        """The last corrector, in proportion to the gradient."""
        problem, last = self.problem, before.gradient
        if before._amplitudes and last.any() and np.array_equal(before.projection, problem.torus.projection):
            start = before._amplitudes.whole_series(0).scaled(problem.gradient @ last / (last @ last))
            self.problem = replace(problem, start=start)

    def result(self, outcome: Responded, problem: NonlinearProblem) -> dict[str, Any]:
        return {
            "gradient": problem.gradient,
            "energy": outcome.energy,
            "flux": outcome.flux + 0.0,
            "tangent": outcome.tangent,
            "_equation": Conduction(problem.dim),
            "_amplitudes": outcome.corrector,
            "_density": Function(problem.torus, problem.law.node),
        }
