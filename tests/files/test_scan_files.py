"""Images, volumes and tables of samples, as other programs save them."""

import json

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from known import ROOT, laminate
from PIL import Image, ImageOps
from scipy import sparse
from scipy.io import savemat

import quasipde as qp
from quasipde.cli.problem_file import Description
from quasipde.runtime.snapshot import LARGE_BYTES

DATA = ROOT / "tests" / "data"
EXPECTED = {case["file"]: case for case in json.loads((DATA / "inputs" / "expected.json").read_text())}
# Indexed by x, y and z, with no symmetry.
LABELS = np.random.default_rng(0).integers(0, 2, (8, 6, 5))
PAGES = LABELS.T[:, ::-1]
VALUES = 1 + 9.0 * LABELS
LEVELS = {0: 1, 1: 10}
read = qp.media.read_samples

# test_scan_geometry.py tests these warnings.
pytestmark = pytest.mark.filterwarnings("ignore:.*(period stretches|holds integers|does not state its voxels)")


def sides(medium):
    return 2 * np.pi / np.diag(medium.projection)


def assert_has_values(medium, expected):
    points = [side * np.arange(count) / count for side, count in zip(sides(medium), expected.shape, strict=True)]
    np.testing.assert_allclose(medium(*np.meshgrid(*points, indexing="ij")), expected, rtol=1e-9)


@pytest.mark.parametrize("name", EXPECTED)
def test_users_files(name):
    case = EXPECTED[name]
    keywords = dict(case["keywords"])
    if "levels" in keywords:
        keywords["levels"] = {tuple(k) if isinstance(k, list) else k: value for k, value in keywords["levels"]}
    if "refusal" in case:
        with pytest.raises(qp.InputError, match=case["refusal"]):
            read(DATA / "inputs" / name, **keywords)
    else:
        tensor = qp.homogenize(read(DATA / "inputs" / name, **keywords)).tensor
        np.testing.assert_allclose(tensor, np.diag(case["diagonal"]), atol=1e-8)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    ("order", "compression"), [("<", None), (">", "lzw"), (">", "zlib"), ("<", "packbits"), ("<", "zstd")]
)
def test_tiff_in_every_number_type(dtype, order, compression, tmp_path):
    compression = None if dtype == "?" and compression != "zlib" else compression
    tifffile.imwrite(tmp_path / "a.tif", PAGES.astype(dtype), byteorder=order, compression=compression)
    assert_has_values(read(tmp_path / "a.tif", levels=LEVELS), VALUES)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_picture_is_read_as_it_is_seen(orientation, suffix, tmp_path):
    image = Image.fromarray(PAGES[0].astype(np.uint8))
    image.getexif()[274] = orientation
    seen = np.asarray(ImageOps.exif_transpose(image))
    if suffix == "png":
        image.save(tmp_path / "a.png", exif=image.getexif())
    else:
        tifffile.imwrite(tmp_path / "a.tif", np.asarray(image), extratags=[(274, "H", 1, orientation, True)])
    assert_has_values(read(tmp_path / f"a.{suffix}", levels=LEVELS), 1 + 9.0 * seen[::-1].T)


@pytest.mark.parametrize("levels", [LEVELS, {0: 1, 255: 10}, {(0, 99): 1, (100, 255): 10}], ids=str)
@pytest.mark.parametrize("name", ["bit.png", "bit.tif", "fax.tif", "palette.png", "palette.tif"])
def test_set_pixels_and_grey_palettes_take_either_number(name, levels, tmp_path):
    image = Image.fromarray(PAGES[0].astype(np.uint8 if "palette" in name else bool))
    if "palette" in name:
        image.putpalette([0, 0, 0, 255, 255, 255])
    image.save(tmp_path / name, **({"compression": "group4"} if "fax" in name else {}))
    assert_has_values(read(tmp_path / name, levels=levels), VALUES[..., 0])


def test_sixteen_bits_of_grey_survive_rgb(tmp_path):
    rgb = np.repeat(1000 + PAGES[0, ..., None], 3, axis=2).astype(np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(rgb))
    tifffile.imwrite(tmp_path / "a.tif", rgb, photometric="rgb")
    tifffile.imwrite(tmp_path / "planes.tif", np.moveaxis(rgb, 2, 0), photometric="rgb", planarconfig="separate")
    for path in tmp_path.iterdir():
        assert_has_values(read(path, levels={1000: 1, 1001: 10}), VALUES[..., 0])


