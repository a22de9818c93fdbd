"""The filtering method of Blanc and Le Bris: P1 elements on a box, under a weight that vanishes at its walls."""

from dataclasses import dataclass

import numpy as np

from ..functions.function import Function
from ..methods.method import Method
from ..methods.outcome import Solved
from ..methods.task import LinearTask
from ..physics.core.problem import Problem
from ..runtime.arrays import Array
from ..runtime.errors import InputError, positive_integer
from ..runtime.memory import require_memory
from .scheme import require_conduction

_QUADRATURE_ORDER = 6
# By the dimension, as measured with the factorisation.
_BYTES_A_NODE = {1: 900, 2: 6000}


def filter_profile(t: Array) -> Array:
    """The paper's piecewise quadratic on [0, 1], scaled to have integral 1."""
    from_wall = np.minimum(t, 1 - t)
    return 13.5 * np.where(from_wall < 1 / 3, from_wall**2, 2 * t * (1 - t) - 1 / 3)


@dataclass(frozen=True)
class Filtered(Method):
    """The filtering method that the paper compares with. For `homogenize`, of conduction in one or two dimensions.

    Parameters
    ----------
    period : int
        The box is [0, period]^d.
    size : int
        Cells for each unit of length.

    Examples
    --------
    >>> print(f"{qp.homogenize('2 + cos(2*pi*x)', method=qp.Filtered(20, 64)).tensor[0, 0]:.2f}")
    1.73
    """

    period: int
    size: int

    def __post_init__(self) -> None:
        for name in ("period", "size"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))

    def _memory(self, task: LinearTask, ranks: int = 1) -> float:
        nodes = float(min(self.period * self.size + 1, 10**50)) ** task.problem.dim
        return nodes * _BYTES_A_NODE[min(task.problem.dim, 2)]

    def _check(self, problem: Problem) -> None:
        require_conduction(problem, "Filtered")
        if not problem.loading.wants_tensor:
            raise InputError("Filtered applies only to homogenize; to solve, use Periodic, Compressed or the default")
        if problem.dim > 2:
            raise InputError("Filtered applies only in one and two dimensions; use another method in three")
        if self.period * self.size < 2:
            raise InputError("Filtered needs at least two cells along the box; raise the period or the size")

    def _run(self, task: LinearTask) -> Solved:
        problem, cells = task.problem, self.period * self.size
        require_memory(self._memory(task), task.max_memory, f"a mesh {cells} cells wide", "lower the size or period")
        outcome = Solved(modes=(cells + 1) ** problem.dim, tensor=self._tensor(problem, cells))
        task.log.record(outcome)
        return outcome

    def _tensor(self, problem: Problem, cells: int) -> Array:
        import skfem
        from scipy.sparse.linalg import splu

        dim, ticks = problem.dim, np.linspace(0, self.period, cells + 1)
        mesh = skfem.MeshLine(ticks) if dim == 1 else skfem.MeshTri.init_tensor(ticks, ticks)
        basis = skfem.Basis(mesh, mesh.elem(), intorder=_QUADRATURE_ORDER)
        x = np.asarray(basis.global_coordinates())
        weight = filter_profile(x / self.period).prod(axis=0)
        weight /= (weight * basis.dx).sum()
        weighted = np.zeros((dim, *x.shape))
        for i, j, node in problem.coefficient.nonzero():
            weighted[i, j] = weight * Function(problem.torus, node)(*x)

        def against_gradients(field: Array) -> Array:
            return skfem.LinearForm(lambda v, _: (field * v.grad).sum(axis=0)).assemble(basis)

        form = skfem.BilinearForm(lambda u, v, _: np.einsum("i...,ij...,j...", v.grad, weighted, u.grad))
        loads = np.column_stack([-against_gradients(weighted[:, j]) for j in range(dim)])
        constraints = np.column_stack([against_gradients(unit[:, None, None] * weight) for unit in np.eye(dim)])
        # The constant is fixed at the central node, where the weight is largest.
        free = np.arange(basis.N) != np.abs(mesh.p - self.period / 2).sum(axis=0).argmin()
        stiffness, loads, constraints = form.assemble(basis)[free][:, free].tocsc(), loads[free], constraints[free]
        factors = splu(stiffness, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        unconstrained, responses = factors.solve(loads), factors.solve(constraints)
        multipliers = np.linalg.solve(constraints.T @ responses, constraints.T @ unconstrained)
        tensor = (weighted * basis.dx).sum(axis=(2, 3)) - loads.T @ (unconstrained - responses @ multipliers)
        return (tensor + tensor.T) / 2
