"""Eigenpairs by block iterations on (H - shift)^-1, with the inertia at each shift as the count of those below it.

States that have converged are locked, and the shift moves on. At the end, the counts on either side of the wanted
states must differ by just the number that were found between (Grimes, Lewis and Simon, 1994).
"""

import itertools

import numpy as np

from ....runtime.arrays import Array
from ....solvers.block_iteration import BlockIteration, orthonormalised, row_products
from ....solvers.frontal import Factors
from ...task import Log
from .element_grid import ElementGrid
from .level import Goal, Level, Stalled, block_width

MOST_AT_ONCE = 24
_MOST_STEPS = 40
_MOST_IDLE_ROUNDS = 12
_MOST_BISECTIONS = 60
# The shift moves if the nearest open state is beyond this share of the distance to the block's last.
_FAR = 0.6
# It stops short of that state by this share of the block's spread,
_STANDOFF = 0.2
# and backs away from one that is within this share of that distance, whose rounding would swamp the others.
_TOO_NEAR = 1e-5
# Users ask for states near an exact eigenvalue, so the first shift is this share of its height aside.
_ASIDE = 3e-7
# A residual bounds the error of an energy only while it is below the Ritz value. It must be below this share.
_LARGEST_RESIDUAL = 0.1
# Random vectors say nothing of the spectrum before so many steps.
_SETTLING_STEPS = 2
# The Gram matrix of states that have converged has no smaller eigenvalue.
_INDEPENDENT = 0.1
# A count is trusted only this share of the goal's margin away from any state.
_LEAST_CLEARANCE = 0.1
_INTO_A_GAP = 0.2


