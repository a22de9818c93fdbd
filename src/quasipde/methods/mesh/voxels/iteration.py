"""Running CG on a mesh: the precision, when to stop, progress and checkpoints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.ranks import Team
from ....solvers.cg import InnerProduct, conjugate_gradients
from ...task import LinearTask
from ..grid.cell import Cell, Shape
from ..grid.locking import added_contrast
from ..grid.multigrid import Precondition
from ..grid.slabs import Slab
from ..grid.stopping import StoppingRule
from .memory import memory_needed

# Single precision would lose the small differences within a good conductor beyond this contrast.
_MOST_CONTRAST_IN_SINGLE = 2e4
# A tighter tolerance is worth double precision on a mesh up to this size. On a larger one the gap between the bounds
# is many times what single precision leaves.
_TIGHT = 1e-7
_SMALL_MESH = 1 << 20
# The unknowns are good to about this many roundings for each element along an axis.
_ROUNDINGS = 8
# Multigrid slows near the percolation threshold. After this many iterations a factorisation takes over, if it fits.
_PATIENCE = 60
_MOST_FACTORISED = {2: 1 << 20, 3: 1 << 15}
_BYTES_FACTORISED = {2: 1500, 3: 10_000}
_MOST_ITERATIONS = 20_000


class System(NamedTuple):
    """A linear system A x = b, as the minimum of an energy x . A x - 2 b . x + c.

    residual(x) gives b - A x and the energy. preconditioner(exact) makes one. `scale` is the energy's size at x = 0.
    With a `slab`, the ranks share every vector.
    """

    apply: Callable[[Array, Array], InnerProduct | None]
    residual: Callable[[Array], tuple[Array, float]]
    preconditioner: Callable[[bool], Precondition]
    scale: float
    slab: Slab | None = None


def contrast_of(cell: Cell) -> float:
    diagonal = cell.entries[1:, [number for number, (i, j) in enumerate(cell.pattern.places) if i == j]]
    return float(np.max(diagonal.max(axis=0) / diagonal.min(axis=0))) * added_contrast(cell.locking_ratio)


def precision_for(cell: Cell, task: LinearTask) -> type[np.floating[Any]]:
    is_tight = _energy_tolerance(task) < _TIGHT and cell.count <= _SMALL_MESH
    is_affordable = memory_needed(cell, task.problem, np.float64) <= task.max_memory
    return np.float64 if contrast_of(cell) > _MOST_CONTRAST_IN_SINGLE or (is_tight and is_affordable) else np.float32


def _energy_tolerance(task: LinearTask) -> float:
    return float(task.tol ** (2 / task.problem.loading.order))


class Iteration:
    """The solves of one run. A checkpoint holds the matrices that are finished, and the unknowns that are in work."""

    def __init__(self, task: LinearTask, cell: Cell) -> None:
        self.task, self.modes = task, cell.count * cell.components
        self.dtype = precision_for(cell, task)
        self.tolerance, self.contrast = _energy_tolerance(task), contrast_of(cell)
        self.failure: str | None = None
        dim = max(2, int(cell.varies.sum()))
        needed = memory_needed(cell, task.problem, self.dtype) + _BYTES_FACTORISED[dim] * self.modes
        self._may_factorise = cell.count <= _MOST_FACTORISED[dim] and needed <= task.max_memory
        self._factorises, self._length = False, max(cell.shape)
        self._saved = task.checkpoint.restore() if task.checkpoint else None
        is_current = self._saved is not None and self._saved.state["tol"] <= task.tol
        self._finished: dict[str, Any] = self._saved.state["finished"] if self._saved and is_current else {}
        self._offered: Array | None = None
        self._in_work: tuple[str, Array] | None = None

    @property
    def worth_reaching(self) -> float:
        """The tolerance, or what the rounding of the unknowns leaves of it."""
        return max(self.tolerance, float(_ROUNDINGS * self._length * np.finfo(self.dtype).eps) ** 2 * self.contrast)

    def slab_of(self, cell: Cell) -> Slab:
        return Slab.of(cell.shape, self.task.team)

    def remembered(self, name: str, compute: Callable[[], Array]) -> Array:
        if name not in self._finished:
            self._finished[name] = compute().tolist()
            self._in_work = None
        return np.array(self._finished[name])

    def offer(self, guess: Array) -> None:
        """A start for the next unknowns, which then share its memory."""
        self._offered = guess

    def unknowns(self, name: str, shape: Shape) -> Array:
        """Where the checkpoint left them, or the guess that was offered, or zeros."""
        offered, self._offered = self._offered, None
        values = offered if offered is not None and offered.shape == shape else np.zeros(shape, self.dtype)
        if self._saved and self._saved.state["unknowns"] == name:
            for column, record in zip(values, self._saved.records):
                column[...] = record[0]
            self._saved = None
        self._in_work = name, values
        return values

    def _after_a_step(self) -> None:
        self.task.log.iterate(self.modes)
        checkpoint = self.task.checkpoint
        if checkpoint and self._in_work and checkpoint.due():
            name, values = self._in_work
            self._saved = None
            checkpoint.save({"tol": self.task.tol, "finished": self._finished, "unknowns": name}, ([x] for x in values))

    def _iterate(self, system: System, x: Array, share: float, limit: int) -> bool:
        """Whether it ended before the limit. A breakdown comes only from rounding."""
        slab = system.slab or Slab.whole(len(x))
        precondition = system.preconditioner(self._factorises)
        r, energy = system.residual(x)
        rule = StoppingRule(energy, share * self.tolerance, x.dtype, system.scale, self.contrast)
        is_done = conjugate_gradients(
            system.apply, x, r, rule.is_noise, limit, self._after_a_step, precondition,
            team=slab.team, is_enough=rule.is_enough, own_parts=slab.own_parts,
        )  # fmt: skip
        slab.fetch_ghosts(x)
        return is_done or len(rule.gains) < limit

    def minimise(self, system: System, x: Array, share: float = 1.0) -> None:
        """Until the energy is within `share` of the tolerance of its minimum, or rounding stops it."""
        if self._may_factorise and not self._factorises:
            if self._iterate(system, x, share, _PATIENCE):
                return
            self._factorises = True
        if not self._iterate(system, x, share, _MOST_ITERATIONS):
            self.failure = f"the iteration was stopped after {_MOST_ITERATIONS} steps; raise tol"

    def minimise_each(self, systems: Sequence[System], unknowns: Sequence[Array]) -> None:
        """Ranks take turns at the systems that they cannot share. In the end each has all of the unknowns."""
        team = Team() if systems[0].slab and systems[0].slab.is_shared else self.task.team
        for system, x in list(zip(systems, unknowns))[team.rank :: team.size]:
            self.minimise(system, x)
            if system.slab:
                system.slab.join(x)
        for first in range(0, len(unknowns), team.size):
            team.fill_in(unknowns[first : first + team.size])
        self._factorises = any(team.allgather(self._factorises))
        self.failure = next(filter(None, team.allgather(self.failure)), None)
