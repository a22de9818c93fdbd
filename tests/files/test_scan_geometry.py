"""What a scan's file states is believed, what is assumed is shown, and what does not fit is refused unread."""

import gzip
import itertools
import json
import logging
import re
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from known import ROOT, in_process
from PIL import Image
from scipy.io import netcdf_file, savemat
from test_scan_files import LABELS, LEVELS, PAGES, VALUES, assert_has_values, read, sides

import quasipde as qp

SCANS = ROOT / "tests" / "data" / "scans"
CASES = {case["file"]: case for case in json.loads((SCANS / "expected.json").read_text())}
BYTES = PAGES.astype(np.uint8)
ORDERS = ["".join(order) for order in itertools.permutations("xyz")]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stored_as(array, order):
    return np.ascontiguousarray(array.transpose(["xyz".index(letter) for letter in order]))


def netcdf(path, array, dimensions, kind="NETCDF4", coordinates=None, **attributes):
    """Written by the NetCDF library itself, with the values as they are."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip(dimensions, array.shape):
            file.createDimension(name, size)
        for name, (places, unit) in (coordinates or {}).items():
            file.createVariable(name, "f8", name)[:] = places
            file[name].units = unit
        variable = file.createVariable("k", array.dtype, tuple(dimensions), fill_value=attributes.pop("fill", None))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = array
    return path


@pytest.mark.parametrize("name", CASES)
def test_users_scans(name):
    case = CASES[name]
    done = in_process("homogenize", SCANS / name, *case["flags"], "--json", status=2 * ("refusal" in case))
    if "diagonal" in case:
        result = json.loads(done.stdout)
        assert (np.diag(result["lower"]) <= case["diagonal"]).all() and (
            case["diagonal"] <= np.diag(result["upper"])
        ).all()
        np.testing.assert_allclose(np.diag(result["tensor"]), case["diagonal"], rtol=0.005)
        assert not done.stderr
    else:
        assert case.get("refusal", case.get("warning")) in done.stderr


def test_the_layout_is_shown_with_its_origins_and_is_saved(tmp_path):
    scan = ["homogenize", SCANS / "thick-slices", "--levels", "0=1,1=4"]
    facts = json.loads(in_process(*scan, "--json", "--out", tmp_path / "r.nc").stdout)["voxels"]
    assert facts == {
        **{"counts": [24, 5, 8], "counts_from": "file", "axes": "zyx", "axes_from": "default"},
        **{"spacing": [0.5, 0.5, 1.5], "spacing_from": ["file"] * 3, "unit": "um"},
    }
    assert re.search(r"spacing +0.5 x 0.5 x 1.5 um \(from the file\)", str(qp.load(tmp_path / "r.nc")))
    text = in_process(*scan, "--spacing", "1,2,3", "--axes", "xyz", "--dry-run").stdout
    assert "8 x 5 x 24 (from the file)" in text and "1 x 2 x 3 (from a flag" in text and "xyz (from a flag" in text


@pytest.mark.parametrize("order", ORDERS)
def test_axes_and_spacing_for_arrays_and_raw_volumes(order, tmp_path):
    np.save(tmp_path / "a.npy", stored_as(VALUES, order))
    stored_as(VALUES, order).tofile(tmp_path / "a.raw")
    for name, keywords in {"a.npy": {}, "a.raw": {"shape": VALUES.shape, "dtype": "f8"}}.items():
        medium = read(tmp_path / name, axes=order, spacing=[1, 2, 3], **keywords)
        assert_has_values(medium, VALUES)
        np.testing.assert_allclose(sides(medium), [8, 12, 15])


def test_keys_of_a_problem_file_and_bad_ones(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([[1.0, 4]] * 3))
    (tmp_path / "p.toml").write_text('coefficient = {samples = "a.npy", axes = "yx", spacing = [1, "1/2"]}')
    result = json.loads(in_process("homogenize", tmp_path / "p.toml", "--json").stdout)
    np.testing.assert_allclose(result["tensor"], np.diag([1.6, 2.5]), atol=1e-9)
    assert result["voxels"]["spacing"] == [1, 0.5]
    for keywords, message in [
        ({"axes": "xx"}, "each axis once"),
        ({"axes": "zyx"}, "has 2 axes"),
        ({"spacing": [1, 0]}, "spacing must be a positive"),
        ({"spacing": 1, "period": 1}, "not both"),
        ({}, "--spacing 1,1"),
    ]:
        with pytest.raises(qp.InputError, match=message):
            read(path, **keywords)
    with pytest.warns(UserWarning, match="period stretches"):
        read(path, period=1)


def test_a_missing_depth_is_assumed_aloud_and_slices_must_agree(tmp_path):
    def write(name, pages, **metadata):
        metadata |= {"axes": "ZYX"[-pages.ndim :], "unit": "um"}
        tifffile.imwrite(tmp_path / name, pages, imagej=True, resolution=(2, 2), metadata=metadata)

    write("a.tif", BYTES)
    with pytest.warns(UserWarning, match="depth.*0.5 x 0.5 x 1"):
        read(tmp_path / "a.tif", levels=LEVELS)
    np.testing.assert_allclose(sides(read(tmp_path / "a.tif", levels=LEVELS, spacing=2)), [16, 12, 10])
    (tmp_path / "a.tif").unlink()
    for number, page in enumerate(BYTES):
        write(f"s{number}.tif", page, spacing=1 + number // 4)
    with pytest.raises(qp.InputError, match="s0.tif and s4.tif.*--spacing"):
        read(tmp_path, levels=LEVELS)


@given(st.sampled_from(ORDERS), st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"]), st.booleans())
def test_netcdf_packing_names_and_coordinates(tmp_path, order, kind, falls):
    turn = slice(None, None, -1 if falls else 1)
    places = {"x": (np.arange(8) * 2.0, "mm"), "y": (np.arange(6.0)[turn], "mm"), "z": (np.arange(5) * 500.0, "um")}
    packed = stored_as((VALUES[:, turn] - 0.5) * 100, order).astype("i2")[None]
    path = netcdf(tmp_path / "a.nc", packed, ["time", *order], kind, places, scale_factor=0.01, add_offset=0.5)
    medium = read(path)
    assert_has_values(medium, VALUES)
    np.testing.assert_allclose(sides(medium) / sides(medium)[0], [1, 6 / 16, 2.5 / 16])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_with_gaps_times_or_uneven_coordinates_is_refused(kind, tmp_path):
    path = tmp_path / "a.nc"
    for gap, attributes in [
        (7, {"fill": 7}),
        (7, {"missing_value": 7}),
        (9.969209968386869e36, {}),
        (70, {"valid_range": [0.0, 20.0]}),
    ]:
        with pytest.raises(qp.InputError, match=f"{LABELS.sum()} missing values"):
            read(netcdf(path, np.where(LABELS, gap, 1).astype("f4"), "xyz", kind, **attributes), spacing=1)
    assert_has_values(read(netcdf(path, LABELS.astype("i2"), "xyz", kind, fill=0), spacing=1, levels=LEVELS), VALUES)
    with pytest.raises(qp.InputError, match="time is no axis"):
        read(netcdf(path, VALUES, ["time", "y", "x"], kind), spacing=1)
    with pytest.raises(qp.InputError, match="along x that are not evenly spaced"):
        read(netcdf(path, VALUES, "xyz", kind, {"x": (np.arange(8.0) ** 2, "m")}))


def test_names_of_dimensions_are_understood_or_warned_of(tmp_path):
    path = tmp_path / "a.nc"
    for names in ("tomo_zdim tomo_ydim tomo_xdim", "zt yt xt", "bottom_top south_north west_east"):
        assert_has_values(read(netcdf(path, VALUES.T, names.split(), "NETCDF4"), spacing=1), VALUES)
    for names in ("layer row col", "r s t"):
        with pytest.warns(UserWarning, match="do not say which is x"):
            assert_has_values(read(netcdf(path, VALUES, names.split(), "NETCDF4"), spacing=1), VALUES)
    places = {"lon": (np.arange(8.0), "degrees_east"), "lat": (2 * np.arange(6.0), "degrees_north")}
    with pytest.warns(UserWarning, match="taken as 1 x 2 x 1"):
        read(netcdf(path, VALUES.T, ["z", "lat", "lon"], "NETCDF4", places))
    white = netcdf(path, 65535 * LABELS.astype("u2"), "xyz", "NETCDF4")
    assert_has_values(read(white, spacing=1, levels={(0, 9): LEVELS[0], (10, 65535): LEVELS[1]}), VALUES)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("k", data=VALUES.T).attrs["DIMENSION_LABELS"] = np.array([b"z", b"y", b"x"])
    assert_has_values(read(tmp_path / "a.h5", spacing=1), VALUES)


def test_hdf5_labels_and_dream3d(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for axis, label in zip(file.create_dataset("k", data=stored_as(VALUES, "yzx")).dims, "YZX"):
            axis.label = label
    assert_has_values(read(tmp_path / "a.h5", spacing=1), VALUES)
    with pytest.warns(UserWarning, match="stored as 'yzx', but axes = 'xyz'"):
        read(tmp_path / "a.h5", spacing=1, axes="xyz")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["sample/k"] = VALUES.T
        file["sample"].attrs["permute_order"] = np.bytes_("zyx")
    assert_has_values(read(tmp_path / "b.h5", spacing=1), VALUES)
    for is_nx in (False, True):
        with h5py.File(tmp_path / "a.dream3d", "w") as file:
            image = file.create_group("Data/Image")
            image["CellData/Phases"], image["CellData/Angles"] = LABELS.T[..., None], np.ones((5, 6, 8, 3))
            image["FeatureData/Phases"] = np.ones((3, 1))
            if is_nx:
                image.attrs.update(_DIMENSIONS=[8, 6, 5], _SPACING=[1, 2, 3])
            else:
                image["_SIMPL_GEOMETRY/DIMENSIONS"], image["_SIMPL_GEOMETRY/SPACING"] = [8, 6, 5], [1, 2, 3]
        for variable in (None, "Phases"):
            medium = read(tmp_path / "a.dream3d", levels=LEVELS, variable=variable)
            assert_has_values(medium, VALUES)
            np.testing.assert_allclose(sides(medium), [8, 12, 15])


def test_archives(tmp_path):
    with gzip.open(tmp_path / "a.npy.gz", "wb") as stream:
        np.save(stream, VALUES)
    assert_has_values(read(tmp_path / "a.npy.gz", spacing=1), VALUES)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("README.txt", "a note")
        for number, page in enumerate(BYTES, 8):
            with archive.open(f"../slices/s{number}.png", "w") as stream:
                Image.fromarray(page).save(stream, "png")
    assert_has_values(read(tmp_path / "a.zip", levels=LEVELS), VALUES)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("../slices/s13.png", "no picture")
    with pytest.raises(qp.InputError, match=r"a\.zip.s13\.png"):
        read(tmp_path / "a.zip", levels=LEVELS)
    for name in ("a.zip", "a.npy.gz"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
        with pytest.raises(qp.InputError, match="cannot unpack"):
            read(tmp_path / name)


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_vtk_with_strings_and_an_extent(binary, tmp_path):
    strings = b"\xc3a\nb\x80\x64" + b"x" * 100 if binary else b"first%20one\n\n"
    values = LABELS.T.astype(">i4").tobytes() if binary else " ".join(map(str, LABELS.T.ravel())).encode()
    (path := tmp_path / "a.vtk").write_bytes(
        b"# vtk DataFile Version 5.1\nscan\n%s\nDATASET STRUCTURED_POINTS\nFIELD FieldData 1\nnotes 1 2 string\n%s\n"
        b"EXTENT 2 9 0 5 -1 3\nSPACING 1 2 3\nPOINT_DATA 240\nSCALARS phase int\nLOOKUP_TABLE default\n%s\n"
        % (b"BINARY" if binary else b"ASCII", strings, values)
    )
    assert_has_values(read(path, levels=LEVELS), VALUES)
    with pytest.warns(UserWarning, match="integers.*levels"):
        read(path)


def test_integers_without_levels_get_a_warning(tmp_path):
    grains = np.array([[3, 1], [1, 7]], np.int16)
    np.save(tmp_path / "a.npy", grains)
    savemat(tmp_path / "a.mat", {"k": grains})
    (tmp_path / "a.csv").write_text("sep=;\n3;1\n1;7\n")
    netcdf(tmp_path / "a.nc", grains, "xy", fill=-1)
    for path in tmp_path.iterdir():
        with pytest.warns(UserWarning, match="integers, from 1 to 7.*levels"):
            assert_has_values(read(path), grains)


@pytest.fixture
def no_logging():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("layout", ["imagej", "ome", "shaped", "plain", "zlib", "appended", "pillow"])
def test_a_cut_stack_is_refused_or_whole_without_logging(layout, tmp_path, no_logging):
    path = tmp_path / "a.tif"
    if layout == "pillow":
        images = [Image.fromarray(page) for page in BYTES]
        images[0].save(path, save_all=True, append_images=images[1:])
    options = {"imagej": {"imagej": True}, "ome": {"ome": True}, "plain": {"metadata": None}}
    options["zlib"] = {"compression": "zlib", "metadata": None}
    for pages in {"appended": BYTES, "pillow": []}.get(layout, [BYTES]):
        keywords = {"metadata": {"axes": "ZYX"[-pages.ndim :]}, "append": layout == "appended"}
        tifffile.imwrite(path, pages, **(keywords | options.get(layout, {})))
    data, refused = path.read_bytes(), 0
    assert_has_values(read(path, levels=LEVELS), VALUES)
    for length in range(8, len(data), len(data) // 40):
        path.write_bytes(data[:length])
        try:
            assert_has_values(read(path, levels=LEVELS), VALUES)
        except qp.InputError:
            refused += 1
    assert refused > 30


def test_an_ome_series_needs_all_its_files_without_logging(tmp_path, no_logging):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    for z, page in enumerate(BYTES):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="6" '
            f'SizeZ="5" SizeC="1" SizeT="1"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", page, description=description, metadata=None)
    assert_has_values(read(tmp_path / "z0.ome.tif", levels=LEVELS), VALUES)
    for z in (4, 2):
        (tmp_path / f"z{z}.ome.tif").unlink()
        with pytest.raises(qp.InputError, match="missing"):
            read(tmp_path / "z0.ome.tif", levels=LEVELS)


def test_a_header_is_checked_against_the_memory_before_any_value_is_read(tmp_path):
    zeros = np.zeros((160, 160, 160), np.uint8)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("k", (750,) * 3, "f8", chunks=True)
    np.savez_compressed(tmp_path / "a.npz", zeros)
    np.save(tmp_path / "a.npy", zeros)
    savemat(tmp_path / "a.mat", {"s": {"k": zeros}}, do_compression=True)
    tifffile.imwrite(tmp_path / "a.tif", zeros, compression="zlib")
    Image.fromarray(zeros.reshape(2000, -1)).save(tmp_path / "a.png")
    (tmp_path / "b.npy.gz").write_bytes(gzip.compress((tmp_path / "a.npy").read_bytes(), 1))
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", zeros.size)
        file.createVariable("k", "b", "x")[:] = 0
    for path in sorted(tmp_path.iterdir()):
        tracemalloc.start()
        with pytest.raises(qp.InputError, match=r"needs [\d.]+ [MG]iB of memory and max_memory is 977 KiB"):
            read(path, levels={0: 1}, max_memory="1MB")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 0.9 * zeros.nbytes, path
    done = in_process("homogenize", tmp_path / "a.h5", "--max-memory", "200MB", "--dry-run", status=2)
    assert "750 x 750 x 750 values, needs 6.29 GiB" in done.stderr
