"""What a box's grid leaves out: the defect of the solution on a finer grid, and the error that it causes.

The computed u solves the true equation but for a defect d, and Duhamel's formula bounds the error by the integral over
time of a norm of d, which each equation states.

For Schroedinger's equation that bound is far too large where d lies in modes of a kinetic energy E that the state does
not have. Such a defect resonates with nothing. It moves the energy of each part of the state by dE = <d, d / E>, at
second order, and so turns its phase by at most min(2, t dE) <= sqrt(2 t dE). That error adds as squares over time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....physics.core.packet import PacketProblem
from ....runtime.arrays import EPS, Array
from .box import marginals, quick_sizes
from .operator import BoxOperator

# The probe has this many times the points of the grid on each axis.
PROBE_RATIO = 1.4
# The probe of a medium with kinks aliases it too, which may hide half of the defect.
_SAFETY_WITH_KINKS = 2.0
# A state is taken to reach a mode's energy with the weight: its norm above this share of that energy, to this power.
_SHARE_OF_THE_ENERGY = 0.5
_POWER_OF_THE_NORM = 0.5
_ENERGY_BINS = 256
_SURFACE = 1 + 1e-9  # A mode on the surface of the grid's ball is not capped, whatever rounding says.
_ROUNDINGS = 30
# The outer modes lie beyond this share of the grid's radius. A reading serves until their norm grows by this factor.
_OUTER_RADIUS = 0.85
_GROWTH_ALLOWED = 1.5


class Defect(NamedTuple):
    """The error that a defect causes in a window: a part that adds to other windows', and one that adds as squares.

    `by_axis` says how much of it lies in the modes that only a finer spacing along each axis would hold. `aliased` is
    the share that lies well inside the grid, and `rounding` what rounding alone could cause.
    """

    linear: float
    quadratic: float
    by_axis: Array
    aliased: float
    rounding: float


class _Reading(NamedTuple):
    """A defect, with the span and the spacing at which it was measured, and the norm of u's outer modes then."""

    defect: Defect
    span: float
    steps: Array
    outer_norm: float


