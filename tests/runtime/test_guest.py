"""quasipde inside someone else's program: their compiler, threads, forks, disk and memory."""

import os
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import quasipde as qp
from quasipde.runtime import free_memory
from quasipde.runtime.threads import in_parallel

GIB = 2**30
MANY_MODES = """
import numpy as np, quasipde as qp
rng = np.random.default_rng(0)
f = qp.Function.from_modes(rng.integers(-5, 6, (3000, 4)), rng.normal(size=3000), rng.normal(size=(2, 4)))
"""


def run(script, folder, **environment):
    line = [sys.executable, "-c", script]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=200, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


@pytest.mark.slow
def test_the_users_own_kernels_compile_in_silence(tmp_path):
    script = """
import numba, sympy, quasipde as qp
qp.homogenize
x = sympy.Symbol("x")
print(numba.njit(sympy.lambdify(x, x**2))(3.0))
"""
    done = run(script, tmp_path)
    assert (done.stdout, done.stderr) == ("9.0\n", "")


def test_a_forked_pool_works_after_the_parent_has(tmp_path):
    script = """
import multiprocessing, sys
x = rng.uniform(0, 9, (2, 100_000))
def work(_):
    return float(abs(f(*x)[7]) + qp.homogenize("exp(cos(x) + cos(y))", method=qp.Collocation(301)).tensor[0, 0])
mine = work(0)
assert "finufft" in sys.modules
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert np.allclose(pool.map_async(work, range(2)).get(100), mine)
"""
    run(MANY_MODES + script, tmp_path)


def test_a_solve_in_a_thread_that_outlives_the_main_one(tmp_path):
    script = """
import threading, quasipde as qp
def late():
    threading.main_thread().join()
    result = qp.homogenize("where(sin(x)*sin(y) > 0, 4, 1)", method=qp.Collocation(495))
    result.save("r.nc")
    result.coefficient.plot()
    import numpy, tifffile
    tifffile.imwrite("a.tif", numpy.ones((5, 5)))
    print(round(qp.load("r.nc").tensor[0, 0], 2), qp.media.read_samples("a.tif").mean())
threading.Thread(target=late).start()
"""
    assert run(script, tmp_path).stdout == "2.0 1.0\n"


def test_overlapping_solves_give_blas_its_threads_back():
    first_in, second_in = threading.Event(), threading.Event()

    def first_step(step):
        first_in.set()
        second_in.wait()

    def second_step(step):
        second_in.set()
        first.join()

    qp.homogenize("2 + cos(x)")
    with threadpool_limits(2, "blas"):
        first = threading.Thread(target=qp.homogenize, args=["2 + cos(x)"], kwargs={"progress": first_step})
        first.start()
        first_in.wait()
        qp.homogenize("3 + cos(x)", progress=second_step)
        assert {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"} == {2}


def test_an_error_in_any_piece_reaches_the_caller():
    assert sum(in_parallel(lambda start, stop: stop - start, 1000, 1e9)) == 1000
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda start, stop: 1 / (stop - 1000), 1000, 1e9)


