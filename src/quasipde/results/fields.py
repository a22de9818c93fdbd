"""The fields of a result in space: the coefficient, the unknowns, and their strains and fluxes."""

import warnings
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..expressions.tree import leaves
from ..functions.function import Function
from ..physics.core.equation import Equation, Material
from ..ranges.jumps import has_jumps
from ..runtime.arrays import Array


class Answer(NamedTuple):
    """One computed u. `suffix` tells the correctors' fields apart; `mean_field` is what drives it, if anything."""

    name: str
    suffix: str
    components: Sequence[Function]
    mean_field: Array


class Fields:
    """The scalar fields by name. With no `material`, as after a callable was saved, there are no fluxes.

    `is_series` says that the answers are Fourier series, which ring at a jump.
    """

    def __init__(
        self, equation: Equation, material: Material | None, answers: Sequence[Answer], is_series: bool
    ) -> None:
        self.equation, self.material, self.answers, self.is_series = equation, material, answers, is_series

    def __call__(self, x: Sequence[Array], wanted: str = "") -> dict[str, Array]:
        """The values of every field that is named `wanted`, or is a component of it; by default of all."""

        def is_wanted(name: str) -> bool:
            return not wanted or f"{name}_".startswith(f"{wanted}_")

        functions = dict(self.material.fields()) if self.material else {}
        for answer in self.answers:
            names = self._component_names(answer.name + answer.suffix, len(answer.components))
            functions |= dict(zip(names, answer.components))
        fields = {name: function(*x) for name, function in functions.items() if is_wanted(name)}
        # In a void, two constants that are both zero may give 0 / 0 for a third.
        values_of = cache(lambda function: np.nan_to_num(function(*x)))
        for answer in self.answers:
            gradient_names, flux_names = (self._tensor_names(kind, answer) for kind in self._derived_kinds)
            if not any(map(is_wanted, gradient_names + flux_names)):
                continue
            self._warn_if_flux_rings()
            gradient = self._gradient(answer, x)
            if self.material and gradient_names:  # A void has no strain.
                gradient = gradient * ~self.material.is_void(
                    np.array(np.broadcast_arrays(*map(values_of, self.material.functions)))
                )
            fields |= dict(zip(gradient_names, gradient))
            if self.material and any(map(is_wanted, flux_names)):
                for name, row in zip(flux_names, self._matrix):
                    fields[name] = np.asarray(
                        sum(values_of(c) * part for c, part in zip(row, gradient) if c is not None)
                    )
        return {name: values for name, values in fields.items() if is_wanted(name)}

    @property
    def _derived_kinds(self) -> tuple[str | None, str | None]:
        return self.equation.gradient_name, self.equation.flux_name if self.material else None

    @cached_property
    def _matrix(self) -> Sequence[Sequence[Function | None]]:
        return self.material.matrix() if self.material else ()

    @staticmethod
    def _component_names(name: str, count: int) -> list[str]:
        return [name] if count == 1 else [f"{name}_{axis}" for axis in "xyz"[:count]]

    def _tensor_names(self, kind: str | None, answer: Answer) -> list[str]:
        return [f"{kind}{answer.suffix}_{label}" for label in self.equation.labels] if kind else []

    def _gradient(self, answer: Answer, x: Sequence[Array]) -> Array:
        """E + D u."""
        slopes = np.array([[slope(*x) for slope in component.grad()] for component in answer.components])
        gradient = np.einsum("jia,aj...->i...", self.equation.derivative, slopes)
        return gradient + answer.mean_field.reshape(-1, *[1] * (gradient.ndim - 1))

    def size_of(self, kind: str, components: Sequence[Array]) -> Array:
        """The Euclidean norm of a displacement or a flux, and the Frobenius norm of a strain or a stress."""
        weights = np.ones(len(components))
        if kind in self._derived_kinds:
            # An engineering shear strain is twice the tensor's entry.
            weights = self.equation.multiplicities ** (1 if kind == self.equation.flux_name else -1)
        return np.sqrt(sum(weight * np.abs(part) ** 2 for weight, part in zip(weights, components)))

    @cached_property
    def _rings(self) -> bool:
        nodes = [function._node for function in self.material.functions] if self.material else []
        return any(map(has_jumps, nodes)) or any(leaf.is_piecewise for node in nodes for leaf in leaves(node))

    def _warn_if_flux_rings(self) -> None:
        if self.is_series and self._rings:
            warnings.warn(
                f"the medium has jumps, where its {self.equation.flux_name} rings: "
                "`error` does not cover peaks at an interface",
                stacklevel=1,
            )
