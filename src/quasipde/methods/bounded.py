"""What becomes of an estimate, when a proof has given bounds but has not reached the tolerance."""

from dataclasses import replace

import numpy as np

from ..runtime.arrays import EPS
from .outcome import Solved

# Down to this tolerance a medium that has a proof gets one, if memory allows.
PROMISED_TOL = 1e-4
# Bounds further apart than this are not closing, and whatever holds them open may mislead an estimate as well.
_CLOSING = 0.02


def is_closing(proof: Solved) -> bool:
    return proof.error is not None and proof.error <= _CLOSING


def within_bounds(estimate: Solved, proof: Solved) -> Solved:
    """The estimate with the proof's bounds. It fails if it lies further outside them than its error."""
    tensor, lower, upper = estimate.tensor, proof.lower, proof.upper
    if estimate.error is None or tensor is None or lower is None or upper is None:
        return estimate
    sizes, directions = np.linalg.eigh(upper)
    live = sizes > EPS * len(sizes) * sizes.max()
    whitening = directions[:, live] / np.sqrt(sizes[live])
    margins = np.linalg.eigvalsh(whitening.T @ np.array([tensor - lower, upper - tensor]) @ whitening)
    estimate = replace(estimate, lower=lower, upper=upper, findings=proof.findings)
    if not (outside := -margins.min(initial=0)) <= (estimate.error or 0):
        error = max(2 * outside / max(1 - outside, EPS), outside + 2 * (proof.error or 0))
        return replace(estimate, error=error, failure="the estimate lies outside the proved bounds; use Mesh")
    return estimate
