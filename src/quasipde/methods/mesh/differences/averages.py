"""A sharp medium as a uniform grid sees it.

The potential and the density are averaged under each node's hat function, and then sharpened so that the averaging
has no second moment. Eigenvalues then err at third order, from the jump in their states' curvature. The coefficient in
a cell that an interface crosses is that of a laminate with the same normal (Kottke, Farjadpour and Johnson, 2008).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....physics.core.pattern import Pattern
from ....runtime.arrays import Array

_SAMPLES_AT_ONCE = 1 << 15
_FEWEST_ROWS_AT_ONCE = 4
# Values that differ by this share of their range may have a jump between them.
_JUMP = 0.15
_FURTHER_PARTS = 3
# Irrational shifts, which keep a straight interface from meeting all its samples alike.
_SHIFTS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1
# Along each axis, sharpening may take this share of a node's height above the floor.
_MOST_TAKEN = 0.35

# From the coordinates in steps: the coefficient's entries, the potential and the density. Each has the coordinates'
# whole shape, or is a number.
Sampler = Callable[[list[Array]], Sequence[Array]]


class Averages(NamedTuple):
    """The medium on a periodic grid, with one step as the unit of length along each axis.

    coefficient: a matrix for each cell, or one for all. Cell j lies between the nodes j and j + 1.
    evenness: for each cell, the harmonic over the plain mean across its layers; 1 where the coefficient is constant.
    potential, density: a number for each node.
    """

    coefficient: Array
    evenness: Array
    potential: Array
    density: Array


def _jittered(numbers: Sequence[Array]) -> list[Array]:
    """One point in each of the unit cubes with these corners."""
    points = []
    for axis, own in enumerate(numbers):
        others = (*numbers[:axis], *numbers[axis + 1 :])
        across = sum((shift * other for shift, other in zip(_SHIFTS, others)), 0.5)
        points.append(own + (across - np.floor(across)))
    return points


def _sampled(sampler: Sampler, rows: range, shape: Sequence[int], parts: int) -> list[Array]:
    """A value in each of the parts^d pieces of these rows of cells.

    Where the potential or the density jumps, the value is the mean of more points. A piece's neighbours decide that and
    not its own point, so features that are smaller than a piece still count in full on average.
    """
    counts = [
        np.arange(rows.start * parts - 1, rows.stop * parts + 1),
        *(np.arange(size * parts) for size in shape[1:]),
    ]
    points = _jittered(np.meshgrid(*counts, indexing="ij", sparse=True))
    found = sampler([own / parts for own in points])
    is_crossed = np.zeros([len(own) for own in counts], dtype=bool)
    for own in (own for own in found[-2:] if np.ndim(own)):
        for axis in range(own.ndim):
            is_crossed |= np.abs(np.roll(own, 1, axis) - np.roll(own, -1, axis)) > _JUMP * np.ptp(own)
    values = [own[1:-1] if np.ndim(own) else own for own in found]
    crossed = np.nonzero(is_crossed[1:-1])
    if len(crossed[0]):
        within = np.indices((_FURTHER_PARTS,) * len(shape)).reshape(len(shape), -1)
        corners = [own[where + (own is counts[0])] for own, where in zip(counts, crossed)]
        points = _jittered([_FURTHER_PARTS * corner[:, None] + own for corner, own in zip(corners, within)])
        finer = sampler([own / (parts * _FURTHER_PARTS) for own in points])
        for place in (place for place in (-2, -1) if np.ndim(values[place])):
            values[place] = values[place].astype(float)
            values[place][crossed] = finer[place].mean(axis=1)
    return values


def _under_hats(samples: Array, parts: int) -> Array:
    """Each cell's shares of the means at its nodes. The first axis gains a node; the others wrap round."""
    upper = (np.arange(parts) + 0.5) / parts
    for axis in range(samples.ndim):
        cells = np.moveaxis(samples.reshape(*samples.shape[:axis], -1, parts, *samples.shape[axis + 1 :]), axis + 1, -1)
        below, above = cells @ ((1 - upper) / parts), cells @ (upper / parts)
        if axis:
            samples = below + np.roll(above, 1, axis)
        else:
            samples = np.concatenate([below[:1], below[1:] + above[:-1], above[-1:]])
    return samples


