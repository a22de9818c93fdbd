import csv
import json
import os
import pty
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from known import CASES, EXAMPLES, OCTAGONAL, harmonic_mean, wait_until

import quasipde as qp

COMMAND = [sys.executable, "-m", "quasipde"]
KILLED_AFTER_SOME_SAVES = """
import itertools, os, signal
from quasipde.cli import main
from quasipde.runner.checkpoint import CheckpointFile

saves = itertools.count()
CheckpointFile.due = lambda _: next(saves) < 4 or os.kill(os.getpid(), signal.SIGKILL)
main()
"""
LONG_RUNS = {
    "collocation": ["--coefficient", "where(cos(x) + cos(y + 1) > 0.5, 300, 1)", "--size", "385", "--tol", "1e-11"],
    "adaptive": ["--coefficient", "2.002 + cos(x) + cos(sqrt(2)*x)", "--method", "adaptive"],
}


@pytest.mark.parametrize(("example", "case"), [("paper", "blanc-le-bris"), ("octagonal",) * 2, ("icosahedral",) * 2])
def test_homogenization_examples(command, example, case):
    answer = json.loads(command("homogenize", EXAMPLES / f"{example}.toml", "--json").stdout)
    assert answer["certified"]
    assert {"lower", "upper", "error", "converged", "method", "projection", "modes", "iterations", "seconds"} < set(
        answer
    )
    np.testing.assert_allclose(answer["tensor"], CASES[case]["tensor"], atol=10 * answer["tol"])


@pytest.mark.slow
def test_the_solve_example_reports_its_true_error(command, process):
    answer = json.loads(process("solve", EXAMPLES / "line.toml", "--json").stdout)
    assert 0 < answer["true_error"] <= answer["error"] <= 1e-11
    arguments = [
        "--coefficient",
        "6 + cos(2*pi*x) + cos(2*pi*sqrt(2)*x)",
        "--exact",
        "sin(2*pi*x) + sin(2*pi*sqrt(2)*x)",
    ]
    assert "6.53e-02 rms" in command("solve", *arguments, "--method", "compressed", "--size", "4").stdout


def test_flags_override_the_file_and_the_summary_is_honest(process, tmp_path):
    flags = ["--tol", "1e-4", "--out", "r.nc", "--out", "fields.vtk", "--plot", "r.png", "--window", "0:5,0:2*pi"]
    printed = process("homogenize", EXAMPLES / "octagonal.toml", *flags).stdout.split()[1]
    assert 3 <= len(printed) <= 7
    assert abs(float(printed) - CASES["octagonal"]["tensor"][0][0]) <= 10.0 ** (2 - len(printed))
    assert qp.load(tmp_path / "r.nc").tol == 1e-4
    assert {path.name for path in tmp_path.iterdir()} == {"r.nc", "fields.vtk", "r.png"}


@pytest.mark.parametrize("matrix", ["[[2 + cos(x), 0], [0, max(1, 3)]]", "[2 + cos(x), 0; 0, 3]"])
def test_a_matrix_on_the_command_line(command, matrix):
    answer = json.loads(command("homogenize", "--coefficient", matrix, "--json").stdout)
    np.testing.assert_allclose(answer["tensor"], np.diag([3**0.5, 3]), atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "file", "message"),
    [
        ("homogenize --coefficient 2+cos(2x)", "", "column 8"),
        ("homogenize --coeficient 2", "", "--coefficient"),
        ("homogenise", "", "did you mean 'homogenize'"),
        ("homogenize absent.toml", "", "cannot read"),
        ("homogenize p.toml", 'coeficient = "2"', "did you mean 'coefficient'"),
        ("homogenize p.toml", "tol = 1e-3\ncoefficient = 2 + cos(x)", "line 2"),
        ("homogenize p.toml", 'coefficient = "a"\n[parameters]\na = "b"\nb = "a"', "in terms of itself"),
        ("homogenize p.toml", 'coefficient = "2"\n[parameters]\na = 1\ntol = 1e-3', "move it above"),
        ("homogenize p.toml", 'coefficient = {medium = "star", ordr = 8}', "did you mean 'order'"),
        ("homogenize p.toml", 'coefficient = "2"\n[method]\nname = "adaptive"\nsize = 8', "takes no size"),
        ("homogenize p.toml --out p.toml", 'coefficient = "2"', "also an input"),
        ("homogenize --coefficient 2 --out no/folder/r.nc", "", "cannot write"),
        ("homogenize --coefficient 2 --method periodic --size 8", "", "needs a period"),
        ("homogenize --coefficient 2 --tol -1", "", "positive"),
        ("homogenize p.toml", 'dim: 2\ncoefficient = "2"', "line 1"),
        ("homogenize --coefficient octagonl", "", "did you mean 'octagonal'"),
        ("homogenize --coefficient 2 --out r.json", "", "NetCDF"),
        ("homogenize --coefficient fibonacci --method adaptive --dry-run", "", "jumps"),
        ("homogenize p.toml --sweep m=1:2:3", 'coefficient = "2"\n[parameters]\nm = 1', "nothing in the problem"),
        ("homogenize 2+cos(x)", "", "after --coefficient"),
        ("solve --coefficient 2", "", "--source or --exact"),
    ],
)
@pytest.mark.slow
def test_bad_input_exits_with_2(command, tmp_path, arguments, file, message):
    (tmp_path / "p.toml").write_text(file)
    done = command(*arguments.split(), status=2)
    assert message in done.stderr
    assert not done.stdout


