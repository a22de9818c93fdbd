"""Formulas with sharp interfaces: fitted meshes, holes, inclusions, and the honesty of every estimate."""

import numpy as np
import pytest
import sharp_media
from known import OCTAGONAL, true_error
from sharp import CASES, medium_of

import quasipde as qp

POINTS = np.random.default_rng(0).uniform(-50, 50, (2, 2000))


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("square-discs-0.5-10", None),
        ("square-discs-0.5-0", 1e-4),
        ("hexagonal-discs-0.8-50", None),
        ("spheres-10", None),
        ("gyroid-1000", None),
        ("checkerboard-40", None),
        ("checkerboard-100", None),
        ("four-phase", None),
        ("layers-0.51", None),
        ("octagonal", 1e-2),
        ("octagonal-holes", 2e-2),
        ("heptagonal", 1e-2),
        ("penrose-4-1", None),
        ("ammann-beenker-4-1", None),
    ],
)
def test_reference_cases(name, tol):
    result = qp.homogenize(medium_of(name), tol=tol or CASES[name]["tol"])
    assert result.method == "mesh" and result.certified == (result.projection.shape in ((1, 1), (2, 2)))
    assert true_error(result, CASES[name]["tensor"]) <= result.error <= result.tol


def test_the_multipoles_match_the_reference():
    assert sharp_media.rayleigh("hexagonal", 50, 0.8) == pytest.approx(8.260012677453602, abs=1e-10)


def test_phases_that_vary_and_are_matrices():
    """A shear of space turns a self-dual scalar medium into this one."""
    scalar = qp.function("exp(sign(cos(x - y/2) + 0.6*cos(y + 1)) + sin(x - y/2)/2)")
    result = qp.homogenize([[1.25 * scalar, 0.5 * scalar], [0.5 * scalar, scalar]], tol=1e-3)
    assert result.method == "mesh" and abs(np.sqrt(np.linalg.det(result.tensor)) - 1) < result.error


@pytest.mark.slow
def test_kinks_gain_from_the_fitting():
    result = qp.homogenize("(1 + abs(cos(x)))*(1 + abs(cos(y)))", tol=1e-5, method="mesh")
    assert true_error(result, np.pi / 2 * (1 + 2 / np.pi) * np.eye(2)) <= result.error


def test_rods_in_space_conduct_as_discs_across_and_as_the_mean_along():
    result = qp.homogenize(qp.media.inclusions("square", 5, 1, fraction=0.3), dim=3, tol=1e-3)
    assert true_error(result, np.diag([*[sharp_media.rayleigh("square", 5, 0.3)] * 2, 2.2])) <= result.error


def test_a_solid_of_layers_and_one_with_holes():
    layers = qp.homogenize(qp.Elastic(bulk=2, shear="where(cos(x) + cos(sqrt(2)*x) > 0, 9, 1)"), tol=1e-3)
    assert layers.tensor[2, 2] == pytest.approx(1.8, rel=layers.error)
    plate = qp.media.inclusions("hexagonal", 0, 1, fraction=0.4)
    first, second = (qp.homogenize(qp.Elastic(young=plate, poisson=nu, plane="stress"), tol=2e-3) for nu in (0, 0.45))
    assert first.moduli["young"] == pytest.approx(second.moduli["young"], rel=2 * (first.error + second.error))
    assert first.moduli["anisotropy"] < first.error


@pytest.mark.parametrize(
    ("medium", "exact"),
    [
        ("where(cos(x) > 0.5, 0, 3) + 0*cos(y)", np.diag([0, 2.0])),
        ("where((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2 < 0.1, 1, 0)", np.zeros((2, 2))),
        ("where((cos(x) > 0) & (cos(y) > 0), 0, 1)", np.eye(2) / np.sqrt(3)),
    ],
    ids=["slits", "islands", "square holes"],
)
def test_holes(medium, exact):
    result = qp.homogenize(medium, dim=2)
    np.testing.assert_allclose(result.tensor, exact, rtol=0, atol=result.error * exact.max())
    with pytest.raises(qp.InputError, match="use Mesh"):
        qp.homogenize(medium, method="collocation")


