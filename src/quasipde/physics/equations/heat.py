"""The heat equation, u_t = div(a grad u) - c u + f. The state is u and f."""

import math
from collections.abc import Sequence

import numpy as np

from ...runtime.arrays import Array
from ..core.propagator import SHARE_FOR_SHORT_WAVES, Evolving, Propagator, Spectrum, semi_axes

_FIRST_PANEL = 16  # The first panel lasts this many of the shortest decay times.
_PANEL_RATIO = 3  # Each later one ends this many times later than it starts.
# A negative reaction may raise the solution by this logarithm in one window, and rounding with it.
_GROWTH_A_WINDOW = 3
# Limits the length of one series, and so the size of its table of weights.
_MOST_DECAY_TIMES = 1e7


class Heat(Propagator):
    """The heat equation, whose modes decay."""

    name = "heat"
    potential_name = "reaction"
    second_name = "source"
    conserved_name = "mean"
    is_reversible = False

    def matrix(self, eigenvalues: Array, times: Array, spectrum: Spectrum) -> Array:
        exponents = -np.outer(eigenvalues, times)
        from_source = times * np.divide(np.expm1(exponents), exponents, np.ones_like(exponents), where=exponents != 0)
        return np.array([[np.exp(exponents), from_source], [0 * exponents, 0 * exponents + 1]])

    def growth_in_spectrum(self, spectrum: Spectrum, span: float, rho: Array) -> Array:
        return span * np.maximum(0, spectrum.radius * semi_axes(rho)[0] - spectrum.centre)

    def growth_in_time(self, spectrum: Spectrum, start: float, end: float, rho: Array) -> Array:
        reach, middle = (end - start) / 2 * semi_axes(rho)[0], (start + end) / 2
        backwards = max(0.0, spectrum.high) * np.maximum(0, reach - middle)
        return backwards + self.growth_rate(spectrum) * (middle + reach) + np.log(rho)

    def longest_window(self, spectrum: Spectrum) -> float:
        return 1 / max(self.growth_rate(spectrum) / _GROWTH_A_WINDOW, spectrum.radius / _MOST_DECAY_TIMES)

    def reach(self, stiffest: float, wave_numbers: Array, span: float, accuracy: float) -> Array | float:
        return math.sqrt(4 * stiffest * span * max(1.0, -math.log(accuracy)))

    def panels(self, spectrum: Spectrum, span: float) -> Array:
        count = math.ceil(math.log(max(1.0, span * spectrum.high / _FIRST_PANEL), _PANEL_RATIO))
        return np.append(0, span / _PANEL_RATIO ** np.arange(count, -1.0, -1))

    def growth_rate(self, spectrum: Spectrum) -> float:
        return max(0.0, -spectrum.low)

    def residual_weights(self, least_energies: Array, span: float, horizon: float, deficit: float) -> Array:
        """The error is the residual's product with a solution z of norm 1 that runs back from the window's end.

        Over the window, |z|^2 integrates to at most `span`, and <grad z . a grad z> to 1/2 + `deficit` * `span`.
        """
        of_short_waves = least_energies / (0.5 + deficit * span)
        return (SHARE_FOR_SHORT_WAVES * of_short_waves + (1 - SHARE_FOR_SHORT_WAVES) / span) ** -0.5

    def duhamel(self, span: float, integral: float) -> float:
        return math.sqrt(integral)

    def conserved(self, state: Sequence[Array], operator: Evolving) -> complex:
        return operator.mean(state[0])