@pytest.mark.slow
def test_a_process_exits_with_2_and_one_line(process):
    done = process("homogenize", "--coefficient", "cos(x)", status=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_missed_accuracy_exits_with_3_and_the_best_result(process):
    done = process("homogenize", EXAMPLES / "icosahedral.toml", "--max-memory", "200kB", "--json", status=3)
    answer = json.loads(done.stdout)
    assert not answer["converged"]
    assert answer["lower"][0][0] < CASES["icosahedral"]["tensor"][0][0] < answer["upper"][0][0]


def test_help_imports_nothing_heavy():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, check=True
    )
    assert not [name for name in (b"numba", b"scipy", b"sympy", b"numpy") if name in imports.stderr]


@pytest.mark.slow
def test_a_dry_run_solves_nothing(command):
    flags = ["--coefficient", f"where({OCTAGONAL} > 0, 10, 1)", "--size", "999", "--dry-run"]
    assert all(words in command("homogenize", *flags).stdout for words in ("4-torus", "collocation", "TiB per rank"))
    assert (
        json.loads(command("homogenize", EXAMPLES / "paper.toml", "--dry-run", "--json").stdout)["method"] == "adaptive"
    )


@pytest.mark.slow
def test_the_first_run_says_it_compiles_even_with_nowhere_to_cache(command, tmp_path):
    # Files where the cache folders would go stop even root from writing them.
    copy = shutil.copytree(
        Path(qp.__file__).parent, tmp_path / "quasipde", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(copy.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    done = command("homogenize", "--coefficient", "2 + cos(x)", env=environment)
    assert done.stderr.count("compiling") == 1
    assert "1.73205080" in done.stdout


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_run():
    screen, terminal = pty.openpty()
    arguments = ["homogenize", "--coefficient", "2.00001 + cos(x) + cos(sqrt(2)*x)", "--method", "adaptive"]
    # A suite that was started in the background ignores Ctrl-C, and its children would too.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*COMMAND, *arguments], stderr=terminal, stdout=subprocess.PIPE) as process:
        signal.signal(signal.SIGINT, inherited)
        os.close(terminal)
        seen = b""
        while b"iterations" not in seen:
            if not select.select([screen], [], [], 120)[0]:
                process.kill()
            seen += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        assert not process.stdout.read()
    os.close(screen)


@pytest.mark.parametrize("method", LONG_RUNS)
@pytest.mark.slow
def test_a_killed_run_resumes_from_its_checkpoint(command, tmp_path, method):
    arguments = ["homogenize", *LONG_RUNS[method], "--json"]
    whole = json.loads(command(*arguments).stdout)
    with subprocess.Popen([*COMMAND, *arguments, "--checkpoint", "c"], cwd=tmp_path) as process:
        wait_until((tmp_path / "c").exists, process)
        process.kill()
    done = command(*arguments, "--checkpoint", "c")
    assert "resuming" in done.stderr
    np.testing.assert_allclose(
        json.loads(done.stdout)["tensor"], whole["tensor"], rtol=0, atol=2 * whole["tol"] * whole["tensor"][0][0]
    )
    assert (
        "another problem" in command("homogenize", "--coefficient", "2 + cos(x)", "--checkpoint", "c", status=2).stderr
    )
    (tmp_path / "c").write_text("my notes")
    assert "not a quasipde checkpoint" in command(*arguments, "--checkpoint", "c", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [
        ("schrodinger --potential 2*cos(x)+2*cos(sqrt(2)*x) --initial exp(0.3j*x) --times 0:20:4", "u"),
        ("schrodinger --potential exp(cos(x)) --initial 1 --times 0:40:4", "u"),
        ("homogenize-nonlinear --energy (2.2+cos(x)+cos(x+y))*g**4 --gradient 1,0.5", "flux"),
    ],
)
@pytest.mark.slow
def test_a_killed_run_in_time_or_of_a_law_resumes_to_the_same_answer(command, tmp_path, arguments, answer):
    arguments = arguments.split()
    command(*arguments, "--out", "whole.nc")
    line = [sys.executable, "-c", KILLED_AFTER_SOME_SAVES, *arguments, "--checkpoint", "c", "--out", "killed.nc"]
    assert subprocess.run(line, cwd=tmp_path, check=False).returncode == -signal.SIGKILL
    assert not (tmp_path / "killed.nc").exists()
    assert "resuming" in command(*arguments, "--checkpoint", "c", "--out", "resumed.nc").stderr
    whole, resumed = (qp.load(tmp_path / f"{name}.nc") for name in ("whole", "resumed"))
    assert resumed.iterations < whole.iterations
    allowed = whole.error + resumed.error
    if answer == "u":
        assert max((a - b).norm() for a, b in zip(whole.u, resumed.u)) <= allowed
    else:
        assert np.linalg.norm(whole.flux - resumed.flux) <= allowed * np.linalg.norm(whole.flux)
    for changed in ([*arguments[:-1], "2,1"], [*arguments, "--tol", "1e-3"]):
        assert "another problem" in command(*changed, "--checkpoint", "c", status=2).stderr


@pytest.mark.slow
def test_a_sweep_records_failures_and_resumes(command, tmp_path):
    (tmp_path / "p.toml").write_text('coefficient = "m + cos(x)"\n[parameters]\nm = 2')
    arguments, table = ["homogenize", "p.toml", "--sweep", "m=0.5:3:6"], tmp_path / "p-m.csv"
    assert "2 of 6 points failed" in command(*arguments, status=3).stderr
    first = table.read_text().splitlines(keepends=True)
    table.write_text("".join(first[:5]) + first[5][:12])
    assert "2 of 6 points are already" in command(*arguments, status=3).stderr
    assert table.read_text().startswith("".join(first[:5]))
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [row["status"] for row in rows] == ["bad input"] * 2 + ["ok"] * 4
    np.testing.assert_allclose(
        [float(row["A11"]) for row in rows[2:]], np.sqrt(np.arange(1.5, 3.1, 0.5) ** 2 - 1), rtol=1e-10
    )
    assert (tmp_path / "p-m.png").exists()
    assert "something other than this sweep" in command(*arguments, "--tol", "1e-3", status=2).stderr


@pytest.mark.slow
def test_the_remaining_problem_files(command):
    bilayer = json.loads(command("homogenize", EXAMPLES / "bilayer.toml", "--json").stdout)
    (a, b), (_, c) = bilayer["tensor"]
    assert np.shape(bilayer["projection"]) == (2, 4)
    assert (c, b) == pytest.approx((a, 0), abs=2 * bilayer["error"] * a)  # Isotropic, by its symmetry.

    def parent(p, q):
        return 4.5 + np.cos(p) + np.sin(p) / 2 + 1.25 * np.cos(q) - np.cos(p - 2 * q) / 4

    modes = json.loads(command("homogenize", EXAMPLES / "modes.toml", "--json").stdout)
    assert modes["lower"][0][0] <= harmonic_mean(parent, 2, 128) <= modes["upper"][0][0]


@pytest.mark.parametrize("script", sorted({path.name for path in EXAMPLES.glob("*.py")} - {"struts.py"}))
@pytest.mark.slow
def test_the_example_scripts_meet_their_own_assertions(script, tmp_path):
    assert "assert " in (EXAMPLES / script).read_text()
    subprocess.run([sys.executable, EXAMPLES / script, "picture.png"], cwd=tmp_path, capture_output=True, check=True)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
