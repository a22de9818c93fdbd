"""From a grid's unknowns to the amplitudes of u, worked out only when somebody asks for them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...functions.modes import Piece, with_mirror_images
from ...functions.points import along
from ...functions.torus import Torus
from ...runtime.arrays import Array
from .layout import Layout


@dataclass(frozen=True)
class Answer:
    layout: Layout
    spectra: list[Array]
    torus: Torus
    root: Array
    unscale: Array
    join_parts: bool

    def pieces(self) -> Iterator[Piece]:
        for *numbers, values in self.layout.boxes(self.spectra):
            chosen = np.asarray(values.any(axis=0))
            columns = (np.broadcast_to(along(k, axis, chosen.ndim), chosen.shape) for axis, k in enumerate(numbers))
            yield self._piece(np.stack([column[chosen] for column in columns], axis=1), values[:, chosen])

    def _piece(self, indices: Array, unknowns: Array) -> Piece:
        # An unknown on a Nyquist plane is a sine along that axis, and so two modes: see Layout.
        nyquist = 2 * indices == self.layout.sizes
        on_plane = nyquist.any(axis=1)
        alone = on_plane & (np.count_nonzero(indices, axis=1) == 1)
        paired = on_plane & ~alone
        steepest = np.where(on_plane[:, None], indices * nyquist, indices)
        lengths = np.linalg.norm(self.torus.wave_vectors(steepest) @ self.root, axis=1)
        shares = np.where(alone, math.sqrt(0.5) * unknowns.real, np.where(paired, 0.5, 1) * unknowns)
        halves = self.unscale @ (-1j * math.sqrt(0.5) * shares / lengths)
        opposite = np.where(nyquist[paired], -indices[paired], indices[paired])
        both = np.concatenate([indices, opposite]), np.concatenate([halves, -halves[:, paired]], axis=1)
        return with_mirror_images(*both, self.join_parts)
