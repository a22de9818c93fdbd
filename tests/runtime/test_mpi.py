import importlib.util
import itertools
import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from known import CASES, EXAMPLES, OCTAGONAL, wait_until

import quasipde as qp
from quasipde.spectral.partition import half_shape, intersection, largest_share, partition, volume

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")) and not os.environ.get("QUASIPDE_REQUIRE_MPI"),
    reason="MPI tests need mpiexec and the extra: pip install mpich '.[mpi]'",
)
ICOSAHEDRAL = CASES["icosahedral"]["coefficient"]
PROBLEMS = [
    (f"exp(({OCTAGONAL})/2)", None, None),
    (f"where({OCTAGONAL} > 0, 10, 1)", None, [11, 8, 7, 10]),
    (ICOSAHEDRAL, None, [7, 5, 5, 6, 5, 5]),
    (ICOSAHEDRAL, None, [2, 3, 5, 5, 5, 5]),
    ([["3 + cos(x)", "sin(y)/2"], ["sin(y)/2", "exp(cos(x + sqrt(2)*y))"]], "exp(1j*x + sin(y))", None),
    ("2 + cos(x)", None, None),
]
PRELUDE = "import json, numpy as np, quasipde as qp\nfrom mpi4py import MPI\ncomm = MPI.COMM_WORLD\n"


def on_ranks(ranks, script, folder):
    line = [MPIEXEC, "-n", str(ranks), sys.executable, "-c", PRELUDE + script]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=240, check=False)


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
@pytest.mark.slow
def test_ranks_agree_with_one_process_and_save_the_same_file(ranks, tmp_path):
    chosen = PROBLEMS[3:4] if ranks == 4 else PROBLEMS
    script = f"""
for number, (a, f, size) in enumerate({chosen!r}):
    method = qp.Collocation(size, comm=comm)
    result = qp.solve(a, f, method=method) if f else qp.homogenize(a, method=method, tol=1e-10)
    result.save(f"{{number}}.nc")
    field = result.u if f else result.correctors[0]
    values = [field.norm(), abs(field.grad()[0](*[0.7] * len(result.projection)))]
    if comm.rank == comm.size - 1:
        print(json.dumps(values))
"""
    done = on_ranks(ranks, script, tmp_path)
    assert done.returncode == 0, done.stderr
    for number, ((a, f, size), line) in enumerate(zip(chosen, done.stdout.splitlines(), strict=True)):
        method, shared = qp.Collocation(size), qp.load(tmp_path / f"{number}.nc")
        serial = qp.solve(a, f, method=method) if f else qp.homogenize(a, method=method, tol=1e-10)
        if not f:
            np.testing.assert_allclose(shared.tensor, serial.tensor, rtol=0, atol=1e-12)
        mine, theirs = (result.u if f else result.correctors[0] for result in (serial, shared))
        assert (mine - theirs).norm() < 1e-5 * mine.norm()
        expected = [theirs.norm(), abs(theirs.grad()[0](*[0.7] * len(serial.projection)))]
        np.testing.assert_allclose(json.loads(line), expected, rtol=1e-10)


@needs_mpi
@pytest.mark.slow
def test_ranks_share_a_solid(tmp_path):
    script = """
solid = qp.Elastic(young="where(cos(x) + cos(y) + cos(z) > 1, 5, 1)", poisson="0.2 + cos(x)/10")
smooth, force = qp.Elastic(young="exp(cos(x)*sin(y))", poisson=0.4), ("sin(y)", "exp(1j*x + cos(y))")
results = [
    (qp.homogenize(solid, method=qp.Collocation((8, 7, 6), comm=c), tol=1e-11),
     qp.solve(smooth, force, method=qp.Collocation(comm=c)))
    for c in (comm, None)
]
(tensor, solution), (tensor_alone, solution_alone) = results
solution.save("u.nc")
assert np.abs(tensor.tensor - tensor_alone.tensor).max() < 1e-10
assert abs(tensor.correctors[4][2](1, 2, 3) - tensor_alone.correctors[4][2](1, 2, 3)) < 1e-5
assert (qp.load("u.nc").u[1] - solution_alone.u[1]).norm() < 1e-7
"""
    done = on_ranks(3, script, tmp_path)
    assert done.returncode == 0, done.stderr


