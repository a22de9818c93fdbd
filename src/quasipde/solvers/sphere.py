"""The least of <u, H u> + <g u^2, u^2> / 2 on the unit sphere, by conjugate gradients along great circles.

Every step lowers the energy, so unlike Newton's method it needs no good start. For g = 0 each step is exact, and the
minimum is the least eigenvalue of H. Vectors are flat, and complex ones are taken as pairs of reals.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array

Operator = Callable[[Array], Array]

# Along a shorter arc than this, the energy is as good as its quadratic model.
_SHORT_ARC = 0.02
# H u is updated by recurrence, and taken afresh after so many steps.
_STEPS_BETWEEN_PRODUCTS = 50
# The iteration has stalled if it goes this many steps without a new least residual, and as many as it took to that one.
_PATIENCE = 300


class Minimum(NamedTuple):
    """A unit vector, its energy and Lagrange multiplier, and the size of its residual."""

    u: Array
    energy: float
    multiplier: float
    residual: float


def inner(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def _angle(u: Array, image: Array, p: Array, p_image: Array, g: Array | None, slope: float, curvature: float) -> float:
    """How far to turn from u towards the unit tangent p, given half the energy's first two derivatives."""
    angle = math.atan2(-2 * slope, curvature) / 2
    if g is None or abs(angle) < _SHORT_ARC:
        return angle

    def energy(turn: float) -> float:
        moved = math.cos(turn) * u + math.sin(turn) * p
        return inner(moved, math.cos(turn) * image + math.sin(turn) * p_image) + inner(g * moved**2, moved**2) / 2

    start = energy(0.0)
    while abs(angle) >= _SHORT_ARC and energy(angle) > start + slope * angle / 2:
        angle /= 2
    return angle


def minimise_on_sphere(
    apply: Operator, precondition: Operator, g: Array | None, u: Array, size_of: Callable[[Array, Array], float],
    goal: float, on_step: Callable[[], object],
) -> Minimum:  # fmt: skip
    """From `u`, until `size_of(residual, preconditioned residual)` is at most `goal`, or rounding stops it falling."""
    u = u / math.sqrt(inner(u, u))
    image, direction, last_residual = apply(u), np.zeros_like(u), np.zeros_like(u)
    last_product, least_size, best_step, step = math.inf, math.inf, 0, 0
    while True:
        field = None if g is None else g * u**2
        gradient = image if field is None else image + field * u
        multiplier = inner(u, gradient)
        residual = gradient - multiplier * u
        descent = precondition(residual)
        size, product = size_of(residual, descent), inner(residual, descent)
        if size < least_size:
            least_size, best_step = size, step
        if not size > goal or not product > 0 or step > 2 * best_step + _PATIENCE:
            return Minimum(u, (multiplier + inner(u, image)) / 2, multiplier, size)
        # Polak and Ribiere's weight, which restarts the iteration where the energy is far from quadratic.
        direction *= max(0.0, (product - inner(last_residual, descent)) / last_product)
        direction -= descent
        direction -= inner(u, direction) * u
        tangent = direction / math.sqrt(inner(direction, direction))
        tangent_image = apply(tangent)
        curvature = inner(tangent, tangent_image) - multiplier
        if field is not None:
            curvature += 3 * inner(field * tangent, tangent)
        angle = _angle(u, image, tangent, tangent_image, g, inner(residual, tangent), curvature)
        u = math.cos(angle) * u + math.sin(angle) * tangent
        image = math.cos(angle) * image + math.sin(angle) * tangent_image
        last_residual, last_product, step = residual, product, step + 1
        if step % _STEPS_BETWEEN_PRODUCTS == 0:
            u /= math.sqrt(inner(u, u))
            image = apply(u)
        on_step()
