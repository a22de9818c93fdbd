"""A checked coefficient and source on one torus."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .ellipticity import Ellipticity, Entries, NotPositive, check_ellipticity
from .functions.expansion import average
from .functions.expression import (
    Node,
    constant_like,
    evaluate,
    extents,
    is_real,
    is_zero,
    leaves,
    operate,
    remap,
    substitute,
)
from .functions.function import Function, checked_dim, combined, function, together, with_relations_in_reach
from .functions.jumps import has_jumps
from .functions.leaves import Samples
from .functions.points import Scattered, random_angles
from .functions.relations import Wave
from .functions.rounding import data_rounding
from .functions.series import Series
from .functions.survey import Survey, sampled_sizes, survey
from .functions.torus import Torus
from .runtime.arrays import Array
from .runtime.errors import InputError

_LONGEST_FOR_POSITIVITY = 2048


@dataclass(frozen=True, eq=False)
class Problem:
    """`entries` holds the non-zero (i, j) with i <= j. A scalar coefficient is the one entry (0, 0)."""

    torus: Torus
    entries: Entries
    scalar: bool
    source: Node | None
    ellipticity: Ellipticity
    source_survey: Survey | None = None

    @property
    def dim(self) -> int:
        return self.torus.dim

    @property
    def nodes(self) -> list[Node]:
        return [*self.entries.values(), *([] if self.source is None else [self.source])]

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.nodes], axis=0)

    @cached_property
    def sampled_sizes(self) -> Array:
        return np.max([sampled_sizes(node) for node in self.nodes], axis=0)

    @cached_property
    def coefficient_jumps(self) -> bool:
        return any(map(has_jumps, self.entries.values()))

    @cached_property
    def jumps(self) -> bool:
        return self.coefficient_jumps or (self.source is not None and has_jumps(self.source))

    @property
    def polynomial_coefficient(self) -> bool:
        return all(isinstance(node, Series) for node in self.entries.values())

    @property
    def polynomial(self) -> bool:
        return all(isinstance(node, Series) for node in self.nodes)

    @property
    def landmarks(self) -> Array:
        """Torus points where the data are extreme."""
        return np.concatenate([found.landmarks for found in (self.ellipticity, self.source_survey) if found])

    def matrix(self) -> Iterator[tuple[int, int, Node]]:
        """Every non-zero entry of the d x d coefficient."""
        for i in range(self.dim):
            for j in range(self.dim):
                key = (0, 0) if self.scalar and i == j else (min(i, j), max(i, j))
                if key in self.entries:
                    yield i, j, self.entries[key]

    def moved(self, torus: Torus, mapping: Array) -> "Problem":
        """The same problem, checked again, on a torus that `mapping` takes the indices to."""
        entries = {key: remap(node, mapping) for key, node in self.entries.items()}
        source = None if self.source is None else remap(self.source, mapping)
        return checked(torus, entries, self.scalar, source)

    def with_series(self, entries: Entries, source: Node | None) -> "Problem":
        """A problem close to this one, for which this one's bounds are only estimates."""
        same = all(entries[key] is node for key, node in self.entries.items())
        ellipticity = self.ellipticity if same else replace(self.ellipticity, proved=False)
        return replace(self, entries=entries, source=source, ellipticity=ellipticity)

    def coefficient(self) -> Function | tuple[tuple[Function, ...], ...]:
        if self.scalar:
            return Function(self.torus, self.entries[0, 0])
        nodes, zero = {(i, j): node for i, j, node in self.matrix()}, Series.constant(0, self.torus.axes)
        span = range(self.dim)
        return tuple(tuple(Function(self.torus, nodes.get((i, j), zero)) for j in span) for i in span)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def coefficient_rows(coefficient: Any, dim: int | None = None) -> list[list[Function]] | Function:
    """A scalar coefficient as a Function, or a square matrix as rows of them."""
    sympy = sys.modules.get("sympy")
    if sympy and isinstance(coefficient, sympy.MatrixBase):
        coefficient = coefficient.tolist()
    if not _is_sequence(coefficient):
        return function(coefficient, dim)
    size = len(coefficient)
    if not 1 <= size <= 3 or not all(_is_sequence(row) and len(row) == size for row in coefficient):
        cure = "; for sampled values use Function.from_samples" if isinstance(coefficient, np.ndarray) else ""
        raise InputError(f"a matrix coefficient must be square, d rows of d entries with d = 1, 2 or 3{cure}")
    if dim is not None and checked_dim(dim) != size:
        raise InputError(f"the coefficient is a {size} x {size} matrix but dim is {dim}; leave dim out")
    return [[function(entry, size) for entry in row] for row in coefficient]


