import csv
import itertools
import json
import re

import baseline_elastic
import meshio
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from known import EXAMPLES, OCTAGONAL, ROOT, SEEDS, assert_bracketed, harmonic_mean, random_medium, true_error
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((ROOT / "benchmarks" / "cases_elastic.json").read_text())}
PAIRS = baseline_elastic.PAIRS
METHODS = [qp.Adaptive(), qp.Collocation()]


def isotropic(lame, shear, dim):
    normal = np.array([i == j for i, j in PAIRS[dim]], dtype=float)
    return lame * np.outer(normal, normal) + shear * np.diag(1 + normal)


def rotated(stiffness, rotation):
    """Bond's transformation."""
    pairs = PAIRS[len(rotation)]
    bond = np.array(
        [
            [rotation[i, k] * rotation[j, m] + (k != m) * rotation[i, m] * rotation[j, k] for k, m in pairs]
            for i, j in pairs
        ]
    )
    return bond @ stiffness @ bond.T


def backus(lame, shear, dim):
    """Layers across x, of equal thickness."""
    modulus = lame + 2 * shear
    across, ratio = 1 / np.mean(1 / modulus), np.mean(lame / modulus)
    coupling = np.mean(2 * shear * lame / modulus) + across * ratio**2
    stiffness = np.diag([0, 2 * shear.mean(), 2 * shear.mean(), shear.mean(), *[1 / np.mean(1 / shear)] * 2])
    stiffness[1:3, 1:3] += coupling
    stiffness[0, :3] = stiffness[:3, 0] = across, across * ratio, across * ratio
    return stiffness if dim == 3 else stiffness[np.ix_([0, 1, 5], [0, 1, 5])]


@pytest.mark.parametrize("name", CASES)
def test_reference_stiffnesses(name):
    case = CASES[name]
    for digits in range(3, 12):
        result = qp.homogenize(qp.Elastic(**case["material"]), tol=10.0**-digits)
        assert true_error(result, case["tensor"]) - case["within"] <= result.error <= 10.0**-digits
        if case["kind"] == "polynomial":
            assert_bracketed(result, case["tensor"], case["within"])


@pytest.mark.parametrize("name", ["octagonal-plane-stress", "nearly-incompressible"])
def test_reference_stiffnesses_on_a_grid(name):
    for tol in (1e-3, 1e-7, 1e-11):
        result = qp.homogenize(qp.Elastic(**CASES[name]["material"]), tol=tol, method=qp.Collocation())
        assert true_error(result, CASES[name]["tensor"]) <= result.error <= tol


@given(SEEDS, st.integers(2, 3), st.integers(1, 3), st.floats(0.01, 30), st.sampled_from(METHODS))
def test_hills_result_for_a_uniform_shear_modulus(seed, dim, axes, shear, method):
    lame, _, parent = random_medium(seed, dim, axes, False)
    modulus = harmonic_mean(lambda *y: parent(*y) + 2 * shear, axes, 48)
    result = qp.homogenize(qp.Elastic(lame=lame, shear=shear), tol=1e-9, method=method)
    assert true_error(result, isotropic(modulus - 2 * shear, shear, dim)) - 1e-14 <= result.error <= 1e-9


@given(SEEDS, st.integers(2, 3), st.sampled_from(METHODS), st.sampled_from([1e-9, 1, 1e11]))
def test_backus_laminate_at_any_angle(seed, dim, method, unit):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(rng.normal(size=3) * [dim == 3, dim == 3, 1]).as_matrix()[:dim, :dim]
    phase, y = rng.uniform(0, 6), 2 * np.pi * np.arange(400) / 400

    def wave(mean, amplitude):
        return qp.Function.from_modes([0, 1, -1], unit * np.array([mean, amplitude, np.conj(amplitude)]), turn[:, :1])

    solid = qp.Elastic(lame=wave(1, 0.6 * np.exp(1j * phase)), shear=wave(1, 0.3))
    exact = rotated(unit * backus(1 + 1.2 * np.cos(y + phase), 1 + 0.6 * np.cos(y), dim), turn)
    result = qp.homogenize(solid, method=method)
    assert true_error(result, exact) - 1e-14 <= result.error <= 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_two_phases_against_backus_and_hill(dim):
    layers = "cos(3*x + 4*y + 1) > 0.5"
    solid = qp.Elastic(lame=f"where({layers}, 9, 0.2)", shear=f"where({layers}, 20, 1)")
    turn = np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])[:dim, :dim]
    result = qp.homogenize(solid, dim=dim, tol=1e-3)
    assert true_error(result, rotated(backus(np.array([9, 0.2, 0.2]), np.array([20, 1, 1]), dim), turn)) <= result.error
    result = qp.homogenize(qp.Elastic(lame="where((cos(x + 1) > 0) & (cos(y) > 0), 20, 1)", shear=1), dim=dim)
    assert true_error(result, isotropic(1 / (0.25 / 22 + 0.75 / 3) - 2, 1, dim)) <= result.error <= 1e-2


