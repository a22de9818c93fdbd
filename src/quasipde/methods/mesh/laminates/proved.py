"""Proved bounds for a periodic laminate, of any equation.

The period is split at its interfaces, and then until the coefficient is nearly linear on each piece. A laminate's
energy rises with each layer's matrix, and is concave in it. So the upper linear envelope at each piece's middle gives
an upper bound, and the lower one at its two ends a lower bound.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....results.findings import Findings
from ....runtime.arrays import EPS, Array, eigenvalues
from ...outcome import Solved
from ...task import LinearTask
from ..enclosures.affine import CENTRE, RADIUS, SLOPE_X
from ..enclosures.compiler import NotProvable
from ..enclosures.instructions import Program
from ..enclosures.lines import LINE, START, STOP, UNCERTAINTY, Intervals, cut_intervals
from ..enclosures.machine import RESOLUTION
from ..grid.clusters import aligned_basis
from ..sharp.medium import SharpMedium
from ..sharp.outcome import proved_outcome
from .estimated import Layers, lazy_correctors

_ORIGIN = np.array([math.sqrt(2) - 1]) / 7
_FIRST_PIECES = 16
_MOST_PIECES = 1 << 21
_BYTES_AN_ENTRY = 200
_MOST_ROUNDS = 24
_MOST_PARTS = 64  # A piece is split into at most this many at once.
_SHORTEST = 4 * RESOLUTION  # No shorter piece is split.
# The means of the layers' matrices are rounded by this much, times their condition number.
_ROUNDING = 64 * EPS
# Eigenvalues below this share of the greatest are the rounding of zero, across a layer of void.
_NOTHING = 1e-12


class _Envelopes(NamedTuple):
    """Matrices for each piece: above the coefficient at its middle, and below at its two ends (2 x pieces)."""

    upper: Array
    lower: Array
    gaps: Array


def prove_laminate(task: LinearTask, medium: SharpMedium) -> Solved:
    """The best bounds found. Raises NotProvable if there are none."""
    program = medium.program(np.eye(1, 2), _ORIGIN)
    most = min(_MOST_PIECES, task.max_memory / (_BYTES_AN_ENTRY * medium.problem.coefficient.size**2))
    ticks = np.linspace(0, 1, _FIRST_PIECES + 1)
    pieces = cut_intervals(program, np.column_stack([ticks[:-1], ticks[1:], np.zeros((_FIRST_PIECES, 2))]), most)
    outcome = None
    for _ in range(_MOST_ROUNDS):
        if pieces is None:
            break
        envelopes = _envelopes(medium, pieces)
        if np.isfinite(envelopes.upper).all():
            outcome = _outcome(medium, pieces, envelopes)
            task.log.record(outcome)
            if outcome.error is not None and outcome.error <= task.tol:
                return outcome
        pieces = _finer(program, pieces, envelopes.gaps / task.tol, most)
    if outcome is None:
        raise NotProvable
    return replace(outcome, failure="the bounds do not close to that in double precision; raise tol")


def _finer(program: Program, pieces: Intervals, excesses: Array, most: float) -> Intervals | None:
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
    finer = cut_intervals(program, np.column_stack([ends, uncertainties, parents[:, LINE]]), room)
    return finer and pieces.picked(~is_due).joined(finer)


def _envelopes(medium: SharpMedium, pieces: Intervals) -> _Envelopes:
    """A symmetric matrix whose entries are within some radii lies within the diagonal matrix of their row sums."""
    dense, forms = medium.problem.coefficient.pattern.dense, pieces.forms.T
    radii = dense(list(forms[RADIUS])).sum(axis=2)
    margins = np.zeros((*radii.shape, radii.shape[1]))
    np.einsum("pii->pi", margins)[:] = radii
    middles = dense(list(forms[CENTRE]))
    rises = dense(list(forms[SLOPE_X] * (pieces.ends[:, STOP] - pieces.ends[:, START]) / 2))
    upper, lower = middles + margins, np.array([middles - rises - margins, middles + rises - margins])
    is_definite = np.isfinite(radii).all(axis=1)
    is_definite[is_definite] = (eigenvalues(lower[:, is_definite])[..., 0] > 0).all(axis=0)
    lower[:, ~is_definite] = 0
    gaps = np.where(upper.any(axis=(1, 2)), np.inf, 0)
    whitening = np.linalg.inv(np.linalg.cholesky(upper[is_definite]))
    compliance = np.linalg.inv(whitening @ lower[:, is_definite] @ whitening.swapaxes(1, 2)).mean(axis=0)
    gaps[is_definite] = eigenvalues(compliance)[:, -1] - 1
    return _Envelopes(upper, lower, gaps)


def _outcome(medium: SharpMedium, pieces: Intervals, envelopes: _Envelopes) -> Solved:
    lengths, uncertainties = pieces.ends[:, STOP] - pieces.ends[:, START], pieces.ends[:, UNCERTAINTY]
    longer, shorter = lengths + uncertainties, (lengths - uncertainties).clip(min=0)
    means = _means(Layers.of_matrices(medium, envelopes.upper), lengths, longer, shorter)
    ends = Layers.of_matrices(medium, np.concatenate(envelopes.lower))
    lower = _means(ends, *(np.tile(each, 2) / 2 for each in (lengths, shorter, longer))).tensor()
    upper = means.tensor()
    to_loads = np.eye(len(upper))
    if means.is_hole:
        across = medium.derivative[0]
        sizes, directions = np.linalg.eigh(to_loads - across @ np.linalg.pinv(across))
        to_loads = directions[:, sizes > _NOTHING].T
    is_definite = envelopes.lower[0].any(axis=(1, 2))
    rounding = _ROUNDING
    if not medium.problem.coefficient.pattern.is_scalar:
        extremes = eigenvalues(envelopes.upper[is_definite])
        rounding *= float((extremes[:, -1] / extremes[:, 0]).max(initial=1))
    lower = to_loads @ ((1 - rounding) * lower) @ to_loads.T
    upper = to_loads @ ((1 + rounding) * upper) @ to_loads.T
    outcome = proved_outcome(medium, lower, upper, to_loads)
    is_blocked = means.is_hole and medium.problem.equation.has_balanced_fluxes
    findings = Findings(blocked=aligned_basis(medium.frame).tolist() if is_blocked else [])
    return replace(outcome, amplitudes=lazy_correctors(medium, means), modes=len(lengths), findings=findings)


def _means(layers: Layers, lengths: Array, for_stiffness: Array, for_compliance: Array) -> Layers:
    """Each mean takes the lengths that move the bound outwards."""
    weights = for_stiffness, lengths, for_compliance, lengths
    # NumPy adds along the last axis in pairs, so that rounding does not grow with the number of pieces.
    return Layers(*((np.ascontiguousarray(each.T) * own).sum(axis=-1).T for each, own in zip(layers, weights)))
