"""Compute the ground state on all of space, with or without a repulsive interaction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..expressions.tree import extents
from ..files.result_file import Record
from ..functions.function import Function, FunctionLike, MatrixLike, Parameters
from ..methods.adaptive import Adaptive
from ..methods.collocation import Collocation
from ..methods.method import Method
from ..methods.outcome import Condensed
from ..methods.task import Task
from ..physics.core.condensate import CondensateProblem
from ..physics.core.equation import Equation, Row
from ..physics.posing.condensate import pose_condensate
from ..plots.fields import POINTS, draw_on_log_scale
from ..plots.figures import View
from ..results.fields import Answer, Fields
from ..results.in_space import FieldResult
from ..results.matrices import Rows, columns_text, entry_columns
from ..results.result import Picture
from ..runner.inputs import Input, Kind
from ..runner.job import Job
from ..runner.run import ProgressOption, call
from ..runner.tightening import FIRST_TOL_WITH_KINKS
from ..runtime.arrays import Array, frozen
from ..runtime.deferred import Deferred
from ..runtime.digits import right_digits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_TOL = 1e-8
_FORMAT = 3
_FRACTIONS = ("F11", "F22", "F33")


class _StateFields(Fields):
    """Some functions by name. A state has no flux."""

    def __init__(self, equation: Equation, functions: Mapping[str, Function]) -> None:
        super().__init__(equation, None, [], is_series=True)
        self.functions = functions

    def __call__(self, x: Sequence[Array], wanted: str = "") -> dict[str, Array]:
        return {name: own(*x) for name, own in self.functions.items() if wanted in ("", name, name.partition("_")[0])}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroundState(FieldResult):
    """What `ground_state` returns. It also has the attributes of `Result`.

    `superfluid_fraction` needs a run of its own, which is made when it is first read, printed or saved.

    Attributes
    ----------
    energy : float
        The least energy for each particle.
    chemical_potential : float
        The energy of one more particle. Without interaction it equals `energy`.
    lower, upper : float or None
        Proved bounds on `energy`, for a sum of waves without interaction.
    state : Function
        It is positive, and has a mean square of 1. Its error is about the root of `error`, or less.
    superfluid_fraction : d x d array or None
        The effective tensor of coefficient * state^2 over its mean, to about `tol`. Without interaction it is the mass
        over the effective mass. None inside a ConvergenceError.
    error : float or None
        Of `energy` and `chemical_potential`, relative to the potential's standard deviation plus the interaction. None
        for a grid of fixed size, and on grids for a state that is localised.

    Examples
    --------
    >>> lattice = qp.ground_state("2*cos(2*x)", coefficient=1)
    >>> print(f"{lattice.energy:.6f} {lattice.superfluid_fraction[0, 0]:.4f}", lattice.lower < lattice.upper)
    -0.455139 0.6519 True
    """

    energy: float
    chemical_potential: float
    lower: float | None = None
    upper: float | None = None
    _scale: float
    _given: dict[str, Function | None]
    _fraction: Deferred[Array] | None = None

    @property
    def state(self) -> Function:
        """The psi that minimises the energy."""
        return self._unknowns[0]

    @cached_property
    def superfluid_fraction(self) -> Array | None:
        """The share of the density that a slow twist of the phase sets in motion."""
        return frozen(self._fraction.value + 0.0) if self._fraction else None

    def _answers(self) -> Sequence[Answer]:
        return [Answer("state", "", self._unknowns, np.zeros(self._equation.dim))]

    def _data(self) -> Row:
        return (*filter(None, self._given.values()), *super()._data())

    @cached_property
    def _fields(self) -> Fields:
        """The potential, whatever else varies, and the state."""
        data = (self._material.fields() if self._material else {}) | self._given
        shown = {name: own for name, own in data.items() if own and (name == "potential" or extents(own._node).any())}
        return _StateFields(self._equation, shown | {"state": self.state})

    def _headline(self) -> Rows:
        doubt = self._printed_error * self._scale if self.converged or self.error is not None else self._scale
        rows = [("energy", right_digits(self.energy, doubt))]
        if self.lower is not None:
            rows.append(("bounds", f"{self.lower} <= energy <= {self.upper}"))
        rows.append(("chemical potential", right_digits(self.chemical_potential, doubt)))
        if (fraction := self.superfluid_fraction) is not None:
            cells = [[right_digits(entry, self.tol) for entry in row] for row in fraction.tolist()]
            rows.append(("superfluid fraction", columns_text(cells)))
        return rows

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"superfluid_fraction": self.superfluid_fraction}

    def _columns(self) -> dict[str, float | None]:
        fraction = np.zeros((0, 0)) if self.superfluid_fraction is None else self.superfluid_fraction
        names = ("energy", "chemical_potential", "lower", "upper")
        return {name: getattr(self, name) for name in names} | entry_columns("F", fraction, 3)

    def _record(self) -> Record:
        record = super()._record()
        record.groups["data"] |= self._given
        record.attributes["energy_scale"], record.version = self._scale, _FORMAT
        if self.superfluid_fraction is not None:
            record.arrays["superfluid_fraction"] = self.superfluid_fraction
            record.dimensions["superfluid_fraction"] = ("row", "column")
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        fraction = record.arrays.get("superfluid_fraction")
        return super()._restored(record) | {
            "_scale": record.attributes["energy_scale"],
            "_given": {name: record.groups["data"][name] for name in ("potential", "interaction")},
            "_fraction": None if fraction is None else Deferred.known(fraction),
        }

    def _field_kinds(self) -> list[str]:
        return ["potential", "state"]

    def _pictures(self) -> dict[str, Picture]:
        pictures = super()._pictures()
        return {"state": pictures["state"], "logarithm": self._draw_on_log_scale} | pictures

    def _overview_kinds(self) -> Sequence[str]:
        kinds = super()._overview_kinds()
        return [*kinds[:2], "logarithm", *kinds[2:]]

    def _draw_on_log_scale(self, view: View) -> "Axes":
        ticks = self._ticks(view.window, view.points, POINTS)
        values = self.state(*np.meshgrid(*ticks, indexing="ij", sparse=True))
        return draw_on_log_scale(view.axes(), ticks, values, "state")

    @classmethod
    def _sweep_panels(cls, values: Mapping[str, Array], errors: Array) -> Mapping[str, Sequence[str]]:
        fractions = [name for name in _FRACTIONS if name in values]
        return {"energy": ["energy", "chemical_potential"], "superfluid fraction": fractions}


def ground_state(
    potential: FunctionLike,
    *,
    interaction: FunctionLike = 0,
    coefficient: FunctionLike | MatrixLike = 0.5,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
    parameters: Parameters | None = None,
) -> GroundState:
    """The psi that minimises the mean of coefficient |grad psi|^2 + potential psi^2 + (interaction / 2) psi^4.

    The mean is over all of R^d, and that of psi^2 is 1. The keywords `dim`, `max_memory`, `progress` and `parameters`
    are those of `homogenize`.

    Parameters
    ----------
    potential : number, formula, SymPy expression or Function
        It must be real, continuous and quasiperiodic.
    interaction : number, formula, SymPy expression or Function, optional
        The g of the Gross-Pitaevskii equation, times the mean density. It must not be negative.
    coefficient : number, formula, SymPy expression, Function, or a symmetric nested list of these, optional
        It must be continuous and uniformly positive definite.
    tol : float, optional
        The error allowed, by default 1e-8, relative to the potential's standard deviation plus the interaction.
        With kinks the default is 1e-2, tightened towards 1e-8 while that is cheap.
    method : Adaptive, Collocation or its name, optional
        By default Adaptive for a sum of waves without interaction, whose error it proves, and else Collocation.

    Returns
    -------
    GroundState

    Raises
    ------
    InputError
        If the problem or a setting cannot be used, as for an attractive interaction.
    ConvergenceError
        If the state is localised, so that no quasiperiodic one exists; or as `homogenize` does.

    Examples
    --------
    >>> condensate = qp.ground_state("cos(x) + cos(sqrt(2)*x)", interaction=1)
    >>> print(f"{condensate.chemical_potential:.6f} {condensate.state.norm():.6f}")
    0.875019 1.000000
    """
    return call(GroundStateJob, locals())


class GroundStateJob(Job):
    """The minimum of the Gross-Pitaevskii energy."""

    function = ground_state
    inputs = (
        Input("potential", Kind.FUNCTION, "The potential v.", '"cos(x)"'),
        Input("interaction", Kind.FUNCTION, "The repulsion g; by default 0."),
        Input("coefficient", Kind.MATRIX, "The coefficient c of the kinetic energy; by default 1/2."),
    )
    methods = (Adaptive, Collocation)
    result_class = GroundState
    default_tol = _DEFAULT_TOL
    # A trap is read, so that its refusal can name the job that takes it.
    not_quasiperiodic = ("potential",)
    problem: CondensateProblem

    def pose(self) -> CondensateProblem:
        self.posed = pose_condensate(self.given, self.dim)
        return self.posed.problem

    @property
    def tol_with_kinks(self) -> float | None:
        return FIRST_TOL_WITH_KINKS if self.problem.kinks else None

    def candidates(self, task: Task[CondensateProblem]) -> list[Method]:
        return [Adaptive() if task.problem.is_linear and task.problem.is_polynomial else Collocation()]

    def result(self, outcome: Condensed, problem: CondensateProblem) -> dict[str, Any]:
        return {
            "energy": outcome.energy,
            "chemical_potential": outcome.chemical_potential,
            "lower": outcome.lower,
            "upper": outcome.upper,
            "coefficient": self.posed.material.stated(),
            "_equation": self.posed.material.equation,
            "_amplitudes": outcome.state,
            "_scale": problem.scale,
            "_given": dict(self.posed.given),
            "_fraction": None if outcome.failure else outcome.superfluid_fraction,
        }