def _sharpened(means: Array, floor: float, parts: int) -> Array:
    """Neighbours exchange a share of their difference, which keeps the total, and keeps each above the floor."""
    share = (1 / 6 + 1 / (6 * parts**2)) / 2  # Half the variance of the hat, as it is sampled.
    for axis in range(means.ndim):
        flow = share * (np.roll(means, -1, axis) - means)
        taken = flow.clip(min=0) - np.roll(flow, 1, axis).clip(max=0)
        allowed = _MOST_TAKEN * (means - floor)
        cut = allowed / np.maximum(taken, allowed)
        flow *= np.where(flow > 0, cut, np.roll(cut, -1, axis))
        means = means - flow + np.roll(flow, 1, axis)
    return means


def _by_cell(samples: Array, parts: int) -> Array:
    """The cells, and then a last axis for each one's samples."""
    dim = samples.ndim
    split = samples.reshape([count for size in samples.shape for count in (size // parts, parts)])
    return split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(*split.shape[::2], -1)


def _normals(entries: Sequence[Array], parts: int, is_crossed: Array) -> Array:
    """The direction in which the coefficient changes most. Gradients are squared, so a layer's two sides agree."""
    from scipy.ndimage import gaussian_filter

    dim = entries[0].ndim
    mixture = sum(entry * math.sqrt(number + 1) for number, entry in enumerate(entries))
    slopes = [gaussian_filter(mixture, parts / 4, order=own, mode="nearest") for own in np.eye(dim, dtype=int)]
    gradients = np.stack([_by_cell(slope, parts)[is_crossed] for slope in slopes], axis=1)
    return np.linalg.eigh(gradients @ gradients.swapaxes(1, 2))[1][..., -1]


def _laminates(entries: Sequence[Array], pattern: Pattern, to_steps: Array, parts: int) -> tuple[Array, Array]:
    """Each cell's coefficient and evenness."""
    cells = [_by_cell(entry, parts) for entry in entries]
    tensors = to_steps @ pattern.dense([own.mean(axis=-1) for own in cells]) @ to_steps.T
    is_crossed = np.any([(own != own[..., :1]).any(axis=-1) for own in cells], axis=0)
    evenness = np.ones(is_crossed.shape)
    if is_crossed.any():
        normals = _normals(entries, parts, is_crossed) @ to_steps
        fluxes = np.einsum("csij,cj->csi", pattern.dense([own[is_crossed] for own in cells]), normals)
        weights = 1 / np.einsum("csi,ci->cs", fluxes, normals)[..., None]
        fluxes = fluxes @ to_steps.T
        # What the layers lose is the weighted covariance of their normal fluxes.
        fluxes -= (weights * fluxes).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        tensors[is_crossed] -= (weights * fluxes).swapaxes(1, 2) @ fluxes / fluxes.shape[1]
        evenness[is_crossed] = 1 / (weights.mean(axis=(1, 2)) * (1 / weights).mean(axis=(1, 2)))
    return tensors, evenness


def averaged(sampler: Sampler, pattern: Pattern, steps: Array, shape: Sequence[int], parts: int) -> Averages:
    """The columns of `steps` are the grid's steps in space. Each cell is sampled at `parts` points along each axis."""
    dim, to_steps = len(shape), np.linalg.inv(steps)
    rows_at_once = max(_FEWEST_ROWS_AT_ONCE, _SAMPLES_AT_ONCE // (math.prod(shape[1:]) * parts**dim))
    means, tensors = np.zeros((2, shape[0] + 1, *shape[1:])), []
    for start, stop in itertools.pairwise([*range(0, shape[0], rows_at_once), shape[0]]):
        whole = [parts * size for size in (stop - start, *shape[1:])]
        *entries, potential, density = _sampled(sampler, range(start, stop), shape, parts)
        for total, own in zip(means, (potential, density)):
            if np.ndim(own):
                total[start : stop + 1] += _under_hats(own, parts)
            else:
                total[start:stop] = own
        if any(map(np.ndim, entries)):
            tensors.append(_laminates([np.broadcast_to(entry, whole) for entry in entries], pattern, to_steps, parts))
    means[:, 0] += means[:, -1]
    if tensors:
        coefficient, evenness = map(np.concatenate, zip(*tensors))
    else:
        coefficient, evenness = to_steps @ pattern.dense(entries).reshape(dim, dim) @ to_steps.T, np.ones(())
    potential, density = means[:, :-1]
    # A dip in the potential that is well below a step's kinetic energy binds no state.
    dip = float(np.einsum("...ii->...i", coefficient).min())
    potential = _sharpened(potential, potential.min() - dip, parts)
    return Averages(coefficient, evenness, potential, _sharpened(density, 0, parts))
