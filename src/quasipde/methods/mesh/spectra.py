"""A spectrum in real space: by transfer matrices on a line, by Bloch's bands of a period, or by sampling boxes."""

from dataclasses import replace

from ...physics.core.spectral_problem import SpectralProblem
from ...runtime.deferred import Deferred
from ..outcome import Measured
from ..task import Task
from .differences.bloch import BlochBands, has_few_bands
from .differences.sampling import SampledDensity, SampledWaves
from .transfer.spectrum import LineSpectrum


def _density(task: Task[SpectralProblem]) -> Measured:
    task = replace(task, problem=replace(task.problem, wave_vectors=None))
    if task.problem.dim == 1:
        return LineSpectrum(task).run()
    sampling = SampledDensity(task)
    density, error, failure = sampling.run()
    modes = task.log.history[-1].modes
    return Measured(modes=modes, error=error, failure=failure, density=density, gaps=Deferred(sampling.gaps))


def measure_in_space(task: Task[SpectralProblem]) -> Measured:
    problem = task.problem
    has_bands = has_few_bands(problem)
    if has_bands and problem.dim > 1:
        return BlochBands(task).run()
    outcome = _density(task)
    if problem.wave_vectors is None:
        return outcome
    if has_bands:
        return outcome.with_waves_of(BlochBands(replace(task, problem=replace(problem, wants_density=False))).run())
    values, error, failure = SampledWaves(task).run()
    return outcome.with_waves_of(Measured(modes=0, error=error, failure=failure, spectral_function=values))
