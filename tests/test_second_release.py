"""What the second release wrote, and a program written against it. The files in data/format2 are that release's own."""

import csv
import json
import shutil

import numpy as np
import pytest
from known import ROOT, in_process, true_error
from matplotlib.figure import Figure

import quasipde as qp

STORED = ROOT / "tests" / "data" / "format2"
X = np.linspace(-3, 40, 17)
COMMON = {"dim": 1, "tol": 1e-9, "method": "collocation", "max_memory": "1GB", "progress": False}


@pytest.fixture(params=["as it is", "saved again"])
def stored(request, tmp_path):
    def load(name):
        result = qp.load(STORED / f"{name}.nc")
        if request.param == "as it is":
            return result
        result.save(tmp_path / "again.nc")
        return qp.load(tmp_path / "again.nc")

    return load


@pytest.mark.parametrize(("name", "diagonal"), [("voxels", [1.6, 2.5]), ("voids", [0, 2]), ("formula", [1.6, 2.5])])
def test_stored_layers(stored, name, diagonal):
    result = stored(name)
    np.testing.assert_allclose(result.tensor, np.diag(diagonal), atol=1e-8)
    assert (result.method, len(result.correctors), result.coefficient(0.6, 0)) == ("mesh", 2, 4)
    assert result.porosity == (0.5 if name == "voids" else None)


def test_a_stored_reaction(stored):
    result = stored("reaction")
    np.testing.assert_allclose([result.u(X), result.source(X) / 3], [np.sin(X)] * 2, atol=1e-8)
    assert (result.reaction(0), result.coefficient(0), result.certified) == (1, 2, True)


@pytest.mark.parametrize(
    ("name", "last", "given"),
    [
        ("heat", np.exp(-1) * np.sin(X) + 0.5, "source"),
        ("wave", np.sin(X - 0.5), "velocity"),
        ("schrodinger", np.exp(1j * (X - 3)), "potential"),
    ],
)
def test_stored_evolutions(stored, name, last, given):
    result = stored(name)
    np.testing.assert_allclose(result.u[1](X), last, atol=1e-7)
    assert (type(result), len(result.times), len(result.conserved)) == (qp.Evolution, 2, 1)
    assert result.plot(Figure().subplots(), kind=given).get_title() == given


def test_a_stored_response(stored):
    result = stored("law")
    assert (result.energy, result.flux[0], result.gradient[0]) == pytest.approx((1 / 32, 1 / 8, 1))
    assert result.tangent[0, 0] == pytest.approx(3 / 8, rel=1e-5)
    np.testing.assert_allclose(result.corrector(X), np.sin(X) / 2, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("voxels", [STORED / "scan.npy", "--levels", "0=0.01,1=1"]),
        ("solid", ["--young", "3 + cos(x) + cos(x + y)", "--poisson", "0.3"]),
    ],
)
def test_a_stored_checkpoint_resumes(name, arguments, tmp_path):
    copy = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    whole = json.loads(in_process("homogenize", *arguments, "--json").stdout)
    done = in_process("homogenize", *arguments, "--json", "--checkpoint", copy)
    resumed = json.loads(done.stdout)
    assert "resuming" in done.stderr
    assert resumed["iterations"] < whole["iterations"]
    np.testing.assert_allclose(resumed["tensor"], whole["tensor"], atol=1e-6)


@pytest.mark.parametrize(
    ("job", "name", "column", "exact"),
    [
        ("homogenize", "solid", "C33", np.sqrt(np.arange(2, 6) ** 2 - 1)),
        ("heat", "heat", "rms_u", np.exp(-np.arange(2, 6)) / 2**0.5),
    ],
)
def test_a_half_finished_sweep_resumes(job, name, column, exact, tmp_path):
    table = tmp_path / "table.csv"
    shutil.copy(STORED / f"{name}.csv", table)
    before = table.read_text().splitlines()
    done = in_process(job, STORED / f"{name}.toml", "--sweep", "m=2:5:4", "--out", table)
    assert "2 of 4 points are already" in done.stderr
    lines = table.read_text().splitlines()
    assert lines[:3] == before[:3]
    np.testing.assert_allclose([float(row[column]) for row in csv.DictReader(lines)], exact, atol=1e-8)


