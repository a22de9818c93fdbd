"""Quasiperiodic laminates whose thin or steep layers a sample of points would miss."""

import numpy as np
import pytest
from known import true_error
from probes import best

import quasipde as qp


@pytest.mark.parametrize(("join", "mean_reciprocal", "converges"), [("|", 2.4, True), ("&", 1.4, False)])
def test_thin_quasiperiodic_layers_are_found_on_every_axis(join, mean_reciprocal, converges):
    """The two families meet in 4e-9 of the torus, which no line of affordable length crosses often."""
    first, second = "(abs(mod(x, 1) - 0.3) < 5e-5)", "(abs(mod(sqrt(2)*x, 1) - 0.6) < 2e-5)"
    result = best(
        qp.homogenize, f"where({first} {join} {second}, {1e-4 if converges else 1e-8}, 1)*(2 + cos(sqrt(3)*x))"
    )
    assert result.converged == converges
    assert true_error(result, [[np.sqrt(3) / mean_reciprocal]]) <= result.error


def test_a_steep_quasiperiodic_ramp():
    result = qp.homogenize("(1 + 999999*mod(x, 1))*(2 + cos(sqrt(2)*x))", tol=1e-3)
    assert true_error(result, [[999999 / np.log(1e6) * np.sqrt(3)]]) <= result.error
