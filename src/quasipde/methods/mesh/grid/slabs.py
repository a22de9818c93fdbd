"""Sharing a mesh among MPI ranks, in slabs of planes along its first axis.

Arrays keep the shape of the whole mesh, but a rank writes only its own planes, and a ghost plane on either side that it
copies from its neighbour. Pages that are never written take no memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ....runtime.arrays import Array
from ....runtime.ranks import Team
from ....runtime.threads import in_parallel
from .cell import Shape

# With less for each rank, the messages cost more than every rank doing all the work.
_FEWEST_PLANES = 2
_FEWEST_NODES = 2000


@dataclass(frozen=True)
class Slab:
    """A share of planes for each rank: rank r has those from `cuts[r]` to before `cuts[r + 1]`."""

    team: Team
    cuts: tuple[int, ...]

    @classmethod
    def whole(cls, planes: int) -> "Slab":
        return cls(Team(), (0, planes))

    @classmethod
    def of(cls, shape: Shape, team: Team) -> "Slab":
        """The cuts are even, so that they part no pair of planes that multigrid would merge."""
        pairs = shape[0] // 2
        cuts = [2 * (pairs * rank // team.size) for rank in range(team.size)]
        return cls(team, (*cuts, shape[0])).if_worth_sharing(shape)

    def if_worth_sharing(self, shape: Shape) -> "Slab":
        """Itself, or else the whole for every rank."""
        thinnest = min(stop - start for start, stop in pairwise(self.cuts))
        is_large = thinnest >= _FEWEST_PLANES and thinnest * math.prod(shape[1:]) >= _FEWEST_NODES
        return self if is_large else Slab.whole(shape[0])

    @property
    def is_shared(self) -> bool:
        return len(self.cuts) > 2

    @property
    def planes(self) -> slice:
        """This rank's."""
        return slice(*self.cuts[self.team.rank : self.team.rank + 2])

    def _by_planes(self, values: Array) -> Array:
        return values.reshape(self.cuts[-1], -1)

    def own_parts(self, values: Array) -> list[Array]:
        """Views of what this rank has of one scalar field."""
        return [self._by_planes(values)[self.planes] if self.is_shared else values]

    def run(self, task: Callable[..., Any], work: float, *arguments: Any, overlaps: bool = False) -> list[Any]:
        """`in_parallel` on this rank's planes. `work` is that of all the ranks."""
        first, last = self.planes.start, self.planes.stop

        def on_own_planes(start: int, stop: int) -> Any:
            return task(first + start, first + stop, *arguments)

        return in_parallel(on_own_planes, last - first, work / self.team.size, overlaps=overlaps)

    def sum(self, task: Callable[..., Any], work: float, *arguments: Any) -> Any:
        """Of what the task returns, over all the planes."""
        return self.team.sum(sum(self.run(task, work, *arguments)))

    def fetch_ghosts(self, values: Array) -> None:
        if not self.is_shared:
            return
        planes, first, last = self._by_planes(values), self.planes.start, self.planes.stop
        before, after = ((self.team.rank + step) % self.team.size for step in (-1, 1))
        self.team.transfer({after: planes[last - 1]}, {before: planes[first - 1]})
        self.team.transfer({before: planes[first]}, {after: planes[last % len(planes)]})

    def join(self, values: Array) -> None:
        """Every rank gets all the planes."""
        if self.is_shared:
            self.team.fill_in(np.split(self._by_planes(values), self.cuts[1:-1]))
