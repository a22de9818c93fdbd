"""`solve` on a line with jumps, against integrals in closed form."""

import pickle

import numpy as np
import pytest
import xarray
from scipy.integrate import quad
from scipy.special import i0

import quasipde as qp

PHI, ROOT_2 = (1 + 5**0.5) / 2, 2**0.5
X = np.random.default_rng(0).uniform(-40, 40, 2000)


def triangle(x):
    """The integral of sign(cos(x))."""
    return np.arcsin(np.sin(x))


def energy_error(result, flux):
    a = result.coefficient(X)
    return np.sqrt(np.sum(np.abs(a * result.u.grad()[0](X) - flux) ** 2 / a) / np.sum(np.abs(flux) ** 2 / a))


def across_layers(walls, values, primitive, x):
    """The integral of primitive' / a from the first wall."""
    layer = np.searchsorted(walls, x) - 1
    at_walls = np.append(0, np.cumsum(np.diff(primitive(walls)) / values))
    return at_walls[layer] + (primitive(x) - primitive(walls[layer])) / values[layer]


@pytest.mark.parametrize(
    ("long", "tol", "reach"), [(10, None, 1), pytest.param(1e6, 1e-10, 30, marks=pytest.mark.slow)]
)
def test_fibonacci_layers(long, tol, reach, tmp_path):
    result = qp.solve(qp.media.fibonacci(long, 1), "sin(x)", tol=tol)
    assert energy_error(result, np.cos(X)) <= result.error <= result.tol
    m = np.arange(-1000, 1000)
    walls = m * (1 + PHI**-2) - (m / PHI - np.rint(m / PHI)) / PHI
    x = reach * X
    exact = across_layers(walls, np.where(np.diff(walls) > 1.3, long, 1.0), np.sin, x)
    assert np.ptp(result.u(x) - exact) < 1e-8
    result.save(tmp_path / "u.nc")
    assert np.array_equal(qp.load(tmp_path / "u.nc").u(X), result.u(X))
    with xarray.open_dataset(tmp_path / "u.nc") as stored:
        assert stored.attrs["format_version"] == 3
    with pytest.raises(qp.InputError, match="gradient holds everywhere"):
        result.u(1e12)


@pytest.mark.parametrize(
    ("walls", "values"),
    [([0, 0.25, 0.5, 0.75, 1], [1, 10, 3, 7]), ([0, 0.3, 0.3000001, 0.8, 1], [1, 1e-6, 1e-9, 1e3]),
     ([0, 0.61, 0.610001, 0.9, 1], [1, 1e-3, 1, 1e-4])],
    ids=["four phases", "contrast", "a thin layer that is no extreme"],
)  # fmt: skip
def test_periodic_layers(walls, values):
    walls, values, k = np.array(walls), np.array(values, dtype=float), 2 * np.pi
    formula = str(values[-1])
    for wall, value in zip(walls[-2:0:-1], values[-2::-1]):
        formula = f"where(mod(x, 1) < {wall}, {value}, {formula})"
    result = qp.solve(formula, "sin(2*pi*x)", tol=1e-9)
    c = -np.sum(np.diff(np.sin(k * walls)) / values) / k**2 / np.sum(np.diff(walls) / values)
    assert energy_error(result, c + np.cos(k * X) / k) <= result.error <= 1e-9
    exact = across_layers(walls, values, lambda x: c * x + np.sin(k * x) / k**2, X % 1)
    assert np.ptp(result.u(X) - exact) < 1e-11 * np.ptp(exact)
    assert abs(np.mean(result.u(np.arange(100_000) / 100_000))) < 1e-6 * result.u.norm()


