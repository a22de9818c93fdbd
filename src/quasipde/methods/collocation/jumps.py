"""Refining the grid for data with jumps, whose error falls as a power of the cell size."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...runtime.arrays import Array
from ..comparison import SAFETY, Comparison, left_after, step_ratio
from ..resonance import resonances
from .contacts import has_point_contacts
from .grids import BEST_EFFORT, LinearGrids, LinearLevel
from .resolution import Sizes, fast_sizes

_FIRST_POINTS = 3000  # About so many are in the first grid.
_SMALLEST_SIZE = 5.0
_LARGEST_FIRST_SIZE = 129
_POINTS_A_PERIOD = 8  # Of the shortest wave that is written.
_ITERATION_SHARE = 0.1  # Of `tol`, to the power of the loading's order.
_FEWEST_SAMPLES_A_CELL = 37
# Limits on the extrapolated refinement, which only goes into a decision and a message.
_LARGEST_FACTOR = 1e6
_LOWEST_ORDER = 0.1

# The heuristics below were calibrated on 27 media with known answers.
_GRIDS_FITTED = 5  # The order is fitted to so many.
_GRIDS_EXTRAPOLATED = 3  # The error is extrapolated from so many.
_SLOW_ORDER = 0.5  # Below this a corner dominates, and one more grid is needed.
_TRUST_IN_A_SLOW_ORDER = 0.7  # The order seen on coarse grids is then too hopeful.
_PERIODIC_SAFETY = 1.5  # A periodic medium's few corners do not average out.
_PERIODIC_FLOOR = 0.25  # Its coarse grids can agree by luck, so this multiple of the cell size is added.
# Where phases meet at a point, this multiple of the cell size to the slowest order is there whatever the grids say.
_CONTACT_FLOOR = 0.75
# On a line only the few cut cells err, by the spacing of the points that average them.
_CELL_AVERAGES_FLOOR = 0.01
# The steep gradient of a poor phase rings on in a good one, between the points. Beyond this contrast that dominates.
_RINGING_CONTRAST = 10


class JumpRefinement(LinearGrids):
    """The refinement of a linear problem with jumps. `factor` is the growth of each axis that `tol` still needs."""

    def prepare(self) -> Sizes:
        problem = self.problem
        axes = max(1, int(np.count_nonzero(problem.extents)))
        self.ratio = step_ratio(axes)
        self.comparison = Comparison(lambda axis, size: 1 / size, 0.0)  # The spectrum of a jump.
        usual = max(_SMALLEST_SIZE, min(_LARGEST_FIRST_SIZE, _FIRST_POINTS ** (1 / axes)))
        sizes = [max(usual, min(usual, _POINTS_A_PERIOD) * k) if k else 1 for k in problem.extents.tolist()]
        # An estimate takes two more grids, so start lower if they would not fit.
        while not self.fits([int(size * self.ratio**2) | 1 for size in sizes]):
            if min(size for size in sizes if size > 1) <= _SMALLEST_SIZE * self.ratio:
                break
            sizes = [size / self.ratio if size > 1 else 1 for size in sizes]
        with self.team.together():
            for hidden in resonances(problem):
                if hidden.amplitude * hidden.gain > self.tol:
                    sizes = [max(size, 2 * abs(k) + 1) for size, k in zip(sizes, hidden.index.tolist())]
            self.has_contacts = axes <= problem.dim and not problem.is_sampled and has_point_contacts(problem)
        return fast_sizes([int(size) for size in sizes], self.pinned)

    def iteration_tol(self, sizes: Sizes) -> float:
        return self.tol * _ITERATION_SHARE**self.problem.loading.order

    def error(self) -> float:
        problem = self.problem
        error, order = _error_and_order(self.levels, self.contrast, problem.dim, self.has_contacts)
        if problem.coefficient.jumps and self.contrast**2 < problem.ellipticity.contrast:
            # The cells show little of the contrast, so a phase may be too thin for their samples.
            error += problem.ellipticity.contrast / (_FEWEST_SAMPLES_A_CELL * math.prod(self.sizes))
        self.factor = self.ratio
        if self.tol < error < math.inf:
            self.factor = min(_LARGEST_FACTOR, (error / self.tol) ** (1 / max(order, _LOWEST_ORDER)))
        return error

    def asked_sizes(self) -> Sizes:
        """No more than the step that a slow fall takes anyway."""
        return self.sizes

    def _scaled(self, factor: float) -> list[int]:
        return [int(size * factor) if size > 1 else 1 for size in self.sizes]

    def affordable(self, wanted: Sizes) -> Sizes | None:
        """The order is fitted to equal steps, so none is cut short."""
        # Give up early only if even twice the order seen would not get there.
        is_hopeless = math.prod(wanted) > BEST_EFFORT and not self.fits(self._scaled(math.sqrt(self.factor)))
        return wanted if self.fits(wanted) and not is_hopeless else None

    def needed_sizes(self, wanted: Sizes) -> list[int]:
        return list(map(max, wanted, self._scaled(self.factor)))


def _size_ratio(coarse: LinearLevel, fine: LinearLevel) -> float:
    return min((new / old for old, new in zip(coarse.sizes, fine.sizes) if new > old), default=1.0)


def _order_seen(levels: Sequence[LinearLevel]) -> tuple[Array, float]:
    """The changes from grid to grid, and the order of a straight line through their logarithms."""
    changes = np.maximum([fine.distance(coarse) for coarse, fine in itertools.pairwise(levels)], np.finfo(float).tiny)
    slope = np.polyfit(np.arange(len(changes)), np.log(changes), 1)[0]
    return changes, -slope / math.log(_size_ratio(*levels[-2:]))


def _error_and_order(levels: list[LinearLevel], contrast: float, dim: int, has_contacts: bool) -> tuple[float, float]:
    """Convergence is erratic, so the error is extrapolated from each of several grids and the largest is taken."""
    # The slowest order of the energy, at a corner where four cells of a checkerboard meet (Kellogg, 1974).
    slowest = 1.0 if dim == 1 else min(1.0, 8 / math.pi * math.atan(contrast**-0.5))
    is_slow = slowest <= _SLOW_ORDER
    if len(levels) < _GRIDS_EXTRAPOLATED + is_slow:
        return math.inf, 1.0
    last = levels[-1]
    changes, seen = _order_seen(levels[-_GRIDS_FITTED:])
    if last.tensor is None:  # The energy norm of the error is the root of its energy.
        energy_order = min(1.0, max(slowest, 2 * seen))
        ratio = _size_ratio(*levels[-2:])
        change = max(changes[-1], changes[-2] / math.sqrt(ratio))
        error = SAFETY * change * math.sqrt(left_after(ratio, energy_order))
        if sum(size > 1 for size in last.sizes) > 1:
            error *= math.sqrt(max(1.0, contrast / _RINGING_CONTRAST))
        return float(error + last.iteration_error), energy_order / 2
    order = max(slowest, min(1.0, _TRUST_IN_A_SLOW_ORDER * seen if is_slow else seen))
    earlier = levels[-1 - _GRIDS_EXTRAPOLATED : -1]
    error = SAFETY * max(last.distance(level) * left_after(_size_ratio(level, last), order) for level in earlier)
    cells = [size for size in last.sizes if size > 1]
    if 1 < len(cells) <= dim:
        error = _PERIODIC_SAFETY * error + _PERIODIC_FLOOR * (1 - 1 / contrast) ** 2 / min(cells)
    if len(cells) == 1:
        error += _CELL_AVERAGES_FLOOR * (1 - 1 / contrast) / cells[0]
    if has_contacts:
        error += _CONTACT_FLOOR * (1 - 1 / contrast) ** 2 * min(cells, default=1) ** -slowest
        order = slowest
    return error + last.iteration_error, order
