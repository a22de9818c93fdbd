"""A formula's medium as a fitted mesh sees it: values and regions at torus points, and the directions it varies in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....expressions.points import Scattered, describe
from ....expressions.regions import smooth_parts, values_and_regions
from ....expressions.series import Series
from ....expressions.tree import Node, constant_value, is_opaque, leaves
from ....physics.core.pattern import ZERO
from ....physics.core.problem import Problem
from ....ranges.jumps import has_jumps
from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ....runtime.threads import in_parallel
from ..enclosures.compiler import compiled
from ..enclosures.instructions import Program
from ..grid.cell import without_rounding
from ..grid.gauge import in_user_components
from ..grid.locking import added_contrast, stiffness_ratio

_POINTS_A_PIECE = 1 << 15
_WORK_A_POINT = 60
_SAME_DIRECTION = 1e-13
# Weaker modes of a smooth part do not decide the first mesh.
_FAINT = 1e-2
_CONTRAST_OF_A_NECK = 20


def in_pieces(fill: Callable[[int, int], None], count: int, points_each: int = 1) -> None:
    """Call `fill(start, stop)` on all threads, for so few points at a time that they stay in the cache."""
    step = max(1, _POINTS_A_PIECE // points_each)

    def fill_share(start: int, stop: int) -> None:
        for first in range(start, stop, step):
            fill(first, min(stop, first + step))

    in_parallel(fill_share, count, _WORK_A_POINT * count * points_each, overlaps=True)


def is_among(codes: Array, others: Array) -> Array:
    """For regions' codes, on which the table method of NumPy 2.0 overflows."""
    return np.isin(codes, others, kind="sort")


def can_be_fitted(problem: Problem) -> bool:
    """Whether every jump shows in the formula, as a comparison or the like."""
    entries = problem.coefficient.entries
    if not problem.loading.wants_tensor or problem.is_sampled or any(map(is_opaque, entries)):
        return False
    return not any(has_jumps(part) for node in entries for part in smooth_parts(node))


