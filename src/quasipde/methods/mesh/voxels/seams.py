"""A warning for a sample that is used as a periodic cell but is not one."""

import warnings

import numpy as np

from ....physics.core.voxels import Voxels
from ....runtime.arrays import Array

# A shorter axis has too few slices to compare with.
_FEWEST_SLICES = 8
_OVER_THE_WORST = 1.4  # The seam must match this much worse than the worst pair of neighbouring slices.
_OVER_THE_MEAN = 3.0  # It must also match this much worse than they do on average.


def warn_if_faces_differ(voxels: Voxels) -> None:
    labels = voxels.labels
    axes = [axis for axis, size in enumerate(labels.shape) if size >= _FEWEST_SLICES and not voxels.mirrored]
    for axis in axes:
        slices = labels.swapaxes(0, axis)
        seam = _mismatches(voxels, slices[-1:], slices[:1])[0]
        # Some of the slices settle the usual case, in which the seam is like any of them.
        step = len(slices) // _FEWEST_SLICES
        few = _mismatches(voxels, slices[:-1:step], slices[1::step])
        if seam <= _OVER_THE_WORST * few.max():
            continue
        inner = np.array(
            [_mismatches(voxels, slices[i : i + 1], slices[i + 1 : i + 2])[0] for i in range(len(slices) - 1)]
        )
        if seam > max(_OVER_THE_WORST * inner.max(), _OVER_THE_MEAN * inner.mean()):
            warnings.warn(
                f"the opposite faces across axis {axis} of the samples match far worse than neighbouring slices do, so "
                "the sample is probably not periodic, and the seam will spoil the result; use mirror=True (--mirror)",
                stacklevel=1,
            )
            return


def _mismatches(voxels: Voxels, before: Array, after: Array) -> Array:
    """For each pair of slices, the sum over their voxels of the relative differences in the coefficient."""
    first, second = (np.abs(voxels.entries).sum(axis=1)[labels] for labels in (before, after))
    differences = np.abs(first - second) / (first + second + np.finfo(float).tiny)
    return differences.reshape(len(before), -1).sum(axis=1)
