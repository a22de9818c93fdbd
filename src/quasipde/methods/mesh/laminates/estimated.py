"""A medium that varies along one direction only. Its tensor is a few means over the torus (physics/core/laminate.py).

Lines round the torus are split where the region changes, and each piece takes Gauss's rule. A periodic medium has one
line. Otherwise the lines start at quasi-random points, in batches whose spread shows the error. Layers that
are too thin for that are found on lines that are cut from the formula.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....expressions.points import random_angles
from ....functions.modes import Modes
from ....runtime.arrays import EPS, Array
from ....runtime.memory import require_memory
from ...outcome import Solved
from ...task import LinearTask
from ..enclosures.compiler import NotProvable
from ..grid.gauge import Gauge
from ..sharp.chords import pieces_of_lines
from ..sharp.correctors import lazy_modes
from ..sharp.features import Features, extremes, influences, widths_at
from ..sharp.medium import SharpMedium

_BATCHES = 12
_GAUSS_POINTS = 4
_BISECTIONS = 44  # They place an interface to within 1e-13 of a step.
_STEPS_A_FEATURE = 8
_STEPS_A_PERIOD = 4096
_OF_THE_SPREAD = 5.0  # This many standard errors count as error.
_OF_THE_CHANGE = 1.0  # So does this multiple of the change from the round before.
_ROUNDING = 1e-13
_ROUNDINGS_OF_AN_ENTRY = 16
_LINES_IN_DOUBT = 4  # The weight of this many lines counts as error.
_LINES_WEIGHED = 8  # That weight is the greatest among so many lines.
_NUDGE = 1e-3  # The step of the difference quotient that measures it.
_POINTS_A_PIECE = 1 << 17
_MOST_POINTS = 1 << 28
_FIRST_LINES = 64
_MOST_STEPS = 1 << 20
_FARTHEST_HOPE = 100  # A run gives up once its forecast is this many times the most points.
_BYTES_AN_ENTRY = 100.0
_POINTS_FOR_CORRECTORS = 1 << 17
# Gauss's rule is good to a few parts in 1e9 for the reciprocal of a line that rises by this factor between its points.
_STEEP = 1.25
_SHARE_OF_THIN_LAYERS = 0.1
_COST_OF_AN_EXACT_STEP = 100
# A region that the lines should cross this often shows in the spread of the batches.
_FEWEST_MEETINGS = 300
_LONGEST_WAVES = 4
_MOST_FIRST_LINES = 1 << 14


class Layers(NamedTuple):
    """The terms C - C N G N^T C, C N G and G of a laminate, with N = D(n) and G = (N^T C N)^-1; 0 in holes."""

    in_plane: Array
    tilt: Array
    compliance: Array
    is_hole: Array

    @classmethod
    def of(cls, medium: SharpMedium, entries: Array) -> "Layers":
        return cls.of_matrices(medium, medium.problem.coefficient.pattern.dense(list(entries)))

    @classmethod
    def of_matrices(cls, medium: SharpMedium, matrices: Array) -> "Layers":
        across, is_hole = medium.derivative[0], np.count_nonzero(matrices, axis=(1, 2)) == 0
        flux = matrices @ across
        stiffness = across.T @ flux + is_hole[:, None, None] * np.eye(across.shape[1])
        compliance = (1 / stiffness if across.shape[1] == 1 else np.linalg.inv(stiffness)) * ~is_hole[:, None, None]
        tilt = flux @ compliance
        # The part across the layers cancels, and its rounding must not be left to swamp a poor phase.
        along = np.eye(len(across)) - across @ np.linalg.solve(across.T @ across, across.T)
        return cls(along @ (matrices - tilt @ flux.swapaxes(1, 2)) @ along, tilt, compliance, 1.0 * is_hole)

    def tensor(self) -> Array:
        """Of means. Nothing passes across a layer of void."""
        return self.in_plane + (0 if self.is_hole else self.tilt @ np.linalg.solve(self.compliance, self.tilt.T))


def _mean_of(parts: Sequence[Layers]) -> Layers:
    return Layers(*(np.mean(each, axis=0) for each in zip(*parts)))


def _on_lines(medium: SharpMedium, starts: Array, axis: int, steps: int) -> Layers:
    """The means over the lines that go once round this axis from axes x lines of starts."""
    step = 2 * np.pi / steps * np.eye(len(starts))[:, [axis]]
    corners = (starts[:, :, None] + step[:, :, None] * np.arange(steps)).reshape(len(starts), -1)
    entries, codes = medium.at(corners)
    following = np.roll(codes.reshape(-1, steps), -1, axis=1).ravel()
    cut = np.flatnonzero(codes != following)
    shares = medium.crossings(corners[:, cut], step, codes[cut], _BISECTIONS)
    lengths = np.ones(len(codes))
    lengths[cut] = shares
    # Each step, or its part up to an interface; and then the rest of the steps that are cut.
    corners, lengths = np.hstack([corners, corners[:, cut] + step * shares]), np.append(lengths, 1 - shares)
    if medium.is_piecewise_constant:
        entries = np.hstack([entries, medium.at(corners[:, len(codes) :] + step * (1 - shares) / 2)[0]])
        _, firsts, owners = np.unique(np.append(codes, following[cut]), return_index=True, return_inverse=True)
        return _summed(medium, entries[:, firsts], np.bincount(owners, lengths) / len(codes))
    return _integrated(medium, corners, step, lengths, np.full(len(lengths), 1 / len(codes)))


def _summed(medium: SharpMedium, entries: Array, weights: Array) -> Layers:
    return Layers(*(np.tensordot(weights, each, 1) for each in Layers.of(medium, entries)))


def _integrated(medium: SharpMedium, corners: Array, step: Array, lengths: Array, densities: Array) -> Layers:
    """By Gauss's rule on pieces that start at the corners. A piece on which the coefficient is steep is halved."""
    places, weights = np.polynomial.legendre.leggauss(1 if medium.is_piecewise_constant else _GAUSS_POINTS)
    parts = []
    for halvings_left in range(_BISECTIONS, -1, -1):
        entries = np.array([medium.at(corners + step * lengths * (1 + place) / 2)[0] for place in places])
        sizes = np.abs(entries).max(axis=1)
        is_steep = (sizes.max(axis=0) > _STEEP * sizes.min(axis=0)) & (halvings_left > 0)
        own = np.outer(weights / 2, (lengths * densities)[~is_steep]).ravel()
        parts.append(_summed(medium, np.hstack(list(entries[:, :, ~is_steep])), own))
        if not is_steep.any():
            break
        corners, lengths = corners[:, is_steep], lengths[is_steep] / 2
        corners = np.hstack([corners, corners + step * lengths])
        lengths, densities = np.tile(lengths, 2), np.tile(densities[is_steep], 2)
    return Layers(*(np.sum(each, axis=0) for each in zip(*parts)))