@pytest.mark.slow
def test_the_kernel_cache_follows_imports_and_survives_damage(tmp_path):
    package, header = tmp_path / "package", "from quasipde.runtime.compiled import kernel\n"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        f"{header}from .inner import value\n@kernel\ndef twice():\n    return 2*value()\n"
    )
    (package / "inner.py").write_text(f"{header}from .constants import C\n@kernel\ndef value():\n    return C\n")

    def outcome():
        done = run("from package.outer import twice; print(twice())", tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        return int(done.stdout), "compiling" in done.stderr

    (package / "constants.py").write_text("C = 1")
    assert [outcome(), outcome()] == [(2, True), (2, False)]
    (package / "constants.py").write_text("C = 21")
    assert outcome() == (42, True)
    for pattern, damage in [("*.nbi", lambda data: b""), ("*.nbc", lambda data: data[:900] + bytes(200) + data[1100:])]:
        for path in (tmp_path / "cache").rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert outcome() == (42, True)
    assert outcome() == (42, False)
    for path in (tmp_path / "cache").rglob("*.nbi"):  # Even root can neither read nor replace a folder.
        path.unlink()
        path.mkdir()
    assert outcome() == (42, True)


@pytest.mark.parametrize("points", ["grid", "cloud", "wide cloud", "full grid"])
@pytest.mark.slow
def test_many_modes_at_many_points_take_little_memory(points, tmp_path):
    script = f"""
import resource, numpy as np, quasipde as qp
rng = np.random.default_rng(0)
indices, amplitudes, projection = rng.integers(-3, 4, (3000, 6)), rng.normal(size=3000), rng.normal(size=(3, 6))
f, points = qp.Function.from_modes(indices, amplitudes, projection), {points!r}
if "grid" in points:
    x = np.meshgrid(*[np.linspace(0, 20, 48)] * 3, indexing="ij", sparse=points == "grid")
else:
    x = rng.uniform(0, 20, (3, 20_000)) if "wide" in points else rng.uniform(0, 6, (3, 48**3))
f(*rng.normal(size=(3, 2)))
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
values = f(*x).ravel()[::997]
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 400 * 1024
chosen = np.array([each.ravel()[::997] for each in np.broadcast_arrays(*x)])
assert np.abs(values - np.exp(1j * chosen.T @ projection @ indices.T) @ amplitudes).max() < 1e-8
"""
    run(script, tmp_path)


def test_a_formula_at_many_points_works_in_pieces():
    x, y, f = np.linspace(0, 9, 3000)[:, None], np.linspace(0, 5, 3000), qp.function("exp(cos(x + y))*sin(x - y)^2")
    tracemalloc.start()
    values = f(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * values.nbytes
    np.testing.assert_allclose(values, np.exp(np.cos(x + y)) * np.sin(x - y) ** 2, atol=1e-13)


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({"job/memory.max": 8 * GIB, "job/memory.current": 7 * GIB,
          "job/memory.stat": f"anon {GIB}\nactive_file {4 * GIB}\ninactive_file {2 * GIB}"}, 7 * GIB),
        ({"job/step/memory.max": "max", "job/step/memory.high": 3 * GIB, "job/step/memory.current": GIB,
          "job/step/memory.stat": "active_file 0"}, 2 * GIB),
        ({"memory/job/memory.limit_in_bytes": 4 * GIB, "memory/job/memory.usage_in_bytes": 4 * GIB,
          "memory/job/memory.stat": f"active_file 5\ntotal_active_file {3 * GIB}"}, 3 * GIB),
    ],
    ids=["page cache", "memory.high", "version 1"],
)  # fmt: skip
def test_the_room_in_a_control_group(files, free, tmp_path):
    for name, content in {"../../../proc/self/cgroup": "0::/job/step", **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(content))
    assert list(free_memory.free_in_groups(tmp_path).values()) == [free]


def test_ranks_divide_only_the_memory_that_they_share(monkeypatch):
    assert free_memory.own_share({"node": 90, "task 1": 50}, [["node", "task 1"], ["node", "task 2"], ["far"]]) == 45

    class FourRanks:
        def allgather(self, value):
            return [value] * 4

    monkeypatch.setattr(free_memory, "_free_in_process", lambda: 1000)
    assert free_memory.default_budget(FourRanks()) == free_memory.default_budget() == 750


@pytest.mark.slow
def test_ctrl_c_at_any_moment_leaves_the_interpreter_alive():
    script = """
import os, signal, threading, quasipde as qp
signal.signal(signal.SIGINT, signal.default_int_handler)
medium = qp.function("2.002 + cos(x) + cos(sqrt(2)*x)")
qp.homogenize(medium, tol=1e-3, method="adaptive")
for moment in range(1, 21):
    try:
        timer = threading.Timer(moment / 200, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        while timer.is_alive():
            qp.homogenize(medium, tol=1e-3, method="adaptive")
    except KeyboardInterrupt:
        print("interrupted")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=240, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("interrupted") > 15  # Python itself drops one that lands in a finaliser.
