"""Remainders and steps in formulas."""

import numpy as np
import pytest

import quasipde as qp

POINTS = np.random.default_rng(0).uniform(-50, 50, (2, 2000))


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("mod(x, 1.5) + y % -2", lambda x, y: np.mod(x, 1.5) + np.mod(y, -2)),
        ("x - floor(x) + (2*y - round(2*y))**2", lambda x, y: x - np.floor(x) + (2 * y - np.round(2 * y)) ** 2),
        ("mod(floor(x) + floor(y), 3) == 1", lambda x, y: np.mod(np.floor(x) + np.floor(y), 3) == 1),
        ("floor(3*cos(x)) + mod(5*sin(y), 2)", lambda x, y: np.floor(3 * np.cos(x)) + np.mod(5 * np.sin(y), 2)),
        ("asin(sin(x)/2) + acos(cos(y)/3) + 7 % 4", lambda x, y: np.asin(np.sin(x) / 2) + np.acos(np.cos(y) / 3) + 3),
        ("cos(pi*floor(x + sin(y)))", lambda x, y: np.cos(np.pi * np.floor(x + np.sin(y)))),
    ],
)
def test_remainders_and_steps_in_formulas(formula, plain):
    np.testing.assert_allclose(qp.function(formula, 2)(*POINTS), plain(*POINTS), atol=1e-11)
