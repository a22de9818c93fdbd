"""From a scan to a tensor, and voxel results in files, pictures and checkpoints."""

import json

import baseline_voxels as baseline
import numpy as np
import pytest
import tifffile
import xarray
from known import homogenize_with_checkpoint, random_image, voxels

import quasipde as qp
from quasipde.runner.checkpoint import CheckpointFile

PORES = baseline.blobs(20, width=1.5)[:16, :18]


@pytest.mark.slow
def test_one_command_from_a_scan_to_a_tensor(command, process, tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", 255 * PORES.astype(np.uint8))
    scan = ["homogenize", "scan.tif", "--levels", "0=0,255=1", "--mirror"]
    text = process(*scan, "--out", "scan.nc", "--out", "scan.vtk", "--plot", "scan.png").stdout
    expected = qp.homogenize(qp.media.read_samples(tmp_path / "scan.tif", levels={0: 0, 255: 1}, mirror=True))
    assert all(word in text for word in ("<= A*xx <=", "porosity", "tortuosity", "(proved)", "mesh"))
    assert (qp.load(tmp_path / "scan.nc").tensor == expected.tensor).all() and (tmp_path / "scan.png").exists()
    finer = json.loads(command(*scan, "--subdivide", 2, "--json").stdout)
    assert finer["error"] < expected.error and finer["porosity"] == pytest.approx(PORES.mean())
    assert finer["tortuosity"][0] == pytest.approx(PORES.mean() / finer["tensor"][0][0])
    assert "upper bound" in command(*scan, "--poisson", 0.3, "--tol", 1e-3).stdout
    assert "--levels has '0:1'" in command("homogenize", "scan.tif", "--levels", "0:1", status=2).stderr
    assert "use Mesh" in command(*scan, "--method", "collocation", status=2).stderr
    assert "does NOT fit" in command(*scan, "--subdivide", 99, "--max-memory", "1GB", "--dry-run").stdout


def test_a_raw_scan_with_values_for_each_axis_and_a_problem_file(command, tmp_path):
    np.array([0, 0, 7, 7] * 3, dtype=np.uint8).tofile(tmp_path / "scan.raw")
    flags = ["--shape", "4,3", "--dtype", "uint8", "--levels", "0-3=1, 7=[3,5]", "--period", "1,2", "--json"]
    tensor = json.loads(command("homogenize", "scan.raw", *flags).stdout)["tensor"]
    np.testing.assert_allclose(tensor, np.diag([1.5, 3]), atol=1e-10)
    np.save(tmp_path / "cell.npy", [[0, 1], [1, 1]])
    (tmp_path / "problem.txt").write_text(
        '[coefficient]\nsamples = "cell.npy"\nkind = "voxels"\nmirror = true\n[method]\nsubdivide = 16\n'
    )
    result = json.loads(command("homogenize", "problem.txt", "--json").stdout)
    assert result["lower"][0][0] < 3**-0.5 < result["upper"][0][0] < 0.58


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("elastic", [False, True])
def test_results_come_back_from_their_files(tmp_path, mirror, elastic):
    medium = voxels(random_image(5, 2), mirror=mirror)
    result = qp.homogenize(qp.Elastic(young=medium, poisson=0.2) if elastic else medium, method=qp.Mesh(2))
    result.save(tmp_path / "result.nc")
    loaded, points = qp.load(tmp_path / "result.nc"), list(np.random.default_rng(0).uniform(-3, 3, (2, 99)))
    assert loaded._summary() == result._summary()
    for name, values in result._fields(points).items():
        assert (loaded._fields(points)[name] == values).all()
    assert (qp.homogenize(loaded.coefficient, method=qp.Mesh(2)).tensor == result.tensor).all()
    with xarray.open_dataset(tmp_path / "result.nc", engine="h5netcdf") as dataset:
        assert dataset.attrs["format_version"] == 3 and (dataset["upper"] == result.upper).all()


@pytest.mark.parametrize("kind", ["coefficient", "corrector", "flux", "diffraction", "decay", "tensor", "convergence"])
def test_pictures(kind):
    ax = qp.homogenize(voxels(baseline.blobs(16, 2, 0.8, 2))).plot(kind=kind, points=200)
    assert ax.images or ax.lines or ax.collections


class Interrupted(Exception):
    pass


class EagerCheckpoint(CheckpointFile):
    """Saves at every step, and stops the run after some."""

    steps = 10**9

    def due(self):
        return True

    def save(self, state, records):
        super().save(state, records)
        self.steps -= 1
        if not self.steps:
            raise Interrupted


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize("elastic", [False, True])
def test_a_run_resumes_from_its_checkpoint(tmp_path, share, elastic):
    medium, method = voxels(baseline.blobs(24, 2, 0.8, 2)), qp.Mesh(2)
    medium = qp.Elastic(young=medium, poisson=0.2) if elastic else medium
    whole = qp.homogenize(medium, method=method)

    def attempt(steps):
        checkpoint = EagerCheckpoint(tmp_path / "checkpoint", print)
        checkpoint.steps = steps
        return homogenize_with_checkpoint(medium, checkpoint, method=method)

    with pytest.raises(Interrupted):
        attempt(int(share * whole.iterations))
    resumed = attempt(10**9)
    assert resumed.iterations < (1.25 - share) * whole.iterations
    np.testing.assert_allclose(resumed.tensor, whole.tensor, atol=1e-5)


def test_a_checkpoint_that_collocation_began_on_voxels_goes_on_with_it(command, tmp_path):
    np.save(tmp_path / "cell.npy", 1.0 + baseline.blobs(16, 2, width=2))
    command("homogenize", "cell.npy", "--method", "collocation", "--checkpoint", "c")
    done = command("homogenize", "cell.npy", "--checkpoint", "c")
    assert "resuming" in done.stderr and "collocation" in done.stdout
