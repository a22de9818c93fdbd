"""Compute the effective conductivity A* or stiffness C* of a medium."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..functions.function import Function, Parameters
from ..methods.method import Method
from ..methods.outcome import Solved
from ..physics.core.equation import Row
from ..physics.core.problem import Problem
from ..physics.posing.linear import CoefficientLike, scalar_or_vector
from ..plots.charts import Curve, draw_tensor
from ..plots.figures import View
from ..results.fields import Answer
from ..results.geometry import geometry_columns
from ..results.in_space import FieldResult
from ..results.matrices import Rows, bounds_rows, columns_text, entry_columns, entry_texts, matrix_text
from ..results.result import Picture
from ..runner.run import ProgressOption, call
from ..runtime.arrays import Array
from ._linear import COEFFICIENT, LinearJob

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODULI = tuple(f"effective_{name}" for name in ("bulk", "shear", "young"))
_RATIOS = ("effective_poisson", "effective_anisotropy")
# A corrector below this share of the largest is not drawn unasked, since the medium hardly responds to its mean field.
_NEGLIGIBLE_CORRECTOR = 0.1
# The error taken for a sweep's point that has none, when deciding whether an entry is zero.
_ERROR_IF_UNKNOWN = 1e-9
# An upper bound with no estimate may be far above the truth, so it is printed to the few digits that this leaves.
_ERROR_OF_A_BARE_BOUND = 1e-2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Homogenization(FieldResult):
    """What `homogenize` returns. It also has the attributes of `Result`.

    Attributes
    ----------
    tensor : array
        The effective tensor: d x d, or for Elastic the stiffness in Voigt form.
    lower, upper : array or None
        Proved bounds, lower <= true tensor <= upper as quadratic forms: if `certified`, and beside some estimates.
        For Elastic on voxels there is only `upper`.
    correctors : tuple
        For each unit mean field a Function, or for Elastic a tuple of d. Filtered gives none.
    moduli : dict or None
        For Elastic: "bulk", "shear", "young" and "poisson" of the nearest isotropic tensor, and "anisotropy", the
        relative distance from it.
    engineering_constants : dict or None
        For Elastic, from the inverse of the stiffness: "young_x", ..., "shear_xy", ..., and "poisson_xy", ..., which
        is the contraction along y under a tension along x.
    porosity, tortuosity : float and array, or None
        For conduction in voxels with voids: the share that conducts; and for each axis the mean conductivity, voids
        included, over the effective one.
    error : float or None
        The least e with -e tensor <= true tensor - tensor <= e tensor. None for a method of fixed size, and for
        sampled data other than voxels.
    coefficient : Function, matrix of them, or Elastic
    diophantine_error : float or None
        For Periodic, the largest distance of period times frequency from an integer.

    Examples
    --------
    >>> layers = qp.homogenize("2 + cos(x)", dim=2)
    >>> print(layers.tensor.round(6))
    [[1.732051 0.      ]
     [0.       2.      ]]
    >>> layers.correctors[1].norm()
    0.0
    """

    tensor: Array
    lower: Array | None = None
    upper: Array | None = None

    _dimensions = MappingProxyType(dict.fromkeys(("tensor", "lower", "upper"), ("row", "column")))

    @cached_property
    def correctors(self) -> tuple[Function | Row, ...]:
        """For each unit mean field E_j, the chi of mean zero with div(a (E_j + grad chi)) = 0."""
        return tuple(map(scalar_or_vector, self._computed()))

    @property
    def moduli(self) -> dict[str, float] | None:
        """For Elastic, the constants of the nearest isotropic solid, and the relative distance from it."""
        return self._equation.moduli(self.tensor)

    @property
    def engineering_constants(self) -> dict[str, float] | None:
        """For Elastic, Young's moduli, the shear moduli and Poisson's ratios along the axes."""
        return self._equation.engineering_constants(self.tensor)

    @property
    def porosity(self) -> float | None:
        """For conduction in voxels with voids, the share of the volume that conducts."""
        return self._findings.porosity

    @property
    def tortuosity(self) -> Array | None:
        """With a `porosity`, the tortuosity factor along each axis; infinite where nothing passes."""
        return None if self.porosity is None else np.array(self._findings.tortuosities(self.tensor))

    def _answers(self) -> Sequence[Answer]:
        units = np.eye(len(self.tensor))
        return [Answer("corrector", f"_{j + 1}", chi, units[j]) for j, chi in enumerate(self._computed())]

    @property
    def _is_upper_bound(self) -> bool:
        return self.upper is not None and self.lower is None

    def _accuracy(self) -> str:
        cure = " (subdivide 2 estimates it)" * (self._is_upper_bound and self.error is None)
        return "an upper bound; " * self._is_upper_bound + super()._accuracy() + cure

    @property
    def _printed_error(self) -> float:
        return _ERROR_OF_A_BARE_BOUND if self._is_upper_bound and self.error is None else super()._printed_error

    def _entry_texts(self) -> list[list[str]]:
        return entry_texts(self.tensor, self._printed_error, self.lower, self.upper, self.error is not None)

    def _headline(self) -> Rows:
        error, letter = self._printed_error, self._equation.tensor_letter
        remark = " (upper bound)" if self._is_upper_bound else " (discrete)" * (self.error is None)
        if self.error is None and self._findings.uncertainty:  # A fixed grid, whose further digits are only its own.
            text = matrix_text(self.tensor, error)
        else:
            text = columns_text(self._entry_texts())
        rows = [(f"{letter}*{remark}", text)]
        if self.method == "mesh" and self.lower is not None and self.upper is not None:
            rows += bounds_rows(self.lower, self.upper)
        rows += self._findings.summary(self.lower, self.upper)
        return [*rows, *self._equation.summary(self.tensor, error, self.error is not None)]

    def _facts(self) -> dict[str, Any]:
        further = {name: getattr(self, name) for name in ("moduli", "engineering_constants", "porosity", "tortuosity")}
        further["blocked"] = self._findings.blocked or None
        return super()._facts() | {name: value for name, value in further.items() if value is not None}

    def _columns(self) -> dict[str, float | None]:
        """The entries are those of a tensor in space, whatever the dimension."""
        moduli = {f"effective_{name}": value for name, value in (self.moduli or {}).items()}
        return moduli | entry_columns(self._equation.tensor_letter, self.tensor, 6 if moduli else 3)

    def _comparison(self) -> tuple[dict[str, Any], dict[str, str]]:
        letter, lower, upper = self._equation.tensor_letter, self.lower, self.upper
        columns, printed = geometry_columns(self._geometries[0])
        columns |= self.engineering_constants or {}
        for name, bound in (("lower", lower), ("upper", upper)):
            if bound is not None:
                columns |= {f"{name}_{letter}{i}{i}": value for i, value in enumerate(np.diag(bound).tolist(), 1)}
        printed |= {f"{letter}{i + 1}{i + 1}": row[i] for i, row in enumerate(self._entry_texts())}
        if constants := self.engineering_constants:  # The entries' numbers depend on the dimension.
            columns["order"] = printed["order"] = " ".join(self._equation.labels)
            printed |= {name: f"{value:.3g}" for name, value in constants.items() if name.startswith("young")}
        if self.porosity is not None and self.tortuosity is not None:
            porous = {"porosity": self.porosity}
            porous |= {f"tortuosity_{axis}": value for axis, value in zip("xyz", self.tortuosity.tolist())}
            columns |= porous
            printed |= {name: f"{value:.4g}" for name, value in porous.items()}
        return columns, printed

    def _pictures(self) -> dict[str, Picture]:
        names = ["tensor", "young"] if self.moduli else ["tensor"]
        return dict.fromkeys(names, self._draw_tensor) | super()._pictures()

    def _overview_kinds(self) -> Sequence[str]:
        return [*super()._overview_kinds(), "tensor"]

    def _draw_tensor(self, view: View) -> "Axes":
        return draw_tensor(view.axes(), self._equation, self.tensor, self.error)

    def _field_name(self, kind: str) -> str:
        """Of the first corrector that is worth showing."""
        if kind not in self._field_kinds()[1:]:
            return kind
        norms = np.array([math.hypot(*(part.norm() for part in answer.components)) for answer in self._answers()])
        return f"{kind}_{1 + np.argmax(norms >= _NEGLIGIBLE_CORRECTOR * norms.max())}"

    def _further_curves(self) -> dict[str, Curve]:
        curves = {}
        for name in ("upper", "lower") if self.certified else ("tensor",):
            known = [(step.modes, getattr(step, name)) for step in self.history if step.modes and getattr(step, name)]
            gaps = [(modes, np.abs(matrix - self.tensor).max()) for modes, matrix in known]
            curves[f"|{name} - final tensor|"] = [(modes, gap / self.tensor.max()) for modes, gap in gaps if gap]
        return curves

    @classmethod
    def _sweep_panels(cls, values: Mapping[str, Array], errors: Array) -> Mapping[str, Sequence[str]]:
        if _MODULI[0] in values:
            return {"effective moduli": _MODULI, "ratios": _RATIOS}
        # An entry off the diagonal that is zero within the error would only show noise.
        noise = np.nan_to_num(errors, nan=_ERROR_IF_UNKNOWN) * values["A11"]
        couplings = [name for name in ("A12", "A13", "A23") if (np.abs(values.get(name, 0)) > noise).any()]
        panels = {"effective tensor": [name for name in ("A11", "A22", "A33") if name in values]}
        return panels | {"off its diagonal": couplings} if couplings else panels


def homogenize(
    coefficient: CoefficientLike,
    *,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
    parameters: Parameters | None = None,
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
    parameters : dict, optional
        A number or a formula for each further name that the formulas use, as in {"m": 3}.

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
    return call(Homogenize, locals())


class Homogenize(LinearJob):
    """The cell problems, one for each unit mean field."""

    function = homogenize
    inputs = (COEFFICIENT,)
    result_class = Homogenization
    shares_files = True

    def result(self, outcome: Solved, problem: Problem) -> dict[str, Any]:
        tensors = {"tensor": outcome.tensor, "lower": outcome.lower, "upper": outcome.upper}
        return super().result(outcome, problem) | tensors
