import dataclasses
import resource
import signal
import subprocess
import sys

import h5py
import meshio
import numpy as np
import pytest
import xarray
from known import EXAMPLES, ROOT
from scipy.io import loadmat

import quasipde as qp

X = np.linspace(-3, 40, 17)
FIXTURE = ROOT / "tests" / "data" / "format1" / "adaptive.nc"
RUNS = {
    "certified": lambda: qp.homogenize([["3 + cos(x + 1)", "sin(y)/2"], ["sin(y)/2", "2 + cos(sqrt(2)*x)"]]),
    "complex": lambda: qp.solve("exp(cos(x))", "exp(1j*sqrt(2)*x)"),
    "jumps": lambda: qp.homogenize(qp.media.fibonacci()),
    "samples": lambda: qp.homogenize(qp.Function.from_samples(np.arange(1.0, 13).reshape(3, 4), np.eye(2))),
    "long series": lambda: qp.homogenize("2 + ((1 + cos(x))/2)^40"),
    "periodic": lambda: qp.solve("3 + cos(2*pi*sqrt(2)*x)", "sin(2*pi*x)", method=qp.Periodic(5, 8)),
    "filtered": lambda: qp.homogenize("3 + cos(7*x)", method=qp.Filtered(4, 8)),
    "constant": lambda: qp.homogenize(2),
}


@pytest.mark.filterwarnings("ignore:the medium has jumps")
@pytest.mark.parametrize("name", RUNS)
def test_results_round_trip_bit_for_bit(name, tmp_path):
    result = RUNS[name]()
    result.save(tmp_path / "first.nc")
    qp.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = qp.load(tmp_path / "second.nc")
    assert type(loaded) is type(result)
    for field in dataclasses.fields(result):
        if field.name not in ("coefficient", "source", "_amplitudes"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name), err_msg=field.name)
    points = [X] * len(result.projection)
    np.testing.assert_equal(loaded._fields(points), result._fields(points))
    with xarray.open_dataset(tmp_path / "first.nc", engine="netcdf4") as data:
        assert (data.attrs["format_version"], data.attrs["method"]) == (1, result.method)


def test_xarray_users_can_sum_the_series(tmp_path):
    result = qp.solve("3 + cos(x)", "sin(sqrt(2)*x)")
    result.save(tmp_path / "u.nc")
    with xarray.open_dataset(tmp_path / "u.nc", engine="h5netcdf") as data:
        waves = data["index"].values @ data.projection.values[0]
        amplitudes = (data.amplitude_real + 1j * data.amplitude_imag).values[0]
    np.testing.assert_allclose(np.exp(1j * np.outer(X, waves)) @ amplitudes, result.u(X), atol=1e-13)


def test_a_callable_is_not_stored_but_its_answer_is(tmp_path):
    result = qp.homogenize(qp.Function.from_parent(lambda y: 2 + np.cos(y), [[1.0]]))
    result.save(tmp_path / "r.nc")
    loaded = qp.load(tmp_path / "r.nc")
    assert loaded.coefficient is None
    np.testing.assert_equal(loaded.correctors[0](X), result.correctors[0](X))


def test_truncated_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole = FIXTURE.read_bytes()
    with h5py.File(FIXTURE) as file:
        place = file["amplitude_imag"].id.get_chunk_info(0).byte_offset
    (tmp_path / "truncated").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "damaged").write_bytes(whole[:place] + b"garbage!" + whole[place + 8 :])
    (tmp_path / "NetCDF").write_text("hello")
    xarray.Dataset({"a": 1}).to_netcdf(tmp_path / "not a quasipde", engine="h5netcdf")
    (tmp_path / "newer").write_bytes(whole)
    with h5py.File(tmp_path / "newer", "r+") as file:
        file.attrs["format_version"] = 99
    for path in tmp_path.iterdir():
        with pytest.raises(qp.InputError) as refused:
            qp.load(path)
        assert path.name in str(refused.value).replace(str(path), "")


@pytest.mark.slow
def test_a_save_killed_midway_loses_nothing(tmp_path):
    (tmp_path / "r.nc").write_bytes(FIXTURE.read_bytes())
    script = """
import os, quasipde as qp, quasipde.files.result_file as files
files.put_functions = lambda *_: os.kill(os.getpid(), 9)
qp.homogenize("3 + cos(x)").save("r.nc")
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob(".r.nc.*.partial"))) == 1
    assert (tmp_path / "r.nc").read_bytes() == FIXTURE.read_bytes()


@pytest.mark.slow
def test_a_full_disk_loses_nothing(command, tmp_path):
    command("homogenize", EXAMPLES / "octagonal.toml", "--tol", "1e-3", "--out", "r.nc")
    old = (tmp_path / "r.nc").read_bytes()

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, 600_000))

    done = command("homogenize", EXAMPLES / "octagonal.toml", "--out", "r.nc", status=2, preexec_fn=small_disk)
    assert "cannot write" in done.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


def test_exported_fields_are_read_back_by_other_programs(tmp_path):
    result, window = qp.solve("3 + cos(x) + 0*cos(y)", "sin(2*y)"), [(0, 3), (1, 2)]
    for suffix in ("csv", "mat", "vtk"):
        result.export(tmp_path / f"fields.{suffix}", window=window, points=5)
    table = np.genfromtxt(tmp_path / "fields.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["u"], result.u(table["x"], table["y"]), atol=1e-14)
    slope = result.u.grad()[1](table["x"], table["y"])
    np.testing.assert_allclose(table["flux_y"], (3 + np.cos(table["x"])) * slope, atol=1e-14)
    matlab = loadmat(tmp_path / "fields.mat")
    np.testing.assert_allclose(matlab["u"], result.u(matlab["x"], matlab["y"].T), atol=1e-14)
    mesh = meshio.read(tmp_path / "fields.vtk")
    np.testing.assert_allclose(mesh.point_data["u"].ravel(), result.u(*mesh.points.T[:2]), atol=1e-14)
