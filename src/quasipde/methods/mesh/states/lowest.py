"""The lowest states by a preconditioned block iteration, which needs no factorisation."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ....runtime.arrays import Array
from ....solvers.block_iteration import BlockIteration, row_products
from ...task import Log
from .level import Goal, Level, Stalled

# A further vector is good enough once its residual is this share of its distance above the wanted states.
_GUARD_RESIDUAL = 0.7
# The preconditioner is made again when the height of the states has fallen by this factor.
_STALE = 2
# A residual cannot be trusted below so many roundings of that height.
_ROUNDINGS = 100


class Space(Protocol):
    """A discretisation whose operator is symmetric on rows of `size` numbers."""

    size: int

    def apply(self, vectors: Array) -> Array: ...

    def preconditioner(self, height: float) -> tuple[Callable[[Array], Array], float]: ...


def lowest_states(space: Space, start: Array, goal: Goal, log: Log, most_steps: int) -> Level:
    """Raises Stalled if it takes more steps."""
    iteration, count = BlockIteration(space.apply, start, lambda values: values), goal.count
    height = np.inf
    for _ in range(most_steps):
        log.iterate(space.size)
        energies = iteration.values
        if _STALE * abs(energies[count - 1] - goal.floor) < height:
            height = abs(energies[count - 1] - goal.floor)
            precondition, shortfall = space.preconditioner(height / 2)
        directions = precondition(iteration.residuals)
        # The residuals' lengths, in which short waves count only for as much as they can move an energy.
        radii = np.sqrt(2 * height * shortfall * row_products(directions, iteration.residuals).clip(min=0))
        gaps = np.minimum(energies[-1] - energies - radii[-1] / 2, height)
        errors = radii**2 / np.maximum(radii, gaps).clip(min=np.finfo(float).tiny)
        allowed = goal.allowance(energies[count - 1], goal.accuracy)
        noise = _ROUNDINGS * float(np.finfo(start.dtype).eps) * height
        is_open = (errors > allowed) & (radii > noise)
        is_open[count:] &= radii[count:] > _GUARD_RESIDUAL * (energies[count:] - energies[count - 1])
        if not is_open.any():
            return Level(energies, iteration.vectors, errors + noise, slice(0, count))
        iteration.extend(directions[is_open])
    raise Stalled
