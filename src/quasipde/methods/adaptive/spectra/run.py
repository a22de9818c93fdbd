"""One run: the density of states, and any spectral function."""

import math
from dataclasses import replace

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.deferred import Deferred
from ....runtime.errors import InputError
from ...outcome import Measured
from ...smoothing import lasting_cause
from ...task import Task
from .bands import Bands, has_a_cell
from .density import Density
from .medium import WaveMedium
from .plane_waves import PlaneWaves
from .refinement import Refinement, wave_medium

# Chebyshev's series runs on all wave vectors at every level, and the whole zone is needed only once.
_LEVELS_TO_ONE_ZONE = 5


def _density(task: Task[SpectralProblem], medium: WaveMedium) -> Measured:
    density = Density(task, medium)
    bands = Bands(task, medium) if has_a_cell(task.problem) else None
    if bands and _first_work(bands) < _LEVELS_TO_ONE_ZONE * _first_work(density):
        level, error, failure = bands.run()
        values, of_the_zone, gaps = bands.zone(level.modes).density()
        error += of_the_zone
        failure = None if error <= task.tol else failure or lasting_cause(task.problem)
        return Measured(modes=level.modes.size, error=error, failure=failure, density=values, gaps=Deferred(gaps))
    level, error, failure = density.run()
    outcome = Measured(modes=level.modes.size, error=error, failure=failure, density=density.density())
    # The gaps take all ranks, and only one of them might ask later. A line has another way to them.
    is_shared = task.team.size > 1 and task.problem.dim > 1
    return replace(outcome, gaps=Deferred.known(density.gaps()) if is_shared else Deferred(density.gaps))


def _first_work(refinement: Refinement) -> float:
    try:
        return refinement.work(refinement.first_modes)
    except InputError:
        return math.inf


def measure_on_modes(task: Task[SpectralProblem]) -> Measured:
    medium, outcome = wave_medium(task), Measured(modes=0, error=0.0)
    if task.problem.wants_density:
        outcome = _density(task, medium)
    if task.problem.wave_vectors is not None:
        waves = PlaneWaves(task, medium)
        level, error, failure = waves.run()
        outcome.spectral_function, outcome.failure = level.values, outcome.failure or failure
        if not failure and (proof := waves.proved(level.modes)):
            outcome.spectral_function, error = proof
            outcome.spectral_bound = error
        outcome.error, outcome.modes = max(outcome.error or 0.0, error), max(outcome.modes, level.modes.size)
    return outcome
