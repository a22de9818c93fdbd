"""A job that is defined outside the package gets all that the package's own jobs have."""

import csv
import importlib
import json
import subprocess
import sys

import numpy as np
import pytest
from known import in_process
from matplotlib.figure import Figure

import quasipde as qp
from quasipde.runner import catalogue


@pytest.fixture
def own(monkeypatch, tmp_path):
    """The module, whose job the other tests do not see."""
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module("own_job")
    catalogue.DEFINED["moments"] = module.MomentsJob
    yield module
    del catalogue.DEFINED["moments"]


def test_its_command_and_problem_file(own, tmp_path):
    assert "Compute the means of a function's powers" in in_process("--help").stdout
    assert "--orders" in in_process("moments", "--help").stdout
    assert in_process("moments", "--values", "2 + cos(x)").stdout.split()[:4] == ["moment_1", "2", "moment_2", "4.5"]
    (tmp_path / "p.toml").write_text('values = "m + cos(x)"\norders = "1:3:3"\n[parameters]\nm = 3')
    answer = json.loads(in_process("moments", "p.toml", "--json", "--out", "r.nc", "--plot", "r.svg").stdout)
    assert (answer["means"], answer["method"]) == (pytest.approx([3, 9.5, 31.5]), "averaging")
    loaded = qp.load("r.nc")
    assert (type(loaded), loaded.means.tolist(), loaded.converged) == (own.Moments, answer["means"], True)
    assert "moments" in (tmp_path / "r.svg").read_text()
    assert "1-torus" in in_process("moments", "p.toml", "--dry-run").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("moments", "needs values"),
        ("moments --values 2 --orders 0", "positive integers"),
        ("moments --values 2 --method mesh", "use Averaging"),
        ("moments --values 2 --out fields.csv", "has no fields"),
    ],
)
def test_its_bad_input(own, arguments, message):
    assert message in in_process(*arguments.split(), status=2).stderr


def test_its_sweeps(own, tmp_path):
    in_process("moments", "--values", "m + cos(x)", "--sweep", "m=1,2")
    rows = csv.DictReader((tmp_path / "moments-m.csv").read_text().splitlines())
    assert [float(row["moment_2"]) for row in rows] == pytest.approx([1.5, 4.5])
    assert (tmp_path / "moments-m.png").exists()
    np.testing.assert_allclose(qp.sweep(own.moments, "m + cos(x)", over={"m": [1, 2]})["moment_2"], [1.5, 4.5])


def test_its_function(own):
    result = own.moments("m + cos(x)", [2], parameters={"m": 1})
    result.save("r.nc")
    assert qp.load("r.nc").plot(Figure().subplots()).lines[0].get_ydata() == pytest.approx([1.5])


@pytest.mark.slow
def test_its_file_is_a_program(own):
    done = subprocess.run([sys.executable, own.__file__, "moments", "--values", "3"], capture_output=True, check=True)
    assert done.stdout.split()[:2] == [b"moment_1", b"3"]