@needs_mpi
@pytest.mark.slow
def test_bad_input_on_one_rank_is_raised_on_all(tmp_path):
    script = """
def parent(a, b):
    if comm.rank == 1 and a.ndim == 2 and a.shape[0] > 6:
        raise KeyError("only here")
    return 2 + np.cos(a + b)
try:
    qp.homogenize(qp.Function.from_parent(parent, np.eye(2)), method=qp.Collocation(16, comm=comm))
except qp.InputError as error:
    open(f"{comm.rank}.txt", "w").write(str(error))
"""
    assert on_ranks(2, script, tmp_path).returncode == 0
    assert ["only here" in path.read_text() for path in tmp_path.iterdir()] == [True, True]


@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize(("fault", "name"), [("1 / 0", "ZeroDivisionError"), ("qp.function('cos(')", "RuntimeError")])
def test_an_exception_on_one_rank_ends_all(tmp_path, fault, name):
    progress = f"lambda _: comm.rank and {fault}"
    script = f"qp.homogenize('exp(cos(x)*cos(y))', method=qp.Collocation(comm=comm), progress={progress})"
    done = on_ranks(2, script, tmp_path)
    assert done.returncode != 0
    assert done.stderr.count(f"rank 1 failed: {name}") == 1


@needs_mpi
@pytest.mark.slow
def test_the_command_speaks_once(command, tmp_path):
    launcher = [MPIEXEC, "-n", "2"]
    flags = ["--coefficient", "exp(cos(x) + cos(y))", "--json", "--out", "r.nc", "--out", "f.csv", "--plot", "r.png"]
    np.testing.assert_allclose(
        json.loads(command("homogenize", *flags, launcher=launcher).stdout)["tensor"], np.eye(2), atol=1e-10
    )
    assert {path.name for path in tmp_path.iterdir()} == {"r.nc", "f.csv", "r.png"}
    done = command("homogenize", EXAMPLES / "paper.toml", "--json", launcher=launcher)
    assert done.stderr.count("not distributed") == 1
    assert json.loads(done.stdout)["certified"]
    assert (
        command("homogenize", "--coefficient", "cos(x)", launcher=launcher, status=2).stderr.count("not positive") == 1
    )
    assert (
        command("homogenize", *flags[:2], "--out", "no/r.nc", launcher=launcher, status=2).stderr.count("cannot") == 1
    )


@needs_mpi
@pytest.mark.slow
def test_ranks_share_a_sweep(command, tmp_path):
    command(
        "homogenize",
        EXAMPLES / "bilayer.toml",
        "--sweep",
        "angle=0:60:5",
        "--out",
        "s.csv",
        launcher=[MPIEXEC, "-n", "2"],
    )
    table = np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True)
    assert table["angle"].tolist() == [0, 15, 30, 45, 60]
    np.testing.assert_allclose(table["A11"], table["A11"][::-1], rtol=2e-8)


@needs_mpi
@pytest.mark.slow
def test_a_killed_job_resumes_on_another_number_of_ranks(command, tmp_path):
    arguments = [
        "homogenize",
        "--coefficient",
        f"where({OCTAGONAL} > 0, 10, 1)",
        "--size",
        "21",
        "--tol",
        "1e-11",
        "--json",
    ]
    whole = json.loads(command(*arguments).stdout)
    arguments += ["--checkpoint", "c"]
    with subprocess.Popen([MPIEXEC, "-n", "2", sys.executable, "-m", "quasipde", *arguments], cwd=tmp_path) as process:
        wait_until((tmp_path / "c").exists, process)
        for child in [*psutil.Process(process.pid).children(recursive=True)[::-1], process]:
            child.kill()
    for launcher in ([MPIEXEC, "-n", "2"], []):
        done = command(*arguments, launcher=launcher)
        assert "resuming" in done.stderr
        resumed = json.loads(done.stdout)
        assert resumed["iterations"] < whole["iterations"]
        np.testing.assert_allclose(resumed["tensor"], whole["tensor"], rtol=0, atol=3e-11)


