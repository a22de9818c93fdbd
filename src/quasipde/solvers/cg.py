"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952; Saad, Iterative Methods, algorithm 9.1)."""

import math
from collections.abc import Callable
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.ranks import Team
from .vectors import dot, take_step, update_direction

Apply = Callable[[Array, Array], object]


class InnerProduct(float):
    """The inner product of an operator's argument and its image, found in the same pass."""


class Progress(NamedTuple):
    """The state of an iteration. `rho` is r . M r, and `gain` the fall of the error's energy since the start."""

    rho: float
    gain: float


def conjugate_gradients(
    apply: Apply,
    x: Array,
    r: Array,
    is_done: Callable[[Progress], bool],
    limit: int,
    on_iteration: Callable[[], object] = lambda: None,
    precondition: Apply | None = None,
    team: Team = Team(),  # noqa: B008
    is_enough: Callable[[float], bool] = lambda step_gain: False,
    own_parts: Callable[[Array], list[Array]] = lambda vector: [vector],
) -> bool:
    """Improve `x` and its residual `r` in place, and say whether `is_done` was met within `limit` iterations.

    `apply(p, out)` and `precondition(r, out)` must be Hermitian and positive. If either proves not to be, or gives NaN,
    the answer is False and `x` is the last good iterate. Either may return an InnerProduct of its two arguments, which
    saves a pass. `is_enough` can end the iteration by each step's gain, before the preconditioner is applied again.
    If vectors have room for other ranks' entries too, `own_parts` gives views of this rank's.
    """
    p, q = np.empty_like(x), np.empty_like(x)
    z = q if precondition else r  # z is used up before q is written, so they share their memory.
    own_x, own_r, own_p, own_q, own_z = map(own_parts, (x, r, p, q, z))
    for part in own_p:
        part[...] = 0

    def inner_product(left: Array, right: Array) -> float:
        return sum(dot(first, second, team) for first, second in zip(own_parts(left), own_parts(right)))

    def with_inner_product(operator: Apply, vector: Array, image: Array) -> float:
        known = operator(vector, image)
        return known if isinstance(known, InnerProduct) else inner_product(vector, image)

    rho = 0.0 if precondition else inner_product(r, r)
    previous_rho = math.inf
    gain = 0.0
    for _ in range(limit):
        if precondition:
            rho = with_inner_product(precondition, r, z)
        if not rho > 0:
            return rho == 0
        if is_done(Progress(rho, gain)):
            return True
        beta = rho / previous_rho
        for direction, step in zip(own_p, own_z):
            update_direction(direction, step, beta)
        curvature = with_inner_product(apply, p, q)
        if not curvature > 0:
            return False
        alpha = rho / curvature
        local_squared_residual = sum(map(take_step, own_x, own_r, own_p, own_q, repeat(alpha)))
        gain += alpha * rho
        previous_rho = rho
        if not precondition:
            rho = float(team.sum(local_squared_residual))
        on_iteration()
        if is_enough(alpha * rho):
            return True
    return False
