"""The paper's scheme, Q U = F by preconditioned CG, which its method and the periodic approximation share."""

import math
from functools import partial

import numpy as np

from ..functions.modes import Modes, with_mirror_images, without_repeats
from ..methods.outcome import Solved
from ..methods.task import LinearTask
from ..physics.core.problem import Problem
from ..physics.equations.conduction import Conduction
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from ..runtime.memory import require_memory
from ..runtime.ranks import Team
from ..solvers.cg import conjugate_gradients
from ..solvers.vectors import dot

_MOST_ITERATIONS = 200_000


def require_conduction(problem: Problem, method: str) -> None:
    if problem.equation.name != Conduction.name:
        raise InputError(
            f"{method} is one of the paper's methods, which are for conduction alone; "
            f"for {problem.equation.name} use Adaptive, Collocation or the default"
        )


def scheme_memory(problem: Problem, sizes: tuple[int, ...], dense: bool) -> float:
    """Bytes, as measured: for each mode its stencil, its indices, its wave vector and loads, and CG's vectors."""
    count, dim = float(min(math.prod(sizes), 10**100)), problem.dim
    stencil = 0 if problem.coefficient.is_polynomial else 56 * dim**2
    return count * (stencil + 32 * len(sizes) + 100 * dim + 100 + (16 * count if dense else 0))


def require_scheme_memory(problem: Problem, sizes: tuple[int, ...], dense: bool, budget: int) -> None:
    what = f"{'the dense matrix for' if dense else 'the scheme on'} {' x '.join(map(str, sizes))} modes"
    cure = "use compressed storage (dense=False), or a smaller size" if dense else "use a smaller size or period"
    require_memory(scheme_memory(problem, sizes, dense), budget, what, cure)


def run_scheme(task: LinearTask, sizes: tuple[int, ...], preconditioner: str, dense: bool, real: bool) -> Solved:
    """`tol` bounds |F - Q U| / |F|, as in the paper. `real` keeps only the real part of a real problem's answer."""
    # Late, because it loads SciPy's sparse solvers.
    from .circulant import Stiffness, sampled_amplitudes

    problem, count = task.problem, math.prod(sizes)
    require_scheme_memory(problem, sizes, dense, task.max_memory)
    stiffness = Stiffness(problem, sizes)
    sources = problem.loading.sources
    loads = np.zeros((problem.dim if problem.loading.wants_tensor else 1, count), dtype=complex)
    if problem.loading.wants_tensor:
        diagonals = stiffness._diagonals
        loads[:, diagonals] = 1j * np.einsum("si,sij->js", stiffness._waves[diagonals], stiffness._stencil)
    else:
        positions, values = sampled_amplitudes(sources[0], sizes, "the source")
        loads[0, positions] = values * stiffness._waves[positions].any(axis=1)
    apply = partial(np.matmul, stiffness.toarray()) if dense else stiffness._apply
    # Complex, so that each product needs no conversion.
    weights = stiffness.preconditioner(preconditioner).astype(complex)
    unknowns, residuals, team = np.zeros_like(loads), loads.copy(), Team()

    def iterate(u: Array, residual: Array) -> bool:
        enough = task.tol**2 * dot(residual, residual, team)
        return conjugate_gradients(
            apply,
            u,
            residual,
            lambda *_: dot(residual, residual, team) <= enough,
            _MOST_ITERATIONS,
            partial(task.log.iterate, count),
            partial(np.multiply, weights),
        )

    converged = [iterate(u, residual) for u, residual in zip(unknowns, residuals)]
    tensor = None
    if problem.loading.wants_tensor:
        reduction = (loads.conj() @ unknowns.T + unknowns.conj() @ residuals.T).real
        tensor = stiffness._stencil[0].real - (reduction + reduction.T) / 2
    present = np.flatnonzero(unknowns.any(axis=0))
    indices, amplitudes = stiffness.index(present), unknowns[:, present]
    real = real and not problem.loading.is_complex
    if real:
        indices, amplitudes = without_repeats(*with_mirror_images(indices, amplitudes / 2, False))
    outcome = Solved(amplitudes=Modes.held(problem.torus, indices, amplitudes, real), modes=count, tensor=tensor)
    task.log.record(outcome)
    if not all(converged):
        outcome.failure = (
            f"CG stopped after {task.log.iterations} iterations; use the jacobi preconditioner, or raise tol"
        )
    return outcome
