"""An expression along a line of its torus, as a polynomial on each of many panels that end at its jumps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from ..expressions.points import Scattered
from ..expressions.tree import Node, extents, sampled_sizes
from ..lattice.torus import Torus
from ..ranges.edges import edges_along
from ..ranges.survey import finite_values
from ..runtime.arrays import EPS, Array

_POINTS = 13
# Chebyshev's extremes, so that a jump next to a panel's end shows. A jump on the end itself belongs to neither side.
_PLACES = -(1 - 1e-9) * np.cos(np.pi * np.arange(_POINTS) / (_POINTS - 1))
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_PLACES, _POINTS - 1)).T
# The last few coefficients show what is left out. Symmetry may empty every other one.
_TAIL = 3
_STEPS_A_WAVELENGTH = 8
# Noise is never resolved, so halving ends at this many panels for each of the first.
_MOST_PANELS_A_STEP = 64


@dataclass(frozen=True, eq=False)
class Panels:
    """Row i of `coefficients` is a Legendre series between breaks i and i + 1. `doubt` is the error of any integral."""

    breaks: Array
    coefficients: Array
    doubt: float = 0.0

    def __call__(self, t: Array) -> Array:
        panels = np.searchsorted(self.breaks[1:-1], t, side="right")
        low, high = self.breaks[panels], self.breaks[panels + 1]
        places = (2 * (t - low) / (high - low) - 1).clip(-1, 1)
        return np.asarray(legendre.legval(places, self.coefficients.T[:, panels], tensor=False))

    @property
    def length(self) -> float:
        return float(self.breaks[-1] - self.breaks[0])

    @property
    def mean(self) -> complex:
        return (np.diff(self.breaks) @ self.coefficients[:, 0]).item() / self.length

    @property
    def mean_size(self) -> float:
        return float(np.diff(self.breaks) @ np.abs(self.coefficients[:, 0])) / self.length

    def plus(self, constant: complex) -> "Panels":
        return replace(self, coefficients=self.coefficients + constant * np.eye(self.coefficients.shape[1])[0])

    def integral(self, rate: float = 1.0) -> "Panels":
        """From the first break, in a variable of which t is `rate` times."""
        widths = np.diff(self.breaks) / rate
        coefficients = legendre.legint(self.coefficients, lbnd=-1, axis=1) * widths[:, None] / 2
        coefficients[1:, 0] += np.cumsum(widths * self.coefficients[:, 0])[:-1]
        return Panels(self.breaks, coefficients, self.doubt / abs(rate) * self.length)

    def derivative(self, rate: float) -> "Panels":
        return Panels(
            self.breaks, legendre.legder(self.coefficients, axis=1) * 2 * rate / np.diff(self.breaks)[:, None]
        )

    def tapered_mean(self) -> complex:
        """Under a smooth bump, which a wave much shorter than the panels' span does not move."""
        places, weights = legendre.leggauss(_POINTS)
        widths = np.diff(self.breaks)[:, None]
        shares = (self.breaks[:-1, None] - self.breaks[0] + widths * (1 + places) / 2) / self.length
        bump = weights * widths * np.sin(np.pi * shares) ** 8
        return (np.sum(bump * legendre.legval(places, self.coefficients.T)) / bump.sum()).item()


@dataclass(frozen=True, eq=False)
class Line:
    """The angles origin + t rates. With a `torus`, t is the coordinate x itself."""

    origin: Array
    rates: Array
    torus: Torus | None = None

    def points(self, t: Array) -> Scattered:
        angles = tuple(start + rate * t for start, rate in zip(self.origin, self.rates))
        return Scattered(angles, self.torus, (t,) if self.torus else ())

    def wavelength(self, node: Node) -> float:
        """The shortest that the expression writes, or that its samples hold."""
        indices = np.maximum(extents(node), sampled_sizes(node) // 2)
        return 2 * np.pi / float(np.max(indices * np.abs(self.rates)) or np.abs(self.rates).max())


def tabulate(
    node: Node, line: Line, span: tuple[float, float], accuracy: float, guides: Sequence[Node], least_steps: int = 1
) -> Panels:
    """Panels whose integrals have about this relative accuracy. They end at the features of the `guides`."""
    steps = max(least_steps, math.ceil(_STEPS_A_WAVELENGTH * (span[1] - span[0]) / line.wavelength(node)))
    ticks, step = np.linspace(*span, steps + 1), (span[1] - span[0]) / steps
    # The rounding of t, and of the angles that follow from it.
    finest = 4 * EPS * (max(map(abs, span)) + 1 / np.abs(line.rates).max())
    accuracy = max(accuracy, finest / step)

    def values_of(part: Node, t: Array) -> Array:
        return np.broadcast_to(finite_values(part, line.points(t), "the function"), t.shape)

    def negligible_in(part: Node) -> float:
        return accuracy * step * float(np.abs(values_of(part, (ticks[1:] + ticks[:-1]) / 2)).mean())

    edges = [edges_along(guide, line.origin, line.rates, ticks, negligible_in(guide), finest) for guide in guides]
    breaks = np.unique(np.concatenate([ticks, *edges]).clip(*span))
    lows, highs, negligible = breaks[:-1], breaks[1:], 0.0
    most_panels, kept = _MOST_PANELS_A_STEP * len(lows), []
    while len(lows):
        widths = highs - lows
        coefficients = values_of(node, lows[:, None] + widths[:, None] * (1 + _PLACES) / 2) @ _TO_COEFFICIENTS
        negligible = negligible or accuracy * float(widths @ np.abs(coefficients[:, 0])) / steps
        doubts = widths * np.abs(coefficients[:, -_TAIL:]).sum(axis=1)
        is_rough = (doubts > negligible) & (widths > finest) & (len(lows) < most_panels)
        kept.append((lows[~is_rough], coefficients[~is_rough], doubts[~is_rough]))
        middles = (lows + widths / 2)[is_rough]
        lows, highs = np.append(lows[is_rough], middles), np.append(middles, highs[is_rough])
    lows, coefficients, doubts = map(np.concatenate, zip(*kept))
    order = np.argsort(lows)
    # Rounding moves each jump, and so the integral by the function's total variation.
    rounding = finest * np.abs(np.diff(coefficients[order, 0])).sum()
    return Panels(np.append(lows[order], span[1]), coefficients[order], float(doubts.sum() + rounding))
