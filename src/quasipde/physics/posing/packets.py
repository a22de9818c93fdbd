"""From an initial state that decays in space to a checked problem."""

from collections.abc import Mapping
from typing import NamedTuple

from ...expressions.tree import Node, is_zero
from ...formulas.drafts import any_formulas
from ...functions.function import Function, FunctionLike, MatrixLike, function, together
from ...lattice.torus import Torus
from ...ranges.support import jumps_in, kinks_in, support_of
from ...runtime.errors import InputError
from ..core.equation import Material
from ..core.packet import PacketProblem
from ..core.propagator import Propagator
from .in_time import named_function, pose_in_time

# The state is checked where all but this share of its norm lies.
_ACCURACY = 1e-3
# Beyond these, squares of the values would leave the range of doubles.
_LARGEST = 1e100
_SMALLEST = 1e-100


class PosedPacket(NamedTuple):
    """A problem, and on one torus the user's material and other functions."""

    problem: PacketProblem
    material: Material
    given: dict[str, Function]


def state_of(law: Propagator, data: Mapping[str, FunctionLike]) -> dict[str, Function]:
    """The initial u and any second vector by their names, whether they are quasiperiodic or not."""
    with any_formulas():
        return {name: named_function(name, data[name]) for name in filter(None, ("initial", law.second_name))}


def _has_kinks(name: str, node: Node, torus: Torus) -> bool:
    """Raises InputError unless the function decays and is continuous."""
    support = support_of(node, torus, _ACCURACY)
    if support is None:
        raise InputError(f"{name}: it is zero or NaN wherever it was sampled; check the formula, or write 0")
    if axes := " or ".join("xyz"[axis] for axis in support.unbounded_axes):
        raise InputError(
            f"{name}: this is not quasiperiodic, and it does not decay along {axes}, or too slowly; give a sum of "
            f"waves such as cos(x), or a packet such as exp(-{' - '.join(f'{x}**2' for x in 'xyz'[: torus.dim])})"
        )
    if jumps_in(node, torus, support):
        raise InputError(
            f"{name}: it has jumps or a pole, across which no honest error can be given in time; smooth them, as with "
            "tanh(5*(1 - x**2)) for sign(1 - x**2)"
        )
    if not _SMALLEST < support.largest < _LARGEST:
        raise InputError(f"{name}: its size must be between {_SMALLEST:g} and {_LARGEST:g}; change the units")
    return kinks_in(node, support.box)


def pose_packet(
    law: Propagator,
    coefficient: FunctionLike | MatrixLike,
    data: Mapping[str, FunctionLike],
    times: object,
    dim: int | None,
) -> PosedPacket:
    """As `pose_in_time`, if some of the state is not quasiperiodic."""
    state = state_of(law, data)
    for name, own in state.items():
        if own._is_quasiperiodic and not is_zero(own._node):
            other = next(other for other in state if other != name)
            raise InputError(
                f"{name} is quasiperiodic and {other} is not, and one run cannot hold both; "
                "the equation is linear, so solve for each with the other set to 0, and add the two"
            )
    zeros = {name: function(0, own._torus.dim) for name, own in state.items()}
    at_rest, material, given = pose_in_time(law, coefficient, {**data, **zeros}, times, dim)
    space = at_rest.medium.dim
    state_torus, nodes = together(list(state.values()), space)
    kinks = [_has_kinks(name, node, state_torus) for name, node in zip(state, nodes) if not is_zero(node)]
    problem = PacketProblem(at_rest, state_torus, tuple(nodes), tuple(state), any(kinks))
    given |= state
    torus, nodes = together([*given.values(), *material.functions], space)
    on_torus = {name: Function(torus, node, own._text) for (name, own), node in zip(given.items(), nodes)}
    return PosedPacket(problem, material.on(torus, nodes[len(given) :]), on_torus)
