"""Refines the background where the gap between the bounds arises, by as many steps as should close it."""

import math

import numpy as np

from ....runtime.arrays import Array
from ..enclosures.cutting import cut
from ..enclosures.instructions import Program
from .background import as_polygons, bisected, can_be_bisected
from .bracket import Bracket
from .envelopes import DUAL, PRIMAL
from .mesh import CutMesh

# While the error is above this, the bounds may disagree on what is connected, and the refinement goes in small steps.
FAR_APART = 1.0
_FAR_REDUCTION = 2.0
# After a pass that gains less than this, crossings are sought in the triangles with this share of the greatest error.
_SLOW_REDUCTION = 3.0
_OF_THE_WEIGHTIEST = 0.01
_BAND_GAIN = 2.0  # A bisection halves a band's width, and so its share of the error.
_BAND_GAIN_EACH = 2.0**1.5  # The gain for one triangle, since 1.4 times as many then meet the band.
_FIELD_GAIN = 4.0  # A bisection quarters the error of quadratic elements.
_FIELD_GAIN_EACH = 8.0  # The gain for one triangle, since their number doubles.
_MOST_FOR_A_BAND = 6
_MOST_FOR_A_FIELD = 3
# A triangle that a band crosses holds so many elements that it must gain this much more to be worth refining.
_COST_OF_A_BAND = 3.0
# Bisections of a crossing after its own triangle has no band, so that its neighbours have none either.
_ROOM_FOR_A_FAN = 10
_MOST_AT_A_CROSSING = 6
_HALVINGS = 24
_RANGE_OF_THRESHOLDS = 1e-12


def next_background(
    program: Program, background: Array, mesh: CutMesh, bracket: Bracket, aim: float, error_before: float
) -> Array:
    """One on which the error should be `aim`."""

    def by_triangle(values: Array) -> Array:
        return np.bincount(mesh.owners, values, len(background))

    is_unbounded, on_rims = mesh.hulls[:, :, 0] == np.inf, mesh.owners[mesh.factors.shape[1] :]
    if bracket.upper is None:
        return _refined(program, background, np.zeros(len(background)), 2.0 * (by_triangle(is_unbounded[PRIMAL]) > 0))
    shares = bracket.shares(mesh)
    in_bands, in_fields = by_triangle(shares * mesh.is_doubtful), by_triangle(shares * ~mesh.is_doubtful)
    totals = in_bands + in_fields
    if bracket.error <= FAR_APART:
        for_bands, for_fields = _depths(in_bands, in_fields, bracket.error / aim)
    else:
        # The two fields take different paths, and the energy beside a band shows where it misleads one of them.
        has_band = by_triangle(mesh.is_doubtful) > 0
        for_bands, for_fields = _depths(totals * has_band, totals * ~has_band, _FAR_REDUCTION)
    if math.isinf(bracket.error):
        may_be_void = is_unbounded[DUAL] & ~mesh.is_doubtful & (mesh.hulls[PRIMAL, :, 0] > 0)
        for_bands, for_fields = for_bands.clip(min=2), 2.0 * (by_triangle(may_be_void) > 0)
    # It takes two bisections to be sure of splitting a side of a fan's rim.
    for_fields[on_rims] += for_fields[on_rims] == 1
    if bracket.error > min(FAR_APART, error_before / _SLOW_REDUCTION):
        is_weighty = totals > _OF_THE_WEIGHTIEST * totals.max()
        is_weighty[on_rims] = False
        background, parents, depths = _refined_at_crossings(program, background, is_weighty)
        for_bands, for_fields = for_bands[parents] - depths, for_fields[parents] - depths
    return _refined(program, background, for_bands, for_fields)


def _depths(in_bands: Array, in_fields: Array, reduction: float) -> tuple[Array, Array]:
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


def _refined(program: Program, triangles: Array, for_bands: Array, for_fields: Array) -> Array:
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


def _refined_at_crossings(program: Program, triangles: Array, is_candidate: Array) -> tuple[Array, Array, Array]:
    """Where interfaces cross, bisect until they are straight and the phases nearly constant, so that a fan fits.

    A crossing shows as four regions in one triangle. So do curves that run side by side, but such triangles multiply.
    Returns what `bisected` does.
    """
    found = unchanged = triangles, np.arange(len(triangles)), np.zeros(len(triangles), dtype=np.int64)
    steps_left, is_found = np.where(is_candidate, _ROOM_FOR_A_FAN, 0), False
    while (steps_left > 0).any():
        triangles, families, total_depths = found
        in_question = np.flatnonzero(steps_left > 0)
        regions, has_band = _regions(program, triangles[in_question])
        steps_left[in_question] = np.where(has_band, _ROOM_FOR_A_FAN, steps_left[in_question]) * (regions >= 4)
        members = np.bincount(families, steps_left > 0)
        steps_left[(members[families] > _MOST_AT_A_CROSSING) | ~can_be_bisected(triangles)] = 0
        is_found |= bool(((steps_left > 0) & (steps_left <= 2)).any())
        triangles, parents, depths = bisected(triangles, steps_left > 0)
        found, steps_left = (triangles, families[parents], total_depths[parents] + depths), steps_left[parents] - depths
    return found if is_found else unchanged


def _regions(program: Program, triangles: Array) -> tuple[Array, Array]:
    """For each triangle, how many sets of decisions its sure pieces have, and whether it has a doubtful one."""
    pieces = cut(program, as_polygons(triangles))
    rows = np.column_stack([pieces.owners, pieces.decisions.reshape(len(pieces.owners), -1)])
    owners = np.unique(rows[~pieces.is_doubtful], axis=0)[:, 0].astype(np.int64)
    return np.bincount(owners, minlength=len(triangles)), np.bincount(pieces.owners, pieces.is_doubtful) > 0
