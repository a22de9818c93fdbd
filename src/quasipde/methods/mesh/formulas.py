"""The tensor of a formula with sharp interfaces or kinks: proved where that can be done, and estimated elsewhere."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...physics.core.problem import Problem
from ...runtime.errors import InputError
from ..bounded import is_closing, within_bounds
from ..outcome import Solved
from ..task import LinearTask, Log
from .enclosures.compiler import NotProvable
from .fitted.refinement import FittedRefinement
from .fitted.solving import correctors_on_an_even_mesh
from .laminates.estimated import integrate_laminate
from .laminates.proved import prove_laminate
from .proved.plane import PlaneProof
from .sharp.correctors import lazy_modes
from .sharp.features import Features
from .sharp.medium import SharpMedium, can_be_fitted
from .tilings.refinement import TilingRefinement
from .tilings.tiled import TiledMedium

_MOST_CONTRAST = 1e13
_TOL_BESIDE_AN_ESTIMATE = 1e-3


def homogenize_formula(task: LinearTask, subdivide: int) -> Solved:
    medium = SharpMedium.of(task.problem)
    if task.problem.ellipticity.contrast > _MOST_CONTRAST:
        raise InputError(
            f"the coefficient's contrast is {task.problem.ellipticity.contrast:.1e}, and double precision allows "
            f"{_MOST_CONTRAST:g}; make the poor phase exactly 0, or bring the values closer"
        )
    proof = _proved(task, medium, subdivide)
    if proof is None:
        return _estimated(task, medium, subdivide)
    proof.is_final = not is_closing(proof)
    if proof.failure and is_closing(proof):
        with suppress(InputError):
            estimate = within_bounds(_estimated(task, medium, subdivide), proof)
            return proof if estimate.failure else estimate
    return proof


def can_be_proved(problem: Problem) -> bool:
    """Whether the medium is a periodic laminate, or a conductor in a periodic plane."""
    return can_be_fitted(problem) and _has_a_proof(SharpMedium.of(problem))


def with_bounds(estimate: Solved, task: LinearTask) -> Solved:
    """Another method's outcome, with loose proved bounds if the medium has any."""
    if estimate.failure or estimate.error is None or not can_be_proved(task.problem):
        return estimate
    proof, tol = None, max(_TOL_BESIDE_AN_ESTIMATE, estimate.error)
    with suppress(InputError):
        proof = _proved(replace(task, tol=tol, log=Log()), SharpMedium.of(task.problem), 1)
    return estimate if proof is None else within_bounds(estimate, proof)


def _has_a_proof(medium: SharpMedium) -> bool:
    return medium.is_periodic and (medium.rank == 1 or medium.has_stream_function)


def _proved(task: LinearTask, medium: SharpMedium, subdivide: int) -> Solved | None:
    with suppress(NotProvable):
        if _has_a_proof(medium):
            return prove_laminate(task, medium) if medium.rank == 1 else PlaneProof(task, medium, subdivide).run()
    return None


def _estimated(task: LinearTask, medium: SharpMedium, subdivide: int) -> Solved:
    if medium.rank <= 1:
        return integrate_laminate(task, medium)
    features = Features.of(medium, task.tol)
    if tiled := TiledMedium.found_in(medium):
        correctors = lazy_modes(medium, partial(correctors_on_an_even_mesh, medium, features))
        return TilingRefinement(task, tiled, correctors).run()
    return FittedRefinement(task, medium, features, subdivide).run()