@dataclass(frozen=True, eq=False)
class SharpMedium:
    """A formula's medium, in the directions in which it varies.

    frame: orthonormal rows that span the wave vectors. waves: those vectors in the frame, for the torus axes `axes`.
    unit: a typical entry of the coefficient, in which all values are given.
    """

    problem: Problem
    axes: Array
    frame: Array
    waves: Array
    unit: float

    @classmethod
    def of(cls, problem: Problem) -> "SharpMedium":
        axes = np.flatnonzero(problem.extents) if problem.extents.any() else np.zeros(1, dtype=int)
        projection = problem.torus.projection[:, axes]
        left, sizes, _ = np.linalg.svd(projection / np.linalg.norm(projection, axis=0))
        rank = int(np.count_nonzero(sizes > _SAME_DIRECTION))
        frame = np.eye(problem.dim) if rank == problem.dim else without_rounding(left[:, :rank].T)
        unit = float(np.abs(problem.coefficient.at_rows(problem.landmarks)).max())
        return cls(problem, axes, frame, frame @ projection, unit)

    @property
    def rank(self) -> int:
        return len(self.frame)

    @property
    def is_periodic(self) -> bool:
        return len(self.axes) == self.rank

    @property
    def derivative(self) -> Array:
        """rank x m x p, in the frame and in the coefficient's basis."""
        return np.tensordot(self.frame, self.problem.derivative, 1)

    @property
    def has_stream_function(self) -> bool:
        """Whether the balanced fluxes are gradients turned by a right angle, as they are in a plane."""
        return self.problem.equation.has_balanced_fluxes and self.rank == self.problem.dim == 2

    @property
    def has_dual(self) -> bool:
        """Whether the stream function solves the same equation with the coefficient a / det(a), which is finite."""
        return self.has_stream_function and self.problem.hole is None

    def dual_entries(self, entries: Array) -> Array:
        numbers = self.problem.coefficient.pattern.numbers
        coupling = 0 if numbers[0, 1] == ZERO else entries[numbers[0, 1]] ** 2
        return entries / (entries[numbers[0, 0]] * entries[numbers[1, 1]] - coupling)

    @property
    def landmarks(self) -> Array:
        return self.problem.landmarks[:, self.axes].T

    @cached_property
    def is_piecewise_constant(self) -> bool:
        parts = (part for node in self.problem.coefficient.entries for part in smooth_parts(node))
        return all(constant_value(part) is not None for part in parts)

    @cached_property
    def locking_ratio(self) -> float:
        problem = self.problem
        return stiffness_ratio(problem.coefficient.at_rows(problem.landmarks)) if problem.equation.is_vector else 1.0

    @property
    def contrast(self) -> float:
        """As the iteration feels it."""
        return self.problem.ellipticity.contrast * added_contrast(self.locking_ratio)

    @property
    def has_high_contrast(self) -> bool:
        """Whether a single unresolved neck can mislead."""
        return self.problem.hole is not None or self.problem.ellipticity.contrast > _CONTRAST_OF_A_NECK

    @cached_property
    def wavelength(self) -> float:
        """The shortest that the formula writes."""
        torus, longest = self.problem.torus, float(np.linalg.norm(self.waves, axis=0).min())
        numbers = [longest]
        for leaf in (leaf for node in self.problem.coefficient.entries for leaf in leaves(node)):
            if isinstance(leaf, Series) and not leaf.is_constant:
                sizes = np.abs(leaf.amplitudes) * (leaf.signs != 0)
                numbers.append(
                    np.linalg.norm(torus.wave_vectors(leaf.indices[sizes > _FAINT * sizes.max()]), axis=1).max()
                )
        return 2 * np.pi / max(numbers)

    @property
    def nodes(self) -> list[Node]:
        """The coefficient's entries, and then any hole."""
        return [*self.problem.coefficient.entries, *filter(None, [self.problem.hole])]

    def entries_from(self, values: Sequence[Array]) -> Array:
        """From the values of `nodes`."""
        return (np.array(values[:-1]) * (1 - values[-1]) if self.problem.hole else np.array(values)) / self.unit

    def at_once(self, angles: Array) -> tuple[Array, Array]:
        """For axes x points of angles: the coefficient's entries, which are zero in a hole, and the regions' codes."""
        problem, count = self.problem, angles.shape[1]
        values, codes = self._values_and_regions(angles)
        entries = self.entries_from([np.broadcast_to(value, count) for value in values])
        if not np.isfinite(entries).all():
            where = describe(angles[:, np.isfinite(entries).all(axis=0).argmin()])
            raise InputError(f"{problem.coefficient.name} is not finite at {where}; it must be bounded")
        return entries, np.broadcast_to(codes, count)

    def _values_and_regions(self, angles: Array) -> tuple[list[Array], Array]:
        problem, given = self.problem, dict(zip(self.axes.tolist(), angles))
        points = Scattered(tuple(given.get(axis, np.zeros(1)) for axis in range(problem.torus.axes)), in_bulk=True)
        return values_and_regions(self.nodes, points)

    def at(self, angles: Array) -> tuple[Array, Array]:
        """`at_once`, for any number of points."""
        count = angles.shape[1]
        entries, codes = np.empty((len(self.problem.coefficient.entries), count)), np.empty(count, np.uint64)

        def fill(start: int, stop: int) -> None:
            entries[:, start:stop], codes[start:stop] = self.at_once(angles[:, start:stop])

        in_pieces(fill, count)
        return entries, codes

    def regions(self, angles: Array) -> Array:
        return self.at(angles)[1]

    def crossings(self, starts: Array, steps: Array, codes: Array, bisections: int) -> Array:
        """The share of each step at which the region `codes` of its start ends. It must end within the step."""
        low, width = np.zeros(len(codes)), 1.0
        for _ in range(bisections if len(codes) else 0):
            width /= 2
            low += width * (self._values_and_regions(starts + (low + width) * steps)[1] == codes)
        return low + width / 2

    def program(self, turns: Array, origin: Array, entries: Sequence[Node] = ()) -> Program:
        """The angles on `axes` at s are 2 pi (origin + turns @ s). By default of the coefficient's entries."""
        problem = self.problem
        on_torus = np.eye(problem.torus.axes)[:, self.axes]
        entries = entries or problem.coefficient.entries
        return compiled(entries, problem.hole, on_torus @ turns, on_torus @ origin, self.unit)

    def in_users_terms(self, tensor: Array) -> Array:
        """From the coefficient's basis and this unit."""
        return in_user_components(tensor, self.unit, self.problem.coefficient.basis)