@pytest.mark.parametrize(("rank", "lines"), [(0, 1), (1, 0)])
def test_several_ranks_without_the_extra_get_one_message(command, tmp_path, rank, lines):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not installed')")
    environment = os.environ | {"PMI_SIZE": "2", "PMI_RANK": str(rank)}
    done = command("homogenize", "--coefficient", "2", status=2, env=environment)
    assert (done.stdout, done.stderr.count("MPI extra")) == ("", lines)


@pytest.mark.parametrize("sizes", [(5, 5), (15, 15), (7, 7, 3), (2, 1, 9), (5,) * 4, (257,) * 3, (31,) * 6], ids=str)
def test_any_number_of_ranks_shares_a_grid_or_holds_it_whole(sizes):
    shape = half_shape(sizes)
    for ranks in [*range(2, 130), *range(130, 1000, 29), 961, 997, 1000]:
        stages = partition(sizes, ranks)
        if stages is None:
            assert ranks > math.prod(shape) // max(shape) or ranks**2 > math.prod(shape)
            continue
        assert [axis for stage in stages[::-1] for axis in stage.axes] == list(range(len(sizes)))
        for stage in stages:
            assert len(stage.boxes) == ranks
            assert all(all(box) and all(len(box[axis]) == shape[axis] for axis in stage.axes) for box in stage.boxes)
            assert sum(map(volume, stage.boxes)) == math.prod(shape)
            assert ranks > 40 or not any(intersection(*pair) for pair in itertools.combinations(stage.boxes, 2))
        assert math.prod(sizes) < 1e7 or largest_share(stages) * ranks < 1.7


def test_awkward_counts_of_ranks_share_a_large_grid_evenly():
    assert all(largest_share(partition((31,) * 6, ranks)) * ranks < 1.5 for ranks in (3, 17, 32, 97, 509, 962, 976))
    assert partition((100,), 2) is None


@needs_mpi
@pytest.mark.slow
def test_odd_grids_on_three_to_nine_ranks_with_short_messages(tmp_path):
    grids = {3: [(7, 7, 3), (4, 6, 2)], 4: [(5, 5), (5, 5, 5), (3, 3, 3)], 7: [(5, 4, 6)], 9: [(15, 15), (15, 15, 15)]}
    script = f"""
import quasipde.runtime.ranks
quasipde.runtime.ranks.LONGEST_MESSAGE = 1000
for ranks, shapes in {grids!r}.items():
    part = comm.Split(0 if comm.rank < ranks else MPI.UNDEFINED)
    for shape in shapes if part else ():
        a = qp.Function.from_samples(np.random.default_rng(0).uniform(1, 3, shape), np.eye(len(shape)))
        shared = qp.homogenize(a, method=qp.Collocation(comm=part), tol=1e-12)
        gathered = shared.correctors[0] * 1
        if comm.rank == 0:
            alone = qp.homogenize(a, tol=1e-12)
            print(np.abs(shared.tensor - alone.tensor).max(), (gathered - alone.correctors[0]).norm())
"""
    done = on_ranks(9, script, tmp_path)
    assert done.returncode == 0, done.stderr
    differences = np.loadtxt(done.stdout.splitlines())
    assert differences.shape == (8, 2)
    assert (differences < [1e-11, 1e-6]).all()


@needs_mpi
@pytest.mark.slow
def test_ranks_with_different_problems_are_refused(tmp_path):
    script = """
def refused(call):
    try:
        call()
    except qp.InputError as error:
        return "different" in str(error)
    return False

shared = qp.Collocation(9, comm=comm)
samples = np.full((9, 9), 2.0)
samples[8, 8] += comm.rank
theirs = comm.irecv(source=1 - comm.rank)  # The user's own message, which must not meet ours.
same = qp.homogenize("2 + cos(x)*cos(y)", method=shared)
comm.send("mine", dest=1 - comm.rank)
assert theirs.wait() == "mine"
calls = [
    lambda: qp.homogenize(f"{2 + comm.rank} + cos(x)*cos(y)", method=shared),
    lambda: qp.homogenize(qp.Function.from_samples(samples, np.eye(2)), method=shared),
    lambda: qp.homogenize(qp.Function.from_parent(lambda p, q: 3 + comm.rank*np.cos(p + q), np.eye(2)), method=shared),
    lambda: qp.homogenize("2 + cos(x)*cos(y)", method=qp.Collocation(9 + 2*comm.rank, comm=comm)),
    lambda: qp.homogenize("2 + cos(x)*cos(y)", method=shared, tol=10.0**-(5 + comm.rank)),
    lambda: same.correctors[0](comm.rank, 0),
]
assert all([refused(call) for call in calls])
"""
    done = on_ranks(2, script, tmp_path)
    assert done.returncode == 0, done.stderr


