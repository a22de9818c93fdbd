"""One run on a medium of voxels: its memory, its warnings, and its tensor or its solution."""

from ....runtime.memory import require_memory
from ...outcome import Solved
from ...task import LinearTask
from ..grid.cell import Cell
from ..grid.locking import warn_of_locking
from .iteration import precision_for
from .memory import memory_needed
from .seams import warn_if_faces_differ
from .solution import solve_on_voxels
from .tensor import homogenize_voxels


def bytes_needed(task: LinearTask, subdivide: int) -> float:
    cell = Cell.of(task.problem, subdivide)
    return memory_needed(cell, task.problem, precision_for(cell, task))


def run_on_voxels(task: LinearTask, subdivide: int) -> Solved:
    problem = task.problem
    assert problem.voxels is not None
    cell = Cell.of(problem, subdivide)
    size = [int(length) * subdivide for length in problem.voxels.labels.shape]
    needed = memory_needed(cell, problem, precision_for(cell, task))
    cure = "lower subdivide" if subdivide > 1 else "crop or coarsen the samples"
    require_memory(
        needed, task.max_memory, f"a mesh of {' x '.join(map(str, size))} elements", f"{cure}, or raise max_memory"
    )
    warn_if_faces_differ(problem.voxels)
    if cell.varies.sum() > 1:
        warn_of_locking(cell.locking_ratio)
    outcome = homogenize_voxels(task, cell) if problem.loading.wants_tensor else solve_on_voxels(task, cell)
    outcome.settings = {"size": size}
    task.log.record(outcome)
    return outcome
