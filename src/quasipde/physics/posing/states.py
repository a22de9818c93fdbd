"""From what the user gave to a checked problem of eigenstates in a window."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...expressions.tree import Node, constant_like, constant_value, is_zero, operate
from ...formulas.drafts import any_formulas
from ...functions.function import checked_dim, together
from ...lattice.torus import Torus
from ...ranges.in_box import find_pole, values_in_space
from ...runtime.arrays import Array, frozen, numeric
from ...runtime.errors import InputError, positive_integer, shorten
from ..core.window_problem import WindowProblem, describe_point
from ..equations.conduction import conductor
from ..equations.elastic import Elastic
from .in_time import named_function
from .linear import require_real

_LARGEST = 1e30
# A narrower window, as a share of its distance from the origin, is lost in the rounding of its coordinates.
_NARROWEST = 1e-8
_POINTS_TRIED = 1024
_ASYMMETRY = 1e-12
_EXAMPLE = "give (low, high) for every axis, or that for each, as in [(0, 10), (0, 5)]"


def _checked_ranges(window: Any) -> Array:
    """One row, or one for each axis."""
    try:
        ranges = numeric(window, "the window")
    except InputError as error:
        raise InputError(f"{error}; the window must be finite, so {_EXAMPLE}") from None
    if ranges.shape[-1:] != (2,) or ranges.ndim > 2 or not 0 < ranges.size <= 6:
        raise InputError(f"the window is {shorten(window)}; {_EXAMPLE}")
    widths, sizes = ranges[..., 1] - ranges[..., 0], np.abs(ranges).max(axis=-1)
    if (widths <= 0).any():
        raise InputError(f"the window {shorten(window)} is empty; each range needs a low end and then a higher one")
    if sizes.max() > _LARGEST or widths.min() < 1 / _LARGEST:
        raise InputError(f"the window's sides must be between {1 / _LARGEST:g} and {_LARGEST:g}; change the units")
    if (widths < _NARROWEST * sizes).any():
        raise InputError("the window is too narrow for its distance from the origin; shift the formulas instead")
    return ranges


def _checked_near(near: object) -> float | None:
    if near is None:
        return None
    value = numeric(near, "near")
    if value.ndim or isinstance(near, bool):
        raise InputError(f"near must be one energy, not {shorten(near)}")
    return float(value)


def _entries(nodes: list[Node], torus: Torus, points: list[Array]) -> dict[tuple[int, int], Node]:
    """From one scalar, or a whole matrix row by row."""
    dim = torus.dim
    if len(nodes) == 1:
        return {(i, i): nodes[0] for i in range(dim)}
    values = [np.broadcast_to(values_in_space(node, torus, points), _POINTS_TRIED) for node in nodes]
    matrices = np.nan_to_num(np.stack(values, axis=-1).reshape(-1, dim, dim))
    mismatch = np.abs(matrices - matrices.transpose(0, 2, 1)).max(axis=0)
    if mismatch.max() > _ASYMMETRY * np.abs(matrices).max():
        i, j = np.add(np.unravel_index(mismatch.argmax(), mismatch.shape), 1)
        raise InputError(f"the coefficient is not symmetric: entries ({i}, {j}) and ({j}, {i}) differ")
    upper = {(i, j): nodes[i * dim + j] for i in range(dim) for j in range(i, dim)}
    return {(i, j): node for (i, j), node in upper.items() if i == j or not is_zero(node)}


def _require_bounded(problem: WindowProblem, points: list[Array]) -> None:
    torus, box = problem.torus, problem.box
    for node in problem.nodes:
        problem.values(node, points)
        if (pole := find_pole(node, torus, box)) is not None:
            raise InputError(
                f"{problem.name_of(node)} is infinite at {describe_point(pole, box)}, in the window or on its edge; "
                "move the window, or soften the pole, as in 1/sqrt(x**2 + 0.01)"
            )
    for node in dict.fromkeys([problem.density, *(problem.coefficient[i, i] for i in range(problem.dim))]):
        if constant_value(node) is None:
            zero = find_pole(operate("div", [constant_like(node, 1), node]), torus, box)
            if zero is not None:
                place = describe_point(zero, box)
                raise InputError(f"{problem.name_of(node)} is not positive at {place}; it must be, in the whole window")


def pose_states(given: Mapping[str, Any], dim: int | None) -> WindowProblem:
    """`given` has the arguments of `eigenstates`."""
    ranges, count = _checked_ranges(given["window"]), positive_integer(given["count"], "count")
    near = _checked_near(given["near"])
    if isinstance(given["coefficient"], Elastic):
        raise InputError("eigenstates takes a scalar or matrix coefficient, and not Elastic")
    # One range serves every axis, with or without its own brackets.
    stated = len(ranges) if ranges.size > 2 else None
    if stated and dim is not None and checked_dim(dim) != stated:
        raise InputError(f"the window has {stated} ranges but dim is {dim}; leave dim out")
    with any_formulas():
        data = {name: named_function(name, given[name]) for name in ("potential", "density")}
        material = conductor(given["coefficient"], dim, max(stated or 1, *(own._torus.dim for own in data.values())))
        space = material.equation.dim
        if ranges.ndim == 2 and len(ranges) != space and not (dim and len(ranges) == 1):
            raise InputError(f"the medium is in R^{space}, but the window is {shorten(given['window'])}; {_EXAMPLE}")
        functions = [*material.functions, *(named_function(name, own, space) for name, own in data.items())]
    for name, own in zip(["the coefficient"] * len(material.functions) + ["the potential", "the density"], functions):
        require_real([own], name)
    torus, (*entries, potential, density) = together(functions, space)
    box = frozen(np.array(np.broadcast_to(ranges, (space, 2)), dtype=float))
    points = list(np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_POINTS_TRIED, space)).T)
    problem = WindowProblem(torus, _entries(entries, torus, points), potential, density, box, count, near)
    _require_bounded(problem, points)
    return problem
