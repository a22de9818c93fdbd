"""Proved bounds for a periodic laminate, of any equation.

The period is split at its interfaces, and then until the coefficient is nearly linear on each piece. A laminate's
energy rises with each layer's matrix, and is concave in it. So the upper linear envelope at each piece's middle gives
an upper bound, and the lower one at its two ends a lower bound.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....results.findings import Findings
from ....runtime.arrays import EPS, Array
from ....runtime.compiled import kernel
from ...job import Job, Outcome
from ..clusters import plainest
from ..fitted.laminates import Layers, lazy_correctors
from ..fitted.medium import SharpMedium
from .affine import CENTRE, FORM_SIZE, HIGH, LOW, RADIUS, SLOPE_X
from .compiler import NotProvable, compiled
from .cutting import decide, threshold_of
from .instructions import Program
from .machine import NO_SWITCH, RESOLUTION, Machine, copy_rows, explore, form_at, machine_for, place, slack, undecided
from .outcome import proved_outcome

_ORIGIN = np.array([math.sqrt(2) - 1, 0]) / 7
_FIRST_PIECES = 16
_MOST_PIECES = 1 << 21
_BYTES_AN_ENTRY = 200
_MOST_ROUNDS = 24
# A piece is split into at most this many at once, and none is split that is shorter than the second number.
_MOST_PARTS = 64
_SHORTEST = 4 * RESOLUTION
_DEEPEST = 256
# The means of the layers' matrices are rounded by this much, times their condition number.
_ROUNDING = 64 * EPS
# Eigenvalues below this share of the greatest are the rounding of zero, across a layer of void.
_NOTHING = 1e-12
START, STOP, UNCERTAINTY = range(3)


class _Pieces(NamedTuple):
    """ends: each piece's start and stop, and by how much rounding may have changed its length. forms: about its middle."""

    ends: Array
    forms: Array

    def joined(self, other: "_Pieces") -> "_Pieces":
        return _Pieces(*map(np.concatenate, zip(self, other)))

    def picked(self, which: Array) -> "_Pieces":
        return _Pieces(self.ends[which], self.forms[which])


class _Envelopes(NamedTuple):
    """Matrices for each piece: above the coefficient at its middle, and below at its two ends (2 x pieces)."""

    upper: Array
    lower: Array
    gaps: Array


def prove_laminate(job: Job, medium: SharpMedium) -> Outcome:
    """The best bounds found. Raises NotProvable if there are none."""
    problem = medium.problem
    turns = np.zeros((problem.torus.axes, 2))
    turns[medium.axes, 0] = 1
    program = compiled(problem.coefficient.entries, problem.hole, turns, _ORIGIN, medium.unit)
    most = min(_MOST_PIECES, job.max_memory / (_BYTES_AN_ENTRY * problem.coefficient.size**2))
    ticks = np.linspace(0, 1, _FIRST_PIECES + 1)
    pieces, outcome = _cut(program, np.column_stack([ticks[:-1], ticks[1:], 0 * ticks[1:]]), most), None
    for _ in range(_MOST_ROUNDS):
        if pieces is None:
            break
        envelopes = _envelopes(medium, pieces)
        if np.isfinite(envelopes.upper).all():
            outcome = _outcome(medium, pieces, envelopes)
            job.log.record(outcome)
            if outcome.error is not None and outcome.error <= job.tol:
                return outcome
        pieces = _finer(program, pieces, envelopes.gaps / job.tol, most)
    if outcome is None:
        raise NotProvable
    return replace(outcome, failure="the bounds do not close to that in double precision; raise tol")