@pytest.mark.parametrize(
    "medium",
    [
        f"where({OCTAGONAL} > 0.7, 3, 1)",
        "where(cos(x) + cos(y)/2 > 0.7, 3, 1)",
        "where(cos(x) + cos(sqrt(2)*x) > 0, 3, 1)",
        "2 + sign(sin(x)*sin(y))/2",
    ],
    ids=["quasiperiodic", "periodic", "laminate", "board"],
)
def test_correctors_live_on_the_mediums_torus_and_reruns_repeat(medium, tmp_path):
    result, series = (
        qp.homogenize(medium),
        qp.homogenize(medium, method=qp.Collocation(15 if "y)/sq" in medium else 63)),
    )
    assert (result.projection == series.projection).all() and (qp.homogenize(medium).tensor == result.tensor).all()
    far = (POINTS[:, :200] + 1e6)[: len(result.tensor)]
    mine, theirs = result.correctors[0].grad()[0](*far), series.correctors[0].grad()[0](*far)
    assert np.corrcoef(mine, theirs)[0, 1] > 0.9 and np.polyfit(theirs, mine, 1)[0] == pytest.approx(1, abs=0.1)
    result.save(tmp_path / "result.nc")
    assert (qp.load(tmp_path / "result.nc").correctors[0](*far) == result.correctors[0](*far)).all()


def test_a_medium_that_is_periodic_along_one_direction():
    result = qp.homogenize("where(cos(x) + cos(y) + cos(sqrt(2)*y) > 0, 5, 1)")
    assert result.method == "mesh" and abs(np.sqrt(5 / np.linalg.det(result.tensor)) - 1) < result.error


@pytest.mark.parametrize(("inside", "fraction"), [(1000, 0.785), (0, 0.785), (0, 0.77)])
def test_discs_that_all_but_touch_are_resolved(inside, fraction):
    result = qp.homogenize(qp.media.inclusions("square", inside, 1, fraction=fraction), max_memory="200MB")
    assert result.certified
    assert true_error(result, sharp_media.rayleigh("square", inside, fraction) * np.eye(2)) <= result.error


def test_a_slightly_twisted_bilayer_is_isotropic_and_self_dual():
    result = qp.homogenize(qp.media.two_phase(qp.media.bilayer(4, mean=0), 4, 1, threshold=0), tol=2e-2)
    assert true_error(result, 2 * np.eye(2)) <= result.error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qp.function("floor(x)"), "not quasiperiodic"),
        (lambda: qp.function("mod(1, x)"), "not quasiperiodic"),
        (lambda: qp.function("mod(x, 0)"), "division by zero"),
        (lambda: qp.function("x**2 + y**2 < 1"), r"mod\(x, 1\) - 0.5"),
        (lambda: qp.function("where(cos(x) > 0, inf, 1)"), "1e6 times"),
        (lambda: qp.homogenize("where(cos(x) > 0, 1 + cos(2*y), 1)"), "not positive"),
        (lambda: qp.solve("where(cos(x) > 0, 0, 1)", "sin(x)"), "small value"),
        (lambda: qp.media.inclusions("square", 2, 1, fraction=0.8), "0.785398, where they touch"),
        (lambda: qp.media.inclusions("hex", 2, 1, fraction=0.1), "hexagonal"),
        (lambda: qp.media.tiling("penrose", [1, 2, 3]), "one value"),
        (lambda: qp.media.tiling("penrose", 0, edges=1), "both edges and width"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qp.InputError, match=message):
        call()


def test_nested_layers_keep_their_own_values():
    result = qp.homogenize("where(mod(x,1)<0.25, 1, where(mod(x,1)<0.5, 10, where(mod(x,1)<0.75, 3, 7)))")
    assert true_error(result, [[4 / (1 + 1 / 10 + 1 / 3 + 1 / 7)]]) <= result.error


def test_a_poor_matrix_beside_a_metal_is_not_taken_for_a_hole():
    square = "(mod(x,1)-0.5)**2 + (mod(y,1)-0.5)**2"
    result = qp.homogenize(f"where({square} < 0.01, 0, where({square} < 0.09, 1e6, 1))")
    assert true_error(result, 1.7905543809453026 * np.eye(2)) <= result.error
