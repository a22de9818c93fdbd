"""Schroedinger's equation, i u_t = -div(a grad u) + v u. The state is u."""

from collections.abc import Sequence

import numpy as np

from ...runtime.arrays import Array
from ..core.propagator import TERMS_A_WINDOW, Evolving, Propagator, Spectrum, semi_axes


class Schrodinger(Propagator):
    """Schroedinger's equation, whose modes turn in the complex plane."""

    name = "schrodinger"
    potential_name = "potential"
    conserved_name = "norm"
    keeps_real = False
    is_unitary = True

    def matrix(self, eigenvalues: Array, times: Array, spectrum: Spectrum) -> Array:
        return np.exp(-1j * np.outer(eigenvalues - spectrum.centre, times))[None, None]

    def phase(self, times: Array, spectrum: Spectrum) -> Array:
        return np.exp(-1j * spectrum.centre * times)

    def growth_in_spectrum(self, spectrum: Spectrum, span: float, rho: Array) -> Array:
        return span * spectrum.radius * semi_axes(rho)[1]

    def growth_in_time(self, spectrum: Spectrum, start: float, end: float, rho: Array) -> Array:
        return spectrum.radius * (end - start) / 2 * semi_axes(rho)[1]

    def longest_window(self, spectrum: Spectrum) -> float:
        return TERMS_A_WINDOW / spectrum.radius

    def reach(self, stiffest: float, wave_numbers: Array, span: float, accuracy: float) -> Array | float:
        return 2 * stiffest * wave_numbers * span

    def conserved(self, state: Sequence[Array], operator: Evolving) -> complex:
        return float(np.linalg.norm(state[0]))
