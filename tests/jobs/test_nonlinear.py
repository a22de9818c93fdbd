"""homogenize_nonlinear, against closed forms, the references, the linear solver and its own differences."""

import csv
import json

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from known import EXAMPLES
from outlook import NONLINEAR

import quasipde as qp
from quasipde.jobs.homogenize_nonlinear import HomogenizeNonlinear
from quasipde.runner.job import Options
from quasipde.runner.run import Run

ANGLES = 2 * np.pi * np.arange(400) / 400


def true_error(result, energy, flux):
    return max(abs(result.energy / energy - 1), np.linalg.norm(result.flux - flux) / np.linalg.norm(flux))


@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_reference_cases(name, tol):
    case = NONLINEAR[name]
    result = qp.homogenize_nonlinear(case["law"], case["gradient"], tol=tol)
    assert true_error(result, case["energy"], case["flux"]) <= result.error <= tol


@given(st.floats(1.2, 8), st.floats(2.3, 5), st.floats(-3, 3), st.floats(-11, -3))
def test_a_power_law_on_a_line(power, mean, log_gradient, exponent):
    gradient, tol = -(10**log_gradient), 10**exponent
    result = qp.homogenize_nonlinear(f"({mean!r} + cos(x) + sin(sqrt(2)*x))*g**{power!r}/{power!r}", gradient, tol=tol)
    effective = np.mean((mean + np.cos(ANGLES) + np.sin(ANGLES)[:, None]) ** (-1 / (power - 1))) ** (1 - power)
    flux = -effective * abs(gradient) ** (power - 1)
    assert true_error(result, flux * gradient / power, [flux]) <= result.error + 1e-14 and result.error <= tol
    assert result.tangent[0, 0] == pytest.approx((power - 1) * flux / gradient, rel=np.sqrt(tol))


def test_a_saturating_law_on_a_line():
    a, flux = 2 + np.cos(ANGLES), 0.97
    slopes = flux / np.sqrt(a**2 - flux**2)
    result = qp.homogenize_nonlinear("(2 + cos(x))*sqrt(1 + g**2)", [slopes.mean()])
    assert true_error(result, np.mean(a * np.sqrt(1 + slopes**2)), [flux]) <= result.error
    assert result.corrector.grad()[0](0.0) == pytest.approx(slopes[0] - slopes.mean(), abs=1e-5)


@pytest.mark.parametrize(
    "energy",
    [
        "(2 + cos(x)*cos(y))*g**1.2",
        "(2 + sin(x + y) + cos(y)/2)*g**8",
        "(2 + cos(x)*sin(y))*log(cosh(g))",
        "exp(cos(x))*gx**4 + (2 + cos(x - y))*g**2 + sin(y)*gy",
    ],
)
def test_flux_and_tangent_are_the_derivatives_of_the_energy(energy):
    gradient, step = np.array([0.8, 0.3]), 1e-4 * np.array([0.6, -0.8])
    middle, ahead, behind = (qp.homogenize_nonlinear(energy, gradient + k * step, tol=1e-12) for k in (0, 1, -1))
    assert (ahead.energy - behind.energy) / 2 == pytest.approx(middle.flux @ step, rel=1e-5)
    np.testing.assert_allclose((ahead.flux - behind.flux) / 2, middle.tangent @ step, rtol=1e-5)


@pytest.mark.parametrize("gradient", [[1, 0, 0], [0, 0, 0], [0.3, -2, 1]])
def test_a_quadratic_energy_gives_the_linear_tensor(gradient):
    a, b = "3 + cos(y)*sin(z)", "cos(y + z)/2"
    tensor = qp.homogenize([[a, b, 0], [b, a, 0], [0, 0, 2]], tol=1e-13).tensor
    result = qp.homogenize_nonlinear(f"({a})*(gx**2 + gy**2)/2 + {b}*gx*gy + gz**2", gradient)
    np.testing.assert_allclose(result.tangent, tensor, atol=1e-9)
    np.testing.assert_allclose(result.flux, tensor @ gradient, atol=1e-9)


@pytest.mark.parametrize(("power", "tangent"), [(4, 0), (1.5, np.inf)])
def test_a_power_law_at_rest(power, tangent):
    x, g = sympy.symbols("x g")
    result = qp.homogenize_nonlinear((2 + sympy.cos(x)) * g**power + 3, 0)
    assert (result.energy, result.flux[0], result.tangent[0, 0], result.corrector.norm()) == (3, 0, tangent, 0)


def test_cancellation_in_the_energy_is_counted():
    with pytest.raises(qp.ConvergenceError, match="cancels") as stopped:
        qp.homogenize_nonlinear("cosh(g) - 1", [1e-6])
    assert abs(stopped.value.result.energy / 5e-13 - 1) < stopped.value.result.error < 1e-2
    result = qp.homogenize_nonlinear("(2 + cos(x))*(sqrt(1 + g**2) - 1)", [1e-4], tol=1e-6)
    assert result.energy == pytest.approx(np.sqrt(3) * 5e-9, rel=result.error + 1e-8)