@settings(max_examples=10)
@given(SEEDS, st.integers(2, 3), st.integers(1, 2), st.sampled_from([1e-3, 1e-10]))
def test_random_media_agree_with_the_baseline(seed, dim, axes, tol):
    shear, projection, parent = random_medium(seed, dim, axes, False)
    solid = qp.Elastic(lame=shear * shear - 0.5 * shear, shear=shear)
    exact = baseline_elastic.homogenize(
        projection, lambda *y: (parent(*y) * (parent(*y) - 0.5), parent(*y)), [45] * axes, 1e-8, workers=1
    )[0]
    assert_bracketed(qp.homogenize(solid, tol=tol, method=qp.Adaptive()), exact)
    sampled = qp.homogenize(solid, tol=tol, method=qp.Collocation())
    assert true_error(sampled, exact) - 1e-14 <= sampled.error <= tol


def plain_stiffness(projection, stiffness):
    """Collocation for the displacement itself, with complex transforms; `stiffness` is m x m x an odd grid."""
    dim, shape = len(projection), stiffness.shape[2:]
    waves = np.tensordot(projection, np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), 1)
    symbol, axes = np.zeros((len(stiffness), dim, *shape)), tuple(range(1, len(shape) + 1))
    for row, (i, j) in enumerate(PAIRS[dim]):
        symbol[row, i], symbol[row, j] = waves[j], waves[i]
    symbol /= np.maximum(np.linalg.norm(waves, axis=0), 1e-300)

    def stress(u, mean):
        strain = np.fft.ifftn(np.einsum("ia...,a...->i...", symbol, u.reshape(dim, *shape)), axes=axes)
        return np.einsum("ij...,j...->i...", stiffness, strain + np.reshape(mean, (-1, *[1] * len(shape))))

    def force(u, mean=0):
        return np.einsum("ia...,i...->a...", symbol, np.fft.fftn(stress(u, mean), axes=axes)).ravel()

    zero = np.zeros(symbol[0].size, dtype=complex)
    operator = LinearOperator((len(zero),) * 2, force, dtype=complex)
    return [stress(cg(operator, -force(zero, e), rtol=1e-14)[0], e).mean(axis=axes).real for e in np.eye(len(symbol))]


@settings(max_examples=8)
@given(SEEDS, st.integers(2, 3), st.sampled_from([1e-4, 1e-10]))
def test_a_full_stiffness_agrees_with_plain_collocation(seed, dim, tol):
    stiffness, projection, parent = random_medium(seed, dim, 2, True, size=len(PAIRS[dim]))
    exact = plain_stiffness(
        projection, np.array(parent(*np.meshgrid(*[2 * np.pi * np.arange(27) / 27] * 2, indexing="ij")))
    )
    assert_bracketed(qp.homogenize(qp.Elastic(stiffness=stiffness), tol=tol), exact)
    sampled = qp.homogenize(qp.Elastic(stiffness=stiffness), tol=tol, method=qp.Collocation())
    assert true_error(sampled, exact) - 1e-14 <= sampled.error <= tol


@pytest.mark.parametrize(
    "pair", list(itertools.combinations(["young", "poisson", "bulk", "shear", "lame"], 2)), ids="-".join
)
@pytest.mark.parametrize(("dim", "plane"), [(2, "strain"), (2, "stress"), (3, "strain")])
@pytest.mark.parametrize("poisson", [0.3, -0.4])
def test_any_two_constants_give_the_same_solid_and_come_back(pair, dim, plane, poisson):
    shear = 2.0
    lame = 2 * shear * poisson / (1 - 2 * poisson)
    constants = {"young": 2 * shear * (1 + poisson), "poisson": poisson, "bulk": lame + 2 * shear / 3, "shear": shear}
    result = qp.homogenize(
        qp.Elastic(**{name: (constants | {"lame": lame})[name] for name in pair}, plane=plane), dim=dim
    )
    in_plane = lame if plane == "strain" else 2 * lame * shear / (lame + 2 * shear)
    np.testing.assert_allclose(result.tensor, isotropic(in_plane, shear, dim), atol=1e-13)
    assert result.moduli == pytest.approx(constants | {"anisotropy": 0}, abs=1e-13)


