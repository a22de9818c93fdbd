"""The proved bounds, against exact answers of small random systems."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from known import SEEDS
from probes import random_system
from scipy.linalg import eigh

from quasipde.physics.core.certificate import Premises, Rounding, Trial, certify_solution, certify_tensor

EXACT = Rounding(0.0, 0.0, 0.0)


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