def test_colour_needs_a_channel(tmp_path):
    Image.fromarray(np.moveaxis(PAGES[:3], 0, 2).astype(np.uint8)).save(tmp_path / "a.png")
    with pytest.raises(qp.InputError, match="colour.*channel"):
        read(tmp_path / "a.png", levels=LEVELS)
    assert_has_values(read(tmp_path / "a.png", levels=LEVELS, channel=2), VALUES[..., 2])


@pytest.mark.parametrize("layout", ["imagej", "ome"])
def test_channels_and_time_points_are_never_z(layout, tmp_path):
    stack, path = np.zeros((3, 5, 2, 6, 8), np.uint8), tmp_path / "a.tif"
    stack[2, :, 1] = PAGES
    tifffile.imwrite(path, stack, metadata={"axes": "TZCYX"}, **{layout: True})
    assert_has_values(read(path, levels=LEVELS, channel=(1, 2)), VALUES)
    for channel, message in [(None, "2 channels and 3 time"), (1, "channel = .0, 0."), ((2, 0), "from 0 to 1")]:
        with pytest.raises(qp.InputError, match=message):
            read(path, levels=LEVELS, channel=channel)
    tifffile.imwrite(path, PAGES.astype(np.uint8), metadata={"axes": "TYX"}, **{layout: True})
    with pytest.raises(qp.InputError, match="5 time points.*channel"):
        read(path, levels=LEVELS)
    assert_has_values(read(path, levels=LEVELS, channel=3), VALUES[..., 3])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 3, "unit": "um"}}, [4, 1.5, 15]),
        ({"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "unit": "um"}}, [4, 3, 5]),
        ({"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 3000,
                                    "PhysicalSizeZUnit": "nm"}}, [4, 1.5, 15]),
        ({"resolution": (300, 300)}, [1, 0.75, 0.625]),
        ({"resolution": (300, 150)}, [1, 1.5, 0.625]),
    ],
)  # fmt: skip
def test_the_voxel_size_gives_the_cell(options, expected, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAGES.astype(np.uint8), **options)
    np.testing.assert_allclose(sides(read(tmp_path / "a.tif", levels=LEVELS)), expected)
    np.testing.assert_allclose(sides(read(tmp_path / "a.tif", levels=LEVELS, period=[1, 2, 3])), [1, 2, 3])


def test_a_stack_written_page_by_page_and_one_cut_short(tmp_path):
    for page in PAGES.astype(np.uint8):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert_has_values(read(tmp_path / "a.tif", levels=LEVELS), VALUES)
    images = [Image.fromarray(page) for page in PAGES.astype(np.uint8)]
    images[0].save(tmp_path / "b.tif", save_all=True, append_images=images[1:])
    for whole in (tmp_path / "a.tif", tmp_path / "b.tif", DATA / "inputs" / "one-directory.tif"):
        for share in (0.3, 0.6, 0.85):
            data = whole.read_bytes()
            (tmp_path / "cut.tif").write_bytes(data[: int(share * len(data))])
            with pytest.raises(qp.InputError, match="damaged|cannot read"):
                read(tmp_path / "cut.tif", levels=LEVELS)


def test_slices_in_a_folder_or_a_list(tmp_path):
    names = [f"s{number}.png" for number in range(8, 13)]
    for name, page in zip(names, PAGES.astype(np.uint8)):
        Image.fromarray(page).save(tmp_path / name)
    (tmp_path / "._s8.png").write_text("left by a file manager")
    (tmp_path / "p.toml").write_text(f"coefficient = {{samples = {sorted(names)}, levels = {{0 = 1, 1 = 10}}}}")
    description = Description.read(tmp_path / "p.toml")
    assert_has_values(description.function(description.entries["coefficient"], "a"), VALUES)
    assert_has_values(read(tmp_path, levels=LEVELS), VALUES)
    (tmp_path / "s10.png").rename(tmp_path / "preview.png")
    with pytest.raises(qp.InputError, match="preview.png.*one numbered series"):
        read(tmp_path, levels=LEVELS)
    (tmp_path / "preview.png").unlink()
    with pytest.raises(qp.InputError, match="between s9.png and s11.png"):
        read(tmp_path, levels=LEVELS)


