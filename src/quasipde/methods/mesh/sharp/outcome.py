"""What the user is given for two proved bounds."""

import math

import numpy as np

from ....runtime.arrays import EPS, Array
from ...outcome import Solved
from ..grid.cell import without_rounding
from ..grid.gauge import between
from .medium import SharpMedium

# Each entry of a tensor is rounded by this much in changing its basis.
_ROUNDING = 16 * EPS


def proved_outcome(medium: SharpMedium, lower: Array, upper: Array, live: Array) -> Solved:
    """A mean field E, in the coefficient's basis, has the energy of live @ E under the bounds; and no other counts."""
    live = without_rounding(live)
    # An oblique direction that is weak feels the rounding of the strong one.
    sizes = np.abs(live) @ np.abs(np.linalg.pinv(live))
    margin = _ROUNDING * np.diag((sizes.T @ np.sqrt(np.diag(upper))) ** 2)
    lower, upper = lower - margin * lower.any(), upper + margin
    tensor, error = between(lower, upper)
    if error > 1 / math.sqrt(EPS):
        tensor, error = upper / 2, math.inf
    tensor, lower, upper = (medium.in_users_terms(live.T @ each @ live) for each in (tensor, lower, upper))
    return Solved(modes=0, error=error, certified=True, tensor=tensor, lower=lower, upper=upper)
