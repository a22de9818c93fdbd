"""From what the user gave to a checked ground-state problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...expressions.series import Series
from ...expressions.tree import Node, constant_value, leaves
from ...formulas.drafts import any_formulas
from ...functions.function import Function, FunctionLike, together, with_relations_in_reach
from ...ranges.jumps import is_discontinuous
from ...ranges.survey import survey
from ...runtime.errors import InputError
from ..core.condensate import CondensateProblem
from ..core.ellipticity import check_ellipticity
from ..core.equation import Material
from ..equations.conduction import conductor
from ..equations.elastic import Elastic
from .in_time import named_function
from .linear import require_real, spare_torus

# An interaction that touches zero may dip below it by this share of its largest value, through rounding.
_ROUNDING = 1e-12
# Beyond these, squares of energies would leave the range of doubles.
_LARGEST = 1e50
_SMALLEST = 1e-50


class PosedCondensate(NamedTuple):
    """A problem, and on its torus the user's material, potential and interaction."""

    problem: CondensateProblem
    material: Material
    given: dict[str, Function]


def _quasiperiodic(name: str, given: FunctionLike) -> Function:
    with any_formulas():
        own = named_function(name, given)
    if not own._is_quasiperiodic:
        raise InputError(
            f"the {name} is not quasiperiodic, and ground_state works on all of space; "
            "for a trap, use eigenstates in a window"
        )
    return own


def _require_continuous(name: str, node: Node) -> None:
    if not isinstance(node, Series):
        survey(node, name)
    if is_discontinuous(node) or any(leaf.is_piecewise for leaf in leaves(node)):
        raise InputError(
            f"{name} has jumps, across which ground_state can give no honest error; smooth them, as with "
            "tanh(5*cos(x)) for sign(cos(x)), or use eigenstates in a window"
        )


def _require_repulsive(interaction: Node) -> None:
    if (value := constant_value(interaction)) is not None:
        lowest = highest = value.real
    else:
        found = survey(interaction, "the interaction")
        lowest, highest = found.lowest, found.highest
    if lowest < -_ROUNDING * highest:
        raise InputError(
            f"the interaction is attractive ({lowest:.6g}), so the state would collapse and there is no ground state "
            "on all of space; give an interaction of 0 or more"
        )


def pose_condensate(given: Mapping[str, Any], dim: int | None) -> PosedCondensate:
    """`given` has the arguments of `ground_state`."""
    if isinstance(given["coefficient"], Elastic):
        raise InputError("ground_state takes a scalar or matrix coefficient, and not Elastic")
    data = {name: _quasiperiodic(name, given[name]) for name in ("potential", "interaction")}
    if not data["interaction"]._real:
        raise InputError("the interaction is complex, and a lossy condensate has no ground state; give a real one")
    material = conductor(given["coefficient"], dim, max(own._torus.dim for own in data.values()))
    space = material.equation.dim
    functions = [*material.functions, *(named_function(name, own, space) for name, own in data.items())]
    names = ["the coefficient"] * len(material.functions) + [f"the {name}" for name in data]
    for name, own in zip(names, functions):
        require_real([own], name)
        if own._torus.axes:
            _require_continuous(name, own._node)
    torus, nodes = with_relations_in_reach(*together(functions + spare_torus(functions), space))
    *entries, potential, interaction = nodes[: len(functions)]
    _require_repulsive(interaction)
    coefficient = material.coefficient(entries)
    problem = CondensateProblem(torus, coefficient, check_ellipticity(coefficient), potential, interaction)
    energies = [problem.scale, *problem.kinetic_energies(torus.projection.T).tolist()]
    if not _SMALLEST < min(energies) <= max(*energies, abs(problem.mean_potential)) < _LARGEST:
        raise InputError(f"the energies must be between {_SMALLEST:g} and {_LARGEST:g} in size; change the units")
    on_torus = {name: Function(torus, node, data[name]._text) for name, node in zip(data, (potential, interaction))}
    return PosedCondensate(problem, material.on(torus, entries), on_torus)
