"""A checked initial-value problem: a medium on its own torus, and a state on one that holds its waves too."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series, TooManyTerms, common_modes
from ...expressions.tree import Node, extents, is_real, is_zero, leaves, remap
from ...formulas.drafts import NOT_QUASIPERIODIC
from ...functions.expansion import expand
from ...functions.function import Function, FunctionLike, MatrixLike, function, together, with_relations_in_reach
from ...lattice.lift import join
from ...lattice.torus import Torus
from ...ranges.jumps import is_discontinuous
from ...ranges.kinks import has_kinks
from ...ranges.survey import at_rows, survey
from ...runtime.arrays import EPS, Array, frozen, numeric
from ...runtime.errors import InputError, shorten
from ..coefficient import Coefficient
from ..conduction import conductor
from ..elastic import Elastic
from ..ellipticity import Ellipticity, check_ellipticity
from ..equation import Material
from ..posing import require_real, spare_torus
from ..reaction import ZeroOrder
from .heat import Heat
from .propagator import Propagator, Spectrum
from .schrodinger import Schrodinger
from .wave import Waves

PROPAGATORS: dict[str, Propagator] = {law.name: law for law in (Heat(), Waves(), Schrodinger())}
# A spectrum is at least this share as wide as it is far from zero, or as the horizon could tell from zero.
_LEAST_WIDTH = 1e-6
_POINTS_FOR_A_RATE = 64
_MOST_TIMES = 1_000_000
_LONGEST_TIME, _SHORTEST_TIME = 1e100, 1e-100


class StateSeries(NamedTuple):
    """A row of amplitudes for each vector, and what they leave out of u by the horizon.

    Both are in a `unit` that keeps their squares within the range of doubles.
    """

    indices: Array
    amplitudes: Array
    left_out: float
    unit: float


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """`coefficient`, `potential` and `density` are on the torus `medium`, and `state` on `torus`.

    Row i of `embedding` is the medium's axis i on `torus`.
    """

    law: Propagator
    times: Array
    medium: Torus
    coefficient: Coefficient
    ellipticity: Ellipticity
    potential: Node
    density: Node
    least_density: float
    is_density_proved: bool
    torus: Torus
    embedding: Array
    state: tuple[Node, ...]

    @property
    def medium_nodes(self) -> tuple[Node, ...]:
        return *self.coefficient.entries, self.potential, self.density

    @property
    def has_polynomial_medium(self) -> bool:
        return all(isinstance(node, Series) for node in self.medium_nodes)

    @property
    def is_polynomial(self) -> bool:
        return self.has_polynomial_medium and all(isinstance(node, Series) for node in self.state)

    @property
    def kinks(self) -> bool:
        return any(map(has_kinks, (*self.medium_nodes, *self.state)))

    @property
    def is_real(self) -> bool:
        return self.law.keeps_real and all(map(is_real, self.state))

    @cached_property
    def extents(self) -> Array:
        return np.max([extents(node) for node in self.medium_nodes], axis=0)

    @property
    def horizon(self) -> float:
        return float(np.abs(self.times).max())

    @cached_property
    def bottom(self) -> float:
        """For a polynomial medium, a proved lower bound on the spectrum. A sharp one matters only if errors grow."""
        if is_zero(self.potential):
            return 0.0
        bounds = ZeroOrder.of(self.medium, self.coefficient, self.ellipticity.floor, self.potential, "the potential")
        return bounds.bottom if self.law.is_reversible else bounds.sharpened(self.potential).bottom

    def spectrum_between(self, low: float, high: float) -> Spectrum:
        """A single eigenvalue still needs an interval."""
        of_the_horizon = (self.horizon or 1.0) ** -self.law.order_in_time
        return Spectrum(low, max(high, low + _LEAST_WIDTH * max(of_the_horizon, abs(low))))

    def time_scales(self) -> float:
        """About how many times the horizon exceeds the time in which the medium answers a smooth load."""
        rows, wave_number = random_angles(_POINTS_FOR_A_RATE, self.medium.axes), max(w.length for w in self.torus.waves)
        stiffness = (
            np.abs(self.coefficient.at_rows(rows)).max() * wave_number**2 + np.abs(at_rows(self.potential, rows)).max()
        )
        return float(self.horizon * (stiffness / at_rows(self.density, rows).min()) ** (1 / self.law.order_in_time))

    def series_of_state(self, accuracy: float) -> StateSeries:
        """What the second vector's series leaves out may add up over the whole time, so it is kept more closely."""
        accuracies = [accuracy, max(EPS, accuracy / (1 + self.time_scales()))] if not self.is_polynomial else [0, 0]
        try:
            parts = list(map(expand, self.state, accuracies))
        except TooManyTerms:
            raise InputError(
                f"the initial data have no Fourier series that is good to {accuracy:.0e} and of a manageable length; "
                "raise tol, or make them smoother"
            ) from None
        sizes = [part.norm * (self.horizon or 1.0) ** power for power, part in enumerate(parts)]
        left_out = sum(
            own * size for own, size, part, node in zip(accuracies, sizes, parts, self.state) if part is not node
        )
        indices, amplitudes = common_modes([*parts, Series.constant(not any(map(len, parts)), self.torus.axes)])
        unit = math.ldexp(1, math.frexp(max(sizes))[1])
        return StateSeries(indices, amplitudes[:-1] / unit, left_out / unit, unit)

    def moved(self, torus: Torus, mapping: Array) -> "InitialValueProblem":
        state = tuple(remap(node, mapping) for node in self.state)
        return replace(self, torus=torus, embedding=self.embedding @ mapping, state=state)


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


def _named_function(name: str, given: FunctionLike, dim: int | None = None) -> Function:
    try:
        return function(given, dim)
    except InputError as error:
        cure = ""
        if name == "initial" and NOT_QUASIPERIODIC in str(error):
            cure = "\nA single packet has no mean over space; a train of them has, as in exp(20*(cos(x/10) - 1))."
        raise InputError(f"{name}: {error}{cure}") from None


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
    given = {name: _named_function(name, value) for name, value in data.items()}
    material = conductor(coefficient, dim, max(own._torus.dim for own in given.values()))
    space = material.equation.dim
    given = {name: _named_function(name, own, space) for name, own in given.items()}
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