class Slicer:
    """Finds the wanted states of one grid. `guesses` are energies and vectors from a coarser one."""

    def __init__(self, grid: ElementGrid, goal: Goal, log: Log, guesses: Level | None = None) -> None:
        self.grid, self.goal, self.log, self.rng = grid, goal, log, np.random.default_rng(0)
        self.bottom = grid.bottom
        self.target = self.bottom if goal.near is None else max(goal.near, self.bottom)
        self.counts = {self.bottom: 0}
        # The locked pairs, in the order found.
        self.energies, self.errors, self.vectors = np.zeros(0), np.zeros(0), np.zeros((0, grid.size))
        # Pairs that have not converged, with which the next round starts.
        self.open = guesses or Level.empty(grid.size)
        self.shift = self.target + _ASIDE * min(self.target - self.bottom, abs(self.target - goal.floor))
        self._factors: Factors | None = None
        if guesses:
            nearest = guesses.energies[
                np.argsort(np.abs(guesses.energies - self.target))[: min(goal.count, MOST_AT_ONCE) + 2]
            ]
            self.shift = self._beside(nearest, 0.0) if _is_far(nearest, self.target) else self.shift

    def _beside(self, energies: Array, error: float) -> float:
        """A shift just short of the first of these, as seen from the present one."""
        side = np.sign(energies[0] - self.shift)
        spread = np.ptp(energies[np.sign(energies - self.shift) == side])
        distance = max(_STANDOFF * spread, error, float(self.goal.allowance(energies[0], self.goal.accuracy)))
        return float(energies[0] - side * min(distance, abs(energies[0] - self.shift)))

    def _factorised(self, shift: float, keeps_factors: bool) -> Factors:
        try:
            factors = self.grid.factorised(shift, keeps_factors)
        except np.linalg.LinAlgError:
            factors = self.grid.factorised(shift + float(self.goal.allowance(np.array(shift), 0)), keeps_factors)
        self.counts[shift] = factors.negative
        return factors

    def _count(self, shift: float) -> int:
        if shift > self.bottom and shift not in self.counts:
            self._factorised(shift, False)
        return self.counts.get(shift, 0)

    def _missing(self, one: float, other: float) -> int:
        """How many states between two shifts have not been found."""
        low, high = sorted((one, other))
        return self._count(high) - self._count(low) - int(((low < self.energies) & (self.energies < high)).sum())

    def _move(self, shift: float, may_pass: bool = True) -> None:
        """Unless it may pass states that have not been found, it stops short of them."""
        for _ in range(_MOST_BISECTIONS):
            self._factors = None
            self._factors = self._factorised(shift, True)
            if may_pass or self._missing(self.shift, shift) <= 0:
                break
            shift = (shift + self.shift) / 2
        self.shift = shift

    def _deflated(self, vectors: Array) -> Array:
        return vectors - (vectors @ self.vectors.T) @ self.vectors if len(self.vectors) else vectors

    def _start(self, width: int) -> tuple[Array, bool]:
        """The open pairs nearest to the shift, which it takes; and whether random vectors had to fill the block."""
        own, order = self.open, np.argsort(np.abs(self.open.energies - self.shift))
        taken, left = order[:width], order[width:]
        guesses = self._deflated(own.vectors[taken])
        guesses = guesses[row_products(guesses, guesses) > 0.1]
        self.open = Level(own.energies[left], own.vectors[left], own.errors[left], slice(0))
        start = np.concatenate([guesses, self.grid.random_vectors(width - len(guesses), self.rng)])
        return orthonormalised(start, self.vectors), len(guesses) < width

    def _round(self, needed: int) -> None:
        """Iterate at one shift until so many states converge, or another shift is better; and lock those that did."""
        if self._factors is None:
            self._move(self.shift)
        needed = min(needed, MOST_AT_ONCE)
        start, is_random = self._start(block_width(needed))
        least_steps = _SETTLING_STEPS * is_random
        if not len(start):
            raise Stalled

        def inverse(vectors: Array) -> Array:
            assert self._factors is not None
            self.log.iterate(self.grid.unknowns)
            return self._deflated(self.grid.solved(self._factors, vectors))

        iteration, better = BlockIteration(inverse, start, lambda values: -np.abs(values)), None
        for step in range(_MOST_STEPS):
            sizes, norms = np.abs(iteration.values), np.sqrt(row_products(iteration.residuals, iteration.residuals))
            energies, radii = self.shift + 1 / iteration.values, norms / sizes**2
            # The error is of second order in the residual, where the block shows a gap to the states outside it.
            errors = radii * norms / np.maximum(norms, sizes - sizes[-1] - norms[-1]).clip(min=np.finfo(float).tiny)
            is_open = errors > self.goal.allowance(energies, self.goal.accuracy)
            is_open |= norms > _LARGEST_RESIDUAL * sizes
            is_done = step >= least_steps and not is_open[:needed].any()
            if (step or is_done) and sizes[-1] < _TOO_NEAR * sizes[0]:
                better = self.shift - np.sign(iteration.values[0]) * _TOO_NEAR**0.5 / sizes[-1]
                self._keep(iteration.vectors, energies, radii, np.ones_like(is_open))
                if self.shift > self.bottom:
                    del self.counts[self.shift]
                self._move(better)
                return
            if is_done:
                break
            if step >= _SETTLING_STEPS and is_open.any() and _is_far(energies[is_open.argmax() :], self.shift):
                first = is_open.argmax()
                beside = self._beside(energies[first:], radii[first])
                if abs(beside - energies[first]) < _FAR**2 / sizes[first]:
                    better = beside
                    break
            iteration.extend(iteration.residuals[is_open | (step < least_steps)])
        # The vectors' images under the inverse are more accurate, and smoother.
        images = iteration.images() / iteration.values[:, None]
        self._keep(images, energies, np.where(is_open, radii, errors), is_open)
        del iteration
        if better is not None:
            self._move(better, may_pass=False)

    def _keep(self, vectors: Array, energies: Array, errors: Array, is_open: Array) -> None:
        own = self.open
        pairs = zip((own.energies, own.vectors, own.errors), (energies, vectors, errors))
        joined = [np.concatenate([old, new[is_open]]) for old, new in pairs]
        self.open = Level(joined[0], joined[1], joined[2], slice(0))
        if is_open.all():
            return
        # Lowdin's orthonormal vectors are the nearest to the given ones.
        locked = self._deflated(vectors[~is_open])
        squares, turns = np.linalg.eigh(locked @ locked.T)
        if not squares[0] > _INDEPENDENT:
            raise Stalled
        locked = turns / np.sqrt(squares) @ turns.T @ locked
        # These do not rest on the factorisation, so they also show its rounding.
        quotients = self.grid.energies(locked)
        self.errors = np.append(self.errors, np.maximum(errors[~is_open], np.abs(quotients - energies[~is_open])))
        self.energies, self.vectors = np.append(self.energies, quotients), np.concatenate([self.vectors, locked])

    def _lock(self, count: int) -> None:
        """So many more."""
        aim, idle = len(self.energies) + count, 0
        while (found := len(self.energies)) < aim:
            self._round(aim - found)
            idle = 0 if len(self.energies) > found else idle + 1
            if idle > _MOST_IDLE_ROUNDS:
                raise Stalled

    def find(self) -> Level:
        """As many as are wanted. Some may yet be skipped."""
        self._lock(self.goal.count)
        return self._level()

    def _clearances(self) -> Array:
        return 2 * self.errors + self.goal.allowance(self.energies, _LEAST_CLEARANCE * self.goal.margin)

    def _cleared(self, shift: float, side: int) -> float:
        """The nearest shift on that side which no state is so near as to put its count in doubt."""
        clearances = self._clearances()
        while (is_near := np.abs(self.energies - shift) < clearances).any():
            shift = side * float(np.max(side * self.energies[is_near] + 1.01 * clearances[is_near]))
        return shift

    def _span(self, reach: float, outwards: int) -> tuple[float, float]:
        low = self._cleared(self.target - reach, -outwards) if self.target > self.bottom else self.bottom
        return max(low, self.bottom), self._cleared(self.target + reach, outwards)

    def _trusted(self) -> list[float]:
        """The shifts that have been counted, and are clear of the states."""
        return [shift for shift in self.counts if shift == self.bottom or self._cleared(shift, 1) == shift]

    @property
    def _reach(self) -> float:
        """How far from the target the last wanted state is."""
        return float(np.sort(np.abs(self.energies - self.target))[self.goal.count - 1])

    def _ample_reach(self) -> float:
        """A little further, into the widest gap before the pairs that are open: rounding cannot upset a count there."""
        reach, beyond = self._reach, np.abs(self.open.energies - self.target)
        end = beyond[beyond > reach].min(initial=2 * reach + abs(self.target - self.goal.floor))
        locked = np.sort(np.abs(self.energies - self.target))
        distances = np.append(locked[(locked >= reach) & (locked < end)], max(end, reach))
        gaps = np.diff(distances)
        return float((distances[:-1] + _INTO_A_GAP * gaps)[gaps.argmax()]) if len(gaps) else reach

    def complete(self) -> Level:
        """Find any that were skipped. In a cluster too large to hold, those within the margin are left to the error."""
        self._factors, few = None, block_width(self.goal.count)
        ample = self._span(self._ample_reach(), 1)
        while True:
            if not (missing := self._missing(*(span := ample))):
                return self._level()
            if not 0 < missing <= few and not (missing := self._missing(*(span := self._span(self._reach, 1)))):
                return self._level()
            if not 0 < missing <= few:
                margin = float(self.goal.allowance(np.array(self.target + self._reach), self.goal.margin))
                span = self._span(self._reach - margin, -1)
                if span[0] >= span[1] or not (missing := self._missing(*span)):
                    level = self._level()
                    counted = min(span[1] - self.target, self.target - span[0] if span[0] > self.bottom else np.inf)
                    level.errors[level.wanted] += self._reach - max(0, counted)
                    return level
            if missing < 0:
                raise Stalled
            self._fill(*span)

    def _fill(self, low: float, high: float) -> None:
        """Find the missing states that are nearest to the target."""
        shifts = sorted({low, high, *(shift for shift in self._trusted() if low < shift < high)})
        spans = [span for span in itertools.pairwise(shifts) if self._missing(*span) > 0]
        span = min(spans, key=lambda span: abs(np.clip(self.target, *span) - self.target))
        near, far = sorted(span, key=lambda shift: abs(shift - self.target))
        for _ in range(_MOST_BISECTIONS):
            middle = (near + far) / 2
            is_narrow = abs(far - near) < self.goal.allowance(np.array(far), self.goal.margin)
            if is_narrow or self._missing(near, far) <= MOST_AT_ONCE:
                break
            near, far = (near, middle) if self._missing(near, middle) > 0 else (middle, far)
        count = min(self._missing(near, far), block_width(self.goal.count))
        # The pairs that are open have missed them, so the search starts from random vectors.
        self.open = Level.empty(self.grid.size)
        self._move(middle)
        self._lock(max(1, count))
        self._factors = None

    def _level(self) -> Level:
        """With the open pairs that lie outside the wanted ones."""
        wanted = self.energies[np.argsort(np.abs(self.energies - self.target), kind="stable")[: self.goal.count]]
        own = self.open
        outside = np.flatnonzero((own.energies > self.energies.max()) | (own.energies < self.energies.min()))
        outside = outside[np.argsort(np.abs(own.energies[outside] - self.target))[:MOST_AT_ONCE]]
        if self.target == self.bottom:
            outside = outside[own.energies[outside] > self.energies.max()]
        energies = np.append(self.energies, own.energies[outside])
        order = np.argsort(energies, kind="stable")
        vectors = np.concatenate([self.vectors, own.vectors[outside]])[order]
        errors, energies = np.append(self.errors, own.errors[outside])[order], energies[order]
        first = int(np.searchsorted(energies, wanted.min()))
        shift = min(self._trusted(), key=lambda shift: abs(shift - self.target))
        held_below = int((self.energies < shift).sum() + (energies < self.energies.min()).sum())
        below = 0 if self.target == self.bottom else self.counts[shift] - held_below
        return Level(energies, vectors, errors, slice(first, first + len(wanted)), below)


def _is_far(energies: Array, shift: float) -> bool:
    """The energies are in order of their distance from the shift."""
    return bool(abs(energies[0] - shift) > _FAR * abs(energies[-1] - shift))
