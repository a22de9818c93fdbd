"""What the methods for a ground state share: the test of localisation, and the superfluid fraction.

A quasiperiodic state has amplitudes that fall with the index, so that the mean keeps a share of the norm however many
modes there are. A localised state is a point on the torus, across the directions of space. Its amplitudes spread evenly
over all the modes whose wave vectors are short, and the mean's share falls as one over their number.
"""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..physics.core.condensate import CondensateProblem
from ..runtime.arrays import Array
from ..runtime.compiled import without_kernels
from ..solvers.cg import conjugate_gradients
from ..solvers.sphere import Operator, inner

LOCALISED = (
    "the ground state is localised: its amplitudes do not fall however many modes are taken, so no quasiperiodic state "
    "exists; use eigenstates in a window, or a shallower potential, or a repulsive interaction"
)
# The mean's share falls as the spread to the power 1 if the state is localised, and to about 0.2 at a line's threshold.
_LOCALISED_POWER = 0.7
# That fall must be seen twice running, each time while the spread grows by this factor.
_GROWTH_OF_THE_SPREAD = 2.0
# Before the spread has reached this, the state has not yet felt that the waves are incommensurate.
_LEAST_SPREAD = 2.0
# The state has settled once the mean's share changes by less than this part of itself.
_SETTLED = 0.02
# Of the root of `tol`, for the relative residual of a response. The fraction's error is of second order in it.
_RESPONSE_SHARE = 1e-3
_MOST_ITERATIONS = 100_000
# The superfluid fraction is taken on at most so many discretisations.
_MOST_FRACTIONS = 4


class _Shape(NamedTuple):
    """The mean's share of a state's norm, and the volume across space over which its amplitudes are spread."""

    share: float
    spread: float


@dataclass
class LocalisationTest:
    """Watches the amplitudes of a state as a refinement adds modes."""

    problem: CondensateProblem
    shapes: list[_Shape] = field(default_factory=list)

    def add(self, indices: Array, powers: Array) -> None:
        """`powers` are the squared amplitudes, which add up to 1."""
        if not self.problem.is_linear:  # Repulsion makes any state extend.
            return
        projection = self.problem.torus.projection * (self.problem.extents > 0)
        across = np.eye(indices.shape[1]) - np.linalg.pinv(projection) @ projection
        moments = across @ ((indices.T * powers) @ indices) @ across
        spread = math.sqrt(np.linalg.det(np.eye(len(moments)) + moments))
        self.shapes.append(_Shape(float(powers[~indices.any(axis=1)].sum()), spread))

    def restore(self, shapes: Iterable[Sequence[float]]) -> None:
        """From `shapes`, as a checkpoint has them."""
        self.shapes = [_Shape(*own) for own in shapes]

    @property
    def is_localised(self) -> bool:
        chosen = self.shapes[-1:]
        for shape in reversed(self.shapes):
            if _LEAST_SPREAD <= shape.spread <= chosen[-1].spread / _GROWTH_OF_THE_SPREAD:
                chosen.append(shape)
        return len(chosen) > 2 and all(
            later.share <= earlier.share * (earlier.spread / later.spread) ** _LOCALISED_POWER
            for later, earlier in itertools.pairwise(chosen[:3])
        )

    @property
    def is_settled(self) -> bool:
        """A localised state's energy converges too, so a small error alone does not show that there is a state."""
        if not self.problem.is_linear or not self.problem.extents.any():
            return True
        return len(self.shapes) > 1 and abs(self.shapes[-2].share / self.shapes[-1].share - 1) < _SETTLED


def superfluid_fraction(
    apply: Operator, precondition: Operator, state: Array, currents: Sequence[Array], weights: Array, tol: float
) -> Array:
    """The effective tensor of c psi^2, over its mean `weights`.

    With u = psi chi, the energy of a corrector chi is <u, L u> - 2 <u, b>. `apply` is L = H + g psi^2 - mu, whose
    kernel is the unit vector `state`. `currents` has b = c e . grad psi + div(c e psi) for each axis e.
    """

    def across(vector: Array) -> Array:
        return vector - np.vdot(state, vector) * state

    def response(current: Array) -> Array:
        u, residual = np.zeros_like(current), across(current)
        goal = _RESPONSE_SHARE**2 * tol * inner(residual, precondition(residual))
        conjugate_gradients(
            lambda p, out: np.copyto(out, across(apply(p))), u, residual, lambda progress: progress.rho <= goal,
            _MOST_ITERATIONS, precondition=lambda r, out: np.copyto(out, across(precondition(r))),
        )  # fmt: skip
        return u

    with without_kernels(True):
        responses = list(map(response, currents))
    # This form is stationary, so its error is of second order in that of the responses.
    gains = np.array([[2 * inner(u, b) - inner(u, apply(w)) for w, b in zip(responses, currents)] for u in responses])
    values, vectors = np.linalg.eigh(weights)
    whitening = (vectors / np.sqrt(values)) @ vectors.T
    values, vectors = np.linalg.eigh(whitening @ (weights - (gains + gains.T) / 2) @ whitening)
    return (vectors * values.clip(0, 1)) @ vectors.T


def settled_fraction(fractions: Iterable[Array], tol: float) -> Array:
    """The first of some ever finer superfluid fractions to be within `tol` of the one before; else the last."""
    found: list[Array] = []
    change = math.inf
    for fraction in itertools.islice(fractions, _MOST_FRACTIONS):
        change = float(np.abs(fraction - found[-1]).max()) if found else math.inf
        found.append(fraction)
        if change <= tol:
            return fraction
    doubt = f"it last changed by {change:.1e}" if len(found) > 1 else "max_memory allows no finer one to compare with"
    warnings.warn(f"the superfluid fraction may not be good to tol = {tol:g}: {doubt}", stacklevel=1)
    return found[-1]
