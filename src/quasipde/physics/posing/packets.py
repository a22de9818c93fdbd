"""From an initial state that decays in space to a checked problem."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...expressions.tree import Node, is_zero
from ...formulas.drafts import any_formulas
from ...functions.calculus import derivative
from ...functions.function import Function, FunctionLike, MatrixLike, function, together
from ...lattice.torus import Torus
from ...ranges.support import Support, jumps_in, kinks_in, support_of, values_in_space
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
_POINTS = 512
_FLAT = 1e-11


class PosedPacket(NamedTuple):
    """A problem, and on one torus the user's material and other functions."""

    problem: PacketProblem
    material: Material
    given: dict[str, Function]


def state_of(law: Propagator, data: Mapping[str, FunctionLike]) -> dict[str, Function]:
    """The initial u and any second vector by their names, whether they are quasiperiodic or not."""
    with any_formulas():
        return {name: named_function(name, data[name]) for name in filter(None, ("initial", law.second_name))}


def _is_a_ridge(node: Node, torus: Torus, support: Support) -> bool:
    """Whether the modulus is constant in some direction. Boxes along the axes cannot follow such a ridge far."""
    if torus.dim == 1:
        return False
    rng, centres = np.random.default_rng(0), np.resize(support.peaks, (_POINTS, torus.dim))
    distances = np.geomspace(1e-12, 1, _POINTS)[:, None] * np.ptp(support.box, axis=1)
    points = list((centres + distances * rng.normal(size=centres.shape)).T)
    with suppress(InputError), np.errstate(all="ignore"):
        values, *slopes = (
            values_in_space(own, torus, points) / support.largest
            for own in (node, *(derivative(node, torus, axis) for axis in range(torus.dim)))
        )
        gradients = np.nan_to_num((values.conj() * slopes).real, posinf=0, neginf=0) * (np.abs(values) > _ACCURACY)
        sizes = np.linalg.svd(gradients, compute_uv=False)
        return bool(sizes[-1] < _FLAT * sizes[0])
    return False


def _has_kinks(name: str, node: Node, torus: Torus) -> bool:
    """Raises InputError unless the function decays and is continuous."""
    support = support_of(node, torus, _ACCURACY)
    if support is None:
        raise InputError(f"{name}: it is zero or NaN wherever it was sampled; check the formula, or write 0")
    axes = " or ".join("xyz"[axis] for axis in support.unbounded_axes)
    if axes := axes or "an oblique line" * _is_a_ridge(node, torus, support):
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
