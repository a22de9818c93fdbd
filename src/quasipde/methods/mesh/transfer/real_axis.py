"""What needs real eigenvalues on a line: the gaps, the Lyapunov exponent, and where states are localised.

By Sturm's theorem a solution's half turns count the states of a stretch below its eigenvalue. Each end of the stretch
may add one state within a gap.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....expressions.points import random_angles
from ....physics.core.spectral_problem import edge_accuracy
from ....runtime.arrays import EPS, Array
from ...outcome import FoundGap
from ...task import Log
from .period import Period
from .stretches import STEPS_A_BLOCK, Stretch

_STATES_AT_THE_ENDS = 2
# In the scan for gaps, a uniform medium would have this many states in each width.
_STATES_A_WIDTH = 250
_BLOCKS_FOR_A_TRIAL = 1 << 8
_MOST_BLOCKS = 1 << 16
# Each round places an edge on a stretch that is this many times as long.
_GROWTH = 4
_TRIALS = 7
_LINEAR_PASSES = 2
_MOST_EXTENSIONS = 12
_LINES_FOR_A_COUNT = 3
_BLOCKS_FOR_A_COUNT = 1 << 11
_BLOCKS_FOR_AN_EXPONENT = 1 << 13
# States are sampled evenly in their count. They are localised if a solution grows by this many factors of e.
_SAMPLED_STATES = 64
_BISECTIONS = 24
_LOCALISING_GROWTH = 25
_BLOCKS_FOR_LOCALISATION = 1 << 11


class RealAxis:
    """The real eigenvalues of a medium, on stretches whose steps are as short as those of the given one."""

    def __init__(self, stretch: Stretch, tol: float) -> None:
        self.stretch, self.problem, self.tol = stretch, stretch.problem, tol

    def _eigenvalues(self, places: Array) -> Array:
        return places**2 if self.problem.by_frequency else places

    def _stretch_for(self, places: Array, blocks: float) -> Stretch:
        blocks = min(1 << math.ceil(math.log2(blocks)), _MOST_BLOCKS)  # Lengths then share their chunks.
        return replace(self.stretch.for_places(places), blocks=blocks)

    def _counts(self, stretch: Stretch, places: Array) -> Array:
        eigenvalues = self._eigenvalues(places).ravel()
        return stretch.carry(eigenvalues, Log(), with_rates=False, keep=True).half_turns.reshape(places.shape)

    def lyapunov(self) -> Array:
        places = self.problem.places
        stretch = self.stretch
        if not isinstance(stretch, Period):
            stretch = self._stretch_for(places, _BLOCKS_FOR_AN_EXPONENT)
        return stretch.carry(self._eigenvalues(places), Log()).rates[0].real.clip(min=0)

    def _scan(self) -> tuple[Stretch, Array, Array]:
        """Places half a width apart, and beyond the range ever wider ones until states are met; and their counts."""
        problem, (low, high) = self.problem, self.problem.span
        width, bottom = problem.width, problem.lowest_place
        low = min(max(low, bottom), high)
        inside = np.linspace(low, high, 1 + math.ceil(2 * (high - low) / width))
        offsets = width * np.append([0.5, 1], 1.5 * 2.0 ** np.arange(64))
        below = np.append(min(low, bottom), low - offsets[low - offsets > bottom][::-1])
        ends = np.array([low, high + width])
        trial = self._stretch_for(ends, _BLOCKS_FOR_A_TRIAL)
        # Deep wells gather the states in a narrow range, where a shorter stretch has enough of them.
        density = max(problem.uniform_scales[0], np.ptp(self._counts(trial, ends)) / (trial.length * np.ptp(ends)))
        length = _STATES_A_WIDTH / (width * density)
        for extension in range(_MOST_EXTENSIONS):
            places = np.unique(np.concatenate([below, inside, high + offsets[: 3 + 2 * extension]]))
            stretch = self._stretch_for(places, max(64, length / (STEPS_A_BLOCK * self.stretch.step)))
            counts = self._counts(stretch, places)
            if counts[-1] - counts[places <= high][-1] > 2 * _STATES_AT_THE_ENDS or counts[-1] <= _STATES_AT_THE_ENDS:
                break
        return stretch, places, counts

    def gaps(self) -> list[FoundGap]:
        if isinstance(self.stretch, Period):
            return self.stretch.gaps()
        problem, (stretch, places, counts) = self.problem, self._scan()
        anchors, outer, start = [], [], 0
        while start < len(places) - 1:
            stop = int(np.searchsorted(counts, counts[start] + _STATES_AT_THE_ENDS, side="right"))
            is_inner = start > 0 and stop < len(places) and counts[start] > _STATES_AT_THE_ENDS
            if is_inner and stop > start + 1 and places[stop] > problem.span[0] and places[start - 1] < problem.span[1]:
                anchors.append((places[start] + places[stop - 1]) / 2)
                outer.append([places[start - 1], places[stop]])
            start = max(stop, start + 1)
        if not anchors:
            return []
        edges = self._edges(stretch, np.array(anchors), np.array(outer))
        edges = np.sort(edges.ravel()).reshape(-1, 2)  # Those of a very narrow band may have passed each other.
        is_kept = (
            (np.diff(edges)[:, 0] > problem.width) & (edges[:, 1] > problem.span[0]) & (edges[:, 0] < problem.span[1])
        )
        return self._with_counts(stretch, edges[is_kept]) if is_kept.any() else []

    def _edges(self, stretch: Stretch, anchors: Array, outer: Array) -> Array:
        """The first states on either side of each anchor. They near the edges as one over the length squared."""
        centres, accuracy = anchors[:, None, None], edge_accuracy(self.tol, self.problem.width)
        spread = np.geomspace(1e-5, 0.5, _TRIALS)

        def narrowed(
            outer: Array, inner: Array, shares: Array, is_in_gap: Callable[[Array], Array]
        ) -> tuple[Array, Array]:
            trials = outer[..., None] + (inner - outer)[..., None] * np.concatenate([[0], shares, [1]])
            first = 1 + np.append(is_in_gap(trials[..., 1:-1]), np.ones((*outer.shape, 1), bool), -1).argmax(axis=-1)
            ends = np.take_along_axis(trials, first[..., None] - [1, 0], axis=-1)
            return ends[..., 0], ends[..., 1]

        def has_no_states(trials: Array) -> Array:
            counts = self._counts(stretch, np.append(np.broadcast_to(centres, (*outer.shape, 1)), trials, axis=-1))
            return np.abs(counts[..., 1:] - counts[..., :1]) <= _STATES_AT_THE_ENDS

        evenly = np.arange(1, _TRIALS + 1) / (_TRIALS + 1)
        fewest_blocks, stretch = stretch.blocks, replace(stretch, blocks=stretch.blocks // _GROWTH)
        while True:
            before = outer
            outer, inner = narrowed(outer, np.broadcast_to(centres[..., 0], outer.shape), spread, has_no_states)
            for _ in range(_LINEAR_PASSES):
                outer, inner = narrowed(outer, inner, evenly, has_no_states)
            moved = np.abs(inner - before).max() + EPS * self.problem.width
            is_settled = moved < 2 * accuracy and stretch.blocks >= fewest_blocks
            if is_settled:
                break
            if stretch.blocks >= _MOST_BLOCKS:
                warnings.warn(f"the edges of the gaps are good only to about {moved:.1g}", stacklevel=1)
                break
            reach = np.abs(outer - centres[..., 0]).min()
            spread = np.geomspace(min(0.1, moved / reach / 1000), min(0.5, moved / reach), _TRIALS)
            stretch = replace(stretch, blocks=min(_GROWTH * stretch.blocks, _MOST_BLOCKS))
        return inner

    def _with_counts(self, stretch: Stretch, edges: Array) -> list[FoundGap]:
        eigenvalues = self._eigenvalues(edges.mean(axis=1))
        stretch = replace(stretch, blocks=max(min(stretch.blocks, 4 * _BLOCKS_FOR_A_COUNT), _BLOCKS_FOR_A_COUNT))
        origins = random_angles(
            _LINES_FOR_A_COUNT,
            self.problem.torus.axes,
        )
        rates = np.array([replace(stretch, origin=origin).carry(eigenvalues, Log()).rates for origin in origins])
        counts = -rates.imag / np.pi
        means = counts[:, 0].mean(axis=0)
        errors = 2 * np.ptp(counts, axis=(0, 1)) + math.sqrt(EPS) * means
        return [FoundGap(*map(float, row)) for row in np.column_stack([edges, means, errors])]

    def localised(self) -> list[tuple[float, float, bool]]:
        """Evenly spaced counts fall in bands, however narrow, and never in the gaps, where solutions grow too."""
        span = np.array(
            [min(max(self.problem.span[0], self.problem.lowest_place), self.problem.span[1]), self.problem.span[1]]
        )
        stretch = self._stretch_for(span, _BLOCKS_FOR_LOCALISATION)
        first, last = self._counts(stretch, span)
        if last - first < 4 * _SAMPLED_STATES:
            return []
        wanted = first + (last - first) * (np.arange(_SAMPLED_STATES) + 0.5) / _SAMPLED_STATES
        low, high = np.repeat(span[:, None], _SAMPLED_STATES, axis=1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = self._counts(stretch, middle) < wanted
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        growth = stretch.carry(self._eigenvalues(high), Log(), keep=True).rates[0].real * stretch.length
        grows = np.pad(growth > _LOCALISING_GROWTH, 1, mode="edge").astype(int)
        # A lone sample may have met a state at an end of the stretch.
        is_localised = grows[:-2] + grows[1:-1] + grows[2:] >= 2
        runs = np.split(np.arange(_SAMPLED_STATES), 1 + np.flatnonzero(np.diff(is_localised)))
        return [(float(high[run[0]]), float(high[run[-1]]), bool(is_localised[run[0]])) for run in runs]
