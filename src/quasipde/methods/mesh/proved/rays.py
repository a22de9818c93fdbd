"""The elements of a fan: quadratic across the rays, and along each a sum of powers r^mu that span many octaves.

The powers are held as the Muntz-Legendre functions, which are orthonormal for the measure dr / r. In that basis r d/dr
is a triangular matrix that is known exactly, so the energy needs no quadrature along the rays.
"""

import math
from functools import cache

import numpy as np

from ....runtime.arrays import EPS, Array
from .envelopes import PRIMAL

Powers = tuple[float, ...]

# Where at most three isotropic phases meet, mu is at least 1/2. Elsewhere it is about one over the root of the
# contrast. The powers reach well below that, as they must for narrow sectors.
_MILD_CORNER = 3
_SLOWEST_IF_MILD = 1 / 8
_FASTEST_IF_ISOTROPIC = 16
# One power in each octave gives the energy of any other to about this.
_GAP_OF_ONE_AN_OCTAVE = 3e-5
_MOST_IN_AN_OCTAVE = 3
_ROUNDING = 1e3 * EPS
_GAUSS_POINTS = 3
_RADII_FOR_VALUES = 2000
_LOG_OF_LEAST_RADIUS = -21.0


def powers_for(hulls: Array, phases: int, metric: Array, counts: Array, gap: float) -> Powers:
    """The first is 1. Anisotropy makes the true powers complex and larger, so that more are needed to follow them."""
    is_solid = (hulls[PRIMAL, :, 0] > 0) & np.isfinite(hulls[:, :, 0]).all(axis=0)
    matrices = hulls[:, is_solid][..., [[0, 1], [1, 2]]]
    primal, dual = np.linalg.eigvalsh(matrices)
    contrast = primal.max(initial=0) * dual.max(initial=0)
    is_mild = phases <= _MILD_CORNER and (primal[:, 0] == primal[:, 1]).all()
    slowest = _SLOWEST_IF_MILD / (1 if is_mild else math.sqrt(max(contrast, 1)))
    in_blocks = (metric * counts).T @ matrices[PRIMAL] @ (metric * counts)
    stretch = math.sqrt(np.linalg.cond(in_blocks).max()) if is_solid.any() else 1.0
    density = min(_MOST_IN_AN_OCTAVE, max(1 + (gap < _GAP_OF_ONE_AN_OCTAVE), round(math.log2(stretch))))
    up, down = (math.ceil(density * math.log2(ratio)) for ratio in (_FASTEST_IF_ISOTROPIC * stretch, 1 / slowest))
    return tuple(2.0 ** (step / density) for step in (*range(up + 1), *range(-1, -down - 1, -1)))


@cache
def _radial_functions(powers: Powers) -> tuple[Array, Array]:
    """Columns of functions f, and the matrix of r d/dr. The first function is r; the others vanish at both ends."""
    at_rim = np.sqrt(2 * np.array(powers))
    rate = np.triu(np.outer(at_rim, at_rim), 1) + np.diag(powers)
    return np.diff(np.diag(1 / at_rim), axis=1, prepend=0), rate


def further_functions(powers: Powers, radii: Array) -> Array:
    """Radii x functions after the first, interpolated in a table."""
    from scipy.linalg import expm

    functions, rate = _radial_functions(powers)
    logarithms = np.linspace(_LOG_OF_LEAST_RADIUS, 0, _RADII_FOR_VALUES)
    step, rows = expm(-rate * (logarithms[1] - logarithms[0])), [np.sqrt(2 * np.array(powers))]
    while len(rows) < len(logarithms):
        rows.append(rows[-1] @ step)
    table = np.array(rows[::-1]) @ functions[:, 1:]
    return np.column_stack([np.interp(np.log(radii), logarithms, column) for column in table.T])


def shapes_on_a_side(t: Array) -> Array:
    """Points x the quadratics of its start, its end and its middle."""
    return np.column_stack([(1 - t) * (1 - 2 * t), t * (2 * t - 1), 4 * t * (1 - t)])


def fan_factors(points: Array, hulls: Array, powers: Powers, metric: Array) -> Array:
    """Triangles x rows x columns, as `ElementFactors.factors`. Those of voids and of unbounded sectors are zero.

    The first column is the centre's value. Each radial function then has three, for the outer side's ends and middle.
    """
    values, rate = _radial_functions(powers)
    places, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    t = (1 + places) / 2
    shapes = shapes_on_a_side(t)
    shape_slopes = np.column_stack([4 * t - 3, 4 * t - 1, 4 - 8 * t])
    start, along = points[:, 1] - points[:, 0], points[:, 2] - points[:, 1]
    rays = start[:, None] + t[:, None] * along[:, None]
    twice_areas = start[:, 0] * along[:, 1] - start[:, 1] * along[:, 0]
    is_active = (hulls[:, 0] > 0) & (hulls[:, 0] < np.inf)
    roots = np.zeros((len(hulls), 2, 2))
    roots[is_active] = np.linalg.cholesky(hulls[is_active][:, [[0, 1], [1, 2]]]).swapaxes(1, 2)
    # The gradient is (r du/dr times the outer side, less du/dt times the ray), at right angles, over r and the area.
    turned = roots @ metric @ np.array([[0, 1], [-1, 0]]) * np.sqrt((1 + _ROUNDING) / twice_areas)[:, None, None]
    radial = np.einsum("ea,gkfn->egakfn", np.einsum("eab,eb->ea", turned, along), _outer(rate @ values, shapes))
    angular = np.einsum("ega,gkfn->egakfn", np.einsum("eab,egb->ega", turned, rays), _outer(values, shape_slopes))
    factors = (radial - angular) * np.sqrt(weights / 2)[:, None, None, None, None]
    factors = factors.reshape(len(hulls), -1, 3 * len(values))
    return np.concatenate([-factors[:, :, :3].sum(axis=2, keepdims=True), factors], axis=2)


def _outer(radial: Array, across: Array) -> Array:
    return np.einsum("kf,gn->gkfn", radial, across)
