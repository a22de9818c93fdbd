"""Independent answers, and ways to compare with them."""

import io
import json
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import eigh

import quasipde as qp
from quasipde.cli import _status
from quasipde.jobs.homogenize import Homogenize
from quasipde.runner.job import Options
from quasipde.runner.run import Run

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
CASES = {case["name"]: case for case in json.loads((ROOT / "benchmarks" / "cases.json").read_text())}
OCTAGONAL = "cos(x) + cos(y) + cos((x + y)/sqrt(2)) + cos((x - y)/sqrt(2))"
SEEDS = st.integers(0, 2**32 - 1)


def cases(kind):
    return [name for name, case in CASES.items() if case["kind"] == kind]


def true_error(result, exact):
    return np.abs(eigh(np.atleast_2d(exact) - result.tensor, result.tensor, eigvals_only=True)).max()


def assert_bracketed(result, exact, within=1e-13):
    exact = np.atleast_2d(exact)
    assert result.certified
    assert eigh(result.upper - exact, exact, eigvals_only=True)[0] >= -within
    assert eigh(exact - result.lower, exact, eigvals_only=True)[0] >= -within
    assert true_error(result, exact) <= result.error + within


def laminate(normal, fraction, inside, outside):
    normal = np.array(normal) / np.linalg.norm(normal)
    along, across = fraction * inside + (1 - fraction) * outside, 1 / (fraction / inside + (1 - fraction) / outside)
    return along * np.eye(len(normal)) + (across - along) * np.outer(normal, normal)


def harmonic_mean(parent, axes=1, size=4096):
    return 1 / np.mean(1 / parent(*np.meshgrid(*[2 * np.pi * np.arange(size) / size] * axes, sparse=True)))


def random_medium(seed, dim, axes, matrix, size=None):
    """A polynomial medium with odd phases: as quasipde takes it, and as the baseline's projection and parent."""
    rng = np.random.default_rng(seed)
    projection = rng.normal(size=(dim, axes))
    indices = np.concatenate([np.eye(axes, dtype=int), rng.integers(-1, 2, (2, axes))])
    indices = indices[indices.any(axis=1)]
    size = size or (dim if matrix else 1)
    amplitudes = rng.normal(size=(len(indices), size, size)) + 1j * rng.normal(size=(len(indices), size, size))
    amplitudes += amplitudes.swapaxes(1, 2)
    amplitudes *= 0.3 / np.linalg.norm(amplitudes, 2, axis=(1, 2)).sum()
    skew = rng.normal(size=(size, size))
    mean = np.eye(size) + skew @ skew.T / 2

    def entry(i, j):
        values = [mean[i, j], *amplitudes[:, i, j], *amplitudes[:, i, j].conj()]
        return qp.Function.from_modes([[0] * axes, *indices, *-indices], values, projection)

    def parent(*y):
        waves = [np.exp(1j * sum(k * angle for k, angle in zip(index, y))) for index in indices]
        rows = [[mean[i, j] + 2 * sum(a * w for a, w in zip(amplitudes[:, i, j], waves)).real for j in range(size)]
                for i in range(size)]  # fmt: skip
        return rows if matrix else rows[0][0]

    return [[entry(i, j) for j in range(size)] for i in range(size)] if matrix else entry(0, 0), projection, parent


def energy_error(solution, coefficient, exact):
    """Relative, for a scalar coefficient, by quadrature at random points of space."""
    dim = len(solution.projection)
    x = np.random.default_rng(0).uniform(-1e3, 1e3, (dim, 3000))
    wanted = np.array([slope(*x) for slope in qp.function(exact, dim).grad()])
    found, a = np.array([slope(*x) for slope in solution.u.grad()]), qp.function(coefficient, dim)(*x)
    return np.sqrt(np.sum(a * np.abs(found - wanted) ** 2) / np.sum(a * np.abs(wanted) ** 2))


def homogenize_with_checkpoint(medium, checkpoint, **options):
    run = Run(Homogenize, {"coefficient": medium}, Options(**options))
    run.keep_in(checkpoint)
    return run.result()


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, "the run ended before it could be interrupted"
        assert time.monotonic() < deadline
        time.sleep(0.01)


def voxels(array, projection=None, **options):
    """By default on the unit cube."""
    projection = 2 * np.pi * np.eye(np.ndim(array)) if projection is None else projection
    return qp.Function.from_samples(array, projection, kind="voxels", **options)


def random_image(seed, dim, largest=7, cubic=False):
    """Three phases and a void, at any porosity."""
    rng = np.random.default_rng(seed)
    shape = [rng.integers(2, largest + 1)] * dim if cubic else rng.integers(1, largest + 1, dim)
    image = rng.choice([0.1, 1, 5], shape) * (rng.random(shape) > rng.uniform(0, 0.6))
    image.flat[0] = 1
    return image


def in_process(*arguments, status=0):
    """The command without the start of a new Python. Its warnings count as stderr."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["quasipde", *map(str, arguments)]),
        mock.patch.dict("os.environ", QUASIPDE_DEBUG="1"),
        redirect_stdout(out),
        redirect_stderr(err),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        found = _status()
    said = [line for line in err.getvalue().splitlines() if "compiling kernels" not in line]
    said += [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert found == status, said
    return SimpleNamespace(stdout=out.getvalue(), stderr="\n".join(said))
