"""How little Collocation can vouch for on samples that are constant around each point.

Its error there is of first order: about the share of neighbouring samples that a jump separates, each weighted by how
far apart the two values are. At a high contrast thin walls leak and thin pores close, and no digit may be right.
"""

import warnings

import numpy as np

from ...expressions.tree import leaves
from ...physics.core.problem import Problem
from ...ranges.survey import corner_of_samples, finite_values

_UNRELIABLE_CONTRAST = 50
_MOST_SAMPLES = 1 << 21


def rough_uncertainty(problem: Problem) -> float | None:
    """None unless the coefficient has such samples. Warns at a high contrast."""
    coefficient = problem.coefficient
    if not any(leaf.is_piecewise for node in coefficient.entries for leaf in leaves(node)):
        return None
    grid = corner_of_samples(problem.sampled_sizes, _MOST_SAMPLES)
    uncertainty = 0.0
    for (i, j), node in zip(coefficient.pattern.places, coefficient.entries):
        if i == j and not (i == problem.dim and problem.equation.has_zero_order):
            roots = np.sqrt(np.abs(np.broadcast_to(finite_values(node, grid, coefficient.name), grid.shape)))
            ratios = (roots / np.roll(roots, 1, axis) for axis in range(roots.ndim))
            uncertainty = max(uncertainty, sum(float(np.mean(ratio + 1 / ratio - 2)) for ratio in ratios))
    if problem.ellipticity.contrast > _UNRELIABLE_CONTRAST:
        cure = (
            "Mesh gives proved bounds"
            if problem.voxels and problem.voxels.carries(problem.loading.sources)
            else "compare with finer samples"
        )
        warnings.warn(
            f"Collocation is unreliable on piecewise constant samples of contrast {problem.ellipticity.contrast:.3g}: "
            f"it may be wrong by a large factor where features are thin or touch; {cure}",
            stacklevel=1,
        )
    return uncertainty ** (problem.loading.order / 2)