def test_a_program_using_its_jobs(tmp_path):
    screened = qp.solve(coefficient=2, source="3*sin(x)", reaction=1, **COMMON)
    cooled = qp.heat(coefficient=2, initial="sin(x)", times=[0.5, 0], source=0, reaction=1, **COMMON)
    moved = qp.wave(coefficient=8, initial="sin(x)", times=-0.25, velocity="-2*cos(x)", density=2, **COMMON)
    turned = qp.schrodinger(potential=1, initial="exp(1j*x)", times=1, coefficient=2, **COMMON)
    law = qp.homogenize_nonlinear(energy="g**4/4/(2 + cos(x))**3", gradient=[1], **COMMON)
    found = [screened.u(1.0), screened.reaction(1.0), cooled.u[0](1.0), moved.u[0](1.0), turned.u[0](1.0)]
    assert found == pytest.approx([np.sin(1), 1, np.exp(-1.5) * np.sin(1), np.sin(1.5), np.exp(-2j)])
    assert cooled.times.tolist() == [0.5, 0]
    found = [law.gradient[0], law.energy, law.flux[0], law.tangent[0, 0], law.corrector(1.0)]
    assert found == pytest.approx([1, 1 / 32, 1 / 8, 3 / 8, np.sin(1) / 2], rel=1e-4)
    for result in (screened, cooled, moved, turned, law):
        assert (result.certified, result.converged, result.tol, result.method) == (False, True, 1e-9, "collocation")
        assert (result.projection.shape, result.diophantine_error, list(result.settings)) == ((1, 1), None, ["size"])
        assert result.error <= 1e-9
        assert min(result.modes, result.iterations + 1, result.seconds, len(result.history)) > 0
        assert (result.coefficient is None) == (result is law)
        result.save(tmp_path / "r.nc")
        assert qp.load(tmp_path / "r.nc").error == result.error
        for suffix in ("csv", "mat", "vtk"):
            result.export(tmp_path / f"fields.{suffix}", window=(0, 1), points=5)
        assert len(result.plot(Figure().subplots(), kind=None, window=(0, 1), points=9).lines[0].get_xdata()) == 9


@pytest.mark.parametrize(
    "constants",
    [
        {"young": 2.5, "poisson": 0.25, "plane": "stress"},
        {"bulk": "5/3", "shear": 1},
        {"lame": 1, "shear": 1, "plane": "strain"},
        {"stiffness": [[3, 1, 0], [1, 3, 0], [0, 0, 1]]},
    ],
)
def test_a_program_using_its_solids(constants):
    solid = qp.Elastic(**constants)
    result = qp.homogenize(solid)
    assert result.moduli == pytest.approx({"bulk": 5 / 3, "shear": 1, "young": 2.5, "poisson": 0.25, "anisotropy": 0})
    assert (type(result.coefficient), len(result.correctors), len(result.correctors[0])) == (qp.Elastic, 3, 2)
    displaced = qp.solve(solid, qp.source_for(solid, ("sin(y)", 0)))
    assert (displaced.u[0](0, 1.0), displaced.source[0](0, 1.0)) == pytest.approx((np.sin(1), np.sin(1)))


def test_a_program_using_its_voxels_and_media(tmp_path):
    layers = np.array([[1, 1], [4, 4]], dtype=np.uint8)
    layers.tofile(tmp_path / "a.raw")
    media = [
        qp.Function.from_samples(array=layers, projection=np.eye(2), kind="voxels", mirror=True),
        qp.media.read_samples(
            path=tmp_path / "a.raw", projection=None, period=2, variable=None, levels={1: 1, 4: 4}, interpolate=False,
            channel=None, shape=(2, 2), dtype="uint8", kind="voxels", mirror=True,
        ),
    ]  # fmt: skip
    for medium, diagonal in zip(media, ([1.6, 2.5], [2.5, 1.6])):
        assert true_error(qp.homogenize(medium, method=qp.Mesh(subdivide=2, comm=None)), np.diag(diagonal)) < 1e-8
    discs = qp.media.inclusions(lattice="square", inside=3, outside=1, fraction=0.25)
    assert (discs(0, 0), discs(0.5, 0.5)) == (3, 1)
    tiles = qp.media.tiling(name="penrose", tiles=[1, 2], edges=3, width=0.1, vertices=4, radius=0.2)
    assert set(tiles(*np.random.default_rng(0).uniform(0, 30, (2, 999)))) == {1, 2, 3, 4}
