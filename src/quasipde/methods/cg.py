"""Preconditioned conjugate gradients, for every iterative method."""

from collections.abc import Callable

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import reordering_kernel
from ..runtime.ranks import Team
from ..runtime.threads import in_parallel

Apply = Callable[[Array, Array], object]


@reordering_kernel
def _dot(start: int, stop: int, left: Array, right: Array) -> float:
    left, right = left[start:stop], right[start:stop]
    total = 0.0
    for i in range(len(left)):
        total += np.float64(left[i]) * np.float64(right[i])
    return total


@reordering_kernel
def _advance(start: int, stop: int, x: Array, r: Array, p: Array, q: Array, step: float) -> float:
    x, r, p, q = x[start:stop], r[start:stop], p[start:stop], q[start:stop]
    total = 0.0
    for i in range(len(x)):
        x[i] += step * p[i]
        r[i] -= step * q[i]
        total += np.float64(r[i]) ** 2
    return total


@reordering_kernel
def _turn(start: int, stop: int, p: Array, z: Array, memory: float) -> None:
    p, z = p[start:stop], z[start:stop]
    for i in range(len(p)):
        p[i] = z[i] + memory * p[i]


def _reals(vector: Array) -> Array:
    return vector.reshape(-1).view(vector.real.dtype)


def dot(left: Array, right: Array, team: Team) -> float:
    """The real part of the inner product, summed in double precision."""
    left, right = _reals(left), _reals(right)
    return float(team.sum(sum(in_parallel(_dot, len(left), len(left), left, right))))


def conjugate_gradients(
    apply: Apply,
    x: Array,
    r: Array,
    is_done: Callable[[float, float], bool],
    limit: int,
    on_iteration: Callable[[], object],
    precondition: Apply | None = None,
    team: Team = Team(),  # noqa: B008
) -> bool:
    """Improve `x` and its residual `r` in place, and say whether `is_done` was met within `limit` iterations.

    `apply(p, out)` and `precondition(r, out)` are Hermitian and positive. `is_done` gets r . M r and the fall so far
    in the squared energy norm of the error.
    """
    p, q = np.zeros_like(x), np.empty_like(x)
    vectors = [_reals(vector) for vector in (x, r, p, q)]
    size, real = len(vectors[0]), vectors[0].dtype.type
    squared, previous, gain = 0.0 if precondition else dot(r, r, team), np.inf, 0.0
    for _ in range(limit):
        if precondition:
            precondition(r, q)
            squared = dot(r, q, team)
        if not squared > 0 or is_done(squared, gain):
            return squared >= 0
        in_parallel(_turn, size, size, vectors[2], vectors[3 if precondition else 1], real(squared / previous))
        apply(p, q)
        curvature = dot(p, q, team)
        if not curvature > 0:
            return False
        gain, previous = gain + squared**2 / curvature, squared
        local = sum(in_parallel(_advance, size, 2 * size, *vectors, real(squared / curvature)))
        squared = 0.0 if precondition else float(team.sum(local))
        on_iteration()
    return False
