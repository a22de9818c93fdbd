"""From a residual to proved bounds on the error.

Everything is in the coordinates of `symbol`, where the mean coefficient is I. Write A = B^H C B on all modes. Since B
has orthonormal columns and C >= g I everywhere, A >= g I. A trial w has the residual r = b - A w and the error
e = A^-1 r, so the error's energy is

    e . A e = r . A^-1 r <= |r|^2 / g.                                                                       (1)

For a polynomial coefficient r has finitely many modes, so |r| is computed, not estimated.

**The effective tensor** minimises the energy I - 2 b . w + w . A w of each mean field. The trial's energy is
I - (b . w + w . r), and exceeds the minimum by e . A e. With one column for each mean field, as quadratic forms,

    I - reduction - Gram(r) / g  <=  tensor  <=  I - reduction,    where reduction = b . w + w . r.          (2)

**A solution** has the energy b . A^-1 b = (b . w + w . r) + e . A e, which is at least the first term. So its relative
error in the energy norm is at most

    |r| / sqrt(g (b . w + w . r)).                                                                           (3)

Rounding is treated, to first order, as a change of C by a small multiple of I. That moves the energy of a mean field
by at most the multiple times 1 + |w|^2, and a residual by at most the multiple times |w|.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import EPS, Array
from .stencil import Stencil
from .symbol import Symbol

# Covers the rounding in the sums of squares, which have up to 1e9 terms.
_SUMMATION_MARGIN = 1 + 1e-9
# Roundings in one entry of the matrix, apart from the sum over the stencil.
_ROUNDINGS_AN_ENTRY = 4
# The bounds count as close once Gram(r) is this share of what the lower bound leaves.
_CLOSE = 0.1


class Trial(NamedTuple):
    """The matrices of inner products, over all modes, that a certificate needs of a trial w."""

    reduction: Array
    unknown_gram: Array
    residual_gram: Array


@dataclass(frozen=True)
class Certificate:
    """A proved error, with any tensor and its bounds. `error` would fall to `rounding` if the residual vanished."""

    error: float
    rounding: float
    tensor: Array | None = None
    lower: Array | None = None
    upper: Array | None = None


def relative_sizes(changes: Array, tensor: Array) -> list[float]:
    """For each change, the least e with -e tensor <= change <= e tensor."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(tensor))
        return np.abs(np.linalg.eigvalsh(inverse @ changes @ inverse.T)).max(axis=1).tolist()
    except np.linalg.LinAlgError:
        return [np.inf] * len(changes)


def relative_size(change: Array, tensor: Array) -> float:
    return relative_sizes(change[None], tensor)[0]


class Premises(NamedTuple):
    """The facts that the bounds take as given.

    floor: g.
    mean: the mean coefficient in the user's components, which is to_user to_user^T.
    missing: the size of any right side that was left out.
    """

    floor: float
    mean: Array
    to_user: Array
    missing: float = 0.0


@dataclass(frozen=True)
class Rounding:
    """Multiples of I by which rounding may change the coefficient.

    of_operator: from expanding the coefficient, and from the arithmetic of B^H C B.
    magnification: what a relative error in a wave vector is multiplied by.
    of_tensor: from storing a tensor in the user's components.
    """

    of_operator: float
    magnification: float
    of_tensor: float

    @classmethod
    def of(cls, stencil: Stencil, symbol: Symbol) -> "Rounding":
        magnification = symbol.condition * stencil.ceiling
        arithmetic = EPS * (_ROUNDINGS_AN_ENTRY + math.sqrt(2 * len(stencil.indices)))
        return cls(stencil.rounding + magnification * arithmetic, magnification, symbol.storage_rounding)

    def with_directions(self, relative_error: float) -> "Rounding":
        return replace(self, of_operator=self.of_operator + self.magnification * relative_error)


def certify_tensor(trial: Trial, premises: Premises, rounding: Rounding) -> Certificate:
    """The bounds (2) in the user's components."""
    floor, mean, to_user, _ = premises
    identity = np.eye(len(mean))
    reduction = (trial.reduction + trial.reduction.T) / 2
    squared_field = 1 + math.sqrt(len(mean)) * np.trace(trial.unknown_gram)
    allowance = (rounding.of_operator * squared_field + rounding.of_tensor) * identity
    least_reduction = reduction - allowance
    greatest_reduction = reduction + _SUMMATION_MARGIN * trial.residual_gram / floor + allowance
    room_above_zero = 1 - np.linalg.eigvalsh(greatest_reduction)[-1]
    if room_above_zero < 0:  # Then C >= g I is the better lower bound.
        greatest_reduction = (1 - floor) * identity + allowance
    # Once the bounds are close, taking I for A in (1) gives a better guess than either.
    are_close = trial.residual_gram.trace() < _CLOSE * floor * room_above_zero
    likely_reduction = reduction + trial.residual_gram if are_close else reduction

    def in_user_components(matrix: Array) -> Array:
        product = to_user @ matrix @ to_user.T
        return (product + product.T) / 2

    tensor = mean - in_user_components(likely_reduction)
    lower = mean - in_user_components(greatest_reduction)
    upper = mean - in_user_components(least_reduction)
    changes = np.array([tensor - lower, upper - tensor, in_user_components(allowance)])
    below, above, of_rounding = relative_sizes(changes, tensor)
    return Certificate(_SUMMATION_MARGIN * max(below, above), of_rounding, tensor, lower, upper)


def certify_solution(trial: Trial, premises: Premises, rounding: Rounding) -> Certificate:
    """The bound (3)."""
    energy = float(trial.reduction.trace())
    unknown_norm = math.sqrt(trial.unknown_gram.trace())
    residual_norm = math.sqrt(trial.residual_gram.trace())
    if not residual_norm and not unknown_norm:
        return Certificate(0.0, 0.0)
    if energy <= 0:
        return Certificate(math.inf if unknown_norm else 1.0, 0.0)  # The trial w = 0 is wrong by the whole solution.
    unseen_residual = rounding.of_operator * unknown_norm + premises.missing
    scale = math.sqrt(premises.floor * energy)
    return Certificate((_SUMMATION_MARGIN * residual_norm + unseen_residual) / scale, unseen_residual / scale)
