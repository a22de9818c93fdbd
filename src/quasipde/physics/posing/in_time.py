"""From what the user gave to a checked initial-value problem."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node, leaves, remap
from ...functions.function import Function, FunctionLike, MatrixLike, function, together, with_relations_in_reach
from ...lattice.lift import join
from ...ranges.jumps import is_discontinuous
from ...ranges.survey import survey
from ...runtime.arrays import Array, frozen, numeric
from ...runtime.errors import InputError, shorten
from ..core.coefficient import Coefficient
from ..core.ellipticity import check_ellipticity
from ..core.equation import Material
from ..core.initial_value import InitialValueProblem
from ..core.propagator import Propagator
from ..equations.conduction import conductor
from ..equations.elastic import Elastic
from ..equations.heat import Heat
from ..equations.schrodinger import Schrodinger
from ..equations.wave import Waves
from .linear import require_real, spare_torus

PROPAGATORS: dict[str, Propagator] = {law.name: law for law in (Heat(), Waves(), Schrodinger())}
_MOST_TIMES = 1_000_000
_LONGEST_TIME, _SHORTEST_TIME = 1e100, 1e-100


class PosedInTime(NamedTuple):
    """A problem, and on its torus the user's material and other functions."""

    problem: InitialValueProblem
    material: Material
    given: dict[str, Function]


def _checked_times(times: object, law: Propagator) -> Array:
    values = np.atleast_1d(numeric(times, "times"))
    if values.ndim != 1 or not 0 < len(values) <= _MOST_TIMES:
        raise InputError(f"times must be a number, or a list of 1 to {_MOST_TIMES} numbers, not {shorten(times)}")
    if values.min() < 0 and not law.is_reversible:
        raise InputError(
            f"the heat equation cannot run backwards, and {values.min():g} is negative; give times from 0 on"
        )
    if np.abs(values).max() > _LONGEST_TIME or (np.abs(values[values != 0]) < _SHORTEST_TIME).any():
        raise InputError("a time must be 0, or between 1e-100 and 1e100 in size; change the units")
    return frozen(values)


def named_function(name: str, given: FunctionLike, dim: int | None = None) -> Function:
    try:
        return function(given, dim)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _require_smooth(name: str, node: Node) -> None:
    if is_discontinuous(node) or any(leaf.is_piecewise for leaf in leaves(node)):
        raise InputError(
            f"{name} has jumps, across which no honest error can be given in time; smooth them, as with "
            "tanh(5*cos(x)) for sign(cos(x))"
        )
    if not isinstance(node, Series):
        survey(node, name)


def pose_in_time(
    law: Propagator,
    coefficient: FunctionLike | MatrixLike,
    data: Mapping[str, FunctionLike],
    times: object,
    dim: int | None,
) -> PosedInTime:
    """`data` has "initial", and the others of the equation's functions by the user's names."""
    checked_times = _checked_times(times, law)
    if isinstance(coefficient, Elastic):
        raise InputError(f"{law.name} takes a scalar or matrix coefficient, and not Elastic")
    given = {name: named_function(name, value) for name, value in data.items()}
    material = conductor(coefficient, dim, max(own._torus.dim for own in given.values()))
    space = material.equation.dim
    given = {name: named_function(name, own, space) for name, own in given.items()}
    potential, density = given.get(law.potential_name or "", function(0)), given.get("density", function(1))
    state = [given[name] for name in filter(None, ("initial", law.second_name))]
    of_medium = [*material.functions, potential, density]
    names = ["the coefficient"] * len(material.functions) + [f"the {law.potential_name}", "the density"]
    for name, own in zip(names, of_medium):
        require_real([own], name)
    for name, own in zip([*names, "the initial state", f"the {law.second_name}"], of_medium + state):
        if own._torus.axes:
            _require_smooth(name, own._node)
    # A uniform medium borrows the state's torus.
    borrowed = [] if any(own._torus.axes for own in of_medium) else [0 * own for own in state + spare_torus(state)]
    medium, nodes = with_relations_in_reach(*together(of_medium + borrowed, space))
    *entries, potential_node, density_node = nodes[: len(of_medium)]
    torus, (embedding, *mappings) = join([medium, *(own._torus for own in state)], space)
    state_nodes = tuple(remap(own._node, mapping) for own, mapping in zip(state, mappings))
    checked = material.coefficient(entries)
    of_density = check_ellipticity(Coefficient.scalar(density_node, name="the density"))
    least_density = of_density.floor * (density_node.mean.real if isinstance(density_node, Series) else 1.0)
    problem = InitialValueProblem(
        law, checked_times, medium, checked, check_ellipticity(checked), potential_node, density_node, least_density,
        of_density.proved, torus, embedding, state_nodes,
    )  # fmt: skip
    moved = {id(node): remap(node, embedding) for node in nodes}
    on_torus = {law.potential_name: moved[id(potential_node)], "density": moved[id(density_node)]}
    on_torus |= dict(zip(("initial", law.second_name), state_nodes))
    functions = {name: Function(torus, on_torus[name], own._text) for name, own in given.items()}
    return PosedInTime(problem, material.on(torus, [moved[id(node)] for node in entries]), functions)
