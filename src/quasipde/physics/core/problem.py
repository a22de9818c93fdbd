"""A checked problem on one torus: the equation's derivative, the coefficient and the loading."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...expressions.leaf import Leaf
from ...expressions.series import Series
from ...expressions.tree import Node, constant_like, extents, leaves, operate, remap, sampled_sizes, substitute
from ...functions.averages import average
from ...lattice.torus import Torus
from ...ranges.jumps import has_jumps
from ...ranges.kinks import has_kinks
from ...ranges.survey import Survey, survey
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from .coefficient import Coefficient
from .ellipticity import Ellipticity
from .equation import Equation
from .loading import Loading
from .symbol import Symbol
from .voxels import Voxels

_SAFETY = 4  # A mean counts as zero within this many times its uncertainty.
_ROUNDING_OF_A_MEAN = 1e-13  # Rounding adds this share of the source's size to that.


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked linear problem on one torus.

    `source_surveys` has one for each component of the source that is not a polynomial, else None.
    `voxels` is the same medium phase by phase, if it is made of voxels. `ellipticity` then leaves out the voids.
    `hole` is 1 where a formula's material is void, and else 0. `coefficient` has a harmless value there.
    """

    torus: Torus
    equation: Equation
    coefficient: Coefficient
    loading: Loading
    ellipticity: Ellipticity
    source_surveys: tuple[Survey | None, ...]
    voxels: Voxels | None = None
    hole: Node | None = None

    @classmethod
    def checked(
        cls, torus: Torus, equation: Equation, coefficient: Coefficient, loading: Loading, voxels: Voxels | None = None
    ) -> "Problem":
        ellipticity = voxels.ellipticity if voxels else equation.ellipticity(coefficient, torus)
        names = [equation.source_name]
        if equation.is_vector:
            names = [f"the {axis} component of {equation.source_name}" for axis in "xyz"]
        # With voids a source must balance on each cluster of material instead, which the method checks.
        balance = not (voxels and voxels.has_voids) and not equation.has_zero_order
        surveys = tuple(_surveyed_source(node, name, balance) for node, name in zip(loading.sources, names))
        return cls(torus, equation, coefficient, loading, ellipticity, surveys, voxels)

    @property
    def dim(self) -> int:
        return self.torus.dim

    @property
    def derivative(self) -> Array:
        """The equation's, in the coefficient's basis."""
        return self.coefficient.basis @ self.equation.derivative

    def symbol(self, root: Array) -> Symbol:
        """For the coordinates in which root root^T is I."""
        return Symbol.of(self.equation.derivative, self.coefficient.basis, root, self.equation.has_zero_order)

    @property
    def nodes(self) -> tuple[Node, ...]:
        return (*self.coefficient.entries, *self.loading.sources)

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.nodes], axis=0)

    @cached_property
    def sampled_sizes(self) -> Array:
        return np.max([sampled_sizes(node) for node in self.nodes], axis=0)

    @property
    def is_sampled(self) -> bool:
        return bool(self.sampled_sizes.any())

    @cached_property
    def jumps(self) -> bool:
        return self.coefficient.jumps or any(map(has_jumps, self.loading.sources))

    @cached_property
    def kinks(self) -> bool:
        return self.coefficient.kinks or any(map(has_kinks, self.loading.sources))

    @property
    def is_polynomial(self) -> bool:
        return all(isinstance(node, Series) for node in self.nodes)

    @property
    def landmarks(self) -> Array:
        """Torus points where the data are extreme."""
        return np.concatenate([found.landmarks for found in (self.ellipticity, *self.source_surveys) if found])

    def moved(self, torus: Torus, mapping: Array) -> "Problem":
        """The same problem, checked again, on a torus that `mapping` takes the indices to."""
        coefficient = self.coefficient.with_entries(remap(node, mapping) for node in self.coefficient.entries)
        loading = self.loading.with_sources(remap(node, mapping) for node in self.loading.sources)
        moved = Problem.checked(torus, self.equation, coefficient, loading)
        return replace(moved, hole=self.hole and remap(self.hole, mapping))

    def approximated(self, entries: Sequence[Node], sources: Sequence[Node]) -> "Problem":
        """A problem close to this one. Unless the coefficient is the same, this one's bounds are only estimates."""
        same = all(new is old for new, old in zip(entries, self.coefficient.entries))
        return replace(
            self,
            coefficient=self.coefficient.with_entries(entries),
            loading=self.loading.with_sources(sources),
            ellipticity=self.ellipticity if same else replace(self.ellipticity, proved=False),
        )


def _surveyed_source(source: Node, name: str, balance: bool) -> Survey | None:
    """Raises InputError unless it is bounded, and if `balance`, of mean zero."""
    if isinstance(source, Series):
        found, size = None, source.norm
    else:
        found = survey(source, name)
        size = max(-found.lowest, found.highest)
    if not balance:
        return found
    mean, uncertainty = average(source)
    excess = abs(mean) - _SAFETY * uncertainty - _ROUNDING_OF_A_MEAN * size
    if excess > 0 and excess > rounding_of_mean(source, mean):
        shown = f"{mean:.6g}" if abs(mean.imag) > 1e-9 * abs(mean) else f"{mean.real:.6g}"
        raise InputError(f"{name} has mean {shown}, and there is no solution unless its mean is zero; subtract it")
    return found


def rounding_of_mean(source: Node, mean: complex) -> float:
    """How far the mean may have moved when the source's samples were rounded."""

    def change_from(rounded: Leaf) -> float:
        shifted = operate("add", [rounded, constant_like(rounded, rounded.data_rounding)])
        return abs(average(substitute(source, lambda leaf: shifted if leaf is rounded else leaf))[0] - mean)

    return sum(change_from(leaf) for leaf in leaves(source) if leaf.data_rounding)
