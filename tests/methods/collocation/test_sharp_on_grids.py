"""Collocation's error across sharp interfaces."""

import numpy as np
import pytest
from known import true_error
from probes import best
from sharp import CASES

import quasipde as qp

POINTS = np.random.default_rng(0).uniform(-50, 50, (2, 2000))


@pytest.mark.parametrize("contrast", [10, 40])
@pytest.mark.parametrize("level", ["sin(x)*sin(y)", "cos(x + 0.2) + cos(y + 0.5)"])
def test_collocation_does_not_trust_grids_that_agree_on_a_checkerboard(level, contrast):
    result = best(qp.homogenize, f"where({level} > 0, {contrast}, 1)", method="collocation", max_memory="60MB")
    assert true_error(result, np.sqrt(contrast) * np.eye(2)) <= result.error < 0.5


@pytest.mark.slow
def test_collocation_covers_its_error_on_a_line():
    result = qp.homogenize(CASES["layers-0.51"]["coefficient"], method="collocation")
    assert true_error(result, CASES["layers-0.51"]["tensor"]) <= result.error
    medium, x = qp.function("where(cos(x) + cos(sqrt(2)*x) > 0, 100, 1)"), 1e3 * POINTS.ravel()
    solution, a = best(qp.solve, medium, "sin(x)", tol=0.3, max_memory="30MB", method="collocation"), medium(x)
    slope = (np.cos(x) - np.mean(np.cos(x) / a) / np.mean(1 / a)) / a
    assert np.sqrt(np.mean(a * (solution.u.grad()[0](x) - slope) ** 2) / np.mean(a * slope**2)) <= solution.error
