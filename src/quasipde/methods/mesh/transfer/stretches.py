"""A long stretch of the medium, as steps that end at its jumps, each with Magnus's sixth-order exponent."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ....expressions.tree import constant_value
from ....functions.panels import Line, tabulate
from ....physics.core.spectral_problem import SpectralProblem
from ....ranges.survey import finite_values
from ....runtime.arrays import Array
from ....runtime.threads import in_parallel
from ...task import Log
from ..enclosures.compiler import NotProvable, compiled
from ..enclosures.lines import START, Intervals, cut_intervals
from . import kernel

# A step turns the solution by at most this angle, so that no half turn goes uncounted.
LARGEST_TURN = 1.25
STEPS_A_BLOCK = 16
_BLOCKS_A_CHUNK = 1 << 10
# The chunks of a stretch with at most this many blocks are kept for further passes.
_MOST_KEPT_BLOCKS = 1 << 16
_GAUSS = 0.5 + math.sqrt(0.15) * np.array([-1, 0, 1])
_NODES = np.cos(np.pi * (np.arange(kernel.DEGREE + 1) + 0.5) / (kernel.DEGREE + 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_MOST_PIECES_A_STEP = 200
_FINENESS = 1e-14
_WORK_A_STEP = 100
_WORK_A_CUT = 10_000
_MOST_KNOWN_CHUNKS = 128

Matrices = tuple[Array, Array, Array]


def _commutator(x: Matrices, y: Matrices) -> Matrices:
    """Of traceless matrices [[c, b], [d, -c]], given as (c, b, d)."""
    return x[1] * y[2] - y[1] * x[2], 2 * (x[0] * y[1] - y[0] * x[1]), 2 * (y[0] * x[2] - x[0] * y[2])


def _magnus(lengths: Array, b: Array, d: Array) -> Array:
    """From the matrices [[0, b], [d, 0]] at three Gauss points (Blanes, Casas and Ros, 2000)."""
    (b1, b2, b3), (d1, d2, d3) = (
        (
            lengths * own[1],
            lengths * math.sqrt(15) / 3 * (own[2] - own[0]),
            lengths * 10 / 3 * (own[2] - 2 * own[1] + own[0]),
        )
        for own in (b, d)
    )
    first, zero = b1 * d2 - b2 * d1, np.zeros(1)
    second = _commutator((zero, b1, d1), (first, 2 * b3, 2 * d3))
    right = -second[0] / 60, b2 - second[1] / 60, d2 - second[2] / 60
    last = _commutator((first, -20 * b1 - b3, -20 * d1 - d3), right)
    return np.array([last[0] / 240, b1 + b3 / 12 + last[1] / 240, d1 + d3 / 12 + last[2] / 240])


def longest_step(problem: SpectralProblem, low: float, high: float) -> float:
    """For eigenvalues within a distance of these two."""
    ranges = problem.ranges
    return LARGEST_TURN / math.sqrt(max(abs(high - ranges.bottom), abs(ranges.summit - low)) / ranges.slowest)


class _Chunk(NamedTuple):
    """The steps of some blocks, the end of each block, and its middle as a share of the stretch."""

    polynomials: Array
    ends: Array
    shares: Array


class Passage(NamedTuple):
    """What a stretch does to solutions.

    rates: the mean rate of their logarithms under a bump over the whole stretch, and under one over its first half.
    """

    rates: Array
    states: Array

    @property
    def half_turns(self) -> Array:
        return self.states[kernel.HALF_TURNS]


@dataclass(frozen=True, eq=False)
class Stretch:
    """`blocks` blocks of the medium, from the torus point `origin` on, for eigenvalues about `interval`.

    Each block has `STEPS_A_BLOCK` steps of length `step`, which are then divided into `parts`, and cut at any jumps.
    Finding those is slow, so stretches that are made from one another share what they have found.
    """

    problem: SpectralProblem
    interval: tuple[float, float]
    origin: Array
    step: float
    blocks: int
    sharpness: float
    parts: int = 1
    _known_cuts: dict[tuple[bytes, float, int], Array] = field(default_factory=dict)

    @property
    def length(self) -> float:
        return self.blocks * STEPS_A_BLOCK * self.step

    def for_places(self, places: Array) -> Self:
        """With an interval that holds these too, and steps that are as short for it."""
        eigenvalues = places ** (1 + self.problem.by_frequency)
        interval = min(eigenvalues.min(), self.interval[0]), max(eigenvalues.max(), self.interval[1])
        parts = math.ceil(self.parts * max(1.0, self.step / longest_step(self.problem, *interval)))
        return replace(self, interval=interval, parts=parts)

    @cached_property
    def impedance(self) -> float:
        """About the ratio of p to u."""
        values = self._values(Line(self.origin, self._rates), self.step * np.arange(STEPS_A_BLOCK))
        return LARGEST_TURN / longest_step(self.problem, *self.interval) * float(np.median(values[0])) / 2

    @property
    def _rates(self) -> Array:
        return self.problem.torus.projection[0]

    def _values(self, line: Line, x: Array) -> list[Array]:
        points = line.points(x)
        return [np.broadcast_to(finite_values(node, points, "the medium"), x.shape) for node in self.problem.nodes]

    def _cuts(self, line: Line, ticks: Array) -> Array:
        """The jumps and kinks, from the formula itself, so that no layer is too thin to be found."""
        nodes, length = [node for node in self.problem.nodes if constant_value(node) is None], ticks[-1]
        with suppress(NotProvable):
            turns = np.column_stack([length * line.rates, 0 * line.rates]) / (2 * np.pi)
            program = compiled(nodes, None, turns, line.origin / (2 * np.pi), 1.0)
            ends = np.column_stack([ticks[:-1], ticks[1:], np.zeros((len(ticks) - 1, 2))]) / length

            def cut(start: int, stop: int) -> Intervals | None:
                return cut_intervals(program, ends[start:stop], _MOST_PIECES_A_STEP * (stop - start), _FINENESS)

            if all(found := in_parallel(cut, len(ends), _WORK_A_CUT * len(ends))):
                return length * np.concatenate([pieces.ends[:, START] for pieces in filter(None, found)])
        return np.concatenate([tabulate(node, line, (0, length), _FINENESS, [node]).breaks for node in nodes])

    def _chunk(self, first: int) -> _Chunk:
        problem, count = self.problem, min(_BLOCKS_A_CHUNK, self.blocks - first)
        start = problem.torus.angles([np.array(first * STEPS_A_BLOCK * self.step)])
        line, each = Line(self.origin + np.array(start), self._rates), STEPS_A_BLOCK * self.parts
        ticks = cuts = self.step / self.parts * np.arange(count * each + 1)
        if problem.jumps or problem.kinks:
            if (found := self._known_cuts.get(key := (line.origin.tobytes(), self.step, count))) is None:
                found = self._cuts(line, ticks[:: self.parts])
                self._known_cuts.update({key: found} if len(self._known_cuts) < _MOST_KNOWN_CHUNKS else {})
            distances = np.abs(found - ticks[np.rint(found / ticks[1]).astype(int)])
            cuts = np.union1d(ticks, found[distances > _FINENESS * ticks[-1]])
        lengths = np.diff(cuts)
        a, v, rho = self._values(line, cuts[:-1] + lengths * _GAUSS[:, None])
        eigenvalues = np.mean(self.interval) + np.ptp(self.interval) / 2 * _NODES[:, None]
        exponents = _magnus(lengths, 1 / a[:, None], v[:, None] - eigenvalues * rho[:, None])
        polynomials = np.ascontiguousarray((_TO_POWERS @ exponents).reshape(-1, len(lengths)).T)
        shares = (first + np.arange(count) + 0.5) / self.blocks
        return _Chunk(polynomials, np.searchsorted(cuts, ticks[each::each]), shares)

    def _each_chunk(self) -> Iterator[_Chunk]:
        return map(self._chunk, range(0, self.blocks, _BLOCKS_A_CHUNK))

    @cached_property
    def _kept_chunks(self) -> list[_Chunk]:
        return list(self._each_chunk())

    def _weights(self, shares: Array) -> Array:
        return np.array([_bump(shares, self.sharpness), _bump(2 * shares, self.sharpness)])

    def carry(self, eigenvalues: Array, log: Log, with_rates: bool = True, keep: bool = False) -> Passage:
        states = kernel.first_states(len(eigenvalues), 0.5, -0.5j * self.impedance)
        return self._carried(states, eigenvalues, log, with_rates, keep)

    def _carried(self, states: Array, eigenvalues: Array, log: Log, with_rates: bool, keep: bool) -> Passage:
        t = (eigenvalues.astype(complex) - np.mean(self.interval)) / (np.ptp(self.interval) / 2)
        sums, totals = np.zeros((2, len(t)), dtype=complex), np.zeros((2, 1))
        is_kept = keep and self.blocks * self.parts <= _MOST_KEPT_BLOCKS
        chunks: Iterable[_Chunk] = self._kept_chunks if is_kept else self._each_chunk()
        for chunk in chunks:
            weights = self._weights(chunk.shares)
            totals[:, 0] += weights.sum(axis=1)
            work = _WORK_A_STEP * len(chunk.polynomials) * len(t)
            arguments = chunk.polynomials, chunk.ends, weights[: 2 * with_rates], self.impedance, t, states, sums
            in_parallel(kernel.carry, kernel.groups_of(len(t)), work, *arguments)
            log.iterate(len(t), len(chunk.polynomials))
        return Passage(sums / totals / (STEPS_A_BLOCK * self.step) if with_rates else sums, states)


def _bump(shares: Array, sharpness: float) -> Array:
    """A wave of more than sharpness / pi periods has a mean of about exp(-sharpness) (Barnett et al., 2019)."""
    return np.exp(sharpness * (2 * np.sqrt((shares * (1 - shares)).clip(min=0)) - 1)) - math.exp(-sharpness)
