"""One run: the density of states, and any spectral function."""

from ....physics.core.spectral_problem import SpectralProblem
from ....runtime.deferred import Deferred
from ...outcome import Measured
from ...task import Task
from .density import Density
from .plane_waves import PlaneWaves
from .refinement import wave_medium


def measure_on_modes(task: Task[SpectralProblem]) -> Measured:
    medium, outcome = wave_medium(task), Measured(modes=0, error=0.0)
    if task.problem.wants_density:
        density = Density(task, medium)
        level, outcome.error, outcome.failure = density.run()
        outcome.density, outcome.modes = density.density(), level.modes.size
        outcome.gaps = Deferred(density.gaps)
        if task.team.size > 1 and task.problem.dim > 1:  # It takes all ranks, and only one of them may ask.
            outcome.gaps = Deferred.known(outcome.gaps.value)
    if task.problem.wave_vectors is not None:
        waves = PlaneWaves(task, medium)
        level, error, failure = waves.run()
        outcome.spectral_function, outcome.failure = level.values, outcome.failure or failure
        if not failure and (proof := waves.proved(level.modes)):
            outcome.spectral_function, error = proof
            outcome.spectral_bound = error
        outcome.error, outcome.modes = max(outcome.error or 0.0, error), max(outcome.modes, level.modes.size)
    return outcome
