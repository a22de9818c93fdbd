"""The density of states on a line, from the rate at which solutions grow and turn.

That rate is analytic in the eigenvalue above the real axis. So the Gaussian's integral moves to a line of complex
eigenvalues, where the trapezoid rule converges geometrically and solutions soon forget how they started.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....expressions.points import random_angles
from ....expressions.regions import smooth_parts
from ....expressions.tree import extents, leaves
from ....functions.expansion import resolving_sizes
from ....physics.core.spectral_problem import SpectralProblem
from ....ranges.jumps import has_jumps
from ....runtime.arrays import EPS, Array
from ....runtime.deferred import Deferred
from ...outcome import Measured
from ...smoothing import deviations_for, gaussian, lasting_cause, places_of_the_fit, too_fine, without_mirror_image
from ...task import Log, Task
from .period import Period
from .real_axis import RealAxis
from .stretches import LARGEST_TURN, STEPS_A_BLOCK, Stretch, longest_step

# The contour is this many widths above the real axis, where the Gaussian is larger by the second number.
_HEIGHT = 2.0
_GAIN = math.exp(_HEIGHT**2 / 2)
# The density takes the Gaussian's slope, which is up to this many times its value over the width.
_SLOPES = 10
_LINES = 4
# The mean of so few lines is uncertain by this many standard errors.
_STANDARD_ERRORS = 5.0
# The first stretches have this many of the lengths over which a solution forgets its start, and this many blocks.
_FIRST_MEMORIES = 4
_FEWEST_BLOCKS = 64
_SHARPNESS_WITH_JUMPS = 8
# Shares of the tolerance.
_CONTOUR_SHARE = 2e-4
_STEP_SHARE = 0.2
_ORDER = 6
_MOST_PARTS = 1 << 10
# The first step resolves the medium's waves down to this amplitude.
_FAINT = 1e-2
# Steps times eigenvalues; making a step costs as much as carrying so many. This is some minutes.
_MOST_WORK = 1e11
_EIGENVALUES_A_STEP = 200
_PLACES_AT_ONCE = 1 << 14
_ROUNDINGS = 1e4


class _Contour:
    """Complex places near the real ones, and the sums over them."""

    def __init__(self, problem: SpectralProblem, tol: float) -> None:
        self.problem, width = problem, problem.width
        top = problem.ranges.bottom + problem.kinetic_energy(problem.span[1], 1)
        # The rates are about a wave number, and may be far larger than their change across a width.
        wave_number = LARGEST_TURN / longest_step(problem, problem.eigenvalue(problem.span[0]), top)
        of_the_rates = tol / (_SLOPES * max(1.0, wave_number / (width * problem.uniform_scales[0])))
        # The trapezoid rule errs by the spectrum below the contour, and by the Gaussian's growth above it.
        frequency = max(math.log(_GAIN / tol) / _HEIGHT, _HEIGHT + math.hypot(deviations_for(of_the_rates), _HEIGHT))
        self.spacing = 2 * math.pi * width / frequency
        self.reach = math.ceil(math.hypot(deviations_for(of_the_rates), _HEIGHT) * width / self.spacing) + 1
        nearest = np.unique(np.rint(np.append(problem.places, places_of_the_fit(problem)) / self.spacing))
        numbers = nearest[:, None] + np.arange(-self.reach, self.reach + 1)
        self.numbers = np.unique(np.abs(numbers) if problem.by_frequency else numbers)
        places = self.spacing * self.numbers + 1j * _HEIGHT * width
        self.eigenvalues = places**2 if problem.by_frequency else places

    def smoothed(self, rates: Array, places: Array) -> Array:
        """The density and its integral, for each row of rates."""
        parts, width = [], self.problem.width
        for own in np.array_split(places, 1 + len(places) // _PLACES_AT_ONCE):
            numbers = np.rint(own / self.spacing)[:, None] + np.arange(-self.reach, self.reach + 1)
            is_mirrored = (numbers < 0) & self.problem.by_frequency
            near = rates[..., np.searchsorted(self.numbers, np.where(is_mirrored, -numbers, numbers))]
            distances = own[:, None] - self.spacing * numbers - 1j * _HEIGHT * width
            terms = np.where(is_mirrored, near.conj(), near) * gaussian(distances, width)
            sums = [(terms * -distances / width**2).sum(axis=-1), terms.sum(axis=-1)]
            parts.append(-self.spacing / np.pi * np.stack(sums, axis=-2).imag)
        return np.concatenate(parts, axis=-1)


def _resolving_step(problem: SpectralProblem) -> float:
    """No wave that matters to the smooth parts is shorter than a few of these."""
    wave_numbers, rates = [0.0], np.abs(problem.torus.projection[0])
    for part in (part for node in problem.nodes for part in smooth_parts(node) if extents(part).any()):
        is_smooth = not has_jumps(part) and not any(leaf.is_piecewise for leaf in leaves(part))
        indices = np.array(resolving_sizes(part, _FAINT)) // 2 - 1 if is_smooth else extents(part)
        wave_numbers.append(float((np.maximum(indices, extents(part)) * rates).max()))
    return 1.5 / max(wave_numbers) if max(wave_numbers) else math.inf


class LineSpectrum:
    """One run on a line: shorter steps until they suffice, and then longer stretches."""

    def __init__(self, task: Task[SpectralProblem]) -> None:
        self.task, self.problem = task, task.problem
        problem, self.accuracy = task.problem, _CONTOUR_SHARE * task.tol
        self.contour = _Contour(problem, self.accuracy)
        self.origins = random_angles(_LINES, problem.torus.axes)
        eigenvalues = self.contour.eigenvalues
        margin = float(eigenvalues.imag.max())
        interval = float(eigenvalues.real.min()) - margin, float(eigenvalues.real.max()) + margin
        step = min(longest_step(problem, *interval), _resolving_step(problem))
        # Across jumps no bump helps beyond a point, and a sharp one wastes the stretch.
        sharpness = _SHARPNESS_WITH_JUMPS if problem.jumps else math.log(1 / self.accuracy) / 1.5
        length = _FIRST_MEMORIES * sharpness * problem.speed(_HEIGHT) / (_HEIGHT * problem.width)
        blocks = max(_FEWEST_BLOCKS, 2 * math.ceil(length / (2 * STEPS_A_BLOCK * step)))
        self.first = Period.instead_of(Stretch(problem, interval, self.origins[0], step, blocks, sharpness))
        self.is_period = isinstance(self.first, Period)

    def _work(self, stretch: Stretch) -> float:
        steps = _LINES * stretch.blocks * STEPS_A_BLOCK * stretch.parts
        return steps * float(len(self.contour.eigenvalues) + _EIGENVALUES_A_STEP) / self.task.team.size

    def _values(self, stretch: Stretch) -> Array:
        rates = stretch.carry(self.contour.eigenvalues, self.task.log).rates
        return self.contour.smoothed(rates[0], self.problem.probes)

    def _with_short_steps(self) -> tuple[Stretch, Array]:
        """The first stretch, with its steps in enough parts; and the error of those."""
        stretch = self.first
        if not self.is_period:
            stretch = replace(stretch, blocks=max(_FEWEST_BLOCKS, stretch.blocks // 2))
        values = self._values(stretch)
        while True:
            finer = replace(stretch, parts=2 * stretch.parts)
            closer = self._values(finer)
            change, allowed = (
                np.abs(closer - values).max(axis=1),
                _STEP_SHARE * self.task.tol * self.problem.scales(closer),
            )
            # Another stretch may hold worse places. Halving the steps gains less than the order promises, at first.
            for own, error in ((stretch, 3 * change), (finer, change / 2 ** (_ORDER - 3))):
                if (error <= allowed).all():
                    return replace(own, blocks=self.first.blocks), error
            if finer.parts >= _MOST_PARTS or self._work(finer) > _MOST_WORK / 8:
                return replace(finer, blocks=self.first.blocks), change
            stretch, values = finer, closer

    def _on_all_lines(self, stretch: Stretch) -> tuple[Array, Array]:
        """The mean rates, and the error of the values that they give."""
        problem, team = self.problem, self.task.team

        def carried() -> list[Array]:
            lines = [replace(stretch, origin=origin) for origin in self.origins[team.rank :: team.size]]
            own = [line.carry(self.contour.eigenvalues, self.task.log).rates for line in lines]
            return [each for part in team.allgather(own) for each in part]

        rates = np.array(self.task.ledger.recall(("lines", stretch.blocks, stretch.parts), carried))
        values = self.contour.smoothed(rates, problem.probes)
        whole, half = values.mean(axis=0)
        errors = np.abs(whole - half) + _STANDARD_ERRORS * values[:, 0].std(axis=0, ddof=1) / math.sqrt(_LINES)
        errors = errors.max(axis=1)
        if problem.jumps and not self.is_period:  # A layer that no line has met may hold a state.
            errors += np.array([gaussian(np.zeros(()), problem.width), 1]) / (_LINES * stretch.length)
        return rates[:, 0].mean(axis=0), errors

    def run(self) -> Measured:
        task, problem = self.task, self.problem
        if not problem.wants_density:
            self.task = replace(task, log=Log())  # The run will be over by then.
            return self._on_the_real_axis(lambda: self._with_short_steps()[0])
        if (excess := 16 * self._work(self.first) / _MOST_WORK) > 1:
            raise too_fine(problem, excess, 1 + (len(problem.places) > _EIGENVALUES_A_STEP), "any reasonable time")
        stretch, of_the_steps = self._with_short_steps()
        while True:
            rates, of_the_length = self._on_all_lines(stretch)
            density, of_the_image = without_mirror_image(problem, lambda own: self.contour.smoothed(rates, own))  # noqa: B023
            scales = problem.scales(density)
            of_the_contour = (self.accuracy + _ROUNDINGS * EPS) * np.maximum(scales, problem.uniform_scales)
            lasting = float(((of_the_steps + of_the_contour) / scales).max())
            error = lasting + float(((of_the_length + of_the_image) / scales).max())
            steps = _LINES * stretch.blocks * STEPS_A_BLOCK * stretch.parts
            task.log.note(steps, error)
            # Across jumps the error falls as one over the length, and else faster than any power.
            excess = float((of_the_length / scales).max()) / max(task.tol - lasting, EPS)
            growth = min(max(2, math.ceil(1.2 * excess)), 16) if problem.jumps else 2
            longer = replace(stretch, blocks=growth * stretch.blocks)
            failure = None if error <= task.tol else self._obstacle(longer, lasting, excess, growth)
            if error <= task.tol or failure:
                break
            stretch = longer
        return replace(
            self._on_the_real_axis(lambda: stretch), density=density, modes=steps, error=error, failure=failure
        )

    def _on_the_real_axis(self, stretch: Callable[[], Stretch]) -> Measured:
        axis = Deferred(lambda: RealAxis(stretch(), self.task.tol))
        return Measured(
            modes=0,
            error=0.0,
            gaps=Deferred(lambda: axis.value.gaps()),
            lyapunov=Deferred(lambda: axis.value.lyapunov()),
            localised=None if self.problem.is_periodic else Deferred(lambda: axis.value.localised()),
        )

    def _obstacle(self, longer: Stretch, lasting: float, excess: float, growth: int) -> str | None:
        if lasting > self.task.tol:
            return "the steps cannot follow this medium more closely; raise tol"
        if excess < 0.1 or self.is_period:
            return lasting_cause(self.problem)
        hopeless = excess / growth if growth > 2 else 1
        if self._work(longer) * max(1.0, hopeless) > _MOST_WORK:
            return "a longer stretch of the medium would take too long; raise tol or width"
        return None