def _finer(program: Program, pieces: _Pieces, excesses: Array, most: float) -> _Pieces | None:
    """A piece's gap falls as the square of its length. None if nothing is left to split, or there is no room."""
    lengths = pieces.ends[:, STOP] - pieces.ends[:, START]
    is_due = (excesses > 1) & (lengths > _SHORTEST)
    parts = np.ceil(1.1 * np.sqrt(excesses[is_due])).clip(2, _MOST_PARTS).astype(int)
    room = most - np.count_nonzero(~is_due)
    if not 0 < parts.sum() <= room:
        return None
    parents = np.repeat(pieces.ends[is_due], parts, axis=0)
    counts = np.repeat(parts, parts)
    places = np.arange(len(parents)) - np.repeat(np.cumsum(parts) - parts, parts)
    shares = np.column_stack([places, places + 1]) / counts[:, None]
    ends = parents[:, [START]] * (1 - shares) + parents[:, [STOP]] * shares
    uncertainties = parents[:, UNCERTAINTY] * ((places == 0) | (places == counts - 1))
    finer = _cut(program, np.column_stack([ends, uncertainties]), room)
    return finer and pieces.picked(~is_due).joined(finer)


def _envelopes(medium: SharpMedium, pieces: _Pieces) -> _Envelopes:
    """A symmetric matrix whose entries are within some radii lies within the diagonal matrix of their row sums."""
    dense, forms = medium.problem.coefficient.pattern.dense, pieces.forms.T
    radii = dense(list(forms[RADIUS])).sum(axis=2)
    margins = np.zeros((*radii.shape, radii.shape[1]))
    np.einsum("pii->pi", margins)[:] = radii
    middles = dense(list(forms[CENTRE]))
    rises = dense(list(forms[SLOPE_X] * (pieces.ends[:, STOP] - pieces.ends[:, START]) / 2))
    upper, lower = middles + margins, np.array([middles - rises - margins, middles + rises - margins])
    is_definite = np.isfinite(radii).all(axis=1)
    is_definite[is_definite] = (_eigenvalues(lower[:, is_definite])[..., 0] > 0).all(axis=0)
    lower[:, ~is_definite] = 0
    gaps = np.where(upper.any(axis=(1, 2)), np.inf, 0)
    whitening = np.linalg.inv(np.linalg.cholesky(upper[is_definite]))
    compliance = np.linalg.inv(whitening @ lower[:, is_definite] @ whitening.swapaxes(1, 2)).mean(axis=0)
    gaps[is_definite] = _eigenvalues(compliance)[:, -1] - 1
    return _Envelopes(upper, lower, gaps)


def _eigenvalues(matrices: Array) -> Array:
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvalsh(matrices)


def _outcome(medium: SharpMedium, pieces: _Pieces, envelopes: _Envelopes) -> Outcome:
    lengths, uncertainties = pieces.ends[:, STOP] - pieces.ends[:, START], pieces.ends[:, UNCERTAINTY]
    longer, shorter = lengths + uncertainties, (lengths - uncertainties).clip(min=0)
    means = _means(Layers.of_matrices(medium, envelopes.upper), lengths, longer, shorter)
    ends = Layers.of_matrices(medium, np.concatenate(envelopes.lower))
    lower = _means(ends, *(np.tile(each, 2) / 2 for each in (lengths, shorter, longer))).tensor()
    upper = means.tensor()
    live = np.eye(len(upper))
    if means.is_hole:
        across = medium.derivative[0]
        sizes, directions = np.linalg.eigh(live - across @ np.linalg.pinv(across))
        live = directions[:, sizes > _NOTHING].T
    is_definite = envelopes.lower[0].any(axis=(1, 2))
    rounding = _ROUNDING
    if not medium.problem.coefficient.pattern.is_scalar:
        extremes = _eigenvalues(envelopes.upper[is_definite])
        rounding *= float((extremes[:, -1] / extremes[:, 0]).max(initial=1))
    lower, upper = (live @ (factor * each) @ live.T for factor, each in ((1 - rounding, lower), (1 + rounding, upper)))
    outcome = proved_outcome(medium, lower, upper, live)
    is_blocked = means.is_hole and medium.derivative.shape[2] == 1
    findings = Findings(blocked=plainest(medium.frame).tolist() if is_blocked else [])
    return replace(outcome, amplitudes=lazy_correctors(medium, means), modes=len(lengths), findings=findings)


def _means(layers: Layers, lengths: Array, for_stiffness: Array, for_compliance: Array) -> Layers:
    """Each mean takes the lengths that move the bound outwards."""
    weights = for_stiffness, lengths, for_compliance, lengths
    # NumPy adds along the last axis in pairs, so that rounding does not grow with the number of pieces.
    return Layers(*((np.ascontiguousarray(each.T) * own).sum(axis=-1).T for each, own in zip(layers, weights)))


