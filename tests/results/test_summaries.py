"""Results as an engineer reads them: the headline, directional constants, tortuosity, tables and exported images."""

import csv
import json
import re

import meshio
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from known import in_process, voxels

import quasipde as qp
from quasipde.runtime.digits import with_uncertainty

read = qp.media.read_samples
LAYERS = np.repeat([[0], [1]], 2, axis=1)


@given(st.floats(-12, 12), st.floats(-15, -0.1), st.floats(0, 1))
def test_a_number_is_printed_within_its_bounds_and_its_uncertainty(size, gap, place):
    low, high = 10**size, 10**size * (1 + 10**gap)
    value = min(high, low + place * (high - low))
    number, doubt = with_uncertainty(value, max(high - value, value - low), (low, high))
    assert low <= float(number) <= high
    assert max(high - float(number), float(number) - low) <= float(doubt) * (1 + 1e-12)
    assert len(number.partition("e")[0].replace(".", "").lstrip("0")) >= 3


def test_the_headline_of_a_wide_gap(tmp_path):
    assert with_uncertainty(0.22212, 0.0035, (0.2187, 0.2256)) == ("0.222", "0.0037")
    np.save(tmp_path / "a.npy", [[0, 1], [1, 1]])
    result = qp.homogenize(read(tmp_path / "a.npy", levels={0: 0.02, 1: 0.4}))
    for text in (str(result), in_process("homogenize", tmp_path / "a.npy", "--levels", "0=0.02,1=0.4").stdout):
        value, doubt = map(float, re.match(r"A\* +(0\.\d{3,}) ± (\S+)", text).groups())
        assert value - doubt <= result.lower[0, 0] < value < result.upper[0, 0] <= value + doubt
    assert re.search("<table>.*±.*voxels", result._repr_html_(), re.DOTALL)


def test_each_entry_has_the_uncertainty_of_its_own_bounds_and_a_bare_bound_has_few_digits():
    image = np.array([[1.0, 1], [1, 1000], [1000, 1], [1000, 1000]])
    result = qp.homogenize(voxels(image))
    _, value, _, doubt = str(result).split()[:4]
    assert float(value) - float(doubt) <= result.lower[0, 0] <= result.upper[0, 0] <= float(value) + float(doubt)
    assert float(doubt) <= 1.2 * (result.upper[0, 0] - result.lower[0, 0])
    assert not re.search(r"\d\.\d{6}", str(qp.homogenize(qp.Elastic(young=voxels(image), poisson=0.3))))


def test_each_phase_has_its_own_elastic_constants(tmp_path):
    np.save(tmp_path / "a.npy", np.repeat(LAYERS[..., None], 2, axis=2))
    young, poisson = np.array([3, 70]), np.array([0.35, 0.2])
    shear, bulk = young / (2 + 2 * poisson), young / (3 - 6 * poisson)
    # Backus's averages, for layers across x.
    lame = bulk - 2 * shear / 3
    across, tilt = 1 / np.mean(1 / (lame + 2 * shear)), np.mean(lame / (lame + 2 * shear))
    along = np.mean(lame - lame**2 / (lame + 2 * shear)) + across * tilt**2
    normal = np.array([[across, across * tilt, across * tilt], *[[across * tilt, along, along]] * 2])
    compliance = np.linalg.inv(normal + 2 * shear.mean() * np.diag([0, 1, 1]))
    expected = {"young_x": 1 / compliance[0, 0], "young_z": 1 / compliance[2, 2], "shear_yz": shear.mean()}
    expected |= {"shear_xy": 1 / np.mean(1 / shear), "poisson_xy": -compliance[0, 1] / compliance[0, 0]}
    expected["poisson_yx"] = -compliance[0, 1] / compliance[1, 1]
    for constants in ({"young": young, "poisson": poisson}, {"bulk": bulk, "shear": shear}):
        flags = [word for name, (a, b) in constants.items() for word in (f"--{name}", f"0={a},1={b}")]
        found = json.loads(in_process("homogenize", tmp_path / "a.npy", *flags, "--json").stdout)
        assert {name: found["engineering_constants"][name] for name in expected} == pytest.approx(expected)
    assert re.search(
        r"\nyoung +x \d.*\nshear .*\npoisson +xy", in_process("homogenize", tmp_path / "a.npy", *flags).stdout
    )
    for bad, message in [
        (["--young", "0=3,1=70"], "exactly two"),
        ([*flags, "--levels", "0=1"], "in place of --levels"),
    ]:
        assert message in in_process("homogenize", tmp_path / "a.npy", *bad, status=2).stderr


def test_a_load_that_is_not_carried_has_no_modulus():
    result = qp.homogenize(qp.Elastic(young=voxels(6.0 * LAYERS), poisson=0.3, plane="stress"))
    constants = result.engineering_constants
    assert (constants["young_x"], constants["young_y"], constants["shear_xy"]) == (0, pytest.approx(3), 0)
    assert np.isnan(constants["poisson_xy"]) and "undefined" in str(result)


def test_porosity_tortuosity_and_conserved_quantities(tmp_path):
    # A channel along x, half as wide as the cell, of two phases in series.
    np.save(tmp_path / "a.npy", [[0, 1], [0, 2]])
    for levels in ({0: 0, 1: 1, 2: 4}, {0: 0, 1: [1, 9], 2: [4, 2]}):
        result = qp.homogenize(read(tmp_path / "a.npy", levels=levels))
        assert result.porosity == 0.5 and result.tortuosity.tolist() == pytest.approx([2.5 / 1.6, np.inf])
    result.save(tmp_path / "r.nc")
    assert (qp.load(tmp_path / "r.nc").tortuosity == result.tortuosity).all()
    plain = qp.homogenize("2 + cos(x)")
    assert plain.porosity is plain.tortuosity is plain.engineering_constants is None
    assert qp.heat("2 + cos(x)", "3 + sin(x)", 1).conserved == {"mean": pytest.approx([3, 3])}