def test_the_anisotropy_of_a_cubic_crystal_does_not_depend_on_its_axes():
    cubic = isotropic(1, 1, 3) + np.diag([0, 0, 0, 1, 1, 1])
    turn = Rotation.from_rotvec([0.3, 0.5, 1]).as_matrix()
    moduli = [qp.homogenize(qp.Elastic(stiffness=stiffness)).moduli for stiffness in (cubic, rotated(cubic, turn))]
    # In Mandel's form the eigenvalues are 5 once, 2 twice and 4 three times; the last five average 3.2.
    assert moduli[0]["anisotropy"] == pytest.approx(((2 * 1.2**2 + 3 * 0.8**2) / (25 + 8 + 48)) ** 0.5)
    assert (moduli[0]["bulk"], moduli[0]["shear"]) == pytest.approx((5 / 3, 1.6))
    assert moduli[1] == pytest.approx(moduli[0])


def test_the_force_of_a_displacement_by_hand():
    x, y = np.linspace(0, 5, 9), np.linspace(1, 2, 9)
    force = qp.source_for(qp.Elastic(lame=3, shear=2), ("sin(x + 2*y)", 0))
    np.testing.assert_allclose([f(x, y) for f in force], np.outer([7 + 2 * 4, 5 * 2], np.sin(x + 2 * y)), atol=1e-13)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("solid", "u"),
    [
        (qp.Elastic(young="3 + cos(x) + sin(sqrt(2)*y)", poisson=0.49), ("sin(x + y)", "cos(sqrt(3)*x)")),
        (
            qp.Elastic(young="exp(cos(x + y))", poisson="0.1 + sin(y)/5", plane="stress"),
            ("exp(1j*x + cos(y))", "sin(y)"),
        ),
        (qp.Elastic(stiffness=[["4 + cos(x)", 1, "sin(y)/2"], [1, 3, 0], ["sin(y)/2", 0, 1]]), (0, "sin(x - y)")),
        (qp.Elastic(bulk="2 + cos(z)", shear="2 + sin(x)"), ("sin(y)", "cos(x + z)", "sin(z)")),
    ],
    ids=["polynomial", "smooth and complex", "full", "space"],
)
def test_manufactured_displacements(solid, u, method):
    result, dim = qp.solve(solid, qp.source_for(solid, u), tol=1e-6, method=method), len(u)
    x = np.random.default_rng(0).uniform(-500, 500, (dim, 4000))
    stiffness = np.array([[0 * x[0] if c is None else c(*x) for c in row] for row in result._material.matrix()])

    def energy(components):
        slopes = np.array([[slope(*x) for slope in qp.function(part, dim).grad()] for part in components])
        strain = np.array([slopes[i, j] + (i != j) * slopes[j, i] for i, j in PAIRS[dim]])
        return np.einsum("ip,ijp,jp", strain.conj(), stiffness, strain).real

    error = (energy([found - wanted for found, wanted in zip(result.u, u)]) / energy(u)) ** 0.5
    assert error - 1e-14 <= result.error <= 1e-6
    assert (type(result.u), type(result.source), len(result.source)) == (tuple, tuple, dim)


def test_a_smooth_solid_by_its_series():
    solid = qp.Elastic(lame="exp(cos(x)/2 + cos(sqrt(2)*x + y)/3)", shear="1/(1 + cos(y)/4)")
    result = qp.homogenize(solid, tol=1e-6, method=qp.Adaptive())
    assert not result.certified
    assert true_error(result, qp.homogenize(solid).tensor) <= result.error <= 1e-6


