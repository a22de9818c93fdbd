"""Refines the background where the gap between the bounds arises, by as many steps as should close it."""

import math

import numpy as np

from ....runtime.arrays import Array
from .background import as_polygons, bisected, can_be_bisected
from .cutting import cut
from .instructions import Program

# A bisection halves a band's width and makes 1.4 times as many triangles meet it. It quarters the error of quadratic
# elements, and doubles their number. So these are the factors for the whole share, and for that of one triangle.
_BAND_GAIN, _BAND_GAIN_EACH = 2.0, 2.0**1.5
_FIELD_GAIN, _FIELD_GAIN_EACH = 4.0, 8.0
_MOST_FOR_A_BAND = 6
_MOST_FOR_A_FIELD = 3
# A triangle that a band crosses holds so many elements that it must gain this much more to be worth refining.
_COST_OF_A_BAND = 3.0
# Bisections of a crossing after its own triangle has no band, so that its neighbours have none either.
_ROOM_FOR_A_FAN = 10
_MOST_AT_A_CROSSING = 6
_HALVINGS = 24
_RANGE_OF_THRESHOLDS = 1e-12


def depths_for(in_bands: Array, in_fields: Array, reduction: float) -> tuple[Array, Array]:
    """How often to bisect each triangle along its bands, and throughout, to divide the sum of the shares so."""
    with np.errstate(divide="ignore"):
        band_levels, field_levels = np.log(in_bands / _COST_OF_A_BAND), np.log(in_fields)

    def plan(threshold: float) -> tuple[Array, Array, float]:
        for_bands = np.ceil((band_levels - threshold) / math.log(_BAND_GAIN_EACH)).clip(0, _MOST_FOR_A_BAND)
        for_fields = np.ceil((field_levels - threshold) / math.log(_FIELD_GAIN_EACH)).clip(0, _MOST_FOR_A_FIELD)
        left = in_bands @ _BAND_GAIN ** -np.maximum(for_bands, for_fields) + in_fields @ _FIELD_GAIN**-for_fields
        return for_bands, for_fields, float(left)

    high = max(band_levels.max(), field_levels.max())
    low = high + math.log(_RANGE_OF_THRESHOLDS)
    goal = max((in_bands.sum() + in_fields.sum()) / reduction, 2 * plan(low)[2])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if plan(middle)[2] <= goal else (low, middle)
    return plan(low)[:2]


def refined(program: Program, triangles: Array, for_bands: Array, for_fields: Array) -> Array:
    """A child goes on being bisected for a band only if a band still crosses it."""
    while True:
        in_question = np.flatnonzero((for_bands > 0) & (for_fields <= 0))
        if len(in_question):
            pieces = cut(program, as_polygons(triangles[in_question]))
            for_bands[np.delete(in_question, pieces.owners[pieces.is_doubtful])] = 0
        is_marked = ((for_bands > 0) | (for_fields > 0)) & can_be_bisected(triangles)
        if not is_marked.any():
            return triangles
        triangles, parents, depths = bisected(triangles, is_marked)
        for_bands, for_fields = for_bands[parents] - depths, for_fields[parents] - depths


def refined_at_crossings(program: Program, triangles: Array, is_candidate: Array) -> Array | None:
    """Where curved interfaces cross, bisect until they are straight to within the resolution, so that a fan fits.

    A crossing shows as four regions in one triangle. So do curves that run side by side, but such triangles multiply.
    None if there is no crossing.
    """
    families = np.arange(len(triangles))
    steps_left, is_found = np.where(is_candidate, 1, 0), False
    while (steps_left > 0).any():
        in_question = np.flatnonzero(steps_left > 0)
        regions, has_band = _regions(program, triangles[in_question])
        steps_left[in_question] = np.where(has_band, _ROOM_FOR_A_FAN, steps_left[in_question]) * (regions >= 4)
        is_found |= bool((steps_left[in_question][~has_band] > 1).any())
        members = np.bincount(families, steps_left > 0)
        steps_left[(members[families] > _MOST_AT_A_CROSSING) | ~can_be_bisected(triangles)] = 0
        triangles, parents, depths = bisected(triangles, steps_left > 0)
        families, steps_left = families[parents], steps_left[parents] - depths
    return triangles if is_found else None


def _regions(program: Program, triangles: Array) -> tuple[Array, Array]:
    """For each triangle, how many sets of decisions its sure pieces have, and whether it has a doubtful one."""
    pieces = cut(program, as_polygons(triangles))
    rows = np.column_stack([pieces.owners, pieces.decisions.reshape(len(pieces.owners), -1)])
    owners = np.unique(rows[~pieces.is_doubtful], axis=0)[:, 0].astype(np.int64)
    return np.bincount(owners, minlength=len(triangles)), np.bincount(pieces.owners, pieces.is_doubtful) > 0
