"""What the first release wrote, and a program written against it. The files in data/format1 are that release's own."""

import csv
import json
import shutil

import numpy as np
import pytest
import sympy
from known import EXAMPLES, ROOT, assert_bracketed, true_error
from matplotlib.figure import Figure
from PIL import Image

import quasipde as qp

STORED = ROOT / "tests" / "data" / "format1"
X = np.linspace(-3, 40, 17)


def test_a_certified_result():
    result = qp.load(STORED / "adaptive.nc")
    assert result.lower[0, 0] <= 3**0.5 <= result.upper[0, 0] < 3**0.5 + 1e-9
    np.testing.assert_allclose(result.coefficient(X), 2 + np.cos(X), atol=1e-14)
    np.testing.assert_allclose(result.correctors[0].grad()[0](X), 3**0.5 / (2 + np.cos(X)) - 1, atol=1e-4)
    assert (result.method, result.certified, result.history[-1].error) == ("adaptive", True, result.error)


@pytest.mark.parametrize(
    ("name", "exact", "within"),
    [
        ("matrix", [[3**0.5, 0.5], [0.5, 3]], 1e-8),
        ("jumps", 1.6, 1e-2),
        ("samples", np.diag([1.2, 1.5]), 1e-9),
        ("callable", 3**0.5, 1e-10),
        ("filtered", 3**0.5, 1e-2),
        ("periodic", 3**0.5, 1e-10),
    ],
)
def test_stored_tensors_open_whole(name, exact, within, tmp_path):
    qp.load(STORED / f"{name}.nc").save(tmp_path / "again.nc")
    for result in (qp.load(STORED / f"{name}.nc"), qp.load(tmp_path / "again.nc")):
        assert true_error(result, exact) < within
        assert len(result.correctors) == (0 if name == "filtered" else len(result.tensor))
        assert result.coefficient is None if name == "callable" else qp.homogenize(result.coefficient).converged
        assert result.history[-1].modes == result.modes


def test_a_stored_solution():
    result = qp.load(STORED / "solution.nc")
    np.testing.assert_allclose(result.u(X), np.exp(2**0.5 * 1j * X), atol=1e-7)
    np.testing.assert_allclose(result.source(X), qp.source_for(result.coefficient, "exp(1j*sqrt(2)*x)")(X), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        (
            "adaptive",
            "homogenize|--coefficient|[[2 + cos(x + y + 1), 0.5], [0.5, 3 + cos(sqrt(2)*y)]]|--method|adaptive",
        ),
        ("collocation", "homogenize|--coefficient|2.1 + cos(x) + cos(y + 1)|--size|21"),
        ("solve", "solve|--coefficient|exp(cos(x) + cos(y))|--exact|sin(x + y)"),
    ],
)
@pytest.mark.slow
def test_a_stored_checkpoint_resumes(name, arguments, command, tmp_path):
    shutil.copy(STORED / f"{name}.checkpoint", tmp_path / "c")
    whole = json.loads(command(*arguments.split("|"), "--json").stdout)
    done = command(*arguments.split("|"), "--json", "--checkpoint", "c")
    resumed = json.loads(done.stdout)
    assert "resuming" in done.stderr
    assert resumed["iterations"] < whole["iterations"]
    if name == "solve":
        assert resumed["true_error"] <= resumed["error"] <= 1e-8
    else:
        np.testing.assert_allclose(resumed["tensor"], whole["tensor"], atol=1e-9)


def test_a_half_finished_sweep_resumes(command, tmp_path):
    for name in ("sweep.toml", "sweep.csv", "cell.csv"):
        shutil.copy(STORED / name, tmp_path)
    done = command("homogenize", "sweep.toml", "--sweep", "m=2:7:6", "--out", "sweep.csv")
    assert "3 of 6 points are already" in done.stderr
    lines = (tmp_path / "sweep.csv").read_text().splitlines()
    assert lines[:4] == (STORED / "sweep.csv").read_text().splitlines()[:4]
    values = [float(row["A11"]) for row in csv.DictReader(lines)]
    np.testing.assert_allclose(values, 4 / (3 + 1 / np.arange(2, 8)), rtol=1e-8)


