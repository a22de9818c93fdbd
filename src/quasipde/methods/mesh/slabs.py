"""A network's iteration, shared among ranks in slabs of planes.

A rank's vectors have its own planes, and on either side a ghost plane, copied from the neighbour before each use.
The finest level of the multigrid cycle is shared likewise. Every rank runs the coarser ones, which are far smaller.
"""

import numpy as np

from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...solvers.cg import InnerProduct
from .cycle import descend, relax
from .multigrid import has_levels, hierarchy
from .network import Network, apply_to_planes

# A rank has at least this many planes of the next coarser grid.
_FEWEST_COARSE_PLANES = 2


class Slab:
    @staticmethod
    def suits(network: Network, team: Team) -> bool:
        return team.size > 1 and has_levels(network) and network.shape[0] >= 2 * _FEWEST_COARSE_PLANES * team.size

    def __init__(self, network: Network, team: Team) -> None:
        level, self.solve_coarse = hierarchy(network)
        self.network, self.team, self.coarse_b, self.coarse_x = network, team, level.coarse_b, level.coarse_x
        starts = np.append(level.starts[0], level.planes)
        self.coarse_cuts = len(level.coarse_b) * np.arange(team.size + 1) // team.size
        self.cuts = starts[self.coarse_cuts]
        first, last = self.coarse_cuts[team.rank : team.rank + 2]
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
        self._join(own, whole.reshape(self.network.shape[0], -1), self.cuts)

    def _join(self, own: Array, whole: Array, cuts: Array) -> None:
        parts = np.split(whole, cuts[1:-1])
        parts[self.team.rank][...] = own[1:-1]
        self.team.fill_in(parts)

    def _fetch_ghosts(self, values: Array) -> None:
        before, after = ((self.team.rank + step) % self.team.size for step in (-1, 1))
        self.team.transfer({after: values[-2]}, {before: values[0]})
        self.team.transfer({before: values[1]}, {after: values[-1]})

    def apply(self, x: Array, out: Array) -> InnerProduct:
        self._fetch_ghosts(x)
        out[[0, -1]] = 0
        return InnerProduct(self.team.sum(apply_to_planes(1, len(x) - 1, self.weights, x, out)))

    def precondition(self, r: Array, out: Array) -> InnerProduct:
        self._fetch_ghosts(r)
        out[[0, -1]] = 0
        coarse = np.empty((len(self.coarse_planes), *self.coarse_b.shape[1:]), r.dtype)
        smoothing = self.weights, self.scale, r[:0], r, self.boxes
        descend(1, len(coarse) - 1, *smoothing, coarse)
        self._join(coarse, self.coarse_b, self.coarse_cuts)
        self.solve_coarse(self.coarse_b, self.coarse_x)
        return InnerProduct(
            self.team.sum(relax(1, len(r) - 1, *smoothing, self.coarse_x[self.coarse_planes], 1.0, 0.0, out))
        )
