"""From a residual to bounds on the error. Everything is in the coordinates where the mean coefficient is I."""

import math
from dataclasses import dataclass

import numpy as np

from ...ellipticity import Stencil
from ...runtime.arrays import EPS, Array
from ..job import relative_sizes


@dataclass(frozen=True)
class Verdict:
    """`error` would fall to `rounding` if the residual vanished. It grows as the residual to the `power`."""

    error: float
    rounding: float
    power: int
    tensor: Array | None = None
    lower: Array | None = None
    upper: Array | None = None


def gram(left: Array, right: Array) -> Array:
    """Inner products of columns over all modes; each stored mode stands for two."""
    return 2 * (left.conj().T @ right).real


def rounding_unit(stencil: Stencil, direction_error: float) -> float:
    """The relative change in the coefficient that rounding amounts to."""
    arithmetic = EPS * (4 + math.sqrt(2 * len(stencil.indices))) + direction_error
    diagonal = np.sqrt(np.diag(stencil.mean))
    skew = float(np.linalg.cond(stencil.root / diagonal[:, None])) if len(diagonal) > 1 else 1.0
    return stencil.rounding + skew * arithmetic * stencil.ceiling


def for_tensor(stencil: Stencil, floor: float, unit: float, drop: Array, w_gram: Array, r_gram: Array) -> Verdict:
    """`drop` is how far the energy of the trial correctors lies below the mean."""
    identity = np.eye(len(drop))
    root, mean = (
        (stencil.root, stencil.mean) if len(stencil.root) > 1 else (stencil.root * identity, stencil.mean * identity)
    )
    drop = (drop + drop.T) / 2
    allowance = unit * (1 + math.sqrt(len(drop)) * np.trace(w_gram)) * identity
    most = drop + (1 + 1e-9) * r_gram / floor + allowance
    largest_fall = np.linalg.eigvalsh(most)[-1]
    if largest_fall > 1:
        most = (1 - floor) * identity + allowance
    # Once the bounds are close, taking the mean for the coefficient in the bound gives a better guess than either.
    guess = drop + r_gram if r_gram.trace() < 0.1 * floor * (1 - largest_fall) else drop
    matrices = mean - root @ np.array([guess, most, drop - allowance, allowance]) @ root.T
    tensor, lower, upper, nudged = (matrices + matrices.swapaxes(1, 2)) / 2
    below, above, rounding = relative_sizes(np.array([tensor - lower, upper - tensor, mean - nudged]), tensor)
    return Verdict(max(below, above) * (1 + 1e-9), rounding, 2, tensor, lower, upper)


def for_solution(floor: float, unit: float, energy: float, w_square: float, r_square: float, missing: float) -> Verdict:
    """`energy` is 2 b.w - w.Aw, which is at most the solution's. `missing` is the load that was left out."""
    if not r_square and not w_square:
        return Verdict(0.0, 0.0, 1)
    rounding, bound = unit * math.sqrt(w_square) + missing, (1 + 1e-9) * math.sqrt(r_square)
    if energy <= 0:
        return Verdict(1.0 if not w_square else math.inf, 0.0, 1)
    scale = math.sqrt(floor * energy)
    return Verdict((bound + rounding) / scale, rounding / scale, 1)
