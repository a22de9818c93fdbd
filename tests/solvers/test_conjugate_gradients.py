"""Conjugate gradients, against a direct solve and on systems that break them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SEEDS
from probes import random_system

from quasipde.solvers.cg import conjugate_gradients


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
