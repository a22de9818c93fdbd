"""A method that is killed after any save resumes to the same answer, within an error that holds."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import quasipde as qp
from quasipde.methods.task import Saved, Task
from quasipde.physics.equations.heat import Heat
from quasipde.physics.equations.schrodinger import Schrodinger
from quasipde.physics.equations.wave import Waves
from quasipde.physics.posing.in_time import pose_in_time
from quasipde.physics.posing.nonlinear import pose_nonlinear
from quasipde.runtime.threads import serial_blas

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
TWO_WAVES = "cos(x) + cos(sqrt(2)*x)"
IN_TIME = {
    "schrodinger": (Schrodinger(), 0.5, {"initial": "exp(0.3j*x)", "potential": TWO_WAVES}, [2, -0.5, 0, 1]),
    "wave": (Waves(), f"3 + {TWO_WAVES}", {"initial": "sin(x)", "velocity": "cos(x)"}, np.linspace(-1, 3, 400)),
    "growth": (Heat(), "2 + cos(x)", {"initial": "2 + sin(x)", "source": 1, "reaction": "cos(x) - 1"}, [1, 4, 6]),
}


class Killed(Exception):
    pass


class InMemory:
    """A checkpoint that is always due, and ends the run after so many saves. It keeps only what a file would."""

    def __init__(self, lives=np.inf, saved=None, comm=None):
        self.lives, self.saved, self.comm, self.saves = lives, saved, comm, 0

    def due(self):
        return True

    def save(self, state, records):
        records = [[np.array(array) for array in record] for record in records]
        if self.comm:
            records = [record for of_rank in self.comm.allgather(records) for record in of_rank]
        self.saved = Saved(json.loads(json.dumps(state)), records)
        self.saves += 1
        if self.saves >= self.lives:
            raise Killed

    def restore(self):
        return self.saved


def run(method, problem, tol, checkpoint=None, max_memory=1 << 29):
    """The outcome, and the work that it took."""
    assert method._can_resume(problem)
    task = Task(problem, tol, max_memory, checkpoint=checkpoint)
    with serial_blas():
        return method._run(task), task.log.work


def saved_after(saves, method, problem, tol, comm=None):
    checkpoint = InMemory(saves, comm=comm)
    with pytest.raises(Killed):
        run(method, problem, tol, checkpoint)
    return checkpoint.saved


def resumed_runs(method, problem, tol, saves, most=4):
    """Killed at saves from the first to the last."""
    for lives in np.unique(np.linspace(1, saves, most).astype(int)):
        yield run(method, problem, tol, InMemory(saved=saved_after(lives, method, problem, tol)))


def in_time(name):
    return pose_in_time(*IN_TIME[name], None).problem


def distance(evolved, reference):
    """The largest over the times, relative to the largest u."""
    assert np.array_equal(evolved.times, reference.times)
    places = np.unique(np.linspace(0, len(evolved.times) - 1, 9).astype(int))
    mine, theirs = (
        [qp.Function(own.trajectory.torus, own.trajectory.states()[place].whole_series(0)) for place in places]
        for own in (evolved, reference)
    )
    return max((u - v).norm() for u, v in zip(mine, theirs)) / max(v.norm() for v in theirs)


@pytest.mark.parametrize("name", IN_TIME)
@pytest.mark.parametrize("method", [qp.Collocation(), qp.Collocation(31)], ids=["refined", "fixed"])
def test_a_march_on_grids_resumes_to_the_same_digits(name, method):
    problem, counter = in_time(name), InMemory()
    whole, whole_work = run(method, problem, 1e-5, counter)
    assert counter.saves > 2 and not whole.failure
    works = [whole_work]
    for resumed, work in resumed_runs(method, problem, 1e-5, counter.saves):
        assert distance(resumed, whole) < 1e-14
        assert (resumed.settings, resumed.failure) == (whole.settings, None)
        assert (resumed.error or 0) == pytest.approx(whole.error or 0, rel=1e-6, abs=0)
        assert resumed.conserved == pytest.approx(whole.conserved, rel=1e-13)
        works.append(work)
    assert (np.diff(works) < 0).all() and works[-1] == 0


@pytest.mark.parametrize("name", IN_TIME)
def test_a_march_on_modes_resumes_with_a_proved_error(name):
    problem, method, counter = in_time(name), qp.Adaptive(), InMemory()
    reference, _ = run(method, problem, 1e-8)
    whole, whole_work = run(method, problem, 1e-5, counter)
    for resumed, work in resumed_runs(method, problem, 1e-5, counter.saves):
        assert resumed.certified and not resumed.failure
        assert distance(resumed, reference) - reference.error <= resumed.error <= 1e-5
        assert resumed.conserved[0] == pytest.approx(whole.conserved[0], rel=1e-13)
        assert resumed.modes == whole.modes and work <= whole_work
    assert work < whole_work / 2


def test_a_march_that_ran_out_of_memory_goes_on_with_more():
    problem, method, checkpoint = in_time("schrodinger"), qp.Adaptive(), InMemory()
    assert "max_memory" in run(method, problem, 1e-8, checkpoint, max_memory=300_000)[0].failure
    whole, whole_work = run(method, problem, 1e-8)
    resumed, work = run(method, problem, 1e-8, checkpoint)
    assert distance(resumed, whole) <= resumed.error + whole.error <= 2e-8
    assert work < whole_work


def test_a_set_of_modes_that_no_longer_fits_is_dropped():
    problem, method, checkpoint = in_time("schrodinger"), qp.Adaptive(), InMemory()
    run(method, problem, 1e-8, checkpoint)
    resumed, fresh = (run(method, problem, 1e-8, own, max_memory=100_000) for own in (checkpoint, None))
    assert (resumed[0].failure, resumed[1]) == (fresh[0].failure, fresh[1])


def law(energy="(2.5 + cos(x) + cos(y))*g**4"):
    return pose_nonlinear(energy, [1, 0.5], None, {})


def assert_same_response(found, expected, error):
    assert found.energy == pytest.approx(expected.energy, rel=error)
    assert np.linalg.norm(found.flux - expected.flux) <= error * np.linalg.norm(expected.flux)
    np.testing.assert_allclose(found.tangent, expected.tangent, rtol=1e-5)


@pytest.mark.parametrize("size", [None, 24])
def test_a_nonlinear_law_resumes_from_any_grid_and_any_step(size):
    problem, method, counter = law(), qp.Collocation(size), InMemory()
    reference, _ = run(method, problem, 1e-12)
    whole, whole_work = run(method, problem, 1e-8, counter)
    for resumed, work in resumed_runs(method, problem, 1e-8, counter.saves, most=12):
        assert (resumed.settings, resumed.failure) == (whole.settings, None)
        assert_same_response(resumed, reference, resumed.error or 1e-8)
        assert work <= whole_work
    assert work < whole_work / 2


def resume_on_ranks():
    """What two ranks saved serves two ranks, and one."""
    from mpi4py import MPI

    comm, problem = MPI.COMM_WORLD, law("(4 + cos(x) + cos(y) + cos(sqrt(2)*x))*g**4")
    shared, counter = qp.Collocation(comm=comm), InMemory(comm=comm)
    whole, whole_work = run(shared, problem, 1e-7, counter)
    for lives in (3, counter.saves - 1):
        saved = saved_after(lives, shared, problem, 1e-7, comm)
        for method, own in ((shared, comm), (qp.Collocation(), None)):
            resumed, work = run(method, problem, 1e-7, InMemory(saved=saved, comm=own))
            assert_same_response(resumed, whole, resumed.error + whole.error)
            assert resumed.settings == whole.settings and (lives == 3 or work < whole_work)


@pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec")
@pytest.mark.slow
def test_a_nonlinear_law_resumes_under_mpi():
    pytest.importorskip("mpi4py")
    line = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    done = subprocess.run(line, capture_output=True, text=True, timeout=240, check=False)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    resume_on_ranks()
