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


def proved_outcome(medium: SharpMedium, lower: Array, upper: Array, to_loads: Array) -> Solved:
    """The bounds are on loads. A mean field E, in the coefficient's basis, has the energy of the load to_loads @ E."""
    to_loads = without_rounding(to_loads)
    # An oblique direction that is weak feels the rounding of the strong one.
    sizes = np.abs(to_loads) @ np.abs(np.linalg.pinv(to_loads))
    margin = _ROUNDING * np.diag((sizes.T @ np.sqrt(np.diag(upper))) ** 2)
    lower, upper = lower - margin * lower.any(), upper + margin
    tensor, error = between(lower, upper)
    if error > 1 / math.sqrt(EPS):
        tensor, error = upper / 2, math.inf
    tensor, lower, upper = (medium.in_users_terms(to_loads.T @ each @ to_loads) for each in (tensor, lower, upper))
    return Solved(modes=0, error=error, certified=True, tensor=tensor, lower=lower, upper=upper)
