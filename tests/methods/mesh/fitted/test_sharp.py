"""Formulas with sharp interfaces: fitted meshes, holes, inclusions, tilings, and the honesty of every estimate."""

import itertools
import json

import numpy as np
import pytest
import sharp_media
from hypothesis import given
from hypothesis import strategies as st
from known import OCTAGONAL, true_error
from sharp import CASES, medium_of

import quasipde as qp
from quasipde.expressions.points import Scattered
from quasipde.lattice.approximants import approximants
from quasipde.solvers.dissection import schur_complement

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


@given(st.sampled_from([5, 7, 8, 12]))
def test_approximants_grow_and_bend_less(order):
    waves = qp.media.star(order).projection
    cells = list(itertools.islice(approximants(waves, 20), 4))
    assert (np.diff([cell.size for cell in cells]) > 0).all() and cells[-1].bending < cells[0].bending / 2
    for cell in cells:
        bent = 2 * np.pi * cell.turns @ np.linalg.inv(cell.sides)
        assert np.abs(bent - waves.T).max() < 3 * cell.bending


def best(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except qp.ConvergenceError as stopped:
        return stopped.result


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


@pytest.mark.parametrize("lattice", ["square", "hexagonal", "cubic", "bcc", "fcc"])
def test_inclusions_fill_their_fraction(lattice):
    medium = qp.media.inclusions(lattice, 1, 0, fraction=0.6 if lattice in ("bcc", "fcc") else 0.4)
    points = np.random.default_rng(1).uniform(1e6, 1e6 + 999, (len(medium.projection), 100_000))
    assert medium(*points).mean() == pytest.approx(0.6 if lattice in ("bcc", "fcc") else 0.4, abs=0.006)


@pytest.mark.parametrize(
    ("name", "larger", "area"),
    [
        ("penrose", (5 + 5**0.5) / 10, (np.sin(0.4 * np.pi) * 1.618034 + np.sin(0.2 * np.pi)) / 2.618034),
        ("ammann-beenker", 0.5, 2 / (1 + 2**0.5)),
    ],
)
def test_tilings_have_their_shares_and_one_vertex_for_each_tile(name, larger, area):
    points = np.random.default_rng(2).uniform(1e7, 1e7 + 3000, (2, 200_000))
    assert qp.media.tiling(name, [1, 0])(*points).mean() == pytest.approx(larger, abs=0.004)
    assert qp.media.tiling(name, 0, vertices=1, radius=0.25)(*points).mean() == pytest.approx(
        np.pi / 16 / area, abs=0.004
    )
    assert qp.media.tiling(name, 0, edges=1, width=0.02)(*points).mean() == pytest.approx(0.04 / area, abs=0.002)


@pytest.mark.parametrize("name", ["penrose", "ammann-beenker"])
def test_tilings_are_isotropic_and_swapping_their_tiles_gives_the_reciprocal(name):
    first, second = (qp.homogenize(qp.media.tiling(name, tiles), tol=3e-2) for tiles in ([8, 1], [1, 8]))
    assert true_error(first, np.trace(first.tensor) / 2 * np.eye(2)) <= first.error
    assert true_error(first, 8 * second.tensor / np.linalg.det(second.tensor)) <= first.error + second.error


@pytest.mark.slow
def test_the_youngs_modulus_of_struts_does_not_depend_on_poissons_ratio():
    struts = qp.media.tiling("ammann-beenker", 0, edges=1, width=0.4)
    first, second = (qp.homogenize(qp.Elastic(young=struts, poisson=nu, plane="stress"), tol=3e-2) for nu in (0, 0.45))
    assert first.moduli["young"] == pytest.approx(second.moduli["young"], rel=5e-3)
    assert first.moduli["anisotropy"] < first.error


def test_a_tiling_of_matrices_of_one_determinant_keeps_it_and_conducts_as_the_mean_along_its_prisms():
    a, b, c = (qp.media.tiling("penrose", pair) for pair in ([2, 0.5], [1, -0.5], [1, 2.5]))
    result = qp.homogenize([[a, b, 0], [b, c, 0], [0, 0, a]], tol=3e-2)
    assert abs(np.sqrt(np.linalg.det(result.tensor[:2, :2])) - 1) < result.error / 10
    assert result.tensor[2, 2] == pytest.approx(0.5 + 1.5 * 0.7236, rel=1e-3)


def test_struts_too_thin_for_a_grid_are_not_taken_for_none():
    medium = qp.media.tiling("penrose", 1, edges=1e-6, width=1e-6)
    assert best(qp.homogenize, medium, method="collocation", max_memory="10MB").error > 0.5
    assert not qp.homogenize(qp.media.tiling("penrose", 1, edges=0, width=0.1)).tensor.any()


@given(st.integers(0, 1000))
def test_nested_dissection_gives_the_schur_complement(seed):
    rng = np.random.default_rng(seed)
    unknowns = np.array([[0, *(1 + (3 * element + np.arange(5)) % 60)] for element in range(20)])
    roots, whole, kept = rng.normal(size=(20, 6, 6)), np.zeros((61, 61)), np.array([0, 7, 30])
    matrices = roots @ roots.swapaxes(1, 2) + np.eye(6)
    for own, matrix in zip(unknowns, matrices):
        whole[np.ix_(own, own)] += matrix
    found = schur_complement(list(matrices), unknowns, rng.normal(size=(20, 2)), kept)
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.inv(whole)[np.ix_(kept, kept)]), atol=1e-10)


def test_the_compiled_cosines_are_the_librarys():
    series, angles = qp.function("1 + cos(x + 1) - 2*sin(2*x - y)")._node, tuple(POINTS)
    np.testing.assert_allclose(*(series.values(Scattered(angles, in_bulk=own)) for own in (True, False)), atol=2e-13)


def test_a_tiling_in_a_problem_file_comes_back_from_its_result(command, tmp_path):
    (tmp_path / "p.toml").write_text(
        "tol = 0.1\n[parameters]\nfloor = 1\n"
        '[coefficient]\nmedium = "tiling"\nname = "Penrose"\ntiles = ["floor + 0.5", "floor"]\n'
    )
    assert json.loads(command("homogenize", "p.toml", "--json", "--out", "p.nc").stdout)["method"] == "mesh"
    assert (qp.load(tmp_path / "p.nc").coefficient(*POINTS) == qp.media.tiling("penrose", [1.5, 1])(*POINTS)).all()


def test_nested_layers_keep_their_own_values():
    result = qp.homogenize("where(mod(x,1)<0.25, 1, where(mod(x,1)<0.5, 10, where(mod(x,1)<0.75, 3, 7)))")
    assert true_error(result, [[4 / (1 + 1 / 10 + 1 / 3 + 1 / 7)]]) <= result.error


def test_a_poor_matrix_beside_a_metal_is_not_taken_for_a_hole():
    square = "(mod(x,1)-0.5)**2 + (mod(y,1)-0.5)**2"
    result = qp.homogenize(f"where({square} < 0.01, 0, where({square} < 0.09, 1e6, 1))")
    assert true_error(result, 1.7905543809453026 * np.eye(2)) <= result.error
