import h5py
import numpy as np
import pytest
from known import EXAMPLES, laminate
from PIL import Image
from scipy.io import savemat

import quasipde as qp
from quasipde.cli.problem_file import Description

X = np.linspace(0, 20, 30)
PROJECTION = [[1, 2**0.5]]
TABLE = (EXAMPLES / "modes.csv").read_text()
EXPECTED = 4.5 + np.cos(X) + np.sin(X) / 2 + 1.25 * np.cos(2**0.5 * X) - np.cos((1 - 8**0.5) * X) / 4
SAVED = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "title": lambda text: f"Sample 12, annealed\n{text}".encode(),
    "Unicode minus": lambda text: text.replace("-", "−").encode(),
    "Fortran": lambda text: text.replace("e-", "D-").encode(),
    "upper case": lambda text: text.upper().replace("MODES.CSV", "modes.csv").encode(),
}
TYPED = {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "spaces": lambda text: text.replace(",", "   ").encode(),
    "spreadsheet": lambda text: (text.replace("\n", ",\n") + ",,,\n").encode(),
    "remarks": lambda text: text.replace("amplitude", "amplitude,Remarks").replace("4.5", "4.5,the mean").encode(),
    "no header": lambda text: text.split("\n", 1)[1].encode(),
    "Fortran pairs": lambda text: text.replace("0.5-0.25i", "(0.5, -0.25)").encode(),
}


@pytest.mark.parametrize("form", SAVED | TYPED)
def test_a_mode_table_however_it_was_saved(form, tmp_path):
    (tmp_path / "table.csv").write_bytes((SAVED | TYPED)[form](TABLE))
    np.testing.assert_allclose(qp.media.read_modes(tmp_path / "table.csv", PROJECTION)(X), EXPECTED, atol=1e-13)


@pytest.mark.parametrize("form", SAVED)
def test_a_problem_file_however_it_was_saved(form, tmp_path):
    (tmp_path / "modes.csv").write_text(TABLE)
    (tmp_path / "problem.toml").write_bytes(SAVED[form]((EXAMPLES / "modes.toml").read_text()))
    description = Description.read(tmp_path / "problem.toml")
    assert description.number(description.entries["tol"], "tol") == 1e-9
    np.testing.assert_allclose(description.function(description.entries["coefficient"], "a")(X), EXPECTED, atol=1e-13)


