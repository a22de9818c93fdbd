"""A grid's operator: its reuse, and the memory that it takes."""

import numpy as np
import pytest
from probes import peak_of

import quasipde as qp
from quasipde.methods.collocation.discretisation import discretise, memory_needed
from quasipde.physics.posing.linear import pose
from quasipde.runtime.ranks import Team
from quasipde.solvers.mixed_precision import MixedPrecisionSolver


@pytest.mark.parametrize("sizes", [(33, 5), (256, 3)], ids=str)
def test_an_operator_outlives_a_solve_and_takes_a_new_coefficient(sizes):
    problem = pose("2 + cos(x) + 1e-30*cos(y)").problem
    operator = discretise(problem, sizes, Team(), None).operator
    unknowns = [operator.pack(np.zeros((1, *operator.layout.shape), dtype=complex)) for _ in range(2)]
    first = MixedPrecisionSolver(operator, problem.loading, [], unknowns).solve(1e-12)
    operator.set_coefficient([1.25 + np.cos(operator.layout.grid.angles[0])], 0.25, 2.25, precondition=True)
    second = MixedPrecisionSolver(operator, problem.loading, [], unknowns).solve(1e-12)
    np.testing.assert_allclose(
        [first.energies, second.energies], [np.diag([0.75**0.5, 1]), np.diag([0.75, 1.25])], atol=1e-9
    )


SMOOTH = "exp(cos(x)*sin(y) + cos(x + 2*y))"


@pytest.mark.parametrize(
    ("coefficient", "source", "sizes"),
    [
        (
            qp.Function.from_samples(np.random.default_rng(0).choice([1.0, 10.0], (495, 495)), np.eye(2)),
            None,
            (495, 495),
        ),
        (SMOOTH, "exp(1j*x + cos(y))", (512, 512)),
        ([[SMOOTH, "cos(x + y)/20"], ["cos(x + y)/20", "2 + cos(y)*sin(x)"]], None, (495, 495)),
        ("where(cos(x) + cos(y) + cos(z) > 1, 5, 1)", None, (63, 63, 63)),
        (qp.Elastic(young=SMOOTH, poisson=0.3), ("sin(x)", "sin(y)"), (512, 512)),
        (qp.Elastic(bulk="3 + cos(x) + cos(y)*cos(z)", shear="2 + sin(x + y + z)"), None, (63, 63, 63)),
    ],
    ids=["samples", "complex source", "matrix", "jumps", "force", "solid"],
)
def test_the_memory_model_of_a_grid_against_its_measured_peak(coefficient, source, sizes):
    job = qp.homogenize if source is None else lambda a, **options: qp.solve(a, source, **options)
    peak = peak_of(lambda: job(coefficient, tol=1e-3, method=qp.Collocation(sizes)))
    assert 0.4 < peak / memory_needed(pose(coefficient, source).problem, sizes, 1) <= 1