def _on_a_true_line(medium: SharpMedium, plan: "_Round", seed: int) -> Layers:
    """The means along one line of the medium itself, so many periods of the axis long, under a smooth window.

    Unlike a line round the torus it crosses every layer, and it is cut from the formula.
    """
    start = random_angles(1, len(medium.axes), seed)[0]
    along = 2 * np.pi * medium.waves[0] / abs(medium.waves[0, plan.axis])
    parts, each = [], max(1, _POINTS_A_PIECE // (_GAUSS_POINTS * plan.steps))
    for first in range(0, plan.lines, each):
        phases = (start + first * along) % (2 * np.pi)
        starts, stops, lines = pieces_of_lines(
            medium, phases, along, along, min(each, plan.lines - first), plan.steps
        ).T
        window = 2 * np.sin(np.pi * (first + lines + 0.5) / plan.lines) ** 2 / plan.lines
        corners = phases[:, None] + along[:, None] * (lines + starts)
        parts.append(_integrated(medium, corners, along[:, None], stops - starts, window))
    return Layers(*(np.sum(own, axis=0) for own in zip(*parts)))


def _batch(medium: SharpMedium, plan: "_Round", seed: int) -> Layers:
    from scipy.stats import qmc

    if plan.is_one_line:
        return _on_a_true_line(medium, plan, seed)
    starts = 2 * np.pi * qmc.Sobol(len(medium.axes), seed=seed).random(plan.lines).T
    pieces = min(plan.lines, 2 ** max(0, math.ceil(math.log2(plan.lines * plan.steps / _POINTS_A_PIECE))))
    return _mean_of([_on_lines(medium, piece, plan.axis, plan.steps) for piece in np.split(starts, pieces, axis=1)])


def _weight_of_a_line(medium: SharpMedium, axis: int, steps: int, means: Layers, gauge: Gauge) -> float:
    """The most that the tensor changes, for each unit of weight that one line gains."""
    starts = np.hstack([random_angles(_LINES_WEIGHED, len(medium.axes)).T, medium.landmarks])
    changes = []
    for start in starts.T:
        line = _on_lines(medium, start[:, None], axis, steps)
        nudged = Layers(*((1 - _NUDGE) * mean + _NUDGE * own for mean, own in zip(means, line)))
        changes.append(gauge.size(nudged._replace(is_hole=means.is_hole).tensor() - means.tensor()) / _NUDGE)
    return max(changes)


class _Round(NamedTuple):
    """A plan of lines round `axis`, each of so many steps. If it `is_one_line`, they are the periods of one line."""

    axis: int
    steps: int
    lines: int
    batches: int
    is_one_line: bool = False

    @property
    def points(self) -> int:
        return self.steps * self.lines * self.batches * (_COST_OF_AN_EXACT_STEP if self.is_one_line else 1)

    def finer(self) -> "_Round":
        steps = self.steps + self.steps // (8 if self.is_one_line else 2)
        return self._replace(steps=steps, lines=self.lines * (1 if self.batches == 1 else 2))


def _first_round(medium: SharpMedium, tol: float) -> _Round:
    """The steps are shorter than all chords but those that together cannot matter."""
    axis = int(np.argmax(np.abs(medium.waves[0]) * medium.problem.extents[medium.axes]))
    period, features = 2 * np.pi / abs(medium.waves[0, axis]), Features.of(medium, tol)
    lengths = features.chords.lengths
    order = np.argsort(lengths)
    matters = np.cumsum(influences(medium, features.chords)[order]) > _SHARE_OF_THIN_LAYERS * tol
    step = min(features.step / _STEPS_A_FEATURE, lengths[order][matters].min(initial=period) / 2)
    steps = math.ceil(period / step)
    if medium.is_periodic:
        return _Round(axis, min(max(steps, _STEPS_A_PERIOD), _MOST_STEPS), 1, 1)
    fewest = math.ceil(_STEPS_A_FEATURE * period / medium.wavelength)
    if steps > _COST_OF_AN_EXACT_STEP * fewest:
        with suppress(NotProvable):
            pieces_of_lines(medium, 0 * medium.waves[0], medium.waves[0], medium.waves[0], 1, fewest)
            # The line must be long beside the longest wave too.
            lines = max(_FIRST_LINES, math.ceil(_LONGEST_WAVES * 2 * np.pi / np.abs(medium.waves).min() / period))
            return _Round(axis, fewest, min(lines, _MOST_FIRST_LINES), _BATCHES, is_one_line=True)
    return _Round(axis, steps, _FIRST_LINES, _BATCHES)


def _error_of_sampling(medium: SharpMedium, plan: _Round, batches: Sequence[Layers], gauge: Gauge) -> float:
    means = _mean_of(batches)
    # Whether any batch has met a hole is all that counts of holes.
    tensors = [batch._replace(is_hole=means.is_hole).tensor() for batch in batches]
    variance = np.mean([gauge.size(tensor - means.tensor()) ** 2 for tensor in tensors])
    if plan.is_one_line:
        return _OF_THE_SPREAD * math.sqrt(variance / plan.batches)
    # Evenly spread lines can all agree, and be off by a line or two.
    one_line = _weight_of_a_line(medium, plan.axis, plan.steps, means, gauge) / (plan.lines * plan.batches)
    return _OF_THE_SPREAD * math.sqrt(variance / plan.batches) + _LINES_IN_DOUBT * one_line


def _error_of_rare_layers(medium: SharpMedium, plan: _Round, means: Layers, gauge: Gauge) -> float:
    """What the coefficient's extremes would change, if they are so rare on the torus that the lines may miss them."""
    error, axes = 0.0, len(medium.axes)
    for point in extremes(medium).T:
        widths = widths_at(medium, point, 2 * np.pi * np.eye(axes))
        volume = min(1.0, widths.prod() * medium.problem.extents[medium.axes].prod())
        chord = widths.min() if plan.is_one_line else max(widths[plan.axis], 1 / plan.steps)
        if plan.lines * plan.batches * volume / chord < _FEWEST_MEETINGS:
            own = Layers.of(medium, medium.at(point[:, None])[0])
            with_it = Layers(*(mean + volume * each[0] for mean, each in zip(means, own)))
            change = gauge.size(with_it.tensor() - means.tensor())
            error += change / max(EPS, 1 - change)
    return error


def _error_of_rounding(plan: _Round, tensor: Array, gauge: Gauge) -> float:
    """The weakest direction feels that of the largest entry."""
    largest = gauge.size(np.abs(tensor).max() * np.eye(len(tensor)))
    return _ROUNDING * (1 + plan.steps / _STEPS_A_PERIOD) + _ROUNDINGS_OF_AN_ENTRY * EPS * largest


def _is_hopeless(plan: _Round, excess: float) -> bool:
    """`excess` is the error over the tolerance, and falls at best as one over the points."""
    if plan.batches == 1:
        return plan.steps > _MOST_STEPS
    hope = 1 if plan.is_one_line else _FARTHEST_HOPE
    return plan.finer().points > _MOST_POINTS or plan.points * excess > hope * _MOST_POINTS


def integrate_laminate(task: LinearTask, medium: SharpMedium) -> Solved:
    plan, previous = _first_round(medium, task.tol), None
    needed = _BYTES_AN_ENTRY * plan.steps * medium.problem.coefficient.size**2
    require_memory(needed, task.max_memory, "this medium's thinnest layer", "raise max_memory")
    seeds = itertools.count()
    while True:
        batches = [_batch(medium, plan, next(seeds)) for _ in range(plan.batches)]
        means = _mean_of(batches)
        tensor = means.tensor()
        gauge = Gauge(tensor, means._replace(is_hole=0 * means.is_hole).tensor(), bool(means.is_hole), medium.contrast)
        error = math.inf if previous is None else _OF_THE_CHANGE * gauge.size(tensor - previous)
        error += _error_of_rounding(plan, tensor, gauge)
        is_out_of_reach = False
        if plan.batches > 1:
            of_rare_layers = _error_of_rare_layers(medium, plan, means, gauge)
            error += _error_of_sampling(medium, plan, batches, gauge) + of_rare_layers
            longest = plan._replace(lines=plan.lines * max(1, _MOST_POINTS // plan.points))
            is_out_of_reach = _error_of_rare_layers(medium, longest, means, gauge) > task.tol
        correctors = lazy_correctors(medium, means)
        outcome = Solved(
            amplitudes=correctors, modes=plan.points, error=error, tensor=medium.in_users_terms(gauge.cleaned(tensor))
        )
        task.log.record(outcome)
        if error <= task.tol:
            return outcome
        if previous is not None and (is_out_of_reach or _is_hopeless(plan, error / task.tol)):
            failure = "the means over the torus would need too many points; raise tol"
            return replace(outcome, failure=failure, is_final=plan.batches > 1)
        plan, previous = plan.finer(), tensor


def lazy_correctors(medium: SharpMedium, means: Layers) -> Modes | None:
    return lazy_modes(medium, partial(_correctors, medium, means)) if _corrector_grid(medium) > 1 else None


def _corrector_grid(medium: SharpMedium) -> int:
    """An odd number of points on each axis; 1 where no grid fits the torus."""
    return (min(_STEPS_A_PERIOD, int(_POINTS_FOR_CORRECTORS ** (1 / len(medium.axes)))) - 1) | 1


def _correctors(medium: SharpMedium, means: Layers) -> tuple[Array, Array]:
    """Their slope across the layers is known at each point."""
    from scipy import fft

    axes, size = len(medium.axes), _corrector_grid(medium)
    indices = np.indices([size] * axes).reshape(axes, -1)
    layers = Layers.of(medium, medium.at(2 * np.pi * indices / size)[0])
    slopes = -layers.tilt
    if means.is_hole:  # The holes take up the rest.
        slopes += layers.is_hole[:, None, None] * means.tilt / means.is_hole
    else:
        slopes += (layers.compliance @ np.linalg.solve(means.compliance, means.tilt.T)).swapaxes(1, 2)
    spectrum = fft.fftn(slopes.reshape(*[size] * axes, -1), axes=range(axes), norm="forward").reshape(slopes.shape)
    modes = (indices.T + size // 2) % size - size // 2
    numbers = modes @ medium.waves[0]
    kept = numbers > 0
    return modes[kept], np.moveaxis(spectrum[kept] / (1j * numbers[kept, None, None]), 0, -1)
