import importlib.util
import json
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
from quasipde.methods.collocation.transforms import process_grid

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py_fft")) and not os.environ.get("QUASIPDE_REQUIRE_MPI"),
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
def test_an_exception_on_one_rank_ends_all(tmp_path):
    script = (
        "qp.homogenize('exp(cos(x)*cos(y))', method=qp.Collocation(comm=comm), progress=lambda _: 1 / (1 - comm.rank))"
    )
    done = on_ranks(2, script, tmp_path)
    assert done.returncode != 0
    assert done.stderr.count("rank 1 failed: ZeroDivisionError") == 1


@needs_mpi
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
    (tmp_path / "mpi4py_fft.py").write_text("raise ImportError('not installed')")
    environment = os.environ | {"PMI_SIZE": "2", "PMI_RANK": str(rank)}
    done = command("homogenize", "--coefficient", "2", status=2, env=environment)
    assert (done.stdout, done.stderr.count("MPI extra")) == ("", lines)


def test_slabs_give_way_to_pencils():
    assert [process_grid((31,) * 6, ranks) for ranks in (31, 32, 961)] == [(31,), (2, 16), (31, 31)]
    assert process_grid((100,), 2) is None
