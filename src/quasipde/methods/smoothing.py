"""Smoothing a spectrum by a Gaussian, from its Chebyshev moments; and finding its gaps.

In frequency the Gaussian is not a smooth function of the eigenvalue at 0. So the methods add its mirror image, which
makes it one, and the little that the image contributes within a few widths of 0 is taken away afterwards.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..physics.core.spectral_problem import SpectralProblem
from ..runtime.arrays import Array
from ..runtime.errors import InputError
from .outcome import FoundGap

# Beyond this many widths a Gaussian is lost in rounding.
REACH = 8.5
# The mirror image is fitted within this many widths of 0.
_FITTED_WIDTHS = 4
_MOST_TERMS = 5
_NODES_OF_THE_FIT = 160
_OF_THE_UNEXPLAINED = 10
_VALUES_AT_ONCE = 1 << 21
# Very many places are interpolated, to rounding, from so many in each width and so many around each.
_NODES_A_WIDTH = 8
_STENCIL = 16
# Gaps are sought under a Gaussian this many times narrower.
FINER = 4
# A place is empty if its density is below this share of the usual one,
_NEXT_TO_NOTHING = 2e-3
# or if the states nearby are at least this many squared deviations away, in the mean. In a band they are at one.
_FAR = 3.4
# The second test begins to hold this many deviations beyond the edge of a band.
_BEYOND_AN_EDGE = 1.2


def deviations_for(tol: float) -> float:
    """The number of deviations at which a Gaussian has fallen to `tol`."""
    return math.sqrt(2 * math.log(1 / min(tol, 0.01)))


def gaussian(distances: Array, width: float) -> Array:
    return np.exp(-((distances / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


def too_fine(problem: SpectralProblem, excess: float, power: float, what: str) -> InputError:
    """The refusal of a width that needs `excess` times what there is, where the need goes as width^-power."""
    enough = 1.5 * problem.width * excess ** (1 / power)
    return InputError(f"width = {problem.width:g} is too fine for {what}; a width of {enough:.2g} should do")


def lasting_cause(problem: SpectralProblem) -> str:
    """Why an error is left when the discretisation is fine enough."""
    if len(places_of_the_fit(problem)):
        return "the spectrum is not smooth enough near the frequency 0; start at 9 widths or more, or raise tol"
    return "rounding or time allows no smaller error for this problem; raise tol"


def _interpolated(values: Array, places: Array) -> Array:
    """By Lagrange's polynomials through the nearest of the values, which are at 0, 1, 2, ... along the last axis."""
    first, nodes = places.astype(int) - (_STENCIL // 2 - 1), np.arange(_STENCIL)
    distances, total = places - first - nodes[:, None], np.zeros(())
    for node in nodes:
        others = np.delete(nodes, node)
        total = total + values[..., first + node] * distances[others].prod(axis=0) / np.prod(node - others, dtype=float)
    return total


class Measure(NamedTuple):
    """Weights at eigenvalues. Where `weights` has further axes in front, it is several measures."""

    eigenvalues: Array
    weights: Array

    @classmethod
    def of_moments(cls, moments: Array, low: float, high: float) -> "Measure":
        """Gauss and Chebyshev's rule, which gives any polynomial of that degree its integral."""
        from scipy import fft

        count = moments.shape[-1]
        cosines = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        return cls((high + low + (high - low) * cosines) / 2, fft.dct(moments, type=3) / count)

    @classmethod
    def together(cls, measures: Sequence["Measure"]) -> "Measure":
        """Their sum. Those on the same eigenvalues share them."""
        merged: dict[bytes, Measure] = {}
        for own in measures:
            key = own.eigenvalues.tobytes()
            merged[key] = own._replace(weights=own.weights + merged[key].weights) if key in merged else own
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*merged.values())))

    def _integrated(self, filters: Callable[[Array], Array], places: Array, width: float, by_frequency: bool) -> Array:
        """Of filters(place - own place). In frequency each state also counts at minus its own."""
        step = width / _NODES_A_WIDTH
        if len(places) > 2 * (np.ptp(places) / step + _STENCIL):
            first = places.min() - step * _STENCIL / 2
            nodes = first + step * np.arange(np.ptp(places) / step + _STENCIL + 2)
            return _interpolated(self._integrated(filters, nodes, width, by_frequency), (places - first) / step)
        own = np.sqrt(self.eigenvalues.astype(complex)) if by_frequency else self.eigenvalues
        is_near = own.real < places.max() + REACH * width
        own, weights, parts = own[is_near], self.weights[..., is_near], []
        is_real = own.imag == 0
        for part in np.array_split(places, min(len(places), 1 + len(places) * len(own) // _VALUES_AT_ONCE)):
            total = 0.0
            for chosen, where in ((is_real, own[is_real].real), (~is_real, own[~is_real])):
                values = sum(filters(part - sign * where[:, None]) for sign in (1, -1)[: 1 + by_frequency])
                total += weights[..., chosen] @ np.real(values)
            parts.append(total)
        return np.concatenate(parts, axis=-1)

    def smoothed(self, places: Array, width: float, by_frequency: bool) -> Array:
        """The density and its integral, as two rows."""
        from scipy.special import ndtr

        def step(distances: Array) -> Array:
            return ndtr(distances / width) - by_frequency / 2

        density = self._integrated(lambda distances: gaussian(distances, width), places, width, by_frequency)
        return np.stack([density, self._integrated(step, places, width, by_frequency)], axis=-2)

    def spread(self, places: Array, width: float, by_frequency: bool) -> Array:
        """The density, with each state weighted by its squared distance in deviations."""
        return self._integrated(lambda own: (own / width) ** 2 * gaussian(own, width), places, width, by_frequency)


def moments_needed(
    problem: SpectralProblem, interval: tuple[float, float], top: float, width: float, tol: float
) -> int:
    """For a Gaussian at any place up to `top`. The nodes crowd towards the interval's ends, which helps low places."""
    (low, high), deviations = interval, deviations_for(tol)
    if problem.by_frequency:
        rate = math.sqrt(high - low) / 2
    else:
        middle = min(max(top, low) + deviations * width, (low + high) / 2)
        rate = math.sqrt((middle - low) * (high - middle))
    return 2 * math.ceil((deviations * rate / width + deviations**2) / 2)


def places_of_the_fit(problem: SpectralProblem) -> Array:
    """Those that `without_mirror_image` will ask for, beside the problem's own."""
    is_near_zero = problem.by_frequency and problem.span[0] < REACH * problem.width
    return problem.width * np.linspace(0, _FITTED_WIDTHS, 17 * is_near_zero)


def without_mirror_image(problem: SpectralProblem, smoothed: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The density and its integral at the problem's places, and the error that this step adds to each.

    Long waves see a uniform medium, so near 0 the density is a short series in odd or even powers of the frequency.
    """
    from scipy.special import ndtr

    values, fitted = smoothed(problem.places), places_of_the_fit(problem)
    if not len(fitted):
        return values, np.zeros(2)
    width, is_near = problem.width, problem.places < REACH * problem.width
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_OF_THE_FIT)
    own = (_FITTED_WIDTHS + REACH) * width * (1 + nodes) / 2
    powers = weights * (own / (_FITTED_WIDTHS * width)) ** (problem.dim - 1 + 2 * np.arange(_MOST_TERMS)[:, None])
    basis = Measure(own**2, powers).smoothed(fitted, width, True)[:, 0]
    sums, found = problem.places[is_near] + own[:, None], smoothed(fitted)[0]
    images = powers @ np.array([-gaussian(sums, width), ndtr(-sums / width)])
    series = [np.linalg.lstsq(basis[:terms].T, found)[0] for terms in range(1, _MOST_TERMS + 1)]
    fits = [own @ images[:, : len(own)] for own in series]
    misfits = np.array([np.abs(own @ basis[: len(own)] - found).max() for own in series[1:]])
    # What the series does not explain weighs in the image as a Gaussian does at the lowest place.
    unexplained = misfits[:, None] * [1, width] * math.exp(-((problem.span[0] / width) ** 2) / 2)
    errors = 3 * np.abs(np.diff(fits, axis=0)).max(axis=2) + 2 * unexplained
    best = int(np.argmin(errors[:, 0]))
    values[:, is_near] += fits[best + 1]
    return values, errors[best]


def spectral_functions(problem: SpectralProblem, measure: Measure) -> tuple[Array, float]:
    """A row for each of these measures, and the error that the mirror image adds.

    Near 0 a plane wave is nearly one state, whose frequency follows from the measure's spread about 0.
    """
    width, places = problem.width, problem.places
    values = measure.smoothed(places, width, problem.by_frequency)[:, 0]
    if not len(places_of_the_fit(problem)):
        return values, 0.0
    at_zero, further = np.hsplit(measure.smoothed(np.array([0, width]), width, True)[:, 0], 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.sqrt(np.nan_to_num(measure.spread(np.zeros(1), width, True) / at_zero).clip(0, REACH**2))
    image = at_zero / 2 * np.exp(-places / width * (places / width / 2 + own))
    unexplained = np.abs(further - at_zero * math.exp(-0.5) * np.cosh(own))
    return values - image, _OF_THE_UNEXPLAINED * float(unexplained.max())


def empty_ranges(problem: SpectralProblem, measure: Measure, top: float) -> list[tuple[float, float]]:
    """The gaps of a measure that is good to a `FINER` width up to `top`. One that reaches the top ends at infinity."""
    deviation = problem.width / FINER
    first = problem.lowest_place if problem.by_frequency else problem.lowest_place - problem.width
    places = np.linspace(first, max(first, top), 2 + math.ceil(3 * (top - first) / deviation) * (top > first))
    density = measure.smoothed(places, deviation, problem.by_frequency)[0]
    # In frequency the density rises from 0 as a power.
    usual = problem.uniform_scales[0] * (places / top if problem.by_frequency else np.ones(1)) ** (problem.dim - 1)
    is_empty = density < _NEXT_TO_NOTHING * usual
    is_empty |= measure.spread(places, deviation, problem.by_frequency) > _FAR * density
    ends = np.flatnonzero(np.diff(is_empty, prepend=False, append=False)).reshape(-1, 2)
    margin, (low, high) = _BEYOND_AN_EDGE * deviation, problem.span
    ranges = [
        (float(places[start] - margin), float(places[stop - 1] + margin) if stop < len(places) else math.inf)
        for start, stop in ends
        if start  # Below the spectrum there is no gap.
    ]
    for number, ((_, stop), (further, end)) in enumerate(itertools.pairwise(list(ranges))):
        if further < stop:  # The band between them is narrower than the margins.
            middle = (stop + further) / 2
            ranges[number : number + 2] = (ranges[number][0], middle), (middle, end)
    return [(start, stop) for start, stop in ranges if stop - start > problem.width and start < high and stop > low]


def with_counts(
    problem: SpectralProblem, measure: Measure, ranges: list[tuple[float, float]], tol: float
) -> list[FoundGap]:
    """The count is read at three places in each gap, whose differences show its error."""
    gaps, top_count = [], measure.smoothed(np.array(problem.span), problem.width, problem.by_frequency)[1, 1]
    for low, high in ranges:
        places = low + (high - low) * np.array([0.4, 0.5, 0.6])
        counts = measure.smoothed(places, max(problem.width / FINER, (high - low) / 12), problem.by_frequency)[1]
        nearby = measure.smoothed(np.array([low, high]), problem.width, problem.by_frequency)[0].max()
        of_the_quadrature = nearby * problem.width * math.exp(-(high - low) / problem.width)
        error = 2 * np.ptp(counts) + of_the_quadrature + tol * max(counts[1], top_count)
        gaps.append(FoundGap(low, high, float(counts[1]), float(error)))
    return gaps