def _cut(program: Program, intervals: Array, most: float) -> _Pieces | None:
    """The intervals, split at their interfaces. None if that makes more than `most` pieces."""
    cut, capacity = partial(_cut_all, machine_for(program), intervals, undecided(program)), len(intervals) + _DEEPEST
    while True:
        pieces = _Pieces(np.empty((capacity, 3)), np.empty((capacity, len(program.outputs), FORM_SIZE)))
        if (count := cut(pieces)) >= 0:
            return pieces.picked(np.arange(count))
        if capacity > most:
            return None
        capacity *= 4


@kernel
def _write_hull(cases: Array, count: int, forms: Array) -> None:
    """The form of the one case, or a constant one that holds them all."""
    copy_rows(cases[0], forms)
    for entry in range(len(forms)):
        low, high = (np.inf, -np.inf) if count else (-np.inf, np.inf)
        for case in range(count):
            low, high = min(low, cases[case, entry, LOW]), max(high, cases[case, entry, HIGH])
        if count != 1:
            forms[entry, SLOPE_X], forms[entry, RADIUS] = 0.0, (high - low) / 2
            forms[entry, CENTRE] = (low + high) / 2 if high - low < np.inf else 0.0
            forms[entry, RADIUS] += EPS * abs(forms[entry, CENTRE]) if low < high else 0.0


@kernel
def _cut_all(machine: Machine, intervals: Array, open_decisions: Array, pieces: _Pieces) -> int:
    """A band is enclosed anew while that halves it, which finds a simple root as fast as Newton's method.

    Returns the number of pieces, or -1 if there is no room for them.
    """
    stack, stacked = np.empty((_DEEPEST, 3)), np.empty((_DEEPEST, len(open_decisions), 3), dtype=np.float32)
    corners, decisions, done = np.zeros((2, 2)), open_decisions.copy(), 0
    for interval in range(len(intervals)):
        copy_rows(intervals[interval : interval + 1], stack)
        copy_rows(open_decisions, stacked[0])
        waiting = 1
        while waiting:
            waiting -= 1
            start, stop, uncertainty = stack[waiting, START], stack[waiting, STOP], stack[waiting, UNCERTAINTY]
            copy_rows(stacked[waiting], decisions)
            corners[0, 0], corners[1, 0] = start, stop
            place(machine.points, machine.centre, corners, 2)
            switch, cases = explore(machine, 2, decisions, waiting < _DEEPEST - 3)
            if switch == NO_SWITCH:
                if done == len(pieces.ends):
                    return -1
                copy_rows(stack[waiting : waiting + 1], pieces.ends[done : done + 1])
                _write_hull(machine.cases, cases, pieces.forms[done])
                done += 1
                continue
            kind, row, level = (
                machine.code[switch, 0],
                machine.code[switch, 2],
                form_at(machine.forms, machine.code[switch, 1]),
            )
            threshold, slope = threshold_of(kind, machine.span), level[SLOPE_X]
            root, blur = machine.centre[0] + (threshold - level[CENTRE]) / slope, level[RADIUS] / abs(slope) + EPS
            is_straight = level[RADIUS] < slack(level)
            half_width = 0.0 if is_straight else blur + RESOLUTION
            if not 4 * half_width < stop - start:
                decide(stacked[waiting], kind, row, threshold, 0)
                waiting += 1
                continue
            ticks = start, min(max(root - half_width, start), stop), min(max(root + half_width, start), stop), stop
            for part in range(3):
                if ticks[part] < ticks[part + 1]:
                    stack[waiting, START], stack[waiting, STOP] = ticks[part], ticks[part + 1]
                    stack[waiting, UNCERTAINTY] = uncertainty + (blur if is_straight else 0.0)
                    copy_rows(decisions, stacked[waiting])
                    if part != 1:
                        decide(stacked[waiting], kind, row, threshold, (part - 1) * (1 if slope > 0 else -1))
                    waiting += 1
    return done
