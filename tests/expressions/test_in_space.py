"""Formulas that are not quasiperiodic, and functions that live in a box."""

import h5netcdf
import numpy as np
import pytest

import quasipde as qp
from quasipde.files.stored_functions import get_functions, put_functions
from quasipde.formulas.drafts import any_formulas
from quasipde.functions.boxes import from_box_samples

X = np.array([-2.3, -0.4, 0.7, 1.9])


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("x", X),
        ("x**2/2 + cos(x) + abs(x - 1)", X**2 / 2 + np.cos(X) + abs(X - 1)),
        ("exp(-x**2/8 + 0.5j*x)", np.exp(-(X**2) / 8 + 0.5j * X)),
        ("2**x + exp((1 + 1j)*x) + x*sin(x + x*x)", 2**X + np.exp((1 + 1j) * X) + X * np.sin(X + X * X)),
        ("floor(x)**2 + where(x > 0, x, 3) + mod(5, x)", np.floor(X) ** 2 + np.where(X > 0, X, 3) + 5 % X),
    ],
)
def test_any_formula_is_read_only_where_it_is_allowed(formula, values):
    with any_formulas():
        f = qp.function(formula)
    assert f(X) == pytest.approx(values, abs=1e-13)
    for given in (formula, f):
        with pytest.raises(qp.InputError, match="not quasiperiodic"):
            qp.homogenize(given)
    with pytest.raises(qp.InputError, match="not quasiperiodic"):
        f.mean()


def packet(x, y):
    return np.exp(-((x - 1) ** 2) - y**2 / 2 + 2j * x)


@pytest.mark.parametrize("points", [5, 3000])
def test_samples_in_a_box_are_interpolated_and_zero_outside(points, tmp_path):
    f = from_box_samples(packet(np.arange(-7, 9, 0.2)[:, None], np.arange(-9, 9, 0.24)), [(-7, 9), (-9, 9)])
    x, y = np.random.default_rng(0).uniform(-3, 3, (2, points))
    assert f(x, y) == pytest.approx(packet(x, y), abs=1e-11)
    assert f(x[:5, None], y[:4]) == pytest.approx(packet(x[:5, None], y[:4]), abs=1e-11)
    assert f(17, 0) == 0
    slope = f.grad()[1] * "cos(x)" + "x"
    with h5netcdf.File(tmp_path / "f.nc", "w") as file:
        put_functions(file, {"slope": slope})
    with h5netcdf.File(tmp_path / "f.nc") as file:
        assert get_functions(file)["slope"](x, y) == pytest.approx(x - y * packet(x, y) * np.cos(x), abs=1e-10)
