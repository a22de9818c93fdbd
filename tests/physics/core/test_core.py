"""The parts that the bounds rest on, each against a slow and obvious twin."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import OCTAGONAL, SEEDS
from scipy.linalg import eigh

import quasipde as qp
from quasipde.expressions.points import Scattered
from quasipde.expressions.tree import evaluate
from quasipde.methods.collocation.discretisation import discretise, memory_needed
from quasipde.physics.core.certificate import Premises, Rounding, Trial, certify_solution, certify_tensor
from quasipde.physics.core.pattern import Pattern
from quasipde.physics.posing.linear import pose
from quasipde.ranges.intervals import enclose
from quasipde.runtime.ranks import Team
from quasipde.solvers.cg import conjugate_gradients
from quasipde.solvers.mixed_precision import MixedPrecisionSolver

EXACT = Rounding(0.0, 0.0, 0.0)
A, B = "(cos(x + 1) + sin(2*y)/2)", "(0.3 + sin(x - y))"
FORMULAS = [
    *(f"{name}(1.4*{A})" for name in ("sin", "cos", "tan", "exp", "tanh", "sinh", "cosh", "atan", "abs", "sign")),
    *(f"log(2 + {A})", f"sqrt(2 + {A})", f"exp({A})*{B}", f"{A}/{B}", f"min({A}, {B})", f"max({A}, {B}, 0.2)"),
    *(f"sinh({A})^2", f"sinh({A})^3", f"sinh({A})^-2", f"(2 + {A})^{B}", f"where({A} > {B}, {A}, -3)"),
    *(f"({A} <= 0) & ({B} > 0)", f"({A} < 0) | ({B} >= 1)", f"{A}*{B}"),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_enclosure_holds_every_value_and_closes_in_on_it(formula):
    node, rng = qp.function(formula)._node, np.random.default_rng(0)
    axes = qp.function(formula).projection.shape[1]
    centres = rng.uniform(0, 2 * np.pi, (300, axes))
    for width in (3, 0.3, 1e-6):
        widths = width * rng.uniform(0.5, 1, axes)
        low, high = enclose(node, centres, widths)
        for offset in np.concatenate([rng.uniform(-1, 1, (30, axes)), rng.choice([-1, 1], (8, axes))]):
            values = evaluate(node, Scattered.from_rows(centres + offset * widths))
            slack = 1e-12 * (1 + np.abs(values))
            assert ((low <= values + slack) & (values - slack <= high)).all()
    assert np.median(high - low) < 1e-4


def random_system(seed, columns):
    """A = B^T C B and b = -B^T C E, for a C of known floor whose compression onto the mean fields E is I."""
    rng = np.random.default_rng(seed)
    factor = np.eye(30) + rng.normal(size=(30, 30)) / 15
    scaling = np.eye(30)
    scaling[:columns, :columns] = np.linalg.inv(np.linalg.cholesky((factor @ factor.T)[:columns, :columns]))
    whole = scaling @ factor @ factor.T @ scaling.T
    return whole[columns:, columns:], -whole[columns:, :columns], np.linalg.eigvalsh(whole)[0], rng


def trial_of(matrix, b, w):
    r = b - matrix @ w
    return Trial(b.T @ w + w.T @ r, w.T @ w, r.T @ r)


@given(SEEDS, st.sampled_from([1, 3, 6]), st.sampled_from([1, 1e-2, 1e-5]))
def test_the_certificate_brackets_the_exact_schur_complement(seed, columns, noise):
    matrix, b, floor, rng = random_system(seed, columns)
    exact_w, to_user = (
        np.linalg.solve(matrix, b),
        np.eye(columns) + np.tril(rng.normal(size=(columns, columns)), -1) / 2,
    )
    exact = to_user @ (np.eye(columns) - b.T @ exact_w) @ to_user.T
    trial = trial_of(matrix, b, exact_w + noise * rng.normal(size=b.shape))
    found = certify_tensor(trial, Premises(floor, to_user @ to_user.T, to_user), EXACT)
    assert np.linalg.eigvalsh([found.upper - exact, exact - found.lower]).min() > -1e-14
    true_error = np.abs(eigh(exact - found.tensor, found.tensor, eigvals_only=True)).max()
    assert true_error <= found.error
    assert noise == 1 or found.error < 300 * noise**2 / floor**2


@given(SEEDS, st.sampled_from([1e-2, 1e-8]))
def test_the_bound_on_a_solution_is_met_along_the_weakest_direction(seed, noise):
    matrix, b, _, rng = random_system(seed, 1)
    (floor, *_), vectors = np.linalg.eigh(matrix)
    exact_w = np.linalg.solve(matrix, b)
    for direction, least_share in ((rng.normal(size=b.shape) / 5, 0.1), (vectors[:, :1], 0.99)):
        error = noise * np.linalg.norm(exact_w) * direction
        true_error = np.sqrt((error.T @ matrix @ error) / (exact_w.T @ b)).item()
        found = certify_solution(trial_of(matrix, b, exact_w + error), Premises(floor, np.eye(1), np.eye(1)), EXACT)
        assert least_share * found.error <= true_error <= found.error * (1 + 1e-6)


def run_cg(matrix, b, limit=50, weights=None):
    x, r, steps = np.zeros_like(b), b.copy(), []
    precondition = None if weights is None else lambda v, out: np.multiply(weights, v, out)

    def is_done(progress):
        steps.append(progress)
        return progress.rho < 1e-26

    converged = conjugate_gradients(
        lambda v, out: np.matmul(matrix, v, out), x, r, is_done, limit, precondition=precondition
    )
    return converged, x, r, steps


@given(SEEDS, st.booleans())
def test_cg_solves_and_counts_its_gain(seed, preconditioned):
    matrix, b, _, rng = random_system(seed, 1)
    b = b[:, 0] * np.exp(1j * rng.normal(size=29))
    converged, x, r, steps = run_cg(matrix, b, 100, 1 / np.diag(matrix) if preconditioned else None)
    assert converged
    np.testing.assert_allclose([x, r], [np.linalg.solve(matrix, b), b - matrix @ x], atol=1e-11)
    assert steps[-1].gain == pytest.approx(np.vdot(b, x).real)


@pytest.mark.parametrize(
    ("diagonal", "weights", "limit"),
    [
        ([1, 2, -4], None, 50),
        ([1, 2, np.nan], None, 50),
        ([0, 0, 0], None, 50),
        ([1, 2, 3], [1, -3, 1], 50),
        ([1, 2, 3], None, 2),
    ],
    ids=["indefinite", "NaN", "singular", "indefinite preconditioner", "too few steps"],
)
def test_cg_reports_its_breakdown_and_keeps_a_finite_iterate(diagonal, weights, limit):
    converged, x, _, _ = run_cg(np.diag(diagonal).astype(float), np.ones(3), limit, weights)
    assert not converged
    assert np.isfinite(x).all()
    assert run_cg(np.eye(3), np.zeros(3))[0]


@given(SEEDS, st.integers(1, 6))
def test_the_inverse_by_entries_and_its_pivots(seed, size):
    rng = np.random.default_rng(seed)
    places = [(i, j) for i in range(size) for j in range(i, size) if i == j or rng.random() < 0.4]
    matrices = Pattern.of_places(size, places).dense([rng.normal(size=40) + 1.5 * (i == j) for i, j in places])
    pattern = Pattern.of_places(size, places).filled()
    inverse, pivots = pattern.inverse([matrices[:, i, j] for i, j in pattern.places])
    np.testing.assert_allclose(
        pattern.dense(inverse) @ matrices, np.broadcast_to(np.eye(size), matrices.shape), atol=1e-7
    )
    np.testing.assert_array_equal(np.min(pivots, axis=0) > 0, np.linalg.eigvalsh(matrices)[:, 0] > 0)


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


def peak_of(job):
    job()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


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


@pytest.mark.parametrize(
    "coefficient", [qp.media.star(16), qp.Elastic(young=f"4.1 + {OCTAGONAL}", poisson=0.3)], ids=str
)
def test_a_set_of_modes_keeps_within_max_memory(coefficient):
    def job():
        with pytest.raises(qp.ConvergenceError, match="max_memory"):
            qp.homogenize(coefficient, tol=1e-13, max_memory=3e7, method=qp.Adaptive())

    assert 0.4 < peak_of(job) / 3e7 <= 1
