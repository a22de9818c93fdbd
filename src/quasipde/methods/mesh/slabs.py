"""A network's iteration, shared among ranks in slabs of planes.

A rank's vectors have its own planes, and on either side a ghost plane, copied from the neighbour before each use.
The two finest levels of the multigrid cycle are shared likewise. Every rank runs the others, which are far smaller.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...solvers.cg import InnerProduct
from .cycle import descend, relax
from .multigrid import has_levels, hierarchy, level_of
from .network import Network, apply_to_planes

# A rank has at least this many planes: two of the third level.
_FEWEST_PLANES = 8


def _fetch_ghosts(values: Array, first: int, last: int, team: Team) -> None:
    """Fill the plane on either side of this rank's, which run from `first` to before `last`."""
    before, after = ((team.rank + step) % team.size for step in (-1, 1))
    team.transfer({after: values[last - 1]}, {before: values[first - 1]})
    team.transfer({before: values[first]}, {after: values[last % len(values)]})


class _SecondLevel:
    """Its vectors are whole, but a rank keeps only its own planes and their ghosts up to date."""

    def __init__(self, network: Network, team: Team) -> None:
        self.team, (self.level, self.solve_coarse) = team, hierarchy(network, depth=1)
        self.coarse_cuts = len(self.level.coarse_b) * np.arange(team.size + 1) // team.size
        self.cuts = np.append(self.level.starts[0], self.level.planes)[self.coarse_cuts]
        self.first, self.last = self.cuts[team.rank : team.rank + 2].tolist()

    def _run(self, task: Callable[..., Any], planes: int, *arguments: Any) -> list[Any]:
        out, rank = arguments[-1], self.team.rank
        if task is descend:
            descend(*self.coarse_cuts[rank : rank + 2].tolist(), *arguments)
            self.team.fill_in(np.split(out, self.coarse_cuts[1:-1]))
            return []
        product = task(self.first, self.last, *arguments)
        _fetch_ghosts(out, self.first, self.last, self.team)
        return [product]

    def cycle(self, b: Array, out: Array) -> None:
        _fetch_ghosts(b, self.first, self.last, self.team)
        self.level.cycle(b, out, self.solve_coarse, self._run)


class Slab:
    @staticmethod
    def suits(network: Network, team: Team) -> bool:
        return team.size > 1 and has_levels(network) and network.shape[0] >= _FEWEST_PLANES * team.size

    def __init__(self, network: Network, team: Team) -> None:
        level = level_of(network)
        self.second = _SecondLevel(level.coarser(), team)
        self.network, self.team, self.coarse_b, self.coarse_x = network, team, level.coarse_b, level.coarse_x
        starts = np.append(level.starts[0], level.planes)
        self.cuts = starts[self.second.cuts]
        first, last = self.second.first, self.second.last
        self.coarse_planes = np.arange(first - 1, last + 1) % len(level.coarse_b)
        self.planes = np.arange(starts[first] - 1, starts[last] + 1) % level.planes
        self.weights, self.scale = network.weights.take(self.planes, axis=1), level.scale[self.planes]
        # Each ghost plane is a box of its own.
        own = np.concatenate([[0], starts[first : last + 1] - starts[first] + 1, [len(self.planes)]])
        self.boxes = np.pad(level.boxes, ((0, 0), (0, 0), (0, 2)))
        self.boxes[:, 0, : len(own) - 1] = own[:-1], own[1:] - 1

    def own_part(self, values: Array) -> Array:
        return values.reshape(self.network.shape[0], -1)[self.planes]

    def join(self, own: Array, whole: Array) -> None:
        """Every rank gets all the slabs."""
        parts = np.split(whole.reshape(self.network.shape[0], -1), self.cuts[1:-1])
        parts[self.team.rank][...] = own[1:-1]
        self.team.fill_in(parts)

    def apply(self, x: Array, out: Array) -> InnerProduct:
        _fetch_ghosts(x, 1, len(x) - 1, self.team)
        out[[0, -1]] = 0
        return InnerProduct(self.team.sum(apply_to_planes(1, len(x) - 1, self.weights, x, out)))

    def precondition(self, r: Array, out: Array) -> InnerProduct:
        _fetch_ghosts(r, 1, len(r) - 1, self.team)
        out[[0, -1]] = 0
        coarse = np.empty((len(self.coarse_planes), *self.coarse_b.shape[1:]), r.dtype)
        smoothing = self.weights, self.scale, r[:0], r, self.boxes
        descend(1, len(coarse) - 1, *smoothing, coarse)
        self.coarse_b[self.second.first : self.second.last] = coarse[1:-1]
        self.second.cycle(self.coarse_b, self.coarse_x)
        return InnerProduct(
            self.team.sum(relax(1, len(r) - 1, *smoothing, self.coarse_x[self.coarse_planes], 1.0, 0.0, out))
        )