@pytest.mark.filterwarnings("ignore:Collocation is unreliable")
@pytest.mark.parametrize("shape", [(6, 8), (256, 3), (4, 5, 6)], ids=str)
def test_sampled_layers_and_their_correctors_on_even_grids(shape, tmp_path):
    labels = np.broadcast_to(np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1)) == 1, shape)
    np.save(tmp_path / "a.npy", labels)
    levels = {0: isotropic(1, 2, len(shape)), 1: isotropic(0.3, 0.01, len(shape))}
    result = qp.homogenize(
        qp.Elastic(stiffness=qp.media.read_samples(tmp_path / "a.npy", period=1, levels=levels)), method="collocation"
    )
    along_x = labels.reshape(shape[0], -1)[:, 0]
    assert true_error(result, backus(np.where(along_x, 0.3, 1), np.where(along_x, 0.01, 2), len(shape))) < 1e-9
    with pytest.warns(UserWarning, match="stress rings"):
        stress = result._fields([np.arange(shape[0]) / shape[0]] * len(shape), f"stress_{len(result.tensor)}_xy")
    np.testing.assert_allclose(*stress.values(), result.tensor[-1, -1], rtol=1e-4)


SMOOTH_SIX = [[f"{1 + i}*exp(cos(x + {i})/9)" if i == j else 0 for j in range(6)] for i in range(6)]
SMOOTH_SIX[3][5] = SMOOTH_SIX[5][3] = "6*exp(-40*(2 - cos(y - 1) - cos(z - 2)))"
POLYNOMIAL_SIX = np.eye(6).astype(object)
POLYNOMIAL_SIX[4, 5] = POLYNOMIAL_SIX[5, 4] = "1.001*cos(x - 1)^4"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"stiffness": SMOOTH_SIX},
            r"stiffness is not positive definite: its least eigenvalue is -.* at the torus point",
        ),
        ({"stiffness": POLYNOMIAL_SIX}, "stiffness is not positive definite.* at the torus point"),
        ({"stiffness": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "least eigenvalue is -1 everywhere"),
        ({"stiffness": [[2, 1, 0], [0, 2, 0], [0, 0, 1]]}, r"not symmetric: entries \(1, 2\)"),
        ({"stiffness": np.eye(4)}, "4 x 4.*3 x 3"),
        ({"stiffness": [["2 + cos(z)", 0, 0], [0, 1, 0], [0, 0, 1]]}, "variable z"),
        ({"young": 1, "poisson": 0.5}, "poisson = 0.5; Poisson's ratio must stay strictly between -1 and 1/2"),
        ({"young": 1, "poisson": -1}, "Poisson's ratio"),
        ({"young": 1, "poisson": 0.7, "plane": "stress"}, "Poisson's ratio"),
        ({"shear": 1, "poisson": "0.3 + exp(cos(x))/10"}, r"at the torus point.*poisson = 0.5.*Poisson's ratio"),
        ({"young": "cos(x)", "poisson": 0.3}, r"at the torus point.*young = -.*Young's modulus must"),
        ({"young": 4, "shear": "2 + cos(y)"}, "Poisson's ratio.*young below 3 shear"),
        ({"lame": -0.7, "shear": 1}, "Poisson's ratio"),
        ({"lame": 1, "poisson": 0}, "another pair"),
        ({"young": 1, "poisson": qp.Function.from_samples([0.2, 0.2, 0.6, 0.2], [1])}, r"index \(2,\) of the samples"),
        ({"young": "exp(1j*x)", "poisson": 0.3}, "young is complex"),
        ({"young": "2 + coss(x)", "poisson": 0.3}, "young: unknown function"),
        ({"young": 1}, "exactly two.*given young"),
        ({"young": 1, "poisson": 0.3, "bulk": 2}, "exactly two.*young, poisson, bulk"),
        ({"young": 1, "stiffness": np.eye(3)}, "stiffness alone"),
        ({"young": 1, "poisson": 0.3, "plane": "stres"}, "did you mean 'stress'"),
        ({"young": "2 + cos(z)", "poisson": 0.3, "plane": "stress"}, "two dimensions"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "-".join(value),
)
def test_bad_solids_are_refused_with_the_cause_and_the_place(keywords, message):
    with pytest.raises(qp.InputError, match=message):
        qp.homogenize(qp.Elastic(**keywords))


def test_bad_jobs_for_a_solid():
    solid = qp.Elastic(young="2 + cos(x)", poisson=0.2)
    for job, message in [
        (lambda: qp.solve(solid, ("sin(x)", "cos(y)^2")), "the y component of the force has mean 0.5"),
        (lambda: qp.solve(solid, "sin(x)"), "1 component.*tuple of 2"),
        (lambda: qp.solve(solid, ("sin(x)", 0), dim=3), "2 components.*tuple of 3"),
        (lambda: qp.solve(2, ("sin(x)", 0)), "needs one function"),
        (lambda: qp.homogenize(solid, dim=1), "two or three dimensions"),
        (lambda: qp.homogenize(qp.Elastic(stiffness=np.eye(6)), dim=2), "6 x 6 but dim is 2"),
        (lambda: qp.homogenize(np.eye(6)), "Elastic"),
        (lambda: qp.homogenize(solid, method=qp.Compressed(8)), "conduction alone"),
        (lambda: qp.homogenize(solid, method=qp.Periodic(3, 8)), "conduction alone"),
        (lambda: qp.homogenize(solid, method=qp.Filtered(3, 8)), "conduction alone"),
        (lambda: qp.Compressed(8).operator(solid), "conduction alone"),
    ]:
        with pytest.raises(qp.InputError, match=message):
            job()


def test_memory_that_runs_out_leaves_valid_bounds():
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.homogenize(qp.Elastic(**CASES["icosahedral"]["material"]), max_memory="5MB")
    assert_bracketed(stopped.value.result, CASES["icosahedral"]["tensor"])


def test_result_files_keep_the_solid(tmp_path):
    solids = [
        qp.Elastic(young="2 + cos(x + y)", poisson=0.2, plane="stress"),
        qp.Elastic(stiffness=[["3 + cos(x)", 1, 0], [1, 3, 0], [0, 0, 1]]),
    ]
    x = [np.linspace(0, 9, 7)] * 2
    for result in [*map(qp.homogenize, solids), qp.solve(solids[0], ("sin(y)", "exp(1j*x)"))]:
        result.save(tmp_path / "r.nc")
        loaded = qp.load(tmp_path / "r.nc")
        np.testing.assert_equal(loaded._fields(x), result._fields(x))
        assert (loaded._summary(), loaded.coefficient.plane) == (result._summary(), result.coefficient.plane)
        with xarray.open_dataset(tmp_path / "r.nc") as data:
            assert (data.attrs["format_version"], data.attrs["equation"]) == (2, "elasticity")
    opaque = qp.Elastic(young=qp.Function.from_parent(lambda y: 2 + np.cos(y), [1]), poisson=0.2)
    qp.homogenize(opaque).save(tmp_path / "r.nc")
    assert (qp.load(tmp_path / "r.nc").coefficient, len(qp.load(tmp_path / "r.nc").correctors[2])) == (None, 2)


def test_a_stored_solid_opens():
    result = qp.load(ROOT / "tests" / "data" / "format2" / "solid.nc")
    y = 2 * np.pi * np.arange(200) / 200
    assert_bracketed(result, backus(1 + 0 * y, 2 + np.cos(y), 2))
    assert (result.coefficient.shear(0, 0), result.coefficient.lame(0, 0)) == (3, 1)
    assert result.correctors[2][1].grad()[0](0, 0) == pytest.approx(3**-0.5 - 1, abs=1e-4)


def test_strain_and_stress_in_exports_and_pictures(tmp_path):
    result = qp.homogenize(qp.Elastic(lame="2 + cos(x)*cos(y)", shear="2 + sin(x)"), tol=1e-12)
    window, count = (0, 2 * np.pi * 23 / 24), 24
    result.export(tmp_path / "f.vtk", window=window, points=count)
    mesh = meshio.read(tmp_path / "f.vtk")
    fields = {name: values.ravel() for name, values in mesh.point_data.items()}
    for load in range(3):
        strain, stress = (
            np.array([fields[f"{k}_{load + 1}_{c}"] for c in ("xx", "yy", "xy")]) for k in ("strain", "stress")
        )
        np.testing.assert_allclose(strain.mean(axis=1), np.eye(3)[load], atol=1e-6)
        np.testing.assert_allclose(stress.mean(axis=1), result.tensor[load], atol=1e-6)
        np.testing.assert_allclose(stress[2], fields["coefficient_shear"] * strain[2], atol=1e-12)
    np.testing.assert_allclose(fields["corrector_3_y"], result.correctors[2][1](*mesh.points.T[:2]), atol=1e-13)
    image = result.plot(Figure().subplots(), kind="stress_3", window=window, points=count).images[0].get_array()
    np.testing.assert_allclose(image.ravel(), np.sqrt([1, 1, 2] @ stress**2), atol=1e-12)


def test_youngs_modulus_by_direction():
    line = qp.homogenize(qp.Elastic(stiffness=np.diag([4, 1, 1]))).plot(Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata()[[0, 45, 90]], [4, 1 / (1 / 16 + 1 / 4 + 1 / 4), 1])


@pytest.mark.slow
def test_the_command_with_a_file_and_with_flags(command, tmp_path):
    exact = CASES["octagonal-plane-stress"]["tensor"]
    done = command("homogenize", EXAMPLES / "solid.toml", "--plot", "r.png", "--window", "0:9", "--out", "r.nc")
    assert "xx, yy, xy; plane stress" in done.stdout
    shear, doubt = map(float, re.search(r"shear (\S+) ± ([^,]+),", done.stdout).groups())
    assert abs(shear - exact[2][2]) <= doubt < 1e-7
    assert_bracketed(qp.load(tmp_path / "r.nc"), exact)
    answer = json.loads(command("homogenize", EXAMPLES / "solid.toml", "--plane", "strain", "--json").stdout)
    np.testing.assert_allclose(answer["tensor"], CASES["octagonal"]["tensor"], atol=1e-7)
    assert answer["moduli"]["shear"] == pytest.approx(CASES["octagonal"]["tensor"][2][2])
    flags = ["--stiffness", "[3 + cos(x), 1, 0; 1, 3, 0; 0, 0, 1]", "--exact", "[sin(x + y), cos(y)]", "--json"]
    answer = json.loads(command("solve", EXAMPLES / "solid.toml", *flags).stdout)
    assert answer["true_error"] <= answer["error"] <= 1e-8


@pytest.mark.parametrize(
    ("arguments", "file", "message"),
    [
        ("--young 2", "", "exactly two"),
        ("--coefficient 2 --poisson 0.3", "", "give one"),
        ("p.toml", "young = 1\npoisson = 0.3", "[elastic]"),
        ("p.toml", "[elastic]\nyoung = 1\npoison = 0.3", "did you mean 'poisson'"),
        ("p.toml", "[elastic]\nyoung = 1\npoisson = 0.3\ntol = 1e-3", "move it above"),
        ("p.toml", "coefficient = 1\n[elastic]\nyoung = 1\npoisson = 0.3", "keep one"),
        ("p.toml --bulk 3", "[elastic]\nyoung = 1\npoisson = 0.3", "young, poisson, bulk"),
    ],
)
@pytest.mark.slow
def test_bad_solids_in_the_command(command, tmp_path, arguments, file, message):
    (tmp_path / "p.toml").write_text(file)
    assert message in command("homogenize", *arguments.split(), status=2).stderr


def test_a_sweep_over_poissons_ratio(command, tmp_path):
    (tmp_path / "p.toml").write_text('[parameters]\npoisson = 0\n[elastic]\nshear = 1\npoisson = "poisson"')
    command("homogenize", "p.toml", "--sweep", "poisson=-0.5:0.5:5", status=3)
    *good, bad = csv.DictReader((tmp_path / "p-poisson.csv").read_text().splitlines())
    assert "Poisson's ratio" in bad["message"]
    for row in good:
        nu = float(row["poisson"])
        found = [float(row[column]) for column in ("effective_young", "C12", "C33")]
        assert found == pytest.approx([2 * (1 + nu), 2 * nu / (1 - 2 * nu), 1], abs=1e-13)


@pytest.mark.parametrize("method", ["adaptive", "collocation"])
@pytest.mark.slow
def test_a_solid_resumes_from_its_checkpoint(command, method):
    arguments = ["homogenize", "--young", f"5 + {OCTAGONAL}", "--poisson", "0.3", "--method", method, "--tol", "1e-7"]
    for expected in (False, True):
        done = command(*arguments, "--checkpoint", "c", "--json")
        assert ("resuming" in done.stderr) == expected
        np.testing.assert_allclose(json.loads(done.stdout)["tensor"], CASES["octagonal"]["tensor"], atol=1e-6)
    assert "another problem" in command(*arguments, "--plane", "stress", "--checkpoint", "c", status=2).stderr
