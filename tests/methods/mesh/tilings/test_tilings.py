"""Tilings of high contrast, and the stars that resolve their corners."""

import numpy as np
import pytest
from known import true_error
from scipy.linalg import eigh

import quasipde as qp
from quasipde.methods.mesh.tilings.stars import star_energy
from quasipde.methods.mesh.tilings.tiles import Partition

SLOW = pytest.mark.slow
GRADIENT = np.eye(2)[:, :, None]
SQUARE = np.array([[1.0, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1], [1, -1]])


def nodes_round(outline, degree):
    shares = (1 + Partition(np.array([0.0, 1]), degree).local_nodes[:-1, None]) / 2
    return (outline[:, None] + shares * (np.roll(outline, -1, axis=0) - outline)[:, None]).reshape(-1, 2)


@pytest.mark.parametrize("contrast", [2, 1e3, 1e12])
def test_a_star_has_the_energy_of_the_singular_field_of_a_checkerboard(contrast):
    """In the good quadrants u = +-r^mu cos(mu t), with t from their middles, and in the poor ones r^mu sin(mu t)."""
    degree, mu = 10, 4 / np.pi * np.arctan(contrast**-0.5)
    matrices = np.repeat([contrast, 1, contrast, 1], 2)[:, None, None] * np.eye(2)
    x, y = nodes_round(SQUARE, degree).T
    quadrant = np.arange(len(x)) // (2 * degree)
    turn = np.arctan2(y, x) % (2 * np.pi) - (quadrant + 0.5) * np.pi / 2
    shape = np.where(quadrant % 2, -np.sin(mu * turn) * contrast**0.5, np.cos(mu * turn))
    u = np.where(quadrant < 2, 1, -1) * np.hypot(x, y) ** mu * shape
    # |grad u| = mu r^(mu - 1) in the good quadrants, and each of the eight triangles has the same energy.
    points, weights = np.polynomial.legendre.leggauss(30)
    exact = 8 * contrast * mu / 2 * np.pi / 8 * weights @ np.cos(np.pi / 8 * (1 + points)) ** (-2 * mu)
    found = u @ star_energy(SQUARE, matrices, GRADIENT, degree)[2:, 2:] @ u
    assert found == pytest.approx(exact, rel=1e-7)


def test_a_mean_field_that_no_gradient_cancels_is_relaxed_as_in_a_laminate():
    """Two half planes, coupled to a third axis along which nothing varies."""
    upper, lower = np.array([[2, 0.3, 0.5], [0.3, 1, -0.4], [0.5, -0.4, 3]]), np.diag([20.0, 50, 7])
    mean_field = np.array([0.7, 0.2, 1])
    jump = ((lower - upper) @ mean_field)[1] / upper[1, 1]
    above = mean_field + np.array([0, jump, 0])
    energy = star_energy(SQUARE, np.repeat([upper, lower], 4, axis=0), np.eye(2, 3)[:, :, None], 3)
    unknowns = np.append(mean_field, jump * nodes_round(SQUARE, 3)[:, 1].clip(min=0))
    assert unknowns @ energy @ unknowns == pytest.approx(2 * (above @ upper @ above + mean_field @ lower @ mean_field))


@pytest.mark.parametrize(
    ("name", "contrast"),
    [("penrose", 100), *(pytest.param(*own, marks=SLOW) for own in [("ammann-beenker", 1e12), ("penrose", 1e3)])],
)
def test_a_high_contrast_reaches_the_default_tolerance_and_is_isotropic(name, contrast):
    result = qp.homogenize(qp.media.tiling(name, [contrast, 1]), max_memory="4GiB")
    assert result.method == "mesh" and result.error < 1e-2
    assert true_error(result, np.trace(result.tensor) / 2 * np.eye(2)) < result.error


def test_a_solid_of_one_shear_modulus_has_hills_stiffness():
    exact = np.diag([2.0, 2, 1])
    exact[:2, :2] += 1 / (0.5 / (1000 + 4 / 3) + 0.5 / (1 + 4 / 3)) - 2
    result = qp.homogenize(qp.Elastic(bulk=qp.media.tiling("ammann-beenker", [1000, 1]), shear=1))
    assert true_error(result, exact) < result.error < 1e-2


@SLOW
def test_faint_struts_between_unlike_tiles_change_next_to_nothing():
    """The stars are then small, and the tiles are meshed round them."""
    tiles, struts = (
        qp.media.tiling("ammann-beenker", [100, 1]),
        qp.media.tiling("ammann-beenker", 1, edges=1.001, width=0.3),
    )
    plain, strutted = (qp.homogenize(medium, tol=0.05, method="mesh") for medium in (tiles, tiles * struts))
    assert plain.settings["tiles"] == strutted.settings["tiles"]
    assert np.abs(eigh(strutted.tensor, plain.tensor, eigvals_only=True) - 1).max() < 5e-3


@SLOW
def test_a_cell_that_is_shorter_than_the_chains_of_good_tiles_owns_up_to_its_anisotropy():
    with pytest.raises(qp.ConvergenceError, match="larger periodic tiling") as stopped:
        qp.homogenize(qp.media.tiling("penrose", [1e8, 1]), tol=0.3, method="mesh", max_memory="500MB")
    result = stopped.value.result
    assert true_error(result, np.trace(result.tensor) / 2 * np.eye(2)) < result.error
