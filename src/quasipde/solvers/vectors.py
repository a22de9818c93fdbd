"""The loops over whole vectors that iterations need, each in one pass on all threads. Sums are in double precision."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import reordering_kernel, twins
from ..runtime.ranks import Team
from ..runtime.threads import in_parallel


def _reals(vector: Array) -> Array:
    return vector.reshape(-1).view(vector.real.dtype)


@reordering_kernel
def _dot(start: int, stop: int, left: Array, right: Array) -> float:
    left, right = left[start:stop], right[start:stop]
    total = 0.0
    for i in range(len(left)):
        total += np.float64(left[i]) * np.float64(right[i])
    return total


def _plain_dot(start: int, stop: int, left: Array, right: Array) -> float:
    return float(np.dot(left[start:stop].astype(float, copy=False), right[start:stop]))


def dot(left: Array, right: Array, team: Team) -> float:
    """The real part of the inner product."""
    left, right = _reals(left), _reals(right)
    return float(team.sum(sum(in_parallel(twins(_dot, _plain_dot), len(left), len(left), left, right))))


@reordering_kernel
def _take_step(start: int, stop: int, x: Array, r: Array, p: Array, q: Array, alpha: float) -> float:
    x, r, p, q = x[start:stop], r[start:stop], p[start:stop], q[start:stop]
    total = 0.0
    for i in range(len(x)):
        x[i] += alpha * p[i]
        r[i] -= alpha * q[i]
        total += np.float64(r[i]) ** 2
    return total


def _plain_step(start: int, stop: int, x: Array, r: Array, p: Array, q: Array, alpha: float) -> float:
    _plain_combine(start, stop, x, 1.0, p, alpha)
    _plain_combine(start, stop, r, 1.0, q, -alpha)
    return _plain_dot(start, stop, r, r)


def take_step(x: Array, r: Array, p: Array, q: Array, alpha: float) -> float:
    """x += alpha p and r -= alpha q. Returns this rank's part of |r|^2."""
    x, r, p, q = map(_reals, (x, r, p, q))
    return sum(in_parallel(twins(_take_step, _plain_step), len(x), 2 * len(x), x, r, p, q, x.dtype.type(alpha)))


@reordering_kernel
def _update_direction(start: int, stop: int, p: Array, z: Array, beta: float) -> None:
    p, z = p[start:stop], z[start:stop]
    for i in range(len(p)):
        p[i] = z[i] + beta * p[i]


def _plain_direction(start: int, stop: int, p: Array, z: Array, beta: float) -> None:
    _plain_combine(start, stop, p, beta, z, 1.0)


def update_direction(p: Array, z: Array, beta: float) -> None:
    """p = z + beta p."""
    p, z = _reals(p), _reals(z)
    in_parallel(twins(_update_direction, _plain_direction), len(p), len(p), p, z, p.dtype.type(beta))


@reordering_kernel
def _combine(start: int, stop: int, target: Array, keep: float, source: Array, factor: float) -> None:
    target, source = target[start:stop], source[start:stop]
    for i in range(len(target)):
        target[i] = (keep * target[i] if keep else 0.0) + factor * source[i]


def _plain_combine(start: int, stop: int, target: Array, keep: float, source: Array, factor: float) -> None:
    target[start:stop] = factor * source[start:stop] + (keep * target[start:stop] if keep else 0.0)


def combine_into(target: Array, keep: float, source: Array, factor: float) -> None:
    """target = keep * target + factor * source, for flat real vectors of either precision."""
    in_parallel(twins(_combine, _plain_combine), len(target), len(target), target, keep, source, factor)
