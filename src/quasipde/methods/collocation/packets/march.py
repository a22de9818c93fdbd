"""A packet on its way through time. Before each window the box is fitted to it, and after each the window is judged.

A window is done again, in a wider box or on a finer grid, if too much reached the strips at the box's edges or if the
defect is too large. Otherwise both are added to the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ....physics.core.packet import PacketProblem
from ....physics.core.propagator import Evolving
from ....runtime.arrays import EPS, Array
from ....runtime.errors import InputError
from ...march import LARGEST_GROWTH
from ...task import Task
from ...window import Window, degree_of, longest_window
from ..resolution import Sizes
from .box import Box, marginals, occupied, quick_sizes, shifted, squares
from .defects import PROBE_RATIO, Defect, Gauge
from .operator import BoxOperator, far_growth_rate
from .start import MARGIN, Start

# The share of `tol` for ending the series in time; and those for the edges, and for the two parts of the defect.
_SERIES_SHARE = 0.01
# For Schroedinger's equation the first and the last add as squares. Its defect resonates only if there are kinks.
_SHARES_IF_UNITARY = (0.7, 0.1, 0.5)
_SHARES_IF_UNITARY_WITH_KINKS = (0.3, 0.35, 0.35)
# The others have sharp fronts, so their edges are cheap to move.
_SHARES = (0.1, 0.65, 1.0)
# The strips are looked at so often in a window, and are so wide that no wave crosses both between two looks.
_LOOKS = 4
_WIDEST_STRIP = 16
# What crosses an edge is missing there, and comes back at the other.
_OF_THE_STRIPS = math.sqrt(2)
# The state is faded out where the sides together hold this share of the edges' allowance.
_SHARE_OF_THE_SIDES = 0.8
# A front is expected to move as fast as in the last window, and after each failure further by this share of the most.
_FURTHER = 0.35
# A box is kept while it holds at most this many times the points that are needed.
_SPARE_POINTS = 1.3
# A refinement aims at this share of the allowance, by a factor between these.
_AIM = 0.4
_LEAST_REFINEMENT = 1.06
_GREATEST_REFINEMENT = 2.0
# An axis is refined if it has this share of the worst one's defect; and all are, if so much of it is aliased.
_NOTABLE_SHARE = 0.1
_MOST_WIDENINGS = 8
# A window may overdraw the edges' allowance by this factor, since doing it again costs more than later ones save.
_TOLERATED_SPILL = 1.3
# The first window is this share of the longest, since it is likely to be done again.
_FIRST_WINDOW = 0.3
# A window of the heat equation lasts from the first to the second multiple of the time before it.
_SHORTEST_RATIO = 0.25
_LONGEST_RATIO = 3.0
# Its grid is coarsened if that saves this share of the points on some axis, at this share of the allowance.
_LEAST_SAVING = 0.25
_COARSENING_SHARE = 0.02
_FEWEST_POINTS = 2 * MARGIN + 9
# Below this share of its largest norm, a solution is no longer followed closely.
_FAINT = 1e-30
_ROUNDINGS = 100
# If memory is short, a window is halved at most so often.
_MOST_HALVINGS = 4
# A window puts out at most so many numbers, unless that is fewer than so many times.
_NUMBERS_PUT_OUT = 1 << 21
_FEWEST_OUTPUTS = 12
# A series keeps so many terms at once. Every window takes fresh memory for them, which is slow to touch.
_TERMS_KEPT = 14
# Numbers at each point beside the outputs and a block of the series; and complex ones at each point of the probe.
_NUMBERS_A_POINT = 20
_NUMBERS_A_PROBE_POINT = 10
# A time is refused if rounding, times it and the fastest rate, exceeds both this and the tolerance.
_TOLERABLE_ROUNDING = 1e-6


class OutOfRoom(Exception):
    """The next box, of these sizes, needs more bytes than there are."""

    def __init__(self, sizes: Sizes, needed: float) -> None:
        self.sizes, self.needed = sizes, needed


class Frame(NamedTuple):
    """The state at one time, and its absolute error."""

    box: Box
    state: list[Array]
    error: float


@dataclass
class _Budget:
    """A relative error that the windows share. Their parts add with this power."""

    total: float
    power: int
    spent: float = 0.0

    def allowance(self, share: float) -> float:
        """For a window that gets this share of what is left. Some is left however much rounding took."""
        return float(
            (share * max(self.total**self.power - self.spent, (_AIM * self.total) ** self.power)) ** (1 / self.power)
        )

    def spend(self, error: float) -> None:
        self.spent += error**self.power


class _Trial(NamedTuple):
    """A window that has been computed. `in_strips` has the norm that reached each end of each axis."""

    window: Window
    state: list[Array]
    outputs: list[Array]
    scale: float
    in_strips: Array
    defect: Defect


class PacketMarch:
    """The solution on its way through the `wanted` distances in time, in one direction.

    `frames` has u at those reached. No grid is coarser than `least_cutoffs`, and `room` is the bytes that it may take.
    """

    def __init__(
        self, task: Task[PacketProblem], start: Start, least_cutoffs: Array, wanted: Array, direction: int, room: float
    ) -> None:
        self.task, self.problem, self.law = task, task.problem, task.problem.law
        self.wanted, self.direction, self.least_cutoffs, self.room = wanted, direction, least_cutoffs, room
        self.box, self.state, self.frames = start.box, start.state, list[Frame]()
        self.time, self.horizon = 0.0, float(wanted[-1])
        self.linear_error, self.squared_error = start.error, 0.0
        self.scale, self.largest = start.size, self.box.norm(self.state[0])
        shares = _SHARES_IF_UNITARY_WITH_KINKS if self.problem.kinks else _SHARES_IF_UNITARY
        budgets = zip(shares if self.law.is_unitary else _SHARES, (2 if self.law.is_unitary else 1, 1, 2))
        self.edges, self.linear, self.quadratic = (_Budget(share * task.tol, power) for share, power in budgets)
        self.speeds = np.full((2, len(self.box.sizes)), math.inf)  # Of the low and the high front on each axis.
        self.is_at_rounding = False
        self.too_coarse: tuple[Array, float] | None = None  # The last steps that failed, and their excess.
        self.fitted_sizes: Sizes = ()  # The last that were chosen to transform quickly.
        self.strips = np.full(len(self.box.sizes), MARGIN)
        self.operator: BoxOperator | None = None
        self.gauge = Gauge(self.problem, self.horizon)

    @property
    def left(self) -> float:
        return self.horizon - self.time

    @property
    def error(self) -> float:
        return self.linear_error + math.sqrt(self.squared_error)

    def run(self, after_each_window: Callable[["PacketMarch"], None]) -> None:
        """Raises OutOfRoom, and then holds the last state that was reached."""
        if not self.time:  # The medium scatters each wave of the state by its own.
            self._resample(1 + self.least_cutoffs / self.box.cutoffs)
        while self.left:
            self._advance()
            self.task.log.note(self.box.points, self.error / max(self.largest, self.scale))
            if not self.law.is_reversible and self.left:
                self._coarsen()
            after_each_window(self)

    # The grid and the box.

    def _require_room(self, sizes: Sizes, outputs: int) -> None:
        dim, itemsize = len(sizes), 8 if self.box.is_real else 16
        numbers = _TERMS_KEPT + _NUMBERS_A_POINT + 3 * (outputs + _LOOKS)
        of_medium = 8 * len(self.problem.at_rest.medium_nodes) * (1 + PROBE_RATIO**dim)
        a_point = itemsize * numbers + of_medium + 16 * (_NUMBERS_A_PROBE_POINT + dim) * PROBE_RATIO**dim
        needed = a_point * math.prod(map(float, sizes)) + sum(frame.state[0].nbytes for frame in self.frames)
        if needed > self.room:
            raise OutOfRoom(sizes, needed)

    def _resample(self, ratios: Array) -> None:
        """Multiply the points on each axis by these, in the same box. Modes that are dropped count as error."""
        sizes = tuple(math.ceil(size * ratio) | 1 for size, ratio in zip(self.box.sizes, ratios))
        if sizes != self.box.sizes:
            self._require_room(sizes, 0)
            box, self.operator = self.box.resized(sizes), None
            is_dropped = sum(np.abs(wave) > cutoff for wave, cutoff in zip(self.box.waves, box.cutoffs)) > 0
            if np.any(is_dropped):
                self.linear_error += math.sqrt(np.sum(self._power() * is_dropped) * len(self.state))
            self.state, self.box = [box.interpolated(self.box, vector) for vector in self.state], box

    def _power(self) -> Array:
        """As `_density`, on the modes."""
        powers = (self.box.power(self.box.forward(vector)) for vector in self.state)
        return np.asarray(sum(power * self.left ** (2 * k) for k, power in enumerate(powers)))

    def _coarsen(self) -> None:
        """Diffusion smooths a narrow state, and a grid that stayed as fine would soon cost far too much."""
        box, span = self.box, min(self.left, _LONGEST_RATIO * self.time)
        weighted = self._power() * (1 + span * box.form(self.problem.least_coefficient))
        allowance = (_COARSENING_SHARE * self.linear.allowance(self._share(span)) * self.scale) ** 2
        tails = [np.cumsum(np.bincount(abs(k), line)[::-1]) for k, line in zip(box.numbers, marginals(weighted))]
        needed = np.array([2 * np.count_nonzero(tail > allowance) + 1 for tail in tails]).clip(min=_FEWEST_POINTS)
        ratios = np.maximum(needed / box.sizes, self.least_cutoffs / box.cutoffs).clip(max=1)
        if ratios.min() < 1 - _LEAST_SAVING:
            self._resample(np.where(ratios < 1 - _LEAST_SAVING, ratios, 1))

    def _density(self, state: list[Array]) -> Array:
        """A velocity or a source moves u for the rest of the time."""
        return np.asarray(sum(squares(vector) * self.left ** (2 * k) for k, vector in enumerate(state))) * self.box.cell

    def _fronts(self, state: list[Array], allowance: float) -> Array:
        """The first and the last index on each axis that matter."""
        return np.array(
            occupied(marginals(self._density(state)), (_SHARE_OF_THE_SIDES * allowance) ** 2 / self.speeds.size)
        )

    def _fit(self, fronts: Array, advances: Array, outputs: int) -> float:
        """Make room for each front to advance by so many points. Returns the norm that fading the state out took."""
        box = self.box
        first, last = fronts[0] - advances[0] - self.strips, fronts[1] + advances[1] + self.strips
        sizes = quick_sizes(last - first + 1, box.is_real)
        has_room = (first >= 0).all() and (last < box.sizes).all()
        if has_room and box.sizes == self.fitted_sizes and box.points <= _SPARE_POINTS * math.prod(sizes):
            self._require_room(box.sizes, outputs)
            return 0.0
        self._require_room(sizes, outputs)
        first = first - (sizes - (last - first + 1)) // 2
        # The state is faded out within the old box, or padding would leave a jump at its edge.
        taper = box.taper(fronts[0], fronts[1], np.minimum(fronts[0] + 1, box.sizes - fronts[1]).clip(max=self.strips))
        # The norm that is lost, and not that of the change: a wave that is faded out in several steps is lost whole.
        lost = math.sqrt(np.sum(self._density(self.state) * (1 - taper**2).clip(min=0)))
        self.state = [shifted(taper * vector, first, sizes) for vector in self.state]
        self.box, self.operator = box.from_point(first, sizes), None
        self.fitted_sizes = sizes
        return lost

    def _operator(self) -> BoxOperator:
        self.operator = self.operator or BoxOperator(self.problem, self.box)
        return self.operator

    # One window.

    def _span(self) -> float:
        """As long as the equation, the memory for the series and that for the outputs allow."""
        law, operator = self.law, self._operator()
        flat = [vector.ravel() for vector in self.state]
        rate = max(map(abs, operator.spectrum)) ** (1 / law.order_in_time)
        if law.is_reversible and EPS * rate * self.horizon > max(self.task.tol, _TOLERABLE_ROUNDING):
            raise InputError(
                f"over a time of {self.horizon:g} rounding exceeds tol "
                "on the grid that the data need; shorten it, raise tol, or make them smoother"
            )
        most_outputs = max(_FEWEST_OUTPUTS, min(_NUMBERS_PUT_OUT // self.box.points, len(self.wanted)))
        longest = longest_window(law, operator, flat, self.left, int(self.room), most_outputs + _LOOKS + len(flat))
        if not law.is_reversible:
            # The defect is only sampled, so the solution must not change much within a window.
            own_time = 1 / max(*map(operator.rate_of, self.state), 1 / self.horizon)
            longest = min(
                longest, np.clip(own_time, _SHORTEST_RATIO * self.time, _LONGEST_RATIO * self.time or math.inf)
            )
        elif not self.time:
            longest *= _FIRST_WINDOW
        span = self.left / math.ceil(self.left / longest)
        later = self.wanted[len(self.frames) + most_outputs - 1 :]
        return min(span, float(later[0]) - self.time) if len(later) else span

    def _share(self, span: float) -> float:
        """This window's share of what is left of a budget. The windows of the heat equation grow geometrically."""
        if self.law.is_reversible:
            return span / self.left
        return 1 / (1 + math.log2(self.horizon / (self.time + span)) + min(self.left / span - 1, self.time / span))

    def _outputs_within(self, span: float) -> Array:
        offsets = self.wanted[len(self.frames) :] - self.time
        return offsets[offsets <= span]

    def _trial(self, span: float) -> _Trial:
        law, operator, box, outputs = self.law, self._operator(), self.box, self._outputs_within(span)
        spectrum = operator.spectrum
        accuracy = _SERIES_SHARE * self.task.tol * self._share(span) / (2 + law.sensitivity(spectrum, span, self.left))
        size = sum(box.norm(vector) * span**k for k, vector in enumerate(self.state))
        accuracy *= min(1.0, self.scale / (size or 1.0))
        series = sum(bool(vector.any()) for vector in self.state)
        self.task.log.expect(box.points, series * degree_of(law, spectrum, span, accuracy) / self._share(span))
        times = np.concatenate([outputs, span * np.arange(1, _LOOKS) / _LOOKS])
        compiled = operator.compiled()
        pack, unpack = (compiled.pack, compiled.unpack) if compiled else (np.ravel, lambda own: own.reshape(box.sizes))
        stepper = cast(Evolving, compiled or operator)
        window = Window(
            law, stepper, list(map(pack, self.state)), self.direction, span, accuracy, [], times, _TERMS_KEPT
        )
        self.task.log.iterate(box.points, series * window.degree)
        phases = law.phase(self.direction * times, spectrum)
        values = [phase * unpack(column) for phase, column in zip(phases, window.basis.T)]
        state = list(map(unpack, window.last_state))
        looks = [*values[len(outputs) :], state[0]]
        norms = list(map(box.norm, looks))
        if not max(norms) < LARGEST_GROWTH:
            raise InputError(f"by t = {self.time + span:g} the solution exceeds {LARGEST_GROWTH:g}; shorten the time")
        scale = max(self.largest, max(norms) / 2) if law.is_reversible else max(norms[-1], _FAINT * self.largest)
        lines = marginals(self._density(state) + sum(map(squares, looks[:-1])) * box.cell)
        in_strips = np.sqrt([[line[:width].sum(), line[-width:].sum()] for line, width in zip(lines, self.strips)]).T
        samples = looks if self.time or not self.state[0].any() else [self.state[0], *looks]
        defect = self.gauge.worst(operator, self.strips, samples, span, self.left)
        return _Trial(window, state, values[: len(outputs)], scale or 1.0, in_strips, defect)

    def _refine(self, defect: Defect, excess: float, before: tuple[Array, float] | None) -> Array:
        """Make the grid finer, and return the factors. `before` has the last ones, and the excess that led to them."""
        goal = _AIM * self.task.tol
        # At first the error is taken to fall exponentially from 1, and later as the power that has been seen.
        ratio = math.log(goal) / math.log(min(0.5, excess * self.task.tol)) if goal < 1 else _LEAST_REFINEMENT
        if before:
            order = math.log(before[1] / excess) / math.log(before[0].max())
            ratio = (excess / _AIM) ** (1 / max(1.0, order))
        ratio = float(np.clip(ratio, _LEAST_REFINEMENT, _GREATEST_REFINEMENT))
        is_coarse = defect.by_axis >= _NOTABLE_SHARE * defect.by_axis.max()
        if defect.aliased > _NOTABLE_SHARE:
            is_coarse |= self.least_cutoffs > 0
        ratios = np.where(is_coarse, ratio, 1)
        self._resample(ratios)
        return ratios

    def _make_room(self, span: float, widening: Array) -> tuple[float, Array, float]:
        """Fit the box to a window. Returns its span, which memory may shorten, the fronts in space, and the loss."""
        for halving in range(_MOST_HALVINGS + 1):
            allowance = self._edge_allowance(span, self.scale)
            stiffest = self._operator().stiffest
            furthest = self.law.reach(stiffest, self.box.cutoffs, span, allowance / self.scale) / self.box.steps
            self.strips = np.ceil(furthest / (2 * _LOOKS)).clip(MARGIN, _WIDEST_STRIP).astype(int)
            expected = np.minimum(furthest, self.speeds * span / self.box.steps)
            advances = np.ceil(expected + widening * np.maximum(_FURTHER * furthest, self.strips)).astype(int)
            fronts = self._fronts(self.state, allowance)
            places = self.box.low + self.box.steps * fronts
            try:
                return span, places, self._fit(fronts, advances, len(self._outputs_within(span)))
            except OutOfRoom:
                if halving == _MOST_HALVINGS:
                    raise
                span /= 2
        raise AssertionError

    def _edge_allowance(self, span: float, scale: float) -> float:
        rounding = _ROUNDINGS * EPS * math.sqrt(self._density(self.state).sum())
        return max(self.edges.allowance(self._share(span)) * scale / _OF_THE_STRIPS, rounding)

    def _advance(self) -> None:
        widening, before, lost = np.zeros_like(self.speeds), None, 0.0
        span = self._span()
        while True:
            span, fronts, loss = self._make_room(span, widening)
            lost += loss
            trial = self._trial(span)
            share, defect, allowance = self._share(span), trial.defect, self._edge_allowance(span, trial.scale)
            excess = max(
                defect.linear / self.linear.allowance(share), defect.quadratic / self.quadratic.allowance(share)
            )
            excess /= trial.scale
            spill = float(np.linalg.norm(trial.in_strips)) / allowance
            is_narrow = spill > _TOLERATED_SPILL and widening.max() < _MOST_WIDENINGS
            if before and before[1] < 2 * excess and defect.linear + defect.quadratic < defect.rounding:
                self.is_at_rounding = True
            is_coarse = excess > 1 and not (self.is_at_rounding and defect.linear + defect.quadratic < defect.rounding)
            if not (is_coarse or is_narrow):
                break
            # What crosses an edge leaves a defect too, which a wider box cures.
            is_coarse = is_coarse and not (is_narrow and spill > excess)
            self.scale = min(self.scale, trial.scale)
            if is_narrow:
                widening += trial.in_strips > allowance / math.sqrt(trial.in_strips.size)
            del trial
            if is_coarse:
                self.too_coarse = self.box.steps, excess
                before = self._refine(defect, excess, before), excess
                span, widening = self._span(), np.minimum(widening, 1)
        self._accept(trial, span, lost)
        moved = self.box.low + self.box.steps * self._fronts(self.state, allowance) - fronts
        # At first a front is only the tail of the initial state, and says nothing of the waves behind it.
        is_telling = self.time > span or not self.law.is_unitary
        self.speeds = (moved * [[-1], [1]]).clip(min=0) / span if is_telling else self.speeds
        if self.too_coarse and excess < _AIM and self.law.is_reversible:
            self._take_back(self.too_coarse[0] / self.box.steps, self.too_coarse[1], excess)

    def _take_back(self, ratios: Array, before: float, after: float) -> None:
        """After a refinement that went too far, return to the spacing at which the excess would have been the aim."""
        share = math.log(before / _AIM) / math.log(before / max(after, EPS))
        wanted = (1 + share * (ratios - 1)) / ratios
        if wanted.min() < 1 / _LEAST_REFINEMENT and self.left > self.time:
            self._resample(wanted.clip(max=1))

    @cached_property
    def _far_growth_rate(self) -> float:
        """What is lost at the box's edges may grow in a deeper well beyond them, and overtake the rest."""
        return far_growth_rate(self.problem, self.box, self.least_cutoffs, self.horizon)

    def _accept(self, trial: _Trial, span: float, lost: float) -> None:
        window, defect, box, operator = trial.window, trial.defect, self.box, self._operator()
        at_edges = _OF_THE_STRIPS * math.hypot(float(np.linalg.norm(trial.in_strips)), lost)
        for budget, error in ((self.edges, at_edges), (self.linear, defect.linear), (self.quadratic, defect.quadratic)):
            budget.spend(error / trial.scale)
        # The operator's own rounding moves every frequency a little.
        rate = max(map(abs, operator.spectrum)) ** (1 / self.law.order_in_time)
        rounding = window.rounding(0.0) + EPS * rate * span * window.size
        self.linear_error += defect.linear + (window.series_error(self.left) + rounding) * math.sqrt(box.cell)
        if self.law.is_unitary:
            self.squared_error += at_edges**2 + defect.quadratic**2
        else:
            self.linear_error += at_edges
        if not self.law.is_reversible:
            self.linear_error *= math.exp(max(operator.growth_rate, self._far_growth_rate) * span)
        self.frames += [Frame(box, [u], self.error) for u in trial.outputs]
        self.largest = max([self.largest, *map(box.norm, trial.outputs)])
        self.state, self.scale = trial.state, trial.scale
        self.time = self.horizon if span >= self.left else self.time + span
