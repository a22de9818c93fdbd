import numpy as np
import pytest
from known import CASES, assert_bracketed, laminate, true_error

import quasipde as qp

GOLDEN = (1 + 5**0.5) / 2


@pytest.mark.parametrize(("order", "axes"), [(3, 2), (4, 2), (5, 4), (7, 6), (8, 4), (10, 4), (12, 4), (18, 6)])
def test_a_star_has_its_symmetry_and_the_least_torus(order, axes):
    medium, z = qp.media.star(order), np.array([1 + 2j, -7 + 0.3j])
    turned = z * np.exp(2j * np.pi / order)
    assert medium.projection.shape == (2, axes)
    np.testing.assert_allclose(medium(turned.real, turned.imag), medium(z.real, z.imag), atol=1e-13)


def test_named_media_are_the_reference_ones():
    assert_bracketed(qp.homogenize(qp.media.star(8)), CASES["octagonal"]["tensor"])
    assert_bracketed(qp.homogenize(qp.media.icosahedral(mean=8)), CASES["icosahedral"]["tensor"])


@pytest.mark.parametrize("angle", ["atan(3/4)*180/pi", float(np.degrees(np.arctan2(3, 4)))])
def test_a_commensurate_bilayer_is_its_periodic_cell(angle):
    medium = qp.media.bilayer(angle, mean=4.5)
    y = 2 * np.pi * np.arange(405) / 405
    a, b = y[:, None], y[None]
    cell = 4.5 + np.cos(5 * a) + np.cos(5 * b) + np.cos(4 * a + 3 * b) + np.cos(4 * b - 3 * a)
    exact = qp.homogenize(qp.Function.from_samples(cell, np.eye(2)), tol=1e-13).tensor
    assert medium.projection.shape == (2, 2)
    assert_bracketed(qp.homogenize(medium, tol=1e-11), exact)
    assert true_error(qp.homogenize(qp.media.bilayer(36.8, mean=4.5)), exact) > 1e-6


def test_hexagonal_bilayers():
    angles = (0, float(np.degrees(np.arccos(13 / 14))), 10, 60)
    assert [qp.media.bilayer(angle, "hexagonal").projection.shape[1] for angle in angles] == [2, 2, 4, 2]


def test_the_fibonacci_laminate():
    medium, x = qp.media.fibonacci(10, 1), np.arange(0, 200, 0.001)
    walls = np.flatnonzero(np.diff(medium(x)))
    counts = [np.diff(x[walls])[medium(x[walls[:-1] + 1]) == value] for value in (10, 1)]
    assert set(np.round(counts[0] / GOLDEN, 2)) == {1, 2}
    assert set(np.round(counts[1], 2)) == {1}
    result = qp.homogenize(medium, tol=1e-3)
    assert true_error(result, laminate([1], GOLDEN**2 / (1 + GOLDEN**2), 10, 1)) <= result.error <= 1e-3


def test_two_phase_meets_its_fraction():
    medium = qp.media.two_phase("cos(x) + cos(sqrt(2)*x)", 5, 1, fraction=0.3)
    assert np.mean(medium(np.linspace(0, 1e5, 2_000_000)) == 5) == pytest.approx(0.3, abs=5e-4)
    assert true_error(qp.homogenize(medium, tol=1e-3), laminate([1], 0.3, 5, 1)) < 1e-3
    with pytest.raises(qp.InputError, match="flat"):
        qp.media.two_phase("max(cos(x), 0)", 5, 1, fraction=0.8)
    with pytest.raises(qp.InputError, match="between 0 and 1"):
        qp.media.two_phase("cos(x)", 5, 1, fraction=30)
