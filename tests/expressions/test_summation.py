"""The ways to sum a series must agree."""

import numpy as np

import quasipde as qp
from quasipde.expressions.points import Scattered

POINTS = np.random.default_rng(0).uniform(-50, 50, (2, 2000))


def test_the_compiled_cosines_are_the_librarys():
    series, angles = qp.function("1 + cos(x + 1) - 2*sin(2*x - y)")._node, tuple(POINTS)
    np.testing.assert_allclose(*(series.values(Scattered(angles, in_bulk=own)) for own in (True, False)), atol=2e-13)