@pytest.mark.parametrize("tol", [1e-2, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_a_source_that_shares_a_wave_with_a_quasiperiodic_medium(tol):
    result = qp.solve("where(cos(x) + cos(sqrt(2)*x) > 0.5, 10, 1)", "sin(x)", tol=tol)

    def resistance(p):
        return 1 - 0.9 * np.arccos(np.minimum(1, 0.5 - np.cos(p))) / np.pi

    above, below = (
        quad(lambda p, k=k: np.cos(k * p) * resistance(p), 0, np.pi, points=[2 * np.pi / 3])[0] for k in (1, 0)
    )
    assert energy_error(result, np.cos(X) - above / below) <= result.error <= tol


@pytest.mark.parametrize(
    ("source", "integral", "tol"),
    [
        ("exp(0.3j*pi*x)", lambda x: np.exp(0.3j * np.pi * x) / (0.3j * np.pi), 1e-10),
        ("2*(sign(cos(x)) + sign(cos(sqrt(2)*x)))", lambda x: 2 * triangle(x) + ROOT_2 * triangle(ROOT_2 * x), 1e-10),
        ("-(sin(x) + sqrt(2)*sin(sqrt(2)*x))*exp(cos(x) + cos(sqrt(2)*x))",
         lambda x: np.exp(np.cos(x) + np.cos(ROOT_2 * x)) - i0(1) ** 2, 1e-8),
        pytest.param("sign(cos(x))*cos(sqrt(2)*x) - sqrt(2)*asin(sin(x))*sin(sqrt(2)*x)",
                     lambda x: triangle(x) * np.cos(ROOT_2 * x), 1e-3, marks=pytest.mark.slow),
    ],
    ids=["complex", "periodic terms", "smooth", "quasiperiodic jumps"],
)  # fmt: skip
def test_any_source(source, integral, tol):
    result = qp.solve("where(cos(sqrt(3)*x) > 0.3, 5, 1)", source, tol=tol)
    assert energy_error(result, -integral(X)) <= result.error <= tol


def test_the_mean_and_norm_of_a_quasiperiodic_solution():
    u = qp.solve(1, "sign(cos(x)) + sign(cos(sqrt(2)*x))").u

    def parabolas(x):
        return np.sign(np.cos(x)) * (np.pi**2 / 4 - triangle(x) ** 2) / 2

    assert np.abs(u(X) - parabolas(X) - parabolas(ROOT_2 * X) / 2).max() < 1e-9
    assert u.norm() == pytest.approx(np.sqrt(1.25 * np.pi**4 / 120), rel=1e-9)
    assert (u + "cos(sqrt(3)*x) + 2").mean() == pytest.approx(2, abs=1e-9)


def test_a_periodic_callable_leaves_its_solution_in_the_file(tmp_path):
    result = qp.solve(qp.Function.from_parent(lambda y: np.where(np.sin(y) > 0, 4.0, 1.0), [[1.0]]), "sin(x)", tol=1e-9)
    result.save(tmp_path / "u.nc")
    slope = qp.load(tmp_path / "u.nc").u.grad()[0]
    assert np.abs(slope(X) - np.cos(X) / np.where(np.sin(X) > 0, 4, 1)).max() < 1e-9


def test_the_exported_flux_is_smooth_on_the_interfaces(tmp_path):
    qp.solve("where(mod(x, 1) < 0.5, 100, 1)", "sin(2*pi*x)").export(tmp_path / "u.csv", window=(0, 2), points=9)
    table = np.genfromtxt(tmp_path / "u.csv", delimiter=",", names=True)
    assert table["flux_x"] == pytest.approx(np.cos(2 * np.pi * table["x"]) / (2 * np.pi), abs=1e-12)


@pytest.mark.slow
def test_a_source_with_no_solution_of_finite_energy_does_not_converge():
    with pytest.raises(qp.ConvergenceError, match="source's integral"):
        qp.solve(1, "sign(cos(x))*sign(cos(sqrt(2)*x))*sign(cos(sqrt(3)*x))", method="mesh", max_memory=1e8)


def test_layers_from_samples_survive_pickling():
    result = qp.solve(qp.Function.from_samples([1, 1, 1, 4, 4, 4], [[1.0]]), "sin(sqrt(2)*x + 1)")
    walls = np.pi * (np.arange(-20, 20) - 1 / 6)
    values = np.resize([1.0, 4.0], len(walls) - 1)
    exact = across_layers(walls, values, lambda x: np.sin(ROOT_2 * x + 1) / 2, X)
    assert np.ptp(result.u(X) - exact) < 1e-7
    assert np.array_equal(pickle.loads(pickle.dumps(result)).u(X), result.u(X))
