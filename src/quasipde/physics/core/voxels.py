"""A periodic medium that is constant in each voxel: a label for each voxel, and the coefficient of each phase."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...expressions.leaf import Leaf
from ...expressions.points import Grid
from ...expressions.samples import Samples, unfolded
from ...expressions.series import Series
from ...expressions.tree import Node, constant_value, evaluate, leaves, sampled_sizes, substitute
from ...lattice.torus import Torus
from ...runtime.arrays import Array, frozen
from ...runtime.errors import InputError
from .ellipticity import Ellipticity, NotPositive, check_ellipticity, not_positive, place_of
from .equation import Material
from .labels import labelled

VOID = 0


class _Axis(NamedTuple):
    """An axis of some samples: its angle in terms of the torus's, and the samples in one period."""

    mixing: tuple[int, ...]
    size: int


@dataclass(frozen=True, eq=False)
class _PhaseValues(Samples):
    """One value for each phase, laid out on a circle so that the usual checks apply. They then name a voxel."""

    voxel_of: Callable[[int], tuple[int, ...]] = field(kw_only=True)

    def sample_index(self, point: Array) -> tuple[int, ...]:
        return self.voxel_of(super().sample_index(point)[0])


@dataclass(frozen=True, eq=False)
class Voxels:
    """A medium of voxels. Voxel j is centred at the angles 2 pi j / N, and axis i has the angle `mixing[i] . y`.

    labels: a phase for each voxel, or VOID. If `mirrored`, a period is these followed by their reflection on each axis.
    entries: for each label, the coefficient's distinct entries, as its pattern numbers them.
    """

    labels: Array
    entries: Array
    mixing: Array
    mirrored: bool
    ellipticity: Ellipticity
    first_void: tuple[int, ...] | None

    @property
    def has_voids(self) -> bool:
        return self.first_void is not None

    def carries(self, sources: Sequence[Node]) -> bool:
        """Whether the sources have the cell's periods, and are constant where the medium is."""
        return all(not (leaf.extents * ~self.mixing.any(axis=0)).any() for node in sources for leaf in leaves(node))

    @classmethod
    def checked(cls, material: Material, torus: Torus, nodes: Sequence[Node]) -> "Voxels | None":
        """From the expressions of the material's functions; None if they are not voxels. Raises NotPositive."""
        parts = _distinct_leaves(nodes)
        samples = [leaf for leaf in parts if isinstance(leaf, Samples)]
        if not samples or any(not isinstance(leaf, Samples) and constant_value(leaf) is None for leaf in parts):
            return None
        axes = _common_axes(samples, torus)
        if axes is None or not all(leaf.is_piecewise for leaf in samples):
            return None
        mirrored = all(leaf.mirrored for leaf in samples)
        arrays = [_on_axes(leaf, axes, mirrored) for leaf in samples]
        labels, firsts = _phases(arrays)
        columns = {
            id(leaf): np.broadcast_to(array, labels.shape).flat[firsts].astype(float)
            for leaf, array in zip(samples, arrays)
        }
        is_void = material.is_void(_values(_by_phase(nodes, columns, firsts, labels.shape), len(firsts)))
        if is_void.all():
            raise InputError("every voxel is void, so there is no material; give at least one phase a positive value")
        first_void = _index(firsts[is_void].min(), labels.shape) if is_void.any() else None
        solid = {key: column[~is_void] for key, column in columns.items()}
        try:
            entries, ellipticity = _checked_phases(material, _by_phase(nodes, solid, firsts[~is_void], labels.shape))
        except NotPositive as refusal:
            raise NotPositive(f"{refusal}, except in a void, where it is exactly 0") from None
        labels = np.where(is_void, VOID, np.cumsum(~is_void)).astype(labels.dtype)[labels]
        entries = np.concatenate([np.zeros((1, len(entries))), entries.T])
        mixing = np.array([axis.mixing for axis in axes])
        # A source with a longer period than the samples' makes the cell several of theirs.
        repeats = np.gcd.reduce(mixing, axis=1)
        if (repeats > 1).any():
            labels, mirrored = np.tile(unfolded(labels) if mirrored else labels, repeats), False
        landmarks = np.zeros((1, torus.axes))
        return cls(
            frozen(labels),
            entries,
            mixing // repeats[:, None],
            mirrored,
            replace(ellipticity, landmarks=landmarks),
            first_void,
        )


def as_voxel_values(nodes: Sequence[Node], all_of_them: bool = True) -> list[Node]:
    """The expressions with their samples taken for voxels, unless the user has said what they are.

    Unless `all_of_them`, only samples of two values, or of zeros alone. Stripes two voxels wide are also the samples of
    a cosine, but no material is meant by that.
    """
    undecided = [leaf for leaf in _distinct_leaves(nodes) if isinstance(leaf, Samples) and leaf.piecewise is None]
    decided = {id(leaf): leaf.between_samples(True) for leaf in undecided if all_of_them or _has_two_phases(leaf)}
    if not decided:
        return list(nodes)
    made = {id(node): substitute(node, lambda leaf: decided.get(id(leaf), leaf)) for node in nodes}
    return [made[id(node)] for node in nodes]


