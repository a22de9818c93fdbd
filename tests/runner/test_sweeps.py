"""Parameters and sweeps, for every job, against closed forms."""

import csv

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from known import in_process

import quasipde as qp

M, X = sympy.symbols("m x")
VALUES = np.array([2.0, 3.0])
# For each job: its arguments, a column, and that column's closed form.
JOBS = {
    "homogenize": (["m + cos(x)"], "A11", np.sqrt(VALUES**2 - 1)),
    "solve": (["m", "sin(x)"], "rms_u", 0.5**0.5 / VALUES),
    "heat": (["m", "sin(x)", 0.5], "rms_u", 0.5**0.5 * np.exp(-VALUES / 2)),
    "wave": (["m**2", "sin(x)", 0.25], "rms_u", 0.5**0.5 * np.cos(VALUES / 4)),
    "schrodinger": (["cos(x)", "m", 1], "rms_u", VALUES),
    "homogenize_nonlinear": (["g**4/4/(m + cos(x))**3", [1]], "flux_x", VALUES**-3),
}


@pytest.mark.parametrize("name", JOBS)
def test_every_job_is_swept(name):
    arguments, column, exact = JOBS[name]
    table = qp.sweep(getattr(qp, name), *arguments, over={"m": VALUES})
    np.testing.assert_allclose(table[column], exact, rtol=1e-7)
    assert list(table)[-7:] == ["error", "certified", "method", "modes", "seconds", "status", "message"]
    assert (table["m"].tolist(), table["status"].tolist()) == ([2, 3], ["ok", "ok"])
    assert {values.shape for values in table.values()} == {(2,)}


@given(st.floats(-1e6, 1e6).filter(lambda value: not 0 < abs(value) < 1e-100))  # Formulas refuse numbers below 1e-300.
def test_a_parameter_is_its_value(value):
    assert qp.function("2 - m**2*cos(x)", parameters={"m": value})(0) == pytest.approx(2 - value**2, rel=1e-14)


@pytest.mark.parametrize(
    "coefficient",
    ["m + cos(x)", M + sympy.cos(X), [["m + cos(x)", 0], [0, "n"]], sympy.diag(M + sympy.cos(X), 1), "wave + m"],
)
def test_parameters_reach_every_form_of_coefficient(coefficient):
    parameters = {"m": np.int64(2), "n": "2*m", "wave": "cos(x)"}
    assert qp.homogenize(coefficient, parameters=parameters).tensor[0, 0] == pytest.approx(3**0.5)


def test_a_solid_waits_for_its_parameters():
    solid = qp.Elastic(shear="m + cos(x)", bulk=5)
    np.testing.assert_allclose(qp.sweep("homogenize", solid, over={"m": VALUES})["C33"], np.sqrt(VALUES**2 - 1))
    with pytest.raises(qp.InputError, match="shear: unknown name 'm'"):
        qp.homogenize(solid)
    assert qp.homogenize(qp.Elastic(young="π", poisson=0), parameters={"π": 3}).tensor[0, 0] == pytest.approx(3)


def test_several_names_callables_and_gradients():
    table = qp.sweep(qp.homogenize, "m + b*cos(k*x)", over={"m": [2, 3], "b": [0, "sqrt(2)"]}, parameters={"k": 2})
    np.testing.assert_allclose(table["A11"] ** 2, [4, 2, 9, 7])
    table = qp.sweep(qp.homogenize, lambda mean: qp.function("cos(x)") + mean, over={"mean": range(2, 4)})
    np.testing.assert_allclose(table["A11"] ** 2, [3, 8])
    table = qp.sweep(qp.homogenize_nonlinear, "g**4/4", [3, 4], over={"gradient": [1, 2]})
    np.testing.assert_allclose(table["flux_y"], [0.8, 6.4])


def test_a_point_that_fails_does_not_end_the_others():
    with pytest.warns(UserWarning, match="1 of 2 points failed; at m = 0.5"):
        table = qp.sweep(qp.homogenize, "m + cos(x)", over={"m": [0.5, 2]})
    np.testing.assert_allclose(table["A11"], [np.nan, 3**0.5])
    assert table["status"].tolist() == ["bad input", "ok"]


@pytest.mark.parametrize(
    ("job", "coefficient", "over", "message"),
    [
        (print, "m", {"m": [1]}, "unknown job"),
        (qp.homogenize, "m", [1, 2], "over must give a name"),
        (qp.homogenize, "m", {"m": 2}, "must be a list"),
        (qp.homogenize, "m", {"m": []}, "must be a list"),
        (qp.homogenize, "m", {"m": [np.nan]}, "NaN"),
        (qp.homogenize, "m", {"m": [None]}, "number or a formula"),
        (qp.homogenize, "m", {"x": [1]}, "cannot name a parameter"),
        (qp.homogenize, "2", {"n": [1]}, "nothing in the problem uses"),
        (qp.homogenize, qp.function("m", parameters={"m": 1}), {"m": [1]}, "nothing in the problem uses"),
        (qp.homogenize, qp.Elastic(young=1, poisson=0.3), {"poisson": [0.1]}, "nothing in the problem uses"),
        (qp.homogenize, "2 + cos(x)", {"X": [1]}, "nothing in the problem uses"),
        (qp.homogenize, lambda n: n, {"m": [1]}, "must take a swept name"),
        (qp.homogenize, "A11", {"A11": [1]}, "name of a column"),
        (qp.homogenize, "m", {"m": [-1, -2]}, "2 of 2 points failed"),
    ],
)
def test_bad_sweeps(job, coefficient, over, message):
    with pytest.raises(qp.InputError, match=message):
        qp.sweep(job, coefficient, over=over)


@pytest.mark.parametrize(("text", "values"), [("2:200:3:log", [2, 20, 200]), ("5,max(1,2),sqrt(9)", [2, 3, 5])])
def test_the_commands_sweep_is_logarithmic_or_a_list(text, values, tmp_path):
    in_process("homogenize", "--coefficient", "m + cos(x)", "--sweep", f"m={text}", "--out", tmp_path / "t.csv")
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [float(row["m"]) for row in rows] == values
    np.testing.assert_allclose([float(row["A11"]) for row in rows], np.sqrt(np.square(values) - 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [("m=0:1:3:log", "one sign"), ("m=1:2", "must have the form"), ("m=1:2:3:lin", "the form"), ("m=1,,2", "--sweep")],
)
def test_the_commands_bad_sweeps_write_nothing(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in in_process("homogenize", "--coefficient", "m", "--sweep", text, status=2).stderr
    assert "nothing in" in in_process("homogenize", "--coefficient", "2 + cos(x)", "--sweep", "X=1,2", status=2).stderr
    assert not list(tmp_path.iterdir())
