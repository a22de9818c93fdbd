"""One period of a periodic line, whose transfer matrix tells all that a long stretch would (Floquet)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ....runtime.arrays import Array
from ...outcome import FoundGap
from ...task import Log
from . import kernel
from .stretches import STEPS_A_BLOCK, Passage, Stretch

# A trace beyond the exponential of this would overflow, and only its sign matters then.
_MOST_GROWTH = 600
_TRIALS = 15
_PASSES = 14
_MOST_DOUBLINGS = 64


@dataclass(frozen=True, eq=False)
class Period(Stretch):
    """A stretch of exactly one period. Its rates are those of the infinite line."""

    @classmethod
    def instead_of(cls, stretch: Stretch) -> Stretch:
        """The stretch itself, if the medium has no period or a much longer one."""
        problem = stretch.problem
        rates = np.abs(problem.torus.projection[0, problem.extents > 0])
        period = 2 * np.pi / rates[0] if len(rates) else STEPS_A_BLOCK * stretch.step
        if not problem.is_periodic or period > _TRIALS * stretch.length:
            return stretch
        blocks = math.ceil(period / (STEPS_A_BLOCK * stretch.step))
        return cls(problem, stretch.interval, stretch.origin, period / (STEPS_A_BLOCK * blocks), blocks, 0)

    def _weights(self, shares: Array) -> Array:
        return np.ones((2, len(shares)))

    def carry(self, eigenvalues: Array, log: Log, with_rates: bool = True, keep: bool = True) -> Passage:
        """The first solution's logarithm is within a quarter turn of the larger multiplier's, and picks its branch."""
        first = super().carry(eigenvalues, log, keep=True)
        second = self._carried(kernel.first_states(len(eigenvalues), 1, 0), eigenvalues, log, True, True).states
        logarithm = first.rates[0] * self.length

        def of(states: Array, row: int) -> Array:
            """That row's complex number, over exp(logarithm)."""
            return (states[row] + 1j * states[row + 1]) * np.exp(states[kernel.GROWTH] - logarithm)

        last_entry = (of(second, kernel.P_REAL) - 2 * of(first.states, kernel.P_REAL)) / (1j * self.impedance)
        half_trace = (of(second, kernel.U_REAL) + last_entry) / 2
        root = np.sqrt(half_trace**2 - np.exp(-2 * logarithm))
        multiplier = half_trace + np.where((root * half_trace.conj()).real < 0, -root, root)
        return Passage(np.array([(logarithm + np.log(multiplier)) / self.length] * 2), first.states)

    def bands_below(self, places: Array) -> Array:
        """The states in one period, which is exactly a whole number in a gap. Each gap has one Dirichlet eigenvalue."""
        eigenvalues = places.ravel() ** (1 + self.problem.by_frequency)
        states = super().carry(eigenvalues, Log(), keep=True).states
        # The real and the imaginary part of the first state are two real solutions.
        half_trace = states[kernel.U_REAL] - states[kernel.P_IMAG] / self.impedance
        half_trace *= states[kernel.SIGN] * np.exp(states[kernel.GROWTH].clip(max=_MOST_GROWTH))
        return (states[kernel.HALF_TURNS] + np.arccos(half_trace.clip(-1, 1)) / np.pi).reshape(places.shape)

    def gaps(self) -> list[FoundGap]:
        problem, (low, high) = self.problem, self.problem.span
        ends = np.array([problem.lowest_place, max(high, problem.lowest_place) + problem.width])
        period = self.for_places(ends)
        first, last = period.bands_below(np.array([low, high]).clip(*ends))
        numbers = np.arange(max(1, math.ceil(first)), math.floor(last) + 1)
        if not len(numbers):
            return []
        for _ in range(_MOST_DOUBLINGS):  # A gap at the top of the range is followed upwards.
            if period.bands_below(ends)[1] > numbers[-1]:
                break
            ends[1] += ends[1] - ends[0]
            period = self.for_places(ends)
        period = replace(period, parts=2 * period.parts)
        below, above = (np.full((len(numbers), 2, 1), end) for end in ends)
        for _ in range(_PASSES):
            trials = below + (above - below) * np.linspace(0, 1, _TRIALS + 2)
            excess = period.bands_below(trials[..., 1:-1]) - numbers[:, None, None]
            passed = np.stack([excess[:, 0] < 0, excess[:, 1] <= 0], axis=1).sum(axis=-1, keepdims=True)
            below, above = (np.take_along_axis(trials, passed + own, axis=-1) for own in (0, 1))
        edges = zip(above[:, 0, 0].tolist(), below[:, 1, 0].tolist(), (numbers / self.length).tolist())
        return [FoundGap(a, b, count, 1e-12 * count) for a, b, count in edges if b - a > problem.width]