def test_the_tortuosity_of_a_stair_is_below_that_of_cell_centred_differences():
    # The figure in the documentation. A chain of cell centres is twice as long as the cell, and gives 4.
    stair = qp.homogenize(voxels(np.eye(3) + np.roll(np.eye(3), 1, axis=0)), method=qp.Mesh(32))
    assert stair.tortuosity == pytest.approx(2.56, abs=5e-3)


def test_several_scans_give_one_table(tmp_path):
    scans = [tmp_path / f"{name}.npy" for name in "abc"]
    np.save(scans[0], LAYERS)
    scans[1].write_text("damaged")
    np.save(scans[2], LAYERS.T)
    done = in_process("homogenize", *scans, "--levels", "0=1,1=4", "--out", tmp_path / "t.csv", status=3)
    assert len(done.stdout.splitlines()) == 4 and "b.npy" in done.stderr
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["ok", "bad input", "ok"]
    assert [float(row["A11"]) for row in rows[::2]] == pytest.approx([1.6, 2.5])
    found = json.loads(in_process("homogenize", *scans[::2], "--levels", "0=0,1=4", "--json").stdout)["scans"]
    assert [scan["tortuosity"] for scan in found] == [[None, pytest.approx(1)], [pytest.approx(1), None]]
    assert "one CSV table" in in_process("homogenize", *scans, "--out", tmp_path / "r.nc", status=2).stderr


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_exported_images_hold_every_field(dim, tmp_path):
    result = qp.solve(2, " + ".join(f"sin({axis})" for axis in "xyz"[:dim]))
    window = [(0, 1), (1, 1.5), (0, 2)][:dim]
    x = np.meshgrid(*(np.linspace(*span, 5) for span in window), indexing="ij")
    for suffix in ("tif", "vti", "vtk"):
        result.export(tmp_path / f"a.{suffix}", window=window, points=5)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        names = file.imagej_metadata["Labels"][: 2 + dim]
        pages = file.asarray().reshape(-1, len(names), 5 if dim > 1 else 1, 5)
    assert (tmp_path / "a.vtk").read_bytes().count(b"SCALARS") == 1  # VTK's reader passes over any others.
    for name, exact in {"u": np.sin(x).sum(axis=0) / 2, "flux_x": np.cos(x[0])}.items():
        np.testing.assert_allclose(pages[:, names.index(name), ::-1].T.squeeze(), exact, rtol=1e-6, atol=1e-9)
        shifted = [own - span[0] for own, span in zip(x, window)]
        np.testing.assert_allclose(read(tmp_path / "a.vti", variable=name)(*shifted), exact, atol=1e-9)
        np.testing.assert_allclose(meshio.read(tmp_path / "a.vtk").point_data[name].ravel(), exact.T.ravel(), atol=1e-9)
    with pytest.raises(qp.InputError, match="saved as NetCDF"):
        result.save(tmp_path / "b.tif")


@pytest.mark.parametrize("suffix", ["vtk", "vti"])
def test_a_time_series_keeps_to_its_own_files(suffix, tmp_path):
    path, grid = tmp_path / f"u.{suffix}", {"window": (0, 2 * np.pi * 7 / 8), "points": 8}
    qp.heat(1, "sin(x)", [0, 1, 2, 3]).export(path, **grid)
    first = (tmp_path / f"u_0000.{suffix}").read_bytes()
    (tmp_path / f"u_2024.{suffix}").write_bytes(first)
    (tmp_path / f".u_0007.{suffix}.0123abcd.partial").touch()
    restart = qp.heat(1, read(tmp_path / f"u_0000.{suffix}", kind="smooth"), 1)
    with pytest.raises(qp.InputError, match="u_0000.* is also an input"):
        restart.export(path)
    (problem := tmp_path / "p.toml").write_text(
        f'coefficient = 1\ntimes = 1\ninitial = {{samples = "u_0000.{suffix}"}}'
    )
    assert "also an input" in in_process("heat", problem, "--out", path, status=2).stderr
    assert (tmp_path / f"u_0000.{suffix}").read_bytes() == first
    qp.heat(1, "cos(x)", [0, 1]).export(path, **grid)
    names = {f"u{part}.{suffix}" for part in ("", "_0000", "_0001", "_2024")} | {f"u.{suffix}.series", "p.toml"}
    assert {own.name for own in tmp_path.iterdir()} == names


def test_a_time_series_as_a_hyperstack(tmp_path):
    qp.heat(1, "cos(x)", [0, 1, 2]).export(tmp_path / "u.tif", window=(0, 1), points=5)
    exact = np.outer(np.exp([0, -1, -2]), np.cos(np.linspace(0, 1, 5)))
    np.testing.assert_allclose(tifffile.imread(tmp_path / "u.tif").squeeze(), exact, rtol=1e-6)


def test_a_checkpoint_does_not_change_the_method(tmp_path):
    done = in_process(
        "homogenize", "--coefficient", "where(cos(x) > 0, 3, 1)", "--checkpoint", tmp_path / "c", "--json"
    )
    assert json.loads(done.stdout)["method"] == "mesh" and "writes no checkpoint" in done.stderr