def _has_two_phases(leaf: Samples) -> bool:
    if leaf.is_piecewise:
        return False
    values = np.unique(leaf.subsample)
    return (len(values) == 2 or not values.any()) and bool(np.isin(leaf.array, values).all())


def has_sharp_voids(nodes: Sequence[Node]) -> bool:
    """Whether samples with too many values for phases are yet no smooth function: they jump, and hold zeros."""
    samples = [leaf for leaf in _distinct_leaves(nodes) if isinstance(leaf, Samples) and not leaf.is_piecewise]
    return any(leaf.piecewise is None and leaf.is_rough and not leaf.array.all() for leaf in samples)


def _distinct_leaves(nodes: Sequence[Node]) -> list[Leaf]:
    return list({id(leaf): leaf for node in nodes for leaf in leaves(node)}.values())


def _axes_of(leaf: Samples) -> list[_Axis]:
    return [_Axis(tuple(row), size) for row, size in zip(leaf.mixing.tolist(), leaf.shape)]


def _common_axes(samples: Sequence[Samples], torus: Torus) -> list[_Axis] | None:
    """The axes of the one grid that all the samples lie on, if it is a periodic cell of space."""
    axes = list(dict.fromkeys(axis for leaf in samples for axis in _axes_of(leaf)))
    mixing = np.array([axis.mixing for axis in axes])
    used = mixing[:, mixing.any(axis=0)] // np.gcd.reduce(mixing, axis=1)[:, None]
    if used.shape != (len(axes), len(axes)) or abs(round(np.linalg.det(used))) != 1:
        return None
    waves = mixing @ torus.projection.T
    directions = waves / np.linalg.norm(waves, axis=1, keepdims=True)
    return axes if np.linalg.matrix_rank(directions, 1e-9) == len(axes) else None


def _on_axes(leaf: Samples, axes: Sequence[_Axis], mirrored: bool) -> Array:
    """Its array, shaped to broadcast over the grid."""
    places = [axes.index(axis) for axis in _axes_of(leaf)]
    array = leaf.array if mirrored else leaf.period
    return np.expand_dims(array.transpose(np.argsort(places)), [i for i in range(len(axes)) if i not in places])


def _phases(arrays: Sequence[Array]) -> tuple[Array, Array]:
    """A label for each combination of the arrays' values, and the flat index of its first voxel."""
    arrays = np.broadcast_arrays(*arrays)
    labels, firsts = labelled(arrays[0])
    for array in arrays[1:]:
        further, count = labelled(array)[0], len(firsts)
        if not np.array_equal(further, labels):
            labels, firsts = labelled(further * float(count) + labels)
    return labels, firsts


def _index(flat: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(flat, shape)))


def _by_phase(nodes: Sequence[Node], columns: dict[int, Array], firsts: Array, shape: tuple[int, ...]) -> list[Node]:
    """The expressions on the circle of phases. `columns` has the values of each leaf of samples, by its id."""
    circle = np.eye(1, dtype=np.int64)

    def voxel_of(phase: int) -> tuple[int, ...]:
        return _index(firsts[phase], shape)

    def on_circle(leaf: Leaf) -> Leaf:
        if id(leaf) in columns:
            return _PhaseValues(columns[id(leaf)], circle, True, voxel_of=voxel_of)
        return Series.constant(constant_value(leaf) or 0, 1)

    made = {id(node): substitute(node, on_circle) for node in nodes}
    return [made[id(node)] for node in nodes]


def _values(nodes: Sequence[Node], phases: int) -> Array:
    return np.array([np.broadcast_to(evaluate(node, Grid.whole([phases])), phases) for node in nodes])


def _checked_phases(material: Material, nodes: Sequence[Node]) -> tuple[Array, Ellipticity]:
    """A row of values for each of the coefficient's entries. Every phase is checked, however many there are."""
    material.check(nodes)
    coefficient = material.coefficient(nodes)
    ellipticity = check_ellipticity(coefficient)
    phases = int(max(sampled_sizes(node).max() for node in nodes))
    entries = _values(coefficient.entries, phases)
    pivots = coefficient.pattern.pivots(list(entries))
    is_sound = np.all([(pivot > 0) & np.isfinite(pivot) for pivot in pivots], axis=0)
    if not is_sound.all():
        phase = int(is_sound.argmin())
        where = place_of(nodes, np.array([2 * np.pi * phase / phases]))
        raise not_positive(coefficient, coefficient.pattern.dense(list(entries[:, phase])), where)
    return entries, ellipticity