def test_wave_vectors_are_lifted_though_printed_to_six_digits(tmp_path):
    angles = 2 * np.pi * np.arange(10) / 10
    rows = [f"{np.cos(angle):.6f}\t{np.sin(angle):.6f}\t0.5\t0" for angle in angles]
    (tmp_path / "star.tsv").write_text("\n".join(["kx\tky\tRe\tIm", "0\t0\t6\t0", *rows]))
    medium = qp.media.read_modes(tmp_path / "star.tsv")
    assert medium.projection.shape == (2, 4)
    np.testing.assert_allclose(qp.homogenize(medium).tensor, qp.homogenize(qp.media.star(10)).tensor, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k1\tk2\tamplitude\n0\t0\t1,234\n", "line 2.*thousands"),
        ("k1;k2;amplitude\n0;0;1.234\n1;0;0,5\n", "line 3.*point"),
        ("k1,k2,amplitude\n0,0,4\n1,0,0,5\n", "line 3.*semicolons"),
        ("k1,k2,amplitude\n0,0,4\n1,,0.5\n", "line 3"),
        ("k1,k2,amplitude\n0,0,4\n0,0,4\n", "line 3.*also on line 2"),
        ("k1,k2,amplitude\n0,0.5,4\n", "line 2.*integer"),
        ("k1,k2,amplitude\n0,0,NaN\n", "line 2"),
        ("k1,k2,amplitud\n0,0,4\n", "did you mean 'amplitude'"),
        ("k1,k2,amplitude\n#DIV/0!,0,4\n1,0,1\n", "line 2"),
        ("k1,k2,amplitude\n0,0,(4.5)\n", "line 2.*minus"),
        ("0,0,4,0\n", "header"),
        ("", "no rows"),
    ],
)
def test_an_ambiguous_table_names_the_cause_and_the_line(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(qp.InputError, match=message):
        qp.media.read_modes(tmp_path / "table.csv", PROJECTION)


@pytest.mark.parametrize("style", ["%.4f", "%.5f", "%g", "%.16f"])
@pytest.mark.parametrize("order", [6, 8, 10, 12])
def test_printed_stars_are_real_and_on_their_own_torus(style, order, tmp_path):
    for length in (1, 2.3456, 2 * np.pi):
        z = length * np.exp(2j * np.pi * np.arange(order) / order)
        np.savetxt(
            tmp_path / "t.txt", np.column_stack([z.real, z.imag, np.ones(order)]), style, header="kx ky amplitude"
        )
        medium = qp.media.read_modes(tmp_path / "t.txt")
        assert medium.projection.shape == qp.media.star(order).projection.shape
        assert np.isrealobj(medium(1.0, 2.0))


def test_a_table_too_coarse_to_show_its_relation_warns(tmp_path):
    (tmp_path / "t.csv").write_text("kx,ky,amplitude\n6.283,0,1\n3.142,5.441,1\n-3.142,5.441,1")
    with pytest.warns(UserWarning, match="taken as independent"):
        qp.media.read_modes(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text", ["1,5\n2,5\n3,25", "x,a\n0.1,5\n0.3,6.5", "NA\n1\n2", "1.5x\n1\n2", "0,1,2\n5,6,7\n5,6,7"]
)
def test_unclear_sample_tables_are_refused_at_their_first_line(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(qp.InputError, match="line 1"):
        qp.media.read_samples(tmp_path / "a.csv", period=1)


def write_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["cell"] = array.T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def write_image(path, array):
    Image.fromarray(np.where(array == 10, 255, 0).astype(np.uint8).T[::-1]).save(path)


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.npz": lambda path, array: np.savez(path, cell=array),
    "a.mat": lambda path, array: savemat(path, {"cell": array}),
    "new.mat": write_matlab_73,
    "a.csv": lambda path, array: np.savetxt(path, array, delimiter=","),
    "a.png": write_image,
    "a.tiff": write_image,
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_first_axis_is_x(name, tmp_path):
    stripes = np.where(np.arange(15) < 6, 10.0, 1.0)[:, None] * np.ones(15)
    WRITERS[name](tmp_path / name, stripes)
    levels = {0: 1, 255: 10} if WRITERS[name] is write_image else None
    result = qp.homogenize(qp.media.read_samples(tmp_path / name, levels=levels))
    np.testing.assert_allclose(result.tensor, laminate([1, 0], 0.4, 10, 1), atol=1e-9)


def test_y_runs_up_an_image(tmp_path):
    rows, columns = np.indices((15, 15))
    Image.fromarray((255 * ((rows + columns) % 15 < 5)).astype(np.uint8)).save(tmp_path / "rising.png")
    result = qp.homogenize(qp.media.read_samples(tmp_path / "rising.png", levels={0: 1, 255: 10}))
    assert result.tensor[0, 1] > 1


def test_unclear_sample_files_are_refused(tmp_path):
    np.savez(tmp_path / "two.npz", a=np.ones(3), b=np.ones(3))
    np.save(tmp_path / "oblong.npy", np.ones((3, 5)))
    Image.fromarray(np.array([[0, 128], [255, 0]], dtype=np.uint8)).save(tmp_path / "grey.png")
    (tmp_path / "broken.mat").write_bytes(b"MATLAB 5.0 and nothing more")
    for name, message in [
        ("two.npz", "variable"),
        ("oblong.npy", "period"),
        ("grey.png", "levels"),
        ("broken.mat", "cannot read"),
        ("absent.npy", "cannot read"),
        ("a.xls", "unknown kind"),
    ]:
        with pytest.raises(qp.InputError, match=message):
            qp.media.read_samples(tmp_path / name)
    with pytest.raises(qp.InputError, match="128"):
        qp.media.read_samples(tmp_path / "grey.png", levels={0: 1, 255: 10})
    assert qp.media.read_samples(tmp_path / "grey.png", levels={0: 1, 255: 256}, interpolate=True).mean() == 96.75


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_no_pickle_is_loaded(save, tmp_path):
    path = tmp_path / ("trap.npy" if save is np.save else "trap.npz")
    save(path, np.array([Trap(tmp_path / "sprung")], dtype=object))
    with pytest.raises(qp.InputError, match="never loaded"):
        qp.media.read_samples(path)
    assert not (tmp_path / "sprung").exists()
