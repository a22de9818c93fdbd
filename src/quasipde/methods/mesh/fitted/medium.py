"""A formula's medium as a fitted mesh sees it: values and regions at torus points, and the directions it varies in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....expressions.points import Scattered, describe
from ....expressions.regions import smooth_parts, values_and_regions
from ....expressions.series import Series
from ....expressions.tree import constant_value, is_opaque, leaves
from ....physics.problem import Problem
from ....ranges.jumps import has_jumps
from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ....runtime.threads import in_parallel
from ..cell import without_rounding
from ..locking import added_contrast, stiffness_ratio

_POINTS_A_PIECE, _WORK_A_POINT = 1 << 15, 200
_SAME_DIRECTION = 1e-13
# Weaker modes of a smooth part do not decide the first mesh.
_FAINT = 1e-2


def can_be_fitted(problem: Problem) -> bool:
    """Whether every jump shows in the formula, as a comparison or the like."""
    entries = problem.coefficient.entries
    if problem.loading.sources or problem.is_sampled or any(map(is_opaque, entries)):
        return False
    return not any(has_jumps(part) for node in entries for part in smooth_parts(node))


@dataclass(frozen=True, eq=False)
class SharpMedium:
    """frame: orthonormal rows that span the wave vectors. waves: those vectors in the frame, for the torus axes `axes`.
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
    def landmarks(self) -> Array:
        return self.problem.landmarks[:, self.axes].T

    @cached_property
    def is_piecewise_constant(self) -> bool:
        parts = (part for node in self.problem.coefficient.entries for part in smooth_parts(node))
        return all(constant_value(part) is not None for part in parts)

    @cached_property
    def locking_ratio(self) -> float:
        problem = self.problem
        return stiffness_ratio(problem.coefficient.at_rows(problem.landmarks)) if self.derivative.shape[2] > 1 else 1.0

    @property
    def contrast(self) -> float:
        """As the iteration feels it."""
        return self.problem.ellipticity.contrast * added_contrast(self.locking_ratio)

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

    def at(self, angles: Array) -> tuple[Array, Array]:
        """For axes x points of angles: the coefficient's entries, which are zero in a hole, and the regions' codes."""
        problem = self.problem
        nodes = [*problem.coefficient.entries, *([problem.hole] if problem.hole else [])]
        count = angles.shape[1]
        entries, codes = np.empty((len(problem.coefficient.entries), count)), np.empty(count, np.uint64)

        def fill(start: int, stop: int) -> None:
            for first in range(start, stop, _POINTS_A_PIECE):
                piece = slice(first, min(stop, first + _POINTS_A_PIECE))
                whole = dict(zip(self.axes.tolist(), angles[:, piece]))
                points = Scattered(tuple(whole.get(axis, np.zeros(1)) for axis in range(problem.torus.axes)))
                values, codes[piece] = values_and_regions(nodes, points)
                scale = (1 - values[-1] if problem.hole else 1) / self.unit
                for entry, value in zip(entries, values):
                    entry[piece] = value * scale

        in_parallel(fill, count, _WORK_A_POINT * count)
        if not np.isfinite(entries).all():
            where = describe(angles[:, np.isfinite(entries).all(axis=0).argmin()])
            raise InputError(f"{problem.coefficient.name} is not finite at {where}; it must be bounded")
        return entries, codes

    def regions(self, angles: Array) -> Array:
        return self.at(angles)[1]

    def crossings(self, starts: Array, steps: Array, codes: Array, bisections: int) -> Array:
        """The share of each step at which the region `codes` of its start ends. It must end within the step."""
        low, width = np.zeros(len(codes)), 1.0
        for _ in range(bisections if len(codes) else 0):
            width /= 2
            low += width * (self.regions(starts + (low + width) * steps) == codes)
        return low + width / 2

    def in_users_terms(self, tensor: Array) -> Array:
        """From the coefficient's basis and this unit."""
        basis = self.problem.coefficient.basis
        full = self.unit * basis.T @ tensor @ basis
        return (full + full.T) / 2 + 0.0
