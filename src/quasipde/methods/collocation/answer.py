"""From a grid's unknowns to the amplitudes of u, worked out only when somebody asks for them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...expressions.points import along
from ...functions.modes import Modes, Piece, with_mirror_images, without_repeats
from ...lattice.torus import Torus
from ...physics.core.loading import Readout
from ...runtime.arrays import Array
from ...spectral.layout import Layout


@dataclass(frozen=True)
class GridAnswer:
    """The solution on one grid. `spectra` has each column's sqrt(2) w, as p x this rank's block of modes."""

    layout: Layout
    spectra: list[Array]
    torus: Torus
    readout: Readout

    @property
    def fields(self) -> list[Array]:
        return [component for spectrum in self.spectra for component in spectrum]

    def modes(self) -> Modes:
        return self.readout.modes(self.torus, self._pieces, self.layout.team)

    def _pieces(self) -> Iterator[Piece]:
        for *numbers, values in self.layout.boxes(self.fields):
            chosen = np.asarray(values.any(axis=0))
            columns = (np.broadcast_to(along(k, axis, chosen.ndim), chosen.shape) for axis, k in enumerate(numbers))
            indices = np.stack([column[chosen] for column in columns], axis=1)
            yield self._piece(indices, values[:, chosen].reshape(len(self.spectra), len(self.spectra[0]), len(indices)))

    def _piece(self, indices: Array, unknowns: Array) -> Piece:
        # An unknown on a Nyquist plane is a sine along that axis, and so two modes: see Layout.
        nyquist = 2 * indices == self.layout.sizes
        on_plane = nyquist.any(axis=1)
        own_mirror_image = on_plane & (np.count_nonzero(indices, axis=1) == 1)
        paired = on_plane & ~own_mirror_image
        gradient_indices = np.where(on_plane[:, None], indices * nyquist, indices)
        shares = np.where(own_mirror_image, math.sqrt(0.5) * unknowns.real, np.where(paired, 0.5, 1) * unknowns)
        is_mean = ~indices.any(axis=1)
        shares[..., is_mean] = 1j * math.sqrt(0.5) * unknowns[..., is_mean].imag
        halves = self.readout.amplitudes(self.torus.wave_vectors(gradient_indices), math.sqrt(0.5) * shares)
        across_plane = np.where(nyquist[paired], -indices[paired], indices[paired])
        indices = np.concatenate([indices, across_plane])
        halves = np.concatenate([halves, -halves[:, paired]], axis=1)
        piece = with_mirror_images(indices, halves, self.readout.is_complex)
        return without_repeats(*piece) if is_mean.any() else piece
