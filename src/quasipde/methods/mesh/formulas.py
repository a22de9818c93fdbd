"""The tensor of a formula with sharp interfaces or kinks: proved where that can be done, and estimated elsewhere."""

from contextlib import suppress

from ...runtime.errors import InputError
from ..job import Job, Outcome
from .fitted.features import Features
from .fitted.laminates import integrate_laminate
from .fitted.medium import SharpMedium
from .fitted.refinement import Refinement
from .fitted.tiled import TiledMedium
from .fitted.tilings import TilingRefinement
from .proved.compiler import NotProvable
from .proved.laminate import prove_laminate
from .proved.plane import PlaneProof

_MOST_CONTRAST = 1e13


def homogenize_formula(job: Job, subdivide: int) -> Outcome:
    medium = SharpMedium.of(job.problem)
    if job.problem.ellipticity.contrast > _MOST_CONTRAST:
        raise InputError(
            f"the coefficient's contrast is {job.problem.ellipticity.contrast:.1e}, and double precision allows "
            f"{_MOST_CONTRAST:g}; make the poor phase exactly 0, or bring the values closer"
        )
    with suppress(NotProvable):
        if medium.is_periodic and medium.rank == 1:
            return prove_laminate(job, medium)
        if medium.is_periodic and medium.derivative.shape == (2, 2, 1):
            return PlaneProof(job, medium, subdivide).run(job.tol)
    return _estimated(job, medium, subdivide)


def _estimated(job: Job, medium: SharpMedium, subdivide: int) -> Outcome:
    if medium.rank <= 1:
        return integrate_laminate(job, medium)
    features = Features.of(medium)
    if tiled := TiledMedium.found_in(medium):
        return TilingRefinement(job, tiled, features).run()
    return Refinement(job, medium, features, subdivide).run()
