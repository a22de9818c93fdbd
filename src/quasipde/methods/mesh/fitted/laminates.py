"""A medium that varies along one direction only. Its tensor is a few means over the torus (see physics/laminate.py).

Lines round the torus are split where the region changes, and each piece takes Gauss's rule. A periodic medium has one
line. Otherwise the lines start at quasi-random points, in batches whose spread shows the error.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....expressions.points import random_angles
from ....functions.modes import Modes
from ....runtime.arrays import EPS, Array
from ....runtime.memory import require_memory
from ...job import Job, Outcome
from .estimates import Gauge
from .features import Features
from .folding import lazy_modes
from .medium import SharpMedium

_BATCHES, _GAUSS_POINTS, _BISECTIONS = 12, 4, 44
_STEPS_A_FEATURE, _STEPS_A_PERIOD = 8, 4096
# Multiples of the standard error, and of the change from the round before.
_OF_THE_SPREAD, _OF_THE_CHANGE, _ROUNDING = 5.0, 1.0, 1e-13
_ROUNDINGS_OF_AN_ENTRY = 16
_LINES_IN_DOUBT, _LINES_WEIGHED, _NUDGE = 4, 8, 1e-3
_POINTS_A_PIECE, _MOST_POINTS = 1 << 17, 1 << 28
_FIRST_LINES, _MOST_STEPS, _FARTHEST_HOPE, _BYTES_AN_ENTRY = 64, 1 << 20, 100, 100.0
_POINTS_FOR_CORRECTORS = 1 << 17


class Layers(NamedTuple):
    """With N = D(n) and G = (N^T C N)^-1: C - C N G N^T C, C N G and G, at points or as means; 0 in holes."""

    in_plane: Array
    tilt: Array
    compliance: Array
    is_hole: Array

    @classmethod
    def of(cls, medium: SharpMedium, entries: Array) -> "Layers":
        return cls.of_matrices(medium, medium.problem.coefficient.pattern.dense(list(entries)))

    @classmethod
    def of_matrices(cls, medium: SharpMedium, matrices: Array) -> "Layers":
        across, is_hole = medium.derivative[0], ~matrices.any(axis=(1, 2))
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
        entries, weights = entries[:, firsts], np.bincount(owners, lengths).astype(float)
    else:
        places, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        entries = np.hstack([medium.at(corners + step * lengths * (1 + place) / 2)[0] for place in places])
        weights = np.outer(weights / 2, lengths).ravel()
    return Layers(*(np.tensordot(weights, each, 1) / len(codes) for each in Layers.of(medium, entries)))


def _batch(medium: SharpMedium, axis: int, steps: int, lines: int, seed: int) -> Layers:
    from scipy.stats import qmc

    starts = 2 * np.pi * qmc.Sobol(len(medium.axes), seed=seed).random(lines).T
    pieces = min(lines, 2 ** max(0, math.ceil(math.log2(lines * steps / _POINTS_A_PIECE))))
    return _mean_of([_on_lines(medium, piece, axis, steps) for piece in np.split(starts, pieces, axis=1)])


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
    """The lines go round `axis`, each in this many steps."""

    axis: int
    steps: int
    lines: int
    batches: int

    @property
    def points(self) -> int:
        return self.steps * self.lines * self.batches

    def finer(self) -> "_Round":
        return self._replace(steps=self.steps + self.steps // 2, lines=self.lines * (1 if self.batches == 1 else 2))


def _first_round(medium: SharpMedium) -> _Round:
    axis = int(np.argmax(np.abs(medium.waves[0]) * medium.problem.extents[medium.axes]))
    period = 2 * np.pi / abs(medium.waves[0, axis])
    steps = math.ceil(_STEPS_A_FEATURE * period / Features.of(medium).step)
    if medium.is_periodic:
        return _Round(axis, max(steps, _STEPS_A_PERIOD), 1, 1)
    return _Round(axis, steps, _FIRST_LINES, _BATCHES)


def _error_of_sampling(medium: SharpMedium, plan: _Round, batches: Sequence[Layers], gauge: Gauge) -> float:
    means = _mean_of(batches)
    # Whether any batch has met a hole is all that counts of holes.
    tensors = [batch._replace(is_hole=means.is_hole).tensor() for batch in batches]
    variance = np.mean([gauge.size(tensor - means.tensor()) ** 2 for tensor in tensors])
    # Evenly spread lines can all agree, and be off by a line or two.
    one_line = _weight_of_a_line(medium, plan.axis, plan.steps, means, gauge) / (plan.lines * plan.batches)
    return _OF_THE_SPREAD * math.sqrt(variance / plan.batches) + _LINES_IN_DOUBT * one_line


def _error_of_rounding(plan: _Round, tensor: Array, gauge: Gauge) -> float:
    """The weakest direction feels that of the largest entry."""
    largest = gauge.size(np.abs(tensor).max() * np.eye(len(tensor)))
    return _ROUNDING * (1 + plan.steps / _STEPS_A_PERIOD) + _ROUNDINGS_OF_AN_ENTRY * EPS * largest


def _is_hopeless(plan: _Round, excess: float) -> bool:
    """`excess` is the error over the tolerance, and falls at best as one over the points."""
    if plan.batches == 1:
        return plan.steps > _MOST_STEPS
    return plan.finer().points > _MOST_POINTS or plan.points * excess > _FARTHEST_HOPE * _MOST_POINTS


def integrate_laminate(job: Job, medium: SharpMedium) -> Outcome:
    plan, previous = _first_round(medium), None
    needed = _BYTES_AN_ENTRY * plan.steps * medium.problem.coefficient.size**2
    require_memory(needed, job.max_memory, "this medium's thinnest layer", "raise max_memory")
    seeds = itertools.count()
    while True:
        batches = [_batch(medium, plan.axis, plan.steps, plan.lines, next(seeds)) for _ in range(plan.batches)]
        means = _mean_of(batches)
        tensor = means.tensor()
        gauge = Gauge(tensor, means._replace(is_hole=0 * means.is_hole).tensor(), bool(means.is_hole), medium.contrast)
        error = math.inf if previous is None else _OF_THE_CHANGE * gauge.size(tensor - previous)
        error += _error_of_rounding(plan, tensor, gauge)
        if plan.batches > 1:
            error += _error_of_sampling(medium, plan, batches, gauge)
        correctors = lazy_correctors(medium, means)
        outcome = Outcome(correctors, plan.points, error, tensor=medium.in_users_terms(gauge.cleaned(tensor)))
        job.log.record(outcome)
        if error <= job.tol:
            return outcome
        if previous is not None and _is_hopeless(plan, error / job.tol):
            return replace(outcome, failure="the means over the torus would need too many points; raise tol")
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
