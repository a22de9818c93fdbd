"""Condition numbers of the paper's matrix without its zero mode, by Lanczos iteration on it and on its inverse."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...runtime.arrays import Array
from ...solvers.cg import conjugate_gradients
from ..compressed import Compressed
from .problems import manufactured


def _largest(apply: Callable[[Array], Array], count: int, tol: float = 1e-4) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(0).normal(size=count) + 0j
    operator = LinearOperator((count, count), lambda v: apply(v.ravel()), dtype=complex)
    return float(eigsh(operator, 1, v0=start, ncv=min(count - 1, 12), tol=tol, return_eigenvectors=False)[0].real)


@cache
def condition_numbers(case: str, size: int) -> tuple[float, float, float]:
    """cond_2(Q), cond_2(QM) with the Frobenius preconditioner, and the eigenvalue ratio with the plain diagonal."""
    q = Compressed(size).operator(manufactured(case)[0])
    count, frobenius, jacobi = q.shape[0], q.preconditioner("frobenius"), q.preconditioner("jacobi")
    present, root = jacobi > 0, np.sqrt(jacobi)
    undo = np.divide(1, frobenius, out=np.zeros(count), where=present)

    def inverse(load: Array) -> Array:
        answer, residual = np.zeros(count, dtype=complex), load * present
        conjugate_gradients(
            q._apply,
            answer,
            residual,
            lambda now: now.rho <= 1e-14 * now.gain,
            200,
            precondition=partial(np.multiply, jacobi),
        )
        return answer

    def scaled(v: Array) -> Array:
        return root * (q @ (root * v))

    plain = _largest(q.matvec, count) * _largest(inverse, count)
    forwards = _largest(lambda v: frobenius * (q @ (q @ (frobenius * v))), count, 1e-3)
    backwards = _largest(lambda v: undo * inverse(inverse(undo * v)), count, 1e-3)
    top = _largest(scaled, count)
    return (
        plain,
        math.sqrt(forwards * backwards),
        top / (top - _largest(lambda v: top * v * present - scaled(v), count)),
    )
