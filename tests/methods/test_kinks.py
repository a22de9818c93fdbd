"""Kinks: errors that hold although convergence is slow, and a default tolerance that is reached."""

import numpy as np
import pytest
from known import OCTAGONAL, true_error
from scipy.integrate import quad
from scipy.linalg import eigh, toeplitz

import quasipde as qp
from quasipde.physics.posing.linear import pose
from quasipde.runtime.threads import serial_blas

NAMES = vars(np) | {"max": np.maximum}


def values(formula, x):
    return eval(str(formula), NAMES, {"x": x}) + 0 * x


def mean_power(formula, power):
    return quad(lambda x: values(formula, x) ** power, 0, 2 * np.pi, epsabs=1e-13, limit=500)[0] / (2 * np.pi)


def by_plane_waves(coefficient, potential, wave_number, propagator, reach=200):
    """From the state exp(i wave_number x), by Galerkin's method with exact amplitudes and no steps in time."""
    x, k = 2 * np.pi * np.arange(1 << 17) / (1 << 17), wave_number + np.arange(-reach, reach + 1)
    a, v = (toeplitz(np.fft.fft(values(own, x), norm="forward")[: len(k)]) for own in (coefficient, potential))
    with serial_blas():  # On a busy machine its threads take many times as long.
        energies, states = eigh(k[:, None] * a * k + v)
    amplitudes = states @ (propagator(energies) * states[reach].conj())
    return lambda x: np.exp(1j * np.outer(x, k)) @ amplitudes


def distance(result, exact):
    x = 2 * np.pi * np.arange(1001) / 1001
    return np.sqrt(np.mean(np.abs(result.u[0](x) - exact(x)) ** 2))


@pytest.mark.parametrize(
    ("potential", "wave_number", "time", "tol"),
    [
        ("3*abs(sin(x))", 0.2, 5, 1e-3),
        ("2*sqrt(abs(sin(x - 1)))", 0.2, 1, 1e-2),
        pytest.param("cos(x) + 0.01*abs(sin(x))", 0.3, 30, 1e-3, marks=pytest.mark.slow),
        pytest.param("3*abs(sin(x))", 30.0001, 2, 1e-2, marks=pytest.mark.slow),
    ],
    ids=["kink", "cusp", "faint kink for long", "Bragg reflection"],
)
def test_a_rough_potential(potential, wave_number, time, tol):
    result = qp.schrodinger(potential, f"exp({wave_number}j*x)", time, tol=tol)
    exact = by_plane_waves(0.5, potential, wave_number, lambda energies: np.exp(-1j * time * energies))
    assert distance(result, exact) <= result.error <= tol


@pytest.mark.parametrize("coefficient", ["1 + abs(cos(x - 0.77))", "1 + sqrt(abs(cos(x - 0.4)))"])
def test_heat_and_waves_in_a_rough_medium(coefficient):
    for job, propagator in ((qp.heat, lambda e: np.exp(-3 * e)), (qp.wave, lambda e: np.cos(3 * np.sqrt(e)))):
        result = job(coefficient, "exp(0.4j*x)", 3, tol=1e-2)
        assert distance(result, by_plane_waves(coefficient, 0, 0.4, propagator)) <= result.error <= 1e-2


def test_a_kinked_state_counts_the_modes_that_its_series_leaves_out():
    result = qp.wave(1, "abs(sin(x))", np.pi, tol=3e-3)
    x = np.random.default_rng(0).uniform(0, np.pi, 20_000)
    assert np.sqrt(2 * np.mean((result.u[0](x) - np.sin(x)) ** 2)) <= result.error <= 3e-3


@pytest.mark.parametrize(
    "medium",
    ["1.43 + max(cos(x - 1.228), 0.495)", "2 + cos(x) + 0.00112*abs(sin(x - 0.021))",
     "0.036 + abs(cos(x - 2.261) - 0.484)**3", "0.485 + 10*max(cos(x - 0.78) - 0.98, 0)"],
)  # fmt: skip
@pytest.mark.parametrize("tol", [3e-2, 1e-5])
def test_linear_and_nonlinear_layers(medium, tol):
    linear = qp.homogenize(medium, tol=tol, method="collocation")
    assert true_error(linear, 1 / mean_power(medium, -1)) <= linear.error <= tol
    quartic = qp.homogenize_nonlinear(f"({medium})*g**4/4", [1], tol=tol)
    assert abs(quartic.flux[0] * mean_power(medium, -1 / 3) ** 3 - 1) <= quartic.error <= tol


@pytest.mark.parametrize(
    ("medium", "kinks"),
    [("1 + abs(cos(x))", True), ("abs(2 + cos(x))", False), ("max(cos(x), 0.5)", True), ("max(2 + cos(x), 0.5)", False),
     ("1 + sqrt(1 + cos(x))", True), ("sqrt(1.001 + cos(x))", False), ("1 + (1 + cos(x))**0.75", True),
     ("2 + asin(sin(x))", True), ("2 + asin(sin(x)/2)", False), ("where(abs(cos(x)) < 0.5, 1, 2)", False),
     (qp.Function.from_parent(lambda y: 1 + np.abs(np.cos(y)), [[1.0]]), True),
     (qp.Function.from_parent(lambda y: np.exp(np.cos(y)), [[1.0]]), False)],
)  # fmt: skip
def test_kinks_are_told_from_smooth_formulas(medium, kinks):
    assert pose(medium).problem.coefficient.kinks is kinks


def test_the_default_tol_tightens_as_far_as_memory_allows():
    result = qp.homogenize("(1 + abs(cos(x)))*(1 + abs(cos(sqrt(2)*x)))", method="collocation", max_memory=1e7)
    assert result.converged
    assert true_error(result, np.pi**2 / 4) <= result.error <= result.tol <= 1e-3


def test_a_fixed_grid_keeps_the_iterations_tol():
    assert qp.homogenize("1 + abs(cos(x))", method=qp.Collocation(31)).tol == 1e-10


@pytest.mark.slow
def test_the_default_tol_loses_nothing_on_a_line():
    result = qp.homogenize("1 + abs(cos(x))", method="collocation")
    assert true_error(result, np.pi / 2) <= result.error <= result.tol == 1e-10
    assert qp.solve("1 + abs(cos(x))", "sin(x)").error <= 1e-8


@pytest.mark.slow
def test_the_default_tol_is_reached_on_four_axes():
    """Duality: the tensors of a and 1 / a in the plane are each other's inverses, if they are isotropic."""
    result, dual = (qp.homogenize(f"(1 + abs({OCTAGONAL}))**{power}") for power in (1, -1))
    assert true_error(result, np.linalg.inv(dual.tensor)) <= result.error + dual.error <= 2e-2


@pytest.mark.slow
def test_the_default_tol_is_reached_in_time_and_for_a_nonlinear_law():
    result = qp.heat("1 + abs(cos(x))", "exp(0.4j*x)", 1)
    exact = by_plane_waves("1 + abs(cos(x))", 0, 0.4, lambda energies: np.exp(-energies), reach=800)
    assert distance(result, exact) <= result.error <= result.tol <= 1e-4
    response = qp.homogenize_nonlinear("(1 + abs(cos(x)))*(1 + abs(cos(sqrt(2)*x)))*g**4/4", [1])
    assert abs(response.flux[0] * mean_power("1 + abs(cos(x))", -1 / 3) ** 6 - 1) <= response.error <= 1e-4