def test_a_program_using_the_first_jobs_and_results(tmp_path):
    steps = []
    common = {"dim": 1, "tol": 1e-9, "method": "adaptive", "max_memory": "1GB", "progress": steps.append}
    medium = qp.homogenize(coefficient=2 + sympy.cos(sympy.Symbol("x")), **common)
    solution = qp.solve(coefficient="2 + cos(x)", source=qp.source_for(coefficient="2 + cos(x)", u="sin(x)"), **common)
    assert (type(medium), type(solution), qp.__version__[0].isdigit()) == (qp.Homogenization, qp.Solution, True)
    assert_bracketed(medium, 3**0.5)
    assert medium.correctors[0].grad()[0](0.0) == pytest.approx(3**-0.5 - 1, abs=1e-4)
    assert (solution.u(1.0), solution.source(0.0)) == pytest.approx((np.sin(1), 0), abs=1e-8)
    last = medium.history[-1]
    assert (last.tensor, last.lower, last.upper) == tuple(
        m.tolist() for m in (medium.tensor, medium.lower, medium.upper)
    )
    for result in (medium, solution):
        last = result.history[-1]
        assert last in steps
        assert (last.modes, last.iterations, last.error) == (result.modes, result.iterations, result.error)
        assert 0 < last.seconds <= result.seconds
        assert (result.certified, result.converged, result.tol, result.method) == (True, True, 1e-9, "adaptive")
        assert (result.settings, result.projection.tolist(), result.diophantine_error) == ({}, [[1]], None)
        assert result.coefficient(0.0) == 3
        result.save(path=tmp_path / "r.nc")
        assert qp.load(path=tmp_path / "r.nc").error == result.error
        result.export(path=tmp_path / "f.csv", window=(0, 1), points=3)
        assert np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True)["x"].tolist() == [0, 0.5, 1]
        line = result.plot(ax=Figure().subplots(), kind="coefficient", window=(0, 1), points=9).lines[0]
        assert line.get_ydata()[0] == 3
    assert issubclass(qp.InputError, ValueError)
    with pytest.raises(RuntimeError) as stopped:
        qp.homogenize("2 + cos(x)", max_memory=1)
    assert isinstance(stopped.value, qp.ConvergenceError)
    assert not stopped.value.result.converged


def test_a_program_using_the_first_functions_and_methods():
    functions = [
        qp.function(formula="2 + cos(2*pi*x)", dim=1),
        qp.Function.from_modes(indices=[[-1], [0], [1]], amplitudes=[0.5, 2, 0.5], projection=[[2 * np.pi]]),
        qp.Function.from_parent(callable=lambda y: 2 + np.cos(y), projection=[[2 * np.pi]]),
        qp.Function.from_samples(array=2 + np.cos(2 * np.pi * np.arange(9) / 9), projection=[[2 * np.pi]]),
    ]
    for f in functions:
        facts = f(0.5), f.mean(), f.norm(), f.grad()[0](0.25), (f * f - f + 1)(0), f.projection[0, 0]
        assert facts == pytest.approx((1, 2, 4.5**0.5, -2 * np.pi, 7, 2 * np.pi))
        assert f.plot(ax=Figure().subplots(), kind="field", window=(0, 1), points=20).lines[0].get_ydata()[0] > 2.99
    methods = [
        qp.Adaptive(),
        qp.Collocation(size=21, comm=None),
        qp.Compressed(size=21, preconditioner="jacobi", dense=True),
        qp.Periodic(period=1, size=21),
        qp.Filtered(period=30, size=100),
    ]
    assert [qp.homogenize(functions[0], method=m).tensor[0, 0] for m in methods] == pytest.approx([3**0.5] * 5, 1e-3)
    assert qp.Periodic.good_periods(frequencies=[2**0.5], limit=30) == [1, 2, 5, 12, 29]
    q = qp.Compressed(4).operator(coefficient="2 + cos(x)", dim=1)
    assert (q.position(index=[-1]), q.index(position=3).tolist(), q.entry(row=1, column=1)) == (3, [-1], 2)
    np.testing.assert_allclose(q.tosparse().toarray(), q.toarray())
    np.testing.assert_allclose(q.preconditioner(kind="jacobi")[1:] * np.diag(q @ np.eye(4))[1:], 1)


def test_a_program_using_the_first_media(tmp_path):
    waves = {"mean": 20, "amplitude": 2, "wavenumber": "2*pi"}
    assert qp.media.star(order=10, **waves)(0, 0) == pytest.approx(30)
    assert qp.media.icosahedral(**waves)(0, 0, 0) == pytest.approx(32)
    assert qp.media.bilayer(angle=10, lattice="hexagonal", **waves)(0, 0) == pytest.approx(32)
    assert set(qp.media.fibonacci(long=3, short=2, dim=2)(X, 0)) == {2, 3}
    for split in ({"fraction": 1 / 3}, {"threshold": 0.5}):
        medium = qp.media.two_phase(level_function="cos(x)", inside=4, outside=1, **split)
        assert medium.mean() == pytest.approx(2, abs=1e-3)
    assert qp.media.read_modes(path=EXAMPLES / "modes.csv", projection=[[1, 2**0.5]]).mean() == 4.5
    np.savez(tmp_path / "a.npz", k=[1.0, 3.0], other=[0])
    assert qp.media.read_samples(path=tmp_path / "a.npz", projection=[[1]], variable="k").mean() == 2
    Image.fromarray(np.array([[0, 51, 255]], np.uint8)).save(tmp_path / "a.png")
    image = qp.media.read_samples(tmp_path / "a.png", period=3, levels={0: 1, 255: 6}, interpolate=True)
    assert (image.mean(), image(1, 0)) == pytest.approx((3, 2))
