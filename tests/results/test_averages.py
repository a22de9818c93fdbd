"""The means of every method's fields against a weight, against the closed forms of layers."""

import numpy as np
import pytest
from known import voxels

import quasipde as qp
from quasipde.physics.posing.linear import material_of
from quasipde.results.averages import weighted_means

X = (np.arange(4000) + 0.5) / 4000
STEPS = np.array([[1.0, 1], [4, 4], [2, 2], [2, 2]])


@pytest.mark.parametrize(
    ("medium", "method", "within"),
    [
        ("2 + cos(2*pi*x)", "adaptive", 1e-5),
        ("exp(cos(2*pi*x))", "collocation", 1e-5),
        (voxels(STEPS), "mesh", 1e-6),
        ("where(mod(x, 1) < 0.3, 3, 1)", "mesh", 1e-2),
    ],
)
def test_layers(medium, method, within):
    """Across layers the field is the harmonic mean over a, and along them it is 1."""
    result, a = qp.homogenize(medium, dim=2, method=method), qp.function(medium, 2)
    weight, values = material_of(a * a * a, 2), a(X, 0)
    harmonic, along = 1 / np.mean(1 / values), np.mean(values**3)
    for with_mean_fields, across in ((False, harmonic**2 * values.mean()), (True, harmonic * np.mean(values**2))):
        means = weighted_means(result._answers(), weight, with_mean_fields)
        np.testing.assert_allclose(means, np.diag([across, along]), atol=within * along)


def test_the_weight_of_a_change_gives_the_tensors_derivative():
    def solid(step):
        return qp.homogenize(qp.Elastic(bulk=f"3 + {step}*cos(x) + cos(x + sqrt(2)*y)", shear="2 + cos(y)"), tol=1e-12)

    change = material_of(qp.Elastic(bulk="cos(x)", shear=0), 2)
    difference = (solid(0.5001).tensor - solid(0.4999).tensor) / 2e-4
    np.testing.assert_allclose(weighted_means(solid(0.5)._answers(), change), difference, atol=1e-6)
