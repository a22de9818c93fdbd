"""The tensor of a formula with sharp interfaces or kinks: proved where that can be done, and estimated elsewhere."""

from contextlib import suppress
from dataclasses import replace

from ...physics.problem import Problem
from ...runtime.errors import InputError
from ..bounded import is_closing, within_bounds
from ..job import Job, Log, Outcome
from .enclosures.compiler import NotProvable
from .fitted.features import Features
from .fitted.laminates import integrate_laminate
from .fitted.medium import SharpMedium, can_be_fitted
from .fitted.refinement import Refinement
from .fitted.tiled import TiledMedium
from .fitted.tilings import TilingRefinement
from .proved.laminate import prove_laminate
from .proved.plane import PlaneProof

_MOST_CONTRAST = 1e13
_TOL_BESIDE_AN_ESTIMATE = 1e-3


def homogenize_formula(job: Job, subdivide: int) -> Outcome:
    medium = SharpMedium.of(job.problem)
    if job.problem.ellipticity.contrast > _MOST_CONTRAST:
        raise InputError(
            f"the coefficient's contrast is {job.problem.ellipticity.contrast:.1e}, and double precision allows "
            f"{_MOST_CONTRAST:g}; make the poor phase exactly 0, or bring the values closer"
        )
    proof = _proved(job, medium, subdivide)
    if proof is None:
        return _estimated(job, medium, subdivide)
    proof.is_final = not is_closing(proof)
    if proof.failure and is_closing(proof):
        with suppress(InputError):
            estimate = within_bounds(_estimated(job, medium, subdivide), proof)
            return proof if estimate.failure else estimate
    return proof


def can_be_proved(problem: Problem) -> bool:
    """Whether the medium is a periodic laminate, or a conductor in a periodic plane."""
    return can_be_fitted(problem) and _has_a_proof(SharpMedium.of(problem))


def with_bounds(estimate: Outcome, job: Job) -> Outcome:
    """Another method's outcome, with loose proved bounds if the medium has any."""
    if estimate.failure or estimate.error is None or not can_be_proved(job.problem):
        return estimate
    proof, tol = None, max(_TOL_BESIDE_AN_ESTIMATE, estimate.error)
    with suppress(InputError):
        proof = _proved(replace(job, tol=tol, log=Log()), SharpMedium.of(job.problem), 1)
    return estimate if proof is None else within_bounds(estimate, proof)


def _has_a_proof(medium: SharpMedium) -> bool:
    return medium.is_periodic and (medium.rank == 1 or medium.derivative.shape == (2, 2, 1))


def _proved(job: Job, medium: SharpMedium, subdivide: int) -> Outcome | None:
    with suppress(NotProvable):
        if _has_a_proof(medium):
            return prove_laminate(job, medium) if medium.rank == 1 else PlaneProof(job, medium, subdivide).run()
    return None


def _estimated(job: Job, medium: SharpMedium, subdivide: int) -> Outcome:
    if medium.rank <= 1:
        return integrate_laminate(job, medium)
    features = Features.of(medium, job.tol)
    if tiled := TiledMedium.found_in(medium):
        return TilingRefinement(job, tiled, features).run()
    return Refinement(job, medium, features, subdivide).run()
