"""A voxel medium as the kernels see it: three axes, and elements that are unit cubes.

The position in these coordinates is `metric @ x / step`. Space with fewer dimensions gets spare axes of one element,
along which nothing is differentiated. A direction in which the medium is constant has one element too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....expressions.samples import unfolded
from ....physics.core.equation import Equation
from ....physics.core.pattern import Pattern
from ....physics.core.problem import Problem
from ....runtime.arrays import Array, frozen
from ....runtime.compiled import kernel
from .contacts import Contacts, count_copies
from .locking import stiffness_ratio

Shape = tuple[int, ...]
# An entry this small beside the largest is what rounding left of a zero.
_ROUNDING = 1e-14


def without_rounding(array: Array) -> Array:
    return np.where(np.abs(array) > _ROUNDING * np.abs(array).max(initial=0), array, 0.0)


@dataclass(frozen=True, eq=False)
class Cell:
    """A voxel medium on a mesh of unit cubes. Node j is the low corner of element j, and every axis is periodic.

    If `mirrored`, each axis of several elements ends in a layer of void, which stands for the cut at the two mirrors.

    voxels: the labels before they are subdivided, and without that layer.
    entries: the coefficient's entries for each label, in units of `unit`.
    basis: takes the user's components of a mean field to the coefficient's.
    mixing: the angle of each axis in terms of the torus's.
    order, given_shape: which axis of the samples each axis is, and the samples' shape.
    """

    equation: Equation
    voxels: Array
    subdivide: int
    mirrored: bool
    pattern: Pattern
    basis: Array
    entries: Array
    unit: float
    metric: Array
    step: float
    mixing: Array
    order: tuple[int, ...]
    given_shape: Shape

    @classmethod
    def of(cls, problem: Problem, subdivide: int) -> "Cell":
        medium = problem.voxels
        assert medium
        labels, mirrored = medium.labels, medium.mirrored
        if not problem.loading.wants_tensor:
            # A source has no symmetry, and may vary where the medium does not.
            labels, mirrored = unfolded(labels) if mirrored else labels, False
            labels = np.tile(labels, [2 if size == 1 else 1 for size in labels.shape])
        else:
            labels = _without_constant_axes(labels)
        sizes = np.array([size * subdivide * (2 if mirrored else 1) if size > 1 else 1 for size in labels.shape])
        metric = _completed(sizes[:, None] * medium.mixing @ problem.torus.projection.T / (2 * np.pi))
        mixing = np.pad(medium.mixing * (sizes[:, None] > 1), [(0, 3 - len(sizes)), (0, 0)])
        labels = labels.reshape(labels.shape + (1,) * (3 - labels.ndim))
        # Kernels need long rows on the last axis, and share the first among the threads.
        last = 2 - int(np.argmax(labels.shape[::-1]))
        order = [*sorted(set(range(3)) - {last}, key=lambda axis: -labels.shape[axis]), last]
        unit, step = float(medium.entries.max()), 1 / float(np.abs(metric).max())
        cell = cls(
            equation=problem.equation,
            voxels=frozen(np.ascontiguousarray(labels.transpose(order))),
            subdivide=subdivide,
            mirrored=mirrored,
            pattern=problem.coefficient.pattern,
            basis=problem.coefficient.basis,
            entries=medium.entries / unit,
            unit=unit,
            metric=without_rounding(metric[order] * step),
            step=step,
            mixing=mixing[order],
            order=tuple(order),
            given_shape=medium.labels.shape,
        )
        return cell._unfolded() if mirrored and (cell.equation.has_polarisation or not cell._is_orthotropic) else cell

    def _unfolded(self) -> "Cell":
        whole = np.pad(self.voxels, [(0, size * (size > 1)) for size in self.voxels.shape], mode="symmetric")
        return replace(self, voxels=frozen(whole), mirrored=False)

    def index_in_samples(self, voxel: Array) -> tuple[int, ...]:
        own = voxel[np.argsort(self.order)].tolist()
        return tuple(min(index, 2 * size - 1 - index) for index, size in zip(own, self.given_shape))

    @property
    def varies(self) -> Array:
        """Which axes have more than one element."""
        return np.array(self.voxels.shape) > 1

    @property
    def is_spatial(self) -> Array:
        """Which axes are directions of space, and not spare."""
        return np.count_nonzero(self.metric, axis=1) > 0

    @property
    def sizes(self) -> Array:
        """The elements on each axis, without a mirror's layer."""
        return np.where(self.varies, self.subdivide * np.array(self.voxels.shape), 1)

    @property
    def shape(self) -> Shape:
        return tuple((self.sizes + self.mirrored * self.varies).tolist())

    @property
    def count(self) -> int:
        """Of elements in the medium."""
        return math.prod(self.sizes.tolist())

    @cached_property
    def labels(self) -> Array:
        """For each element."""
        labels = self.voxels
        for axis in np.flatnonzero(self.varies) if self.subdivide > 1 else ():
            labels = labels.repeat(self.subdivide, axis)
        return frozen(np.pad(labels, [(0, int(cut)) for cut in self.varies]) if self.mirrored else labels)

    @cached_property
    def copy_count(self) -> int:
        """How many copies of nodes the `contacts` have."""
        if self.varies.sum() < 2 or self.voxels.all():
            return 0
        voxels = np.pad(self.voxels, [(0, int(cut)) for cut in self.varies]) if self.mirrored else self.voxels
        return count_copies(voxels, self.subdivide)

    @cached_property
    def contacts(self) -> Contacts:
        return Contacts.of(self.labels) if self.copy_count else Contacts.none(self.shape)

    @property
    def components(self) -> int:
        return self.equation.components

    @cached_property
    def strains(self) -> Array:
        """m x p x 3: takes the slopes of the unknowns along the axes to the user's components of D u."""
        return np.einsum("jl,lia->iaj", self.metric, self.equation.derivative)

    def slopes_of(self, mean_field: Array) -> Array:
        """p x 3: slopes that give this mean gradient or strain."""
        slopes = np.linalg.pinv(self.strains.reshape(len(mean_field), -1)) @ mean_field
        return without_rounding(slopes).reshape(-1, 3)

    @cached_property
    def couplings(self) -> Array:
        """entries x p x 3 x p x 3: each entry's part in the energy, as a quadratic form in the slopes."""
        strains = np.tensordot(self.basis, self.strains, 1)
        parts = self.pattern.dense(list(np.eye(self.entries.shape[1])))
        return without_rounding(np.einsum("iaj,eik,kbl->eajbl", strains, parts, strains))

    def conductances(self, component: int = 0) -> Array:
        """labels x 3: the diagonal of that form, for one component."""
        return self.entries @ np.einsum("ejj->ej", self.couplings[:, component, :, component, :])

    @cached_property
    def is_network(self) -> bool:
        """Whether fluxes balance node by node, and no slope drives a flux along another axis."""
        return self.equation.has_balanced_fluxes and not (self.couplings[:, 0, :, 0, :] * (1 - np.eye(3))).any()

    @cached_property
    def locking_ratio(self) -> float:
        """1 for a scalar unknown, whose elements do not lock."""
        return stiffness_ratio(self.pattern.dense(list(self.entries[1:].T))) if self.equation.is_vector else 1.0

    @cached_property
    def label_counts(self) -> Array:
        """How many of the `voxels` have each label."""
        counts = np.zeros(len(self.entries))
        _count_labels(self.voxels.reshape(-1), counts)
        return counts

    @cached_property
    def _mean_entries(self) -> Array:
        return self.label_counts @ self.entries / self.voxels.size

    def plain_energy(self, slopes: Array) -> float:
        """The total energy of these slopes with no corrector."""
        return self.count * float(np.einsum("e,eajbl,aj,bl", self._mean_entries, self.couplings, slopes, slopes))

    @cached_property
    def _reversals(self) -> Array:
        """p x 3 x 3: whether the mirror across the last axis reverses the slope of a component along an axis."""
        turned = self.metric.T != 0 if self.equation.is_vector else np.zeros((1, 3), dtype=bool)
        return turned[:, None, :] ^ np.eye(3, dtype=bool)

    @property
    def _is_orthotropic(self) -> bool:
        """Whether the mirrors lie along the axes of space, and leave every phase as it is."""
        differ = (self._reversals[:, :, None, None] != self._reversals).any(axis=-1)
        return np.count_nonzero(self.metric) == self.equation.dim and not (self.couplings * differ).any()

    def reversed_by(self, slopes: Array) -> Array:
        """Which mirrors reverse a load. Loads that differ in this have no energy in common."""
        component, axis = divmod(int(np.argmax(slopes != 0)), 3)
        return self._reversals[component, axis] & self.mirrored

    def odd_axes(self, slopes: Array, component: int) -> Array:
        """Across which mirrors a component of the load's corrector is odd, and so zero on them."""
        turned = self._reversals[component, 0] ^ (np.arange(3) == 0)
        return (self.reversed_by(slopes) ^ turned) & self.varies & self.mirrored


@kernel
def _count_labels(labels: Array, counts: Array) -> None:
    label, run = labels[0], 0
    for own in labels:  # By runs, since adding to memory at each voxel would wait for the last addition.
        if own != label:
            counts[label] += run
            label, run = own, 0
        run += 1
    counts[label] += run


def _without_constant_axes(labels: Array) -> Array:
    for axis in range(labels.ndim):
        first, last = labels.take([0], axis), labels.take([-1], axis)
        if np.array_equal(first, last) and (labels == first).all():
            labels = first
    return labels


def _completed(rows: Array) -> Array:
    """3 x d: these rows, then the directions of space that they leave out, then zeros."""
    across = without_rounding(np.linalg.svd(rows)[2][len(rows) :]) * np.abs(rows).max()
    return np.concatenate([rows, across, np.zeros((3 - rows.shape[1], rows.shape[1]))])