def _same(left: Node, right: Node) -> bool:
    if left is right:
        return True
    if isinstance(left, Series) and isinstance(right, Series):
        difference = operate("add", [left, right.scaled(-1)])
        return isinstance(difference, Series) and difference.amplitude_sum <= 1e-14 * left.amplitude_sum
    points = Scattered.from_rows(random_angles(64, len(extents(left))))
    mine, theirs = evaluate(left, points), evaluate(right, points)
    return bool(np.allclose(mine, theirs, rtol=0, atol=1e-13 * np.abs(mine).max(), equal_nan=True))


def _upper_triangle(nodes: list[Node], size: int) -> Entries:
    for i in range(size):
        for j in range(i):
            if not _same(nodes[i * size + j], nodes[j * size + i]):
                raise InputError(
                    f"the coefficient is not symmetric: entries ({j + 1}, {i + 1}) and ({i + 1}, {j + 1}) differ"
                )
    places = [(i, j) for i in range(size) for j in range(i, size)]
    return {(i, j): nodes[i * size + j] for i, j in places if i == j or not is_zero(nodes[i * size + j])}


def pose(coefficient: Any, source: Any = None, dim: int | None = None) -> Problem:
    """Lift and check a problem. With no source it is the problem of homogenization."""
    rows = coefficient_rows(coefficient, dim)
    size, functions = (1, [rows]) if isinstance(rows, Function) else (len(rows), [f for row in rows for f in row])
    if source is not None:
        functions.append(function(source, dim if isinstance(rows, Function) else size))
    if not any(f._torus.axes for f in functions):
        # Constants span no torus; any one axis will do to compute on.
        functions.append(Function(Torus(1, (Wave.rounded([1.0]),)), Series.constant(0, 1)))
    torus, nodes = with_relations_in_reach(*together(functions))
    entries = _upper_triangle(nodes[: size * size], size)
    if not all(map(is_real, entries.values())):
        raise InputError(
            "the coefficient is complex; it must be real (mode -k needs the conjugate amplitude of mode k)"
        )
    given = None if source is None else nodes[size * size]
    while True:
        try:
            return checked(torus, entries, size == 1, given)
        except NotPositive:
            # With a long relation unused, the torus has points that space never comes near.
            folded = torus.folded(np.full(torus.axes, _LONGEST_FOR_POSITIVITY))
            if not folded or any(sampled_sizes(node).any() for node in nodes):
                raise
            torus, entries = folded[0], {key: remap(node, folded[1]) for key, node in entries.items()}
            given = None if given is None else remap(given, folded[1])


def _rounding_of_mean(source: Node, mean: complex) -> float:
    """How far the mean may have moved when the source's samples were rounded."""
    total = 0.0
    for samples in (leaf for leaf in leaves(source) if isinstance(leaf, Samples)):
        shifted = operate("add", [samples, constant_like(samples, data_rounding(samples.glimpse))])
        total += abs(average(substitute(source, {id(samples): shifted}))[0] - mean)
    return total


def checked(torus: Torus, entries: Entries, scalar: bool, source: Node | None) -> Problem:
    ellipticity = check_ellipticity(entries)
    if source is None:
        return Problem(torus, entries, scalar, None, ellipticity)
    found = None if isinstance(source, Series) else survey(source, "the source")
    mean, doubt = average(source)
    size = max(-found.lowest, found.highest) if found else Function(torus, source).norm()
    allowance = 4 * doubt + 1e-13 * size
    if abs(mean) > allowance and abs(mean) > allowance + _rounding_of_mean(source, mean):
        shown = f"{mean:.6g}" if abs(mean.imag) > 1e-9 * abs(mean) else f"{mean.real:.6g}"
        raise InputError(f"the source has mean {shown}, and there is no solution unless its mean is zero; subtract it")
    return Problem(torus, entries, scalar, source, ellipticity, found)


def source_for(coefficient: Any, u: Any) -> Function:
    """The Function -div(a grad u), for testing with a manufactured solution."""
    rows, solution = coefficient_rows(coefficient), function(u)
    dim = max(rows._torus.dim, solution._torus.dim) if isinstance(rows, Function) else len(rows)
    gradient = function(solution, dim).grad()
    if isinstance(rows, Function):
        components = [rows * slope for slope in gradient]
    else:
        components = [combined("add", *(entry * slope for entry, slope in zip(row, gradient))) for row in rows]
    return -combined("add", *(function(component, dim).grad()[i] for i, component in enumerate(components)))
