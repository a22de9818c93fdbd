"""What comes back from `homogenize_nonlinear`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..functions.function import Function
from ..physics.core.energy import EnergyLaw
from ..physics.core.equation import Equation, Row
from ..runtime.arrays import Array
from ..runtime.digits import right_digits
from .fields import Answer, Fields
from .matrices import matrix_text
from .result import Result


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
class Response(Result):
    """What `homogenize_nonlinear` returns.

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
    certified, converged, tol, method, settings, projection, modes, iterations, seconds, history
        As in `Homogenization`.
    """

    gradient: Array
    energy: float
    flux: Array
    tangent: Array
    _density: Function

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

    def _summary(self) -> list[tuple[str, str]]:
        error, size = self._printed_error, float(np.linalg.norm(self.flux))
        is_finite = np.isfinite(self.tangent).all()
        return [
            ("gradient", "  ".join(f"{part:g}" for part in self.gradient)),
            ("energy", right_digits(self.energy, error * abs(self.energy)) if error < 1 else "?"),
            ("flux", "  ".join(right_digits(part, error * size) if error < 1 else "?" for part in self.flux)),
            ("tangent", matrix_text(self.tangent, math.sqrt(error)) if is_finite else "not finite"),
            *super()._summary(),
        ]