class Probe:
    """A finer grid in the same box, with the true wave vectors. The strips at the box's edges are left out."""

    def __init__(self, operator: BoxOperator, strips: Array) -> None:
        coarse, problem = operator.box, operator.problem
        self.operator, self.law = operator, problem.law
        self.box = box = coarse.resized(quick_sizes(PROBE_RATIO * np.array(coarse.sizes), coarse.is_real))
        self.fine = BoxOperator(problem, box, is_capped=False)
        widths = strips * box.sizes / coarse.sizes
        self.taper = box.taper(widths, np.array(box.sizes) - widths, widths)
        self.least_density = float(self.fine.density.min())
        self.energies = box.form(problem.least_coefficient) / self.least_density
        self.is_outside = (
            np.sqrt(sum((wave / cutoff) ** 2 for wave, cutoff in zip(box.waves, coarse.cutoffs))) > _SURFACE
        )
        self.safety = _SAFETY_WITH_KINKS if problem.at_rest.kinks else 1.0

    def _powers(self, u: Array) -> tuple[Array, Array]:
        """Of the defect and of u, on each of the probe's modes."""
        coarse, box = self.operator.box, self.box
        spectrum = box.with_modes_of(coarse, coarse.forward(u))
        of_state = box.power(spectrum)
        computed = box.interpolated(coarse, self.operator.stiffness(u).reshape(u.shape) / self.operator.density)
        defect = self.fine.potential * box.backward(spectrum.copy()) - self.fine.density * computed
        defect += box.backward(self.fine.kinetic_part(spectrum))
        defect *= self.taper
        return box.power(box.forward(defect)) * (self.safety / self.least_density) ** 2, of_state

    def _resonance(self, of_state: Array) -> Array:
        """For each mode, from 0 to 1: how far the state reaches its energy."""
        bins = np.sqrt(self.energies / self.energies.max()) * (_ENERGY_BINS - 1)
        above = np.cumsum(np.bincount(bins.astype(int).ravel(), of_state.ravel(), _ENERGY_BINS)[::-1])[::-1]
        shares = np.sqrt(above / above[0]) ** _POWER_OF_THE_NORM
        return shares[(bins * math.sqrt(_SHARE_OF_THE_ENERGY)).astype(int)]

    def defect(self, u: Array, span: float, left: float, horizon: float) -> Defect:
        """If the defect of this u lasted for a window of this span, with the time `left` of the whole `horizon`."""
        of_defect, of_state = self._powers(u)
        law, spectrum = self.law, self.operator.spectrum
        weights = law.residual_weights(self.energies, span, left, max(0.0, -spectrum.low)) ** 2
        if law.is_unitary:
            # A capped mode errs as much as if the grid did not hold it.
            of_defect = np.where(self.is_outside, np.maximum(of_defect, self.energies**2 * of_state), of_defect)
            linear = span**2 * self._resonance(of_state) ** 2 * of_defect
            quadratic = 2 * span * of_defect / np.maximum(self.energies, 2 / horizon)
            parts, errors = linear + quadratic, (math.sqrt(linear.sum()), math.sqrt(quadratic.sum()))
        else:
            parts = weights * of_defect
            errors = law.duhamel(span, span * float(parts.sum())), 0.0
        total = float(parts.sum()) or 1.0
        lines = zip(marginals(parts), self.box.waves, self.operator.box.cutoffs)
        by_axis = np.array([line @ (wave.ravel() / cutoff) ** 2 for line, wave, cutoff in lines]) / total
        places = float(np.abs(self.box.ends).max(axis=1) @ self.box.cutoffs)
        noise = _ROUNDINGS * EPS * (1 + places) * max(map(abs, spectrum)) * math.sqrt(of_state.sum() * weights.mean())
        aliased = float(parts[self.box.radii < 0.5 / PROBE_RATIO].sum()) / total
        return Defect(*errors, by_axis, aliased, law.duhamel(span, span * noise**2))


class Gauge:
    """Measures the defects of one march.

    In a sum of waves, Schroedinger's defect comes from the grid's outer modes, and changes only as they do. So it is
    measured again only if their norm has grown, or the spacing has changed.
    """

    def __init__(self, problem: PacketProblem, horizon: float) -> None:
        self.horizon, self.is_steady = horizon, problem.law.is_unitary and problem.at_rest.has_polynomial_medium
        self.last: _Reading | None = None

    def worst(self, operator: BoxOperator, strips: Array, samples: Sequence[Array], span: float, left: float) -> Defect:
        """Of a window, from u at some times in it."""
        box, last, outer_norm = operator.box, self.last, 0.0
        if self.is_steady:
            is_outer = box.radii > _OUTER_RADIUS
            norms = [
                float(np.linalg.norm(box.forward(u)[is_outer])) * math.sqrt(box.cell * box.points) for u in samples
            ]
            outer_norm, samples = max(norms), [samples[int(np.argmax(norms))]]
            if last and np.array_equal(last.steps, box.steps) and outer_norm <= _GROWTH_ALLOWED * last.outer_norm:
                defect, longer, growth = last.defect, span / last.span, max(1.0, outer_norm / (last.outer_norm or 1.0))
                return defect._replace(
                    linear=growth * longer * defect.linear, quadratic=growth * math.sqrt(longer) * defect.quadratic
                )
        probe = Probe(operator, strips)
        defects = [probe.defect(u, span, left, self.horizon) for u in samples]
        worst = max(defects, key=lambda own: own.linear + own.quadratic)._replace(
            linear=max(own.linear for own in defects), quadratic=max(own.quadratic for own in defects)
        )
        self.last = _Reading(worst, span, box.steps, outer_norm)
        return worst
