"""Which method to use: by name, or from the problem."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from .functions.expression import leaves
from .functions.leaves import Parent
from .functions.series import Series
from .methods.adaptive import Adaptive
from .methods.collocation import Collocation
from .methods.collocation.refinement import memory_needed
from .methods.collocation.resolution import Forecast
from .methods.compressed import Compressed
from .methods.filtered import Filtered
from .methods.job import Job, Method
from .methods.periodic import Periodic
from .runtime.errors import InputError, unknown

METHODS: dict[str, type[Method]] = {
    kind.__name__.lower(): kind for kind in (Adaptive, Collocation, Compressed, Periodic, Filtered)
}
# A proof is worth this many seconds, or a run half as long again.
_PRICE_OF_A_PROOF = 0.3


def named_method(name: str, settings: Mapping[str, Any]) -> Method:
    kind = METHODS.get(name.strip().lower())
    if kind is None:
        raise unknown("method", name, METHODS)
    known = {field.name: field.default for field in fields(kind) if field.name != "comm"}
    for setting in settings:
        if setting in ("size", "period") and setting not in known:
            raise InputError(f"the method {name} takes no {setting}; leave it out, or choose another method")
        if setting not in known:
            raise unknown(f"{name} setting", setting, [*known, "name"])
    for setting, default in known.items():
        if default is MISSING and setting not in settings:
            raise InputError(f"the method {name} needs a {setting}; give --{setting}, or {setting} under [method]")
    return kind(**settings)


def _diamond(radii: list[float]) -> float:
    """About how many integer points have sum |k_j| / radius_j <= 1: the shape that a set of modes takes."""
    radius = math.exp(np.mean(np.log(radii)))
    count = term = 1.0
    for used in range(len(radii)):
        term *= 2 * (len(radii) - used) * max(0.0, radius - used) / (used + 1) ** 2
        count += term
    return count


def candidates(job: Job) -> list[Method]:
    """The production methods that are worth trying, the one expected to be faster first."""
    problem, ellipticity = job.problem, job.problem.ellipticity
    axes, contrast = np.count_nonzero(problem.extents), ellipticity.ceiling / ellipticity.floor
    polynomial = problem.polynomial
    opaque = any(isinstance(leaf, Parent) for node in problem.entries.values() for leaf in leaves(node))
    if problem.jumps or problem.sampled_sizes.any() or opaque or (axes <= 3 and not polynomial):
        return [Collocation()]
    terms = max(len(node) if isinstance(node, Series) else 0 for node in problem.entries.values())
    if polynomial and (axes > 7 or not axes or (contrast < 20 and terms <= 32)):
        return [Adaptive()]

    # Seconds, from the sizes that the data's decay calls for and costs measured on the reference problems.
    sizes = Forecast.off_grid(problem, job.tol).sizes_for(job.tol)
    # In more than one dimension the solution's amplitudes fall more slowly than the data's.
    slower = 1.4 if problem.dim > 1 else 1.0
    grid = [size + 2 if size > 1 else 1 for size in sizes]
    by_grid = 0.02 + 5e-7 * problem.dim * slower * float(min(math.prod(grid), 10**30))
    fits = memory_needed(problem, grid, 1) <= job.max_memory
    radii = [max(1.0, size // 2 / reach) for size, reach in zip(sizes, problem.extents.tolist()) if reach]
    if problem.polynomial_coefficient:
        box = math.prod(sizes) * slower**axes / 2
        # Further terms, and waves of very different lengths on one axis, fill the box in.
        spread = math.prod(min(reach, radius) for reach, radius in zip(filter(None, problem.extents.tolist()), radii))
        filled = max(spread, (terms / (2 * axes + 1)) ** 2)
        modes = min(box, _diamond([slower * radius for radius in radii]) * filled)
        by_modes = 6e-8 * modes * terms * (1 + math.sqrt(contrast) / 4)
    else:
        by_modes = 1 + 2e-7 * _diamond([radius + 1 for radius in radii]) ** 2
    if polynomial and (not fits or by_modes < 1.5 * by_grid + _PRICE_OF_A_PROOF):
        return [Adaptive()]
    if not fits:
        return [Adaptive(), Collocation()] if axes > 4 or problem.polynomial_coefficient else [Collocation()]
    return [Adaptive(), Collocation()] if by_modes < by_grid else [Collocation()]
