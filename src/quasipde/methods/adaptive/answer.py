"""From the unknowns on a set of modes to the amplitudes of u."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...expressions.points import POINTS_IN_CACHE
from ...expressions.series import distinct_indices
from ...functions.modes import Piece, with_mirror_images, without_repeats
from ...lattice.torus import Torus
from ...physics.core.loading import Readout
from ...physics.core.symmetry import PointGroup
from ...runtime.arrays import Array
from .packing import Packing


@dataclass(frozen=True)
class Answer:
    """The unknowns on a set of modes, as they were at one moment."""

    torus: Torus
    packing: Packing
    keys: Array
    w: Array
    readout: Readout

    def _piece(self, part: slice, share: float) -> Piece:
        indices = self.packing.unpack(self.keys[part])
        halves = share * self.readout.amplitudes(self.torus.wave_vectors(indices), self.w[part].T)
        return with_mirror_images(indices, halves, self.readout.is_complex)

    def pieces(self) -> Iterator[Piece]:
        if self.readout.symbol.has_zero_order:  # Every mode is there, so this takes the real part.
            yield without_repeats(*self._piece(slice(None), 0.5))
            return
        for start in range(0, len(self.keys), POINTS_IN_CACHE):
            yield self._piece(slice(start, start + POINTS_IN_CACHE), 1.0)


@dataclass(frozen=True)
class OrbitAnswer(Answer):
    """The unknowns themselves on one mode of each orbit. `orders` counts the elements that fix each mode."""

    group: PointGroup
    orders: Array

    def _images(self, indices: Array, amplitudes: Array, g: int) -> Piece:
        """From columns x p x modes, in the coordinates of the symbol."""
        group = self.group
        images = indices @ group.on_indices[g]
        turned = np.tensordot(self.readout.mixing @ group.on_fields[g], group.on_unknowns[g] @ amplitudes, 1)
        turned = turned.conj() if group.conjugates[g] else turned
        if group.origin.any():
            turned *= np.exp(-1j * (images @ group.origin))
        return images, turned.reshape(len(turned) * turned.shape[1], len(images))

    def pieces(self) -> Iterator[Piece]:
        step = 1 + POINTS_IN_CACHE // len(self.group)
        for start in range(0, len(self.keys), step):
            part = slice(start, start + step)
            own = self.packing.unpack(self.keys[part])
            amplitudes = self.readout.symbol.amplitudes(self.torus.wave_vectors(own), self.w[part].T)
            images = [self._images(own, amplitudes, g) for g in range(len(self.group))]
            indices, values = np.concatenate([each[0] for each in images]), np.hstack([each[1] for each in images])
            # Each image of a mode that some elements fix has come that many times.
            is_kept = np.tile(self.orders[part] == 1, len(self.group))
            repeated = np.flatnonzero(~is_kept)
            is_kept[repeated[np.unique(distinct_indices(indices[repeated])[1], return_index=True)[1]]] = True
            yield indices[is_kept], values[:, is_kept]
