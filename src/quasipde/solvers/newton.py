"""Newton's method for a convex energy, with a line search and inexact steps (Nocedal and Wright, chapters 3 and 7)."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..runtime.arrays import Array

_SUFFICIENT = 0.1  # A step must gain this share of what its slope promises (Armijo's rule).
_ROUNDING = 1e-12  # A smaller relative gain is rounding.
_SHORTEST_STEP = 1e-12
_MOST_STEPS = 60
_LOOSEST_SOLVE = 0.1
_CAUTION_FACTOR = 4.0  # Caution is multiplied by this after a step that is cut short, and else divided by it.
_LEAST_CAUTION = 1e-3  # Less counts as none.


class Point(Protocol):
    """The energy at some unknowns. `scale` is the size that an error in it is measured against."""

    @property
    def energy(self) -> float: ...

    @property
    def scale(self) -> float: ...

    @property
    def residual_size(self) -> float:
        """About the relative error of the unknowns."""


class Direction(NamedTuple):
    """Newton's step; its product with the residual; and a bound on what an exact step would add to that."""

    step: Array
    decrement: float
    shortfall: float


class Model(Protocol):
    """A convex energy, which remembers the last point at which it was linearised."""

    def linearise(self, w: Array, caution: float) -> Point | None:
        """None where the energy is not finite or not convex."""

    def direction(self, accuracy: float) -> Direction:
        """At the last point, to this relative accuracy if it can be had."""


class Minimum(NamedTuple):
    """The unknowns after the last step, and that step's numbers. The model still stands before the step."""

    w: Array
    decrement: float
    shortfall: float
    scale: float
    is_blocked: bool = False


def minimise(
    model: Model, w: Array, point: Point, tol: float, noise: float, on_step: Callable[[Array], None]
) -> Minimum:
    """From the point of `w`, until the squared relative size of a step is below `tol`, or no step gains anything.

    `noise` is what rounding may do to the energy. `on_step` is given the unknowns before each step.
    """
    caution, previous = 0.0, math.inf
    for _ in range(_MOST_STEPS):
        on_step(w)
        size = point.residual_size or 1.0
        step, decrement, shortfall = model.direction(min(_LOOSEST_SOLVE, max(size, 0.1 * math.sqrt(tol) / size)))
        has_stalled = previous / 2 < decrement < _ROUNDING**2 * point.scale
        if not caution and (decrement <= tol * point.scale or has_stalled):
            return Minimum(w + step, decrement, shortfall, point.scale)
        length, previous, is_blocked = 1.0, decrement, False
        relaxed = caution / _CAUTION_FACTOR if caution > _LEAST_CAUTION and decrement > tol * point.scale else 0.0
        raised = min(1.0, max(caution * _CAUTION_FACTOR, 1 / _CAUTION_FACTOR))
        while True:
            caution = relaxed if length == 1 else raised
            trial = model.linearise(w + length * step, caution)
            slack = _ROUNDING * (abs(point.energy) + point.scale) + noise
            if trial and trial.energy <= point.energy - _SUFFICIENT * length * decrement + slack:
                break
            is_blocked, length = trial is None, length / 2
            if length < _SHORTEST_STEP:
                model.linearise(w, 0.0)
                return Minimum(w, decrement, shortfall, point.scale, is_blocked)
        w, point = w + length * step, trial
    model.linearise(w, 0.0)
    return Minimum(w, previous, shortfall, point.scale, is_blocked)