@needs_mpi
@pytest.mark.slow
def test_a_task_farm_is_refused_until_each_rank_runs_alone(command):
    first = [sys.executable, "-m", "quasipde", "homogenize", "--json", "--coefficient", "2*exp(cos(x) + cos(y))"]
    launcher = [MPIEXEC, "-n", "1", *first, ":", "-n", "1"]
    second = ["homogenize", "--json", "--coefficient", "3*exp(cos(x) + cos(y))"]
    refused = command(*second, launcher=launcher, status=2)
    assert (refused.stdout, refused.stderr.count("QUASIPDE_ALONE=1")) == ("", 1)
    lines = command(*second, launcher=launcher, env=os.environ | {"QUASIPDE_ALONE": "1"}).stdout.splitlines()
    assert sorted(json.loads(line)["tensor"][0][0] for line in lines) == pytest.approx([2, 3], rel=1e-10)


@needs_mpi
@pytest.mark.slow
def test_ranks_share_one_copy_of_a_large_file_and_load_none(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    np.save(tmp_path / "large.npy", np.full((2100, 2100), 3.0))
    script = """
import pathlib, tracemalloc
qp.Function.from_samples(np.ones(3), [1])
tracemalloc.start()
medium = qp.media.read_samples("large.npy")
assert tracemalloc.get_traced_memory()[1] < 12e6
comm.Barrier()
assert len(list(pathlib.Path().glob("quasipde-*/*.f8"))) == 1
comm.Barrier()
"""
    done = on_ranks(2, script, tmp_path)
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.glob("quasipde-*/*.f8"))


@needs_mpi
@pytest.mark.slow
def test_ranks_share_the_fused_kernels_and_phases(tmp_path):
    script = f"""
rng = np.random.default_rng(0)
shapes = (13, 16, 9, 15), (130, 128), (32, 25, 27)
media = [qp.Function.from_samples(rng.uniform(1, 9, shape), rng.normal(size=(2, len(shape)))) for shape in shapes]
problems = [
    *[(medium, qp.Collocation, 1e-11) for medium in media],
    ("where({OCTAGONAL} > 0.5, 3, 1)", qp.Mesh, 2e-2),
]
pair = comm.Split(comm.rank // 2)
for medium, method, tol in problems:
    three, fewer = (qp.homogenize(medium, method=method(comm=team), tol=tol) for team in (comm, pair))
    alone = qp.homogenize(medium, method=method(), tol=tol)
    point = [0.7] * len(alone.projection)
    for shared in (three, fewer):
        assert np.abs(shared.tensor - alone.tensor).max() < 10 * min(tol, 1e-8) * alone.tensor.max(), (method, tol)
        assert shared.certified == alone.certified
        assert alone.error is None or abs(shared.error / alone.error - 1) < 1e-4
        mine, theirs = (np.ravel(own.correctors[:1])[0](*point) for own in (shared, alone))
        assert abs(mine - theirs) < 1e-3
"""
    done = on_ranks(3, script, tmp_path)
    assert done.returncode == 0, done.stderr