def test_raw_volumes(tmp_path):
    VALUES.T.astype(">f4").tofile(tmp_path / "a.raw")
    assert_has_values(read(tmp_path / "a.raw", shape=(8, 6, 5), dtype=">f4"), VALUES)
    for keywords, message in [({}, "shape"), ({"shape": (8, 6, 5), "dtype": np.uint8}, "960 bytes.*take 240")]:
        with pytest.raises(qp.InputError, match=message):
            read(tmp_path / "a.raw", **keywords)
    np.broadcast_to(np.arange(1, 14, dtype=np.uint8), (20, 9, 13)).tofile(tmp_path / "b.raw")
    with pytest.warns(UserWarning, match=r"smoother as \[13, 9, 20\]"):
        read(tmp_path / "b.raw", shape=(20, 9, 13), dtype="uint8")


def test_hdf5_datasets_by_their_path(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/phases"], file["note"], file["voxel"] = VALUES, "text", 0.5
    assert_has_values(read(tmp_path / "a.h5", period=1), VALUES)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["other"] = np.ones(3)
    assert_has_values(read(tmp_path / "a.h5", period=1, variable="/scan/phases"), VALUES)
    with pytest.raises(qp.InputError, match="other, scan/phases; name one"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("path", sorted((DATA / "vtk").iterdir()), ids=lambda path: path.name)
def test_image_data_as_vtk_writes_it(path):
    medium = read(path, levels=LEVELS, variable="phase")
    assert_has_values(medium, VALUES)
    np.testing.assert_allclose(sides(medium), [4, 1.5, 15])


def write_matlab(path, variables, hdf5):
    """Version 7.3 is written as MATLAB lays it out, but without the text that names it."""
    if not hdf5:
        return savemat(path, variables)

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, member in value.items():
                put(item, field, member)
        elif sparse.issparse(value):
            item, kind = group.create_group(name), "double"
            item["data"], item["ir"], item["jc"] = value.data, value.indices, value.indptr
            item.attrs["MATLAB_sparse"] = value.shape[0]
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16)), "char"
        else:
            item = group.create_dataset(name, data=value.T if value.size else np.array(value.shape, np.uint64))
            kind = "double"
            if not value.size:
                item.attrs["MATLAB_empty"] = 1
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)


@pytest.mark.parametrize("hdf5", [False, True])
def test_both_kinds_of_matlab_file_follow_the_same_rules(hdf5, tmp_path):
    path = tmp_path / "a.mat"
    write_matlab(path, {"s": {"name": "rock", "inner": {"k": VALUES}}}, hdf5)
    assert_has_values(read(path, period=1), VALUES)
    assert_has_values(read(path, period=1, variable="s.inner.k"), VALUES)
    with pytest.raises(qp.InputError, match="struct.*s.inner.k"):
        read(path, variable="s")
    for value, fault in [(sparse.csc_matrix(np.eye(3) + 1), "sparse"), ("rock", "text"), (np.ones((3, 0)), "empty")]:
        write_matlab(path, {"k": value}, hdf5)
        for variable in (None, "k"):
            with pytest.raises(qp.InputError, match=f"plain array of numbers: k is {fault}"):
                read(path, variable=variable)


@pytest.mark.parametrize(
    "levels",
    [
        '{"0-89" = 2, "90..255" = [[4, "m/2"], ["m/2", 2]]}',
        '[[[0, 89], [2, 2]], [[90, 255], [[4, 1], [1, "m"]]]]',
    ],
)
@pytest.mark.slow
def test_ranges_and_matrices_in_a_problem_file(levels, command, tmp_path):
    greys = np.tile(np.array([0, 17, 89, 90, 200, 255], np.uint8), (4, 1))
    Image.fromarray(greys).save(tmp_path / "a.png")
    (tmp_path / "p.toml").write_text(f'coefficient = {{samples = "a.png", levels = {levels}}}\n[parameters]\nm = 2')
    # The laminate formula, for layers across x.
    across, tilt = 2 / (1 / 2 + 1 / 4), (0 + 1 / 4) / 2
    exact = [[across, across * tilt], [across * tilt, (2 + 2 - 1 / 4) / 2 + across * tilt**2]]
    np.testing.assert_allclose(json.loads(command("homogenize", "p.toml", "--json").stdout)["tensor"], exact, atol=1e-9)


