"""Media that a formula gives, with sharp interfaces or kinks: on meshes that are fitted to them."""

from ...job import Job, Outcome
from .boards import Board, solve_board
from .features import Features
from .laminates import integrate_laminate
from .medium import SharpMedium
from .refinement import Refinement


def homogenize_formula(job: Job, subdivide: int) -> Outcome:
    medium = SharpMedium.of(job.problem)
    if medium.rank <= 1:
        return integrate_laminate(job, medium)
    features = Features.of(medium)
    if board := Board.found_in(medium):
        return solve_board(job, medium, board, features)
    return Refinement(job, medium, features, subdivide).run()
