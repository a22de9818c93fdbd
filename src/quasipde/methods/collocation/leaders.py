"""Solving for one mean field of each kind, where the medium's symmetry gives the others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...functions.modes import Piece, with_mirror_images
from ...physics.core.loading import LeadingFields
from ...physics.core.problem import Problem
from ...physics.core.symmetry import PointGroup, group_of_grid
from ...runtime.arrays import Array
from .answer import GridAnswer
from .resolution import Sizes

_NOTHING = 1e-9


@dataclass(frozen=True)
class Leaders:
    """The mean fields that are solved for, and the group that turns them into the others."""

    group: PointGroup
    loading: LeadingFields

    @classmethod
    def of(cls, problem: Problem) -> "Leaders | None":
        """None unless the group makes every tensor diagonal, and some of its entries equal."""
        group, size = group_of_grid(problem), problem.coefficient.size
        if group is None:
            return None
        # Averaging any symmetric tensor T over the group gives the entries averages[i, j] : T, times two.
        averages = np.einsum("gia,gjb->ijab", group.on_fields, group.on_fields) / len(group)
        averages += averages.swapaxes(2, 3)
        if np.abs(averages[~np.eye(size, dtype=bool)]).max(initial=0) > _NOTHING:
            return None
        # Diagonal entries that the average mixes are equal. The first of each such class leads it.
        are_mixed = np.einsum("iiaa->ia", averages) > _NOTHING
        leaders, classes = np.unique(are_mixed.argmax(axis=1), return_inverse=True)
        loading = LeadingFields(size, tuple(leaders.tolist()), tuple(classes.tolist()))
        return cls(group, loading) if len(leaders) < size else None

    def balanced(self, sizes: Sequence[int]) -> Sizes:
        """Axes that the group exchanges need one size."""
        return tuple((self.group.on_indices.any(axis=0) * np.array(sizes)).max(axis=1).tolist())

    def of_all_fields(self, shells: Sequence[Array]) -> list[Array]:
        """From the leaders' energies along each axis. On an axis that a leader ignores, its own are only noise."""
        orbits = [np.flatnonzero(row).tolist() for row in np.abs(self.group.on_indices).sum(axis=0)]
        return [np.mean([shells[axis] for axis in orbit], axis=0) for orbit in orbits]

    def combinations(self) -> Iterator[tuple[int, int, Array]]:
        """A leader's number, an element, and the share that this image of the leader has in each mean field."""
        for number, leader in enumerate(self.loading.leaders):
            images = self.group.on_fields[:, :, leader]
            chosen = [int(np.argmax(images[:, leader]))]
            while len(chosen) < self.loading.classes.count(number):
                across = images - images @ np.linalg.pinv(images[chosen]) @ images[chosen]
                chosen.append(int(np.linalg.norm(across, axis=1).argmax()))
            yield from ((number, g, shares) for g, shares in zip(chosen, np.linalg.pinv(images[chosen]).T))


@dataclass(frozen=True)
class TurnedAnswer(GridAnswer):
    """An answer that symmetry completes. Its spectra are the leaders', on a whole grid of odd sizes."""

    leaders: Leaders

    def _of_leader(self, number: int, indices: Array) -> Array:
        """p x modes amplitudes, at any modes of the grid."""
        signs = _sign_of_last(indices)
        stored = indices * signs[:, None]
        w = math.sqrt(0.5) * self.spectra[number][:, *stored.T]
        u = self.readout.symbol.amplitudes(self.torus.wave_vectors(stored), w[None])[0]
        return np.where(signs < 0, u.conj(), u)

    def _pieces(self) -> Iterator[Piece]:
        group, combinations = self.leaders.group, list(self.leaders.combinations())
        for *numbers, _ in self.layout.boxes(self.fields[:1]):
            indices = np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1).reshape(-1, len(numbers))
            indices = indices[_sign_of_last(indices) > 0]
            images = (
                np.multiply.outer(
                    shares, group.on_unknowns[g] @ self._of_leader(number, indices @ group.on_indices[g].T)
                )
                for number, g, shares in combinations
            )
            halves = np.tensordot(self.readout.mixing, reduce(np.add, images), 1)
            yield with_mirror_images(indices, halves.reshape(len(halves) * halves.shape[1], len(indices)), False)


def _sign_of_last(indices: Array) -> Array:
    """Of each row's last index that is not zero. A grid stores the modes where that is positive."""
    return np.sign(np.sign(indices) @ 2 ** np.arange(indices.shape[1]))
