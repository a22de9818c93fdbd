"""Periodic formulas with jumps, holes or kinks: the proved bounds, and the enclosures that they rest on."""

import numpy as np
import pytest
import sharp_media
from known import true_error
from sharp import HARD_CASES, medium_of

import quasipde as qp
from quasipde.methods.mesh.proved.background import bisected, first_triangles
from quasipde.methods.mesh.proved.conforming import Tangled, Triangles, twin_sides

R2 = "((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2)"
SQUARE = "max(abs(mod(x, 1) - 0.5), abs(mod(y, 1) - 0.5))"


def assert_holds(result, exact, leeway=1e-13):
    assert result.certified and result.error <= result.tol
    margin = leeway * np.abs(exact).max()
    assert np.linalg.eigvalsh(exact - result.lower).min() >= -margin
    assert np.linalg.eigvalsh(result.upper - exact).min() >= -margin


@pytest.mark.parametrize("name", [name for name in HARD_CASES if name != "rare-layers"])
def test_hard_reference_cases(name):
    case = HARD_CASES[name]
    result = qp.homogenize(medium_of(name), tol=case["tol"])
    if "tensor" in case:
        assert_holds(result, np.array(case["tensor"]), case["within"])
    else:
        assert result.certified and result.upper[0, 0] >= case["xx_at_least"] and result.error <= case["tol"]


@pytest.mark.parametrize(
    ("medium", "tol", "exact"),
    [
        ("where(sin(x)*sin(y) > 0, 1e6, 1e-6)", 1e-2, 1),
        ("1 + 999*mod(floor(2*x) + floor(2*y), 2)", 1e-4, np.sqrt(1000)),
        ("where(cos(x) + cos(y) > 0, 100, 1)", 1e-4, 10),
        ("where(min(cos(x), cos(y)) == cos(x), 100, 1)", 1e-3, 10),
        (f"where({SQUARE} < 0.25, 10, 1)", 1e-5, np.sqrt(31 / 13)),
        (f"where({SQUARE} < 0.25, 0, 1)", 1e-4, 1 / np.sqrt(3)),
        ("where(sin(x)*sin(y) > 0, 1, 0)", 1e-2, 0),
        (f"where({R2} < 0.26, 0, 1)", 1e-2, 0),
        ("(1 + abs(cos(x)))*(1 + abs(cos(y)))", 1e-4, np.pi / 2 * (1 + 2 / np.pi)),
        ("(1 + 9999*mod(x, 1))*(1 + 9999*mod(y, 1))", 1e-3, 9999 / np.log(1e4) * 5000.5),
    ],
)
def test_isotropic_closed_forms(medium, tol, exact):
    assert_holds(qp.homogenize(medium, tol=tol), exact * np.eye(2))


@pytest.mark.parametrize(
    "medium",
    [
        "where(sin(x + 0.3*sin(2*y))*sin(y) > 0, 100, 0.01)",
        [["where(sin(x)*sin(y) > 0, 5, 0.2)", 0], [0, "where(sin(x)*sin(y) > 0, 0.2, 5)"]],
    ],
    ids=["curves that cross", "crystals"],
)
def test_self_dual_media_with_hard_corners(medium):
    result = qp.homogenize(medium)
    assert result.certified and np.linalg.det(result.lower) <= 1 <= np.linalg.det(result.upper)


def test_oblique_stripes_conduct_only_along_themselves():
    result = qp.homogenize("where(mod(x + 2*y + 0.1*sin(2*pi*x), 1) < 0.3, 0, 2)", tol=1e-3)
    along = np.array([2, -1]) / np.sqrt(5)
    assert result.certified and np.abs(result.upper @ [1, 2]).max() < 1e-14 and 1 < along @ result.lower @ along < 1.4
    assert "percolate" in str(result)


def test_holes_that_just_touch_are_not_decided_but_bounded():
    with pytest.raises(qp.ConvergenceError, match="percolates") as stopped:
        qp.homogenize(f"where({R2} < 0.25, 0, 1)", max_memory="50MB")
    assert not stopped.value.result.lower.any() and 0 < stopped.value.result.upper[0, 0] < 0.01


def test_beyond_a_proof_the_estimate_lies_within_the_bounds():
    result = qp.homogenize(qp.media.inclusions("square", 3, 1, fraction=0.3), tol=2e-5, max_memory="60MB")
    exact = sharp_media.rayleigh("square", 3, 0.3)
    assert not result.certified and true_error(result, exact * np.eye(2)) <= result.error
    assert result.lower[0, 0] < exact < result.upper[0, 0] < 1.01 * result.lower[0, 0]


def test_a_grid_that_misses_a_layer_is_caught_by_the_bounds():
    medium = "where(abs(mod(x, 1) - 0.3217) < 1e-5, 1e-5, 1)*(2 + cos(2*pi*y))"
    try:
        result = qp.homogenize(medium, method="collocation", max_memory="30MB")
    except qp.ConvergenceError as stopped:
        result = stopped.result
    assert true_error(result, np.diag([2 / (3 - 2e-5), np.sqrt(3) * (1 - 2e-5)])) <= result.error


def test_bisection_leaves_no_hanging_node_and_a_spoilt_mesh_is_noticed():
    points, rng = first_triangles(np.array([4, 8])), np.random.default_rng(0)
    for _ in range(8):
        points = bisected(points, rng.random(len(points)) < 0.1)[0]
    vertices = np.unique((points % 1).reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 3)
    assert len(twin_sides(Triangles(points, vertices))) == 1.5 * len(points)
    vertices[0, 0] = vertices.max() + 1
    with pytest.raises(Tangled):
        twin_sides(Triangles(points, vertices))
