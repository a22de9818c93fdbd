"""Media that a formula gives, with sharp interfaces or kinks: on meshes that are fitted to them."""

from ....runtime.errors import InputError
from ...job import Job, Outcome
from .boards import Board, solve_board
from .features import Features
from .laminates import integrate_laminate
from .medium import SharpMedium
from .refinement import Refinement
from .tiled import TiledMedium
from .tilings import TilingRefinement

_MOST_CONTRAST = 1e13


def homogenize_formula(job: Job, subdivide: int) -> Outcome:
    medium = SharpMedium.of(job.problem)
    if job.problem.ellipticity.contrast > _MOST_CONTRAST:
        raise InputError(
            f"the coefficient's contrast is {job.problem.ellipticity.contrast:.1e}, and double precision allows "
            f"{_MOST_CONTRAST:g}; make the poor phase exactly 0, or bring the values closer"
        )
    if medium.rank <= 1:
        return integrate_laminate(job, medium)
    features = Features.of(medium)
    if board := Board.found_in(medium):
        return solve_board(job, medium, board, features)
    if tiled := TiledMedium.found_in(medium):
        return TilingRefinement(job, tiled, features).run()
    return Refinement(job, medium, features, subdivide).run()
