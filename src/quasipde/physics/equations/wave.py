"""The wave equation, rho u_tt = div(a grad u). The state is u and its velocity."""

import math
from collections.abc import Sequence

import numpy as np

from ...runtime.arrays import Array
from ..core.propagator import SHARE_FOR_SHORT_WAVES, TERMS_A_WINDOW, Evolving, Propagator, Spectrum, semi_axes


class Waves(Propagator):
    """The wave equation, whose modes oscillate at the roots of their eigenvalues."""

    name = "wave"
    second_name = "velocity"
    conserved_name = "energy"
    order_in_time = 2
    conserved_degree = 2

    def matrix(self, eigenvalues: Array, times: Array, spectrum: Spectrum) -> Array:
        angles = np.outer(np.sqrt(eigenvalues), times)
        cosine, sine_over_frequency = np.cos(angles), times * np.sinc(angles / np.pi)
        return np.array([[cosine, sine_over_frequency], [-eigenvalues[:, None] * sine_over_frequency, cosine]])

    def growth_in_spectrum(self, spectrum: Spectrum, span: float, rho: Array) -> Array:
        return span * math.sqrt(spectrum.high) * semi_axes(np.sqrt(rho))[1] + np.log(rho) / 2

    def growth_in_time(self, spectrum: Spectrum, start: float, end: float, rho: Array) -> Array:
        return math.sqrt(spectrum.high) * (end - start) / 2 * semi_axes(rho)[1] + np.log(rho)

    def longest_window(self, spectrum: Spectrum) -> float:
        return 2 * TERMS_A_WINDOW / math.sqrt(spectrum.high)

    def reach(self, stiffest: float, wave_numbers: Array, span: float, accuracy: float) -> Array | float:
        return math.sqrt(stiffest) * span

    def sensitivity(self, spectrum: Spectrum, span: float, horizon: float) -> float:
        """An error in the velocity moves u for the rest of the time."""
        return 1 + (horizon - span) * (math.sqrt(spectrum.high) + 1 / span)

    def residual_weights(self, least_energies: Array, span: float, horizon: float, deficit: float) -> Array:
        """The answer to an impulse, sin(w t) / w, is below both 1 / w and t."""
        return (SHARE_FOR_SHORT_WAVES * least_energies + (1 - SHARE_FOR_SHORT_WAVES) / horizon**2) ** -0.5

    def conserved(self, state: Sequence[Array], operator: Evolving) -> complex:
        u, velocity = state
        return complex(np.vdot(velocity, operator.mass(velocity)) + np.vdot(u, operator.stiffness(u))).real / 2
