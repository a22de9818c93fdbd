"""The paper's scheme, Q U = F by preconditioned CG, which its method and the periodic approximation share."""

import math
from functools import partial

import numpy as np

from ..functions.expression import is_real
from ..functions.modes import Modes, with_mirror_images
from ..problem import Problem
from ..runtime.arrays import Array, unique_rows
from ..runtime.memory import require_memory
from ..runtime.ranks import Team
from .cg import conjugate_gradients, dot
from .job import Job, Outcome

_MOST_ITERATIONS = 200_000


def scheme_memory(problem: Problem, sizes: tuple[int, ...], dense: bool) -> float:
    count, dim = float(min(math.prod(sizes), 10**100)), problem.dim
    stencil = 0 if problem.polynomial_coefficient else 56 * dim**2
    return count * (stencil + 32 * len(sizes) + 100 * dim + 100 + (16 * count if dense else 0))


def require_scheme_memory(problem: Problem, sizes: tuple[int, ...], dense: bool, budget: int) -> None:
    what = f"{'the dense matrix for' if dense else 'the scheme on'} {' x '.join(map(str, sizes))} modes"
    cure = "use compressed storage (dense=False), or a smaller size" if dense else "use a smaller size or period"
    require_memory(scheme_memory(problem, sizes, dense), budget, what, cure)


def run_scheme(job: Job, sizes: tuple[int, ...], preconditioner: str, dense: bool, real: bool) -> Outcome:
    """`tol` bounds |F - Q U| / |F|, as in the paper. `real` keeps only the real part of a real problem's answer."""
    # Late, because it loads SciPy's sparse solvers.
    from .circulant import Stiffness, sampled_amplitudes

    problem, count = job.problem, math.prod(sizes)
    require_scheme_memory(problem, sizes, dense, job.max_memory)
    stiffness = Stiffness(problem, sizes)
    loads = np.zeros((problem.dim if problem.source is None else 1, count), dtype=complex)
    if problem.source is None:
        diagonals = stiffness._diagonals
        loads[:, diagonals] = 1j * np.einsum("si,sij->js", stiffness._waves[diagonals], stiffness._stencil)
    else:
        positions, values = sampled_amplitudes(problem.source, sizes, "the source")
        loads[0, positions] = values * stiffness._waves[positions].any(axis=1)
    apply = partial(np.matmul, stiffness.toarray()) if dense else stiffness._apply
    # Complex, so that each product needs no conversion.
    weights = stiffness.preconditioner(preconditioner).astype(complex)
    unknowns, residuals, team = np.zeros_like(loads), loads.copy(), Team()

    def iterate(u: Array, residual: Array) -> bool:
        enough = job.tol**2 * dot(residual, residual, team)
        return conjugate_gradients(
            apply,
            u,
            residual,
            lambda *_: dot(residual, residual, team) <= enough,
            _MOST_ITERATIONS,
            partial(job.log.iterate, count),
            partial(np.multiply, weights),
        )

    converged = [iterate(u, residual) for u, residual in zip(unknowns, residuals)]
    tensor = None
    if problem.source is None:
        drop = (loads.conj() @ unknowns.T + unknowns.conj() @ residuals.T).real
        tensor = stiffness._stencil[0].real - (drop + drop.T) / 2
    present = np.flatnonzero(unknowns.any(axis=0))
    indices, amplitudes = stiffness.index(present), unknowns[:, present]
    real = real and (problem.source is None or is_real(problem.source))
    if real:
        both, halves = with_mirror_images(indices, amplitudes / 2, False)
        indices, places = unique_rows(both)
        amplitudes = np.zeros((len(loads), len(indices)), dtype=complex)
        np.add.at(amplitudes.T, places, halves.T)
    outcome = Outcome(Modes.held(problem.torus, indices, amplitudes, real), count, tensor=tensor)
    job.log.record(outcome)
    if not all(converged):
        outcome.failure = (
            f"CG stopped after {job.log.iterations} iterations; use the jacobi preconditioner, or raise tol"
        )
    return outcome