@needs_mpi
@pytest.mark.slow
def test_one_two_and_three_ranks_agree_on_voxels(tmp_path):
    script = """
from scipy.ndimage import gaussian_filter
from quasipde.methods.mesh.grid import slabs
from quasipde.methods.mesh.voxels import iteration

# Thin slabs of small meshes are shared too, and whatever a rank reads without having written it spoils the answer.
slabs._FEWEST_NODES, empty, empty_like = 20, np.empty, np.empty_like
def spoilt(array):
    array[...] = np.nan if array.dtype.kind == "f" else array
    return array
np.empty, np.empty_like = lambda *a, **k: spoilt(empty(*a, **k)), lambda *a, **k: spoilt(empty_like(*a, **k))

def blobs(*shape):
    return 1.0 * (gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5, mode="wrap") > -0.04)
def voxels(values, axes=None, **options):
    return qp.Function.from_samples(values, np.eye(values.ndim) if axes is None else axes, kind="voxels", **options)
solid, plate = blobs(27, 14, 29), blobs(37, 40)
grains, dipole = 1.0 * (np.random.default_rng(0).random((15, 9, 10)) < 0.6), np.zeros((15, 9, 10))
grains[:, 0, 0], dipole[2, 0, 0], dipole[11, 0, 0] = 1, 1, -1
problems = {
    "voids": (voxels(solid), None, 1),
    "mirrored voids": (voxels(solid, mirror=True), None, 1),
    "running sums": (voxels(1 + 9 * solid), None, 1),
    "mirrored": (voxels(1 + 9 * solid, mirror=True), None, 1),
    "high contrast": (voxels(1e-6 + plate), None, 2),
    "oblique": (voxels(1 + 9 * plate, [[1, 0.4], [0, 1]]), None, 1),
    "source": (voxels(1 + 9 * solid), "sin(x)*cos(z)", 1),
    "solid": (qp.Elastic(young=voxels(1 + 9 * plate), poisson=0.3), None, 2),
    "factorised": (voxels(plate), None, 1),
    "contacts": (voxels(grains, mirror=True), None, 2),
    "contacts and a source": (voxels(grains), voxels(dipole), 1),
    "contacts in a solid": (qp.Elastic(young=voxels(grains[:9, :8, :7]), poisson=0.3), None, 2),
    "factorised contacts": (voxels(grains), None, 1),
}
pair = comm.Split(comm.rank // 2)
for name, (medium, source, subdivide) in problems.items():
    iteration._PATIENCE = 2 if name.startswith("factorised") else 60
    def answer(team):
        options = {"method": qp.Mesh(subdivide, team), "tol": 1e-6 if source else 1e-11}
        result = qp.solve(medium, source, **options) if source else qp.homogenize(medium, **options)
        field = result.u if source else np.ravel(result.correctors[:1])[0]
        bounds = [] if source else [result.tensor, result.upper]
        return np.append(bounds, result.error), field(*np.linspace(0, 6, 60).reshape(3, -1)[: len(result.projection)])
    alone = comm.bcast(None if comm.rank else answer(None))  # The others then find its kernels compiled.
    for shared in map(answer, (comm, pair)):
        np.testing.assert_allclose(shared[0], alone[0], rtol=0, atol=1e-7, err_msg=name)
        np.testing.assert_allclose(shared[1], alone[1], rtol=0, atol=1e-4, err_msg=name)
"""
    done = on_ranks(3, script, tmp_path)
    assert done.returncode == 0, done.stderr


@needs_mpi
@pytest.mark.slow
def test_the_command_shares_a_volume(command, tmp_path):
    np.save(tmp_path / "layers.npy", np.where(np.arange(48) < 12, 10.0, 1.0)[:, None, None] * np.ones((48, 48)))
    done = command("homogenize", "layers.npy", "--json", "--out", "r.nc", launcher=[MPIEXEC, "-n", "2"])
    assert "not distributed" not in done.stderr
    assert qp.load(tmp_path / "r.nc").method == "mesh"
    np.testing.assert_allclose(json.loads(done.stdout)["tensor"], np.diag([40 / 31, 3.25, 3.25]), atol=1e-6)


@needs_mpi
@pytest.mark.slow
def test_ranks_share_a_spectrum(tmp_path):
    cases = [("Adaptive", f"({OCTAGONAL})/3"), ("Mesh", "cos(x) + cos(sqrt(2)*x)"), ("Mesh", "sign(cos(x) + cos(y))")]
    script = f"""
for name, potential in {cases!r}:
    results = [
        qp.spectrum(potential, [0, 1], width=0.3, method=getattr(qp, name)(comm=own), tol=0.02) for own in (comm, None)
    ]
    assert np.allclose(results[0].dos, results[1].dos, rtol=1e-4) and results[0].gaps == results[1].gaps
print("agreed")
"""
    done = on_ranks(2, script, tmp_path)
    assert done.stdout.count("agreed") == 2, done.stderr