def test_levels_between_ranges_and_bad_levels(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([0, 0.1, 0.3, 0.5, 0.9], np.float32))
    medium = read(path, levels={(0, 0.1): 1, "0.5:1": 9}, interpolate=True)
    assert medium.mean() == pytest.approx(5)
    for levels, message in [
        ({(0, 0.5): 1, (0.5, 1): 2}, r"overlap at \[0.5\]"),
        ({(0, 0.1): 1, (0.5, 1): 2}, r"no value, \[0.3"),
        ({(1, 0): 1}, "range"),
        ({(0, 1): [1, 2]}, "each of the 1 axes"),
        ({(0, 1): "high"}, "numbers"),
        ([1, 2], "must map"),
    ]:
        with pytest.raises(qp.InputError, match=message):
            read(path, levels=levels)
    with pytest.raises(qp.InputError, match="not symmetric"):
        read(DATA / "inputs" / "palette.png", levels={0: 1, 1: [[2, 1], [0, 2]]})


POSITIONS = np.linspace(0.05, 0.95, 10)
WAVE = 2 + np.sin(2 * np.pi * POSITIONS)


@pytest.mark.parametrize("header", ["", "Weg Wert", "# s k", "x (mm) k (W/mK)"])
@pytest.mark.parametrize(
    "table",
    [
        np.column_stack([POSITIONS, WAVE]),
        np.column_stack([WAVE, POSITIONS[::-1]]),
        np.column_stack([POSITIONS**2, WAVE, WAVE]),
        np.column_stack([POSITIONS, 3 * POSITIONS]),
        np.column_stack([np.repeat([1, 2], 5), np.tile(POSITIONS[:5], 2), WAVE]),
        np.column_stack([POSITIONS, np.outer(WAVE, WAVE)]),
        np.array([POSITIONS, WAVE]),
    ],
    ids=["first", "last", "uneven", "linear", "x y value", "margin", "row"],
)
def test_positions_are_never_taken_for_values(table, header, tmp_path):
    np.savetxt(tmp_path / "a.txt", table, "%.4f", header=header, comments="")
    with pytest.raises(qp.InputError, match="line [12]: .*coordinates"):
        read(tmp_path / "a.txt", period=1)
    assert read(tmp_path / "a.txt", period=1, shape=table.shape).mean() == pytest.approx(table.mean(), abs=1e-4)


@pytest.mark.parametrize("title", ["My sample,,", "2024 samples,,\n,,", ",Z stack,", "# x runs down, y across, 300 K"])
def test_a_padded_title_is_skipped(title, tmp_path):
    (tmp_path / "a.csv").write_text(f"{title}\n1.0,1.0,1.0\n2.0,2.0,2.0\n3.0,3.0,3.0\n")
    assert read(tmp_path / "a.csv").mean() == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k\n1.5\n2.5\n\n1.5\n", "line 4: a value is missing"),
        ('1.5\r\n2.5\r\n""\r\n', "line 3: a value is missing"),
        ("title\n\n# note\n1.5,\n2.5,1.5\n2.5,1.5\n", "line 4: 1 filled"),
        ("title\n\n1.5,2.5\n\n2.5,oops\n", "line 5: 'oops'"),
        ("1.5\n1e999\n", "line 2"),
    ],
)
def test_a_bad_table_names_its_line(text, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode())
    with pytest.raises(qp.InputError, match=message):
        read(tmp_path / "a.csv", period=1)


@pytest.mark.parametrize("size", [30, LARGE_BYTES // 8 + 2])
@pytest.mark.parametrize("mapped_by_the_user", [False, True])
def test_a_function_does_not_change_with_its_file(size, mapped_by_the_user, tmp_path):
    path, media = tmp_path / "a.npy", []
    for value in (2.0, 3.0, 4.0):
        np.save(path, np.full(size, value))
        mapped = mapped_by_the_user and qp.Function.from_samples(np.load(path, mmap_mode="r"), [1])
        media.append(mapped or read(path))
    np.save(path, np.ones(1))
    assert [medium.mean() for medium in media] == pytest.approx([2, 3, 4])


def test_a_diagonal_value_for_each_phase(tmp_path):
    np.save(tmp_path / "a.npy", np.repeat([[0], [1], [1], [1]], 4, axis=1))
    tensor = qp.homogenize(read(tmp_path / "a.npy", levels={0: [8, 8], range(1, 5): 1})).tensor
    np.testing.assert_allclose(tensor, laminate([1, 0], 0.25, 8, 1), atol=1e-9)