@pytest.mark.parametrize(
    ("energy", "tol"), [("(2.2 + cos(x) + cos(y))*g**8/8", 1e-3), ("exp(2*cos(x)*cos(y))*g**8", 1e-4)]
)
def test_the_estimate_covers_a_stiff_law(energy, tol):
    rough, fine = (qp.homogenize_nonlinear(energy, [1, 0.3], tol=own) for own in (tol, 1e-10))
    assert true_error(rough, fine.energy, fine.flux) <= rough.error


def test_each_axis_has_its_own_tangent_at_rest():
    tangent = qp.homogenize_nonlinear("(2 + cos(x))*(gx**4 + abs(gy)**1.5)", [0, 0]).tangent
    assert tangent.tolist() == [[0, 0], [0, np.inf]]


def test_two_phases_on_a_fixed_grid_have_no_estimate():
    result = qp.homogenize_nonlinear("where(cos(x + 0.01) > 0, 8, 1)*g**4/4", [1], method=qp.Collocation(64))
    assert result.error is None and result.flux[0] == pytest.approx(0.75**-3, rel=1e-9)


def test_starting_from_a_neighbour_saves_work():
    def solved(gradient, before=None):
        run = Run(HomogenizeNonlinear, {"energy": "(2 + cos(x)*cos(y))*g**1.3", "gradient": gradient}, Options())
        if before:
            run.job.start_from(before)
        return run.result()

    cold, warm = solved([2, 0]), solved([2, 0], solved([1, 0]))
    assert warm.iterations < cold.iterations and true_error(warm, cold.energy, cold.flux) < 1e-10


@pytest.mark.parametrize(
    ("energy", "gradient", "message"),
    [
        ("(2 + cos(x))*(g**2 - 4)**2", [1], "not convex.*gradient \\(1\\)"),
        ("(1.2 + cos(x))*(g**2 - g**4/10)", [1], "not convex"),
        ("cos(x)*g**2", [1], "not convex"),
        ("gx**2", [1, 1], "not strictly convex"),
        ("(2 + cos(x))*g", [1], "not differentiable"),
        ("abs(gx - 0.7) + g**2", [1, 0], "not differentiable.*0.7"),
        ("where(g > 1.2, 1, 0) + g**2", [1], "not differentiable"),
        ("-sqrt(1 - g**2)", [2], "not finite"),
        ("(2 + cos(y))*g**2", [1], "wrong length"),
        ("gz**2 + g**2", [1, 0], "wrong length"),
        ("g**2", [1, 0, 0, 0], "wrong length"),
        ("g**2", [np.nan], "NaN"),
        ("2 + cos(x)", [1], "no gradient in it"),
        ("x*g**2", [1], "not quasiperiodic"),
        ("1j*g**2", [1], "complex"),
        ("(2 + sign(cos(x)))*g**4", [1], "jumps in space"),
        (lambda g: g, [1], "must be a formula"),
    ],
)
def test_bad_input(energy, gradient, message):
    with pytest.raises(qp.InputError, match=message):
        qp.homogenize_nonlinear(energy, gradient)


def test_too_little_memory_gives_the_best_answer():
    case = NONLINEAR["quartic-octagonal"]
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.homogenize_nonlinear(case["law"], case["gradient"], tol=1e-13, max_memory="20MB")
    assert true_error(stopped.value.result, case["energy"], case["flux"]) <= stopped.value.result.error


def test_files_and_pictures(tmp_path):
    result = qp.homogenize_nonlinear("(2 + cos(x))*g**4/4", [1, 0.5])
    result.save(tmp_path / "law.nc")
    loaded = qp.load(tmp_path / "law.nc")
    assert loaded._summary() == result._summary() and (loaded.tangent == result.tangent).all()
    loaded.export(tmp_path / "law.csv", window=[(0, 6), 0], points=9)
    table = np.genfromtxt(tmp_path / "law.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["flux_x"], result.flux[0], rtol=1e-5)  # Across layers it is the same in each.
    assert [loaded.plot(kind=kind).get_title() for kind in (None, "energy", "flux")] == [
        "corrector",
        "energy",
        "|flux|",
    ]


@pytest.mark.slow
def test_the_command_and_its_sweep(command, process, tmp_path):
    flags = "--energy", "g**4/4/(2 + cos(x))**3", "--gradient", "-1"
    assert json.loads(command("homogenize_nonlinear", *flags, "--json", "--plot", "law.svg").stdout)[
        "flux"
    ] == pytest.approx([-1 / 8])
    process("homogenize-nonlinear", *flags, "--sweep", "gradient=0:2:3")
    with (tmp_path / "law-gradient.csv").open() as table:
        assert [float(row["flux_x"]) for row in csv.DictReader(table)] == pytest.approx([0, -1 / 8, -1])
    assert "failed  0" in command("homogenize-nonlinear", EXAMPLES / "power_law.toml", "--sweep", "p=3:4:2").stdout
