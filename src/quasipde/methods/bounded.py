"""What becomes of an estimate, when a proof has given bounds but has not reached the tolerance."""

from dataclasses import replace

import numpy as np

from ..runtime.arrays import EPS
from .job import Outcome

# Down to this tolerance a medium that has a proof gets one, if memory allows.
PROMISED_TOL = 1e-4
# Bounds further apart than this are not closing, and whatever holds them open may mislead an estimate as well.
_CLOSING = 0.02


def is_closing(proof: Outcome) -> bool:
    return proof.error is not None and proof.error <= _CLOSING


def within_bounds(estimate: Outcome, proof: Outcome) -> Outcome:
    """The estimate with the proof's bounds, if it has converged to a tensor that they allow. Otherwise the proof."""
    tensor, lower, upper = estimate.tensor, proof.lower, proof.upper
    if estimate.failure or estimate.error is None or tensor is None or lower is None or upper is None:
        return proof
    sizes, directions = np.linalg.eigh(upper)
    live = sizes > EPS * len(sizes) * sizes.max()
    whitening = directions[:, live] / np.sqrt(sizes[live])
    margins = np.linalg.eigvalsh(whitening.T @ np.array([tensor - lower, upper - tensor]) @ whitening)
    if not margins.min(initial=0) >= -estimate.error:
        return proof
    return replace(estimate, lower=lower, upper=upper, findings=proof.findings)
