"""Every method takes a polarisation as a load, against Levin's relation and the closed form of layers."""

import numpy as np
import pytest
from known import OCTAGONAL, random_image, voxels

import quasipde as qp
from quasipde.methods.task import Task
from quasipde.physics.posing.linear import pose

DISCS = "where((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2 < 0.1, 1, 0)"
IMAGE = (random_image(3, 2, cubic=True) > 0.5) * 1.0
UNIT = np.array([1, 1, 0])


def solved(coefficient, free_field, method, tol):
    problem = pose(coefficient, dim=2, free_field=free_field).problem
    outcome = method._run(Task(problem, tol, 1 << 30))
    assert not outcome.failure
    return outcome


@pytest.mark.parametrize(
    ("phase", "method", "tol"),
    [
        (voxels(IMAGE), qp.Mesh(2), 1e-10),
        (voxels(IMAGE, mirror=True), qp.Mesh(), 1e-10),
        ("where(mod(x + y, 1) < 0.3, 1, 0)", qp.Mesh(), 1e-8),
        (DISCS, qp.Mesh(), 1e-2),
        (DISCS, qp.Collocation(33), 1e-10),
        pytest.param(qp.media.tiling("ammann-beenker", [1, 0]), qp.Mesh(), 1e-2, marks=pytest.mark.slow),
        pytest.param(f"where({OCTAGONAL} > 0, 1, 0)", qp.Mesh(), 2e-2, marks=pytest.mark.slow),
    ],
)
def test_levins_relation_for_two_phases(phase, method, tol):
    """One uniform strain gives both phases the same stress, so the polarisation's mean stress follows from C*."""
    phase = qp.function(phase, 2)
    outcome = solved(qp.Elastic(lame=1 + 3 * phase, shear=1 + phase), [phase / 2, phase / 2, 0], method, tol)
    # The plane bulk moduli are 2 and 6, and the strain e has 2 e = 6 (e + 1/2).
    strain = -0.75
    expected = 2 * 2 * strain * UNIT - outcome.tensor[:3, :3] @ (strain * UNIT)
    np.testing.assert_allclose(outcome.tensor[:3, 3], expected, atol=10 * tol)


@pytest.mark.parametrize("method", [qp.Adaptive(), qp.Collocation()])
def test_smooth_layers(method):
    """Across layers the flux a (u' + f) is uniform, and along them nothing relaxes."""
    outcome = solved("2 + cos(x)", ["0.5 + sin(x)", "cos(x)"], method, 1e-10)
    np.testing.assert_allclose(outcome.tensor[:2], [[3**0.5, 0, 3**0.5 / 2], [0, 2, 0.5]], atol=1e-9)
    assert outcome.certified == isinstance(method, qp.Adaptive)


@pytest.mark.parametrize("seed", range(6))
def test_a_uniform_free_strain_is_a_mean_strain_also_among_voids(seed):
    image, free = random_image(seed, 2), np.array([0.3, -0.2, 0.5])
    tensor = solved(qp.Elastic(lame=voxels(image), shear=voxels(image)), free, qp.Mesh(2), 1e-10).tensor
    np.testing.assert_allclose(tensor[:3, 3], tensor[:3, :3] @ free, atol=1e-7)
    # The corner's own term is a third of the stiffness's trace.
    assert tensor[3, 3] == pytest.approx(free @ tensor[:3, :3] @ free + 7 / 3 * image.mean(), abs=1e-7)
