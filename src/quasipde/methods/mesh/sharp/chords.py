"""The chords that straight lines cut in a medium's regions.

The lines are cut from the formula itself. So a layer is met in proportion to its area, however thin it is.
"""

from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.threads import in_parallel
from ..enclosures.compiler import NotProvable
from ..enclosures.lines import LINE, START, STOP, cut_intervals
from .medium import SharpMedium

_DIRECTIONS = 6
_LINES = 32
_WAVELENGTHS_A_LINE = 3
# Interfaces are placed to within this share of a line.
_FINENESS = 1e-8
_MOST_PIECES_AN_INTERVAL = 2000
_INTERVALS_A_LINE = 12
# A formula that cannot be enclosed, such as a tiling's, is sampled instead.
_SAMPLES_A_LINE = 512
_WORK_A_LINE = 1e5


class Chords(NamedTuple):
    """Chords on lines of a `total` length.

    Each has its region, its length, the coordinates of a random point of it, and its contrast with its neighbours.
    """

    codes: Array
    lengths: Array
    points: Array
    contrasts: Array
    total: float


def pieces_of_lines(medium: SharpMedium, phases: Array, along: Array, jump: Array, lines: int, intervals: int) -> Array:
    """Rows (start, stop, line), in order, of pieces that no interface crosses.

    Line j has the angles phases + j * jump + s * along, for s from 0 to 1. Raises NotProvable.
    """
    program = medium.program(np.column_stack([along, jump]) / (2 * np.pi), phases / (2 * np.pi))

    def cut(first: int, last: int) -> Array:
        ends = _even_intervals(first, last, intervals)
        found = cut_intervals(program, ends, _MOST_PIECES_AN_INTERVAL * len(ends), _FINENESS)
        if found is None:
            raise NotProvable
        return found.ends[:, [START, STOP, LINE]]

    return np.concatenate(in_parallel(cut, lines, _WORK_A_LINE * lines))


def _even_intervals(first: int, last: int, count: int) -> Array:
    """So many on each of these lines, in the form that `cut_intervals` takes."""
    lines, places = np.divmod(np.arange(first * count, last * count), count)
    return np.column_stack([places / count, (places + 1) / count, 0 * places, lines])


def measure_chords(medium: SharpMedium, phases: Array, turns: Array, rates: Array) -> Chords:
    """On lines that are spread evenly over coordinates p from 0 to 1, whose angles are phases + 2 pi turns @ p.

    A step of unit length along each axis of the frame changes p by a column of `rates`.
    """
    rng, length = np.random.default_rng(0), _WAVELENGTHS_A_LINE * medium.wavelength
    frames = [np.linalg.qr(rng.normal(size=(medium.rank,) * 2))[0] for _ in range(_DIRECTIONS // medium.rank)]
    found = []
    for direction in np.concatenate(frames):
        start, along, jump = rng.random(len(rates)), length * rates @ direction, even_step(len(rates))
        first, across, between = np.array([start, along, jump]) @ (2 * np.pi * turns.T)
        try:
            pieces = pieces_of_lines(medium, phases + first, across, between, _LINES, _INTERVALS_A_LINE)
        except NotProvable:
            pieces = _even_intervals(0, _LINES, _SAMPLES_A_LINE)[:, [START, STOP, LINE]]
        starts, stops, lines = pieces.T
        places = starts + (stops - starts) * rng.random(len(starts))
        points = start[:, None] + along[:, None] * places + jump[:, None] * lines
        entries, codes = medium.at(phases[:, None] + 2 * np.pi * turns @ points)
        found.append(_joined(pieces, points, np.abs(entries).max(axis=0), codes, length, rng))
    codes, lengths, points, contrasts = (np.concatenate(each, axis=-1) for each in zip(*found))
    return Chords(codes, lengths, points, contrasts, length * _LINES * len(found))


def even_step(dim: int) -> Array:
    """Its multiples fill the unit cube evenly (the additive sequence of Roberts, from the generalised golden ratio)."""
    ratio = max(np.roots([1, *[0] * (dim - 1), -1, -1]).real)
    return ratio ** -np.arange(1.0, dim + 1)


def _joined(
    pieces: Array, points: Array, sizes: Array, codes: Array, length: float, rng: np.random.Generator
) -> tuple[Array, ...]:
    """Runs of pieces in one region, less those that a line's end cuts short."""
    starts, stops, lines = pieces.T
    firsts = np.flatnonzero(np.append(True, (codes[1:] != codes[:-1]) | (lines[1:] != lines[:-1])))
    lasts = np.append(firsts[1:], len(codes)) - 1
    is_whole = (starts[firsts] > 0) & (stops[lasts] < 1)
    firsts, lasts = firsts[is_whole], lasts[is_whole]
    lengths = stops[lasts] - starts[firsts]
    # A piece is chosen in proportion to its length, and its point stands for the chord.
    targets = lines[firsts] + starts[firsts] + lengths * rng.random(len(firsts))
    chosen = np.searchsorted(lines + stops, targets).clip(firsts, lasts)
    own, others = sizes[chosen], np.array([sizes[firsts - 1], sizes[lasts + 1]])
    with np.errstate(divide="ignore", invalid="ignore"):
        contrasts = np.nan_to_num(np.maximum(own / others, others / own).max(axis=0), nan=1.0, posinf=np.inf)
    return codes[firsts], length * lengths, points[:, chosen], contrasts
