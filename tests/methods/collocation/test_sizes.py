"""The route that a job takes depends on its size. Each route must give the answer of an independent one."""

import os
import subprocess
import sys

import baseline
import numpy as np
import pytest
from known import true_error

import quasipde as qp
from quasipde.expressions.sums_on_torus import TorusSum
from quasipde.methods.collocation import grids
from quasipde.spectral.engines import aligned_bytes
from quasipde.spectral.plans import LANES, Plans, point_order
from quasipde.spectral.short_transforms import transform


@pytest.mark.parametrize(
    "shape", [(32, 16, 8), (128, 64), (256, 12), (6, 1024), (243, 25), (9, 125, 4), (360, 250)], ids=str
)
def test_kernels_and_scipy_agree_on_prime_powers(shape, monkeypatch):
    rng = np.random.default_rng(len(shape))
    projection, samples = rng.normal(size=(2, len(shape))), rng.uniform(1, 4, shape)
    results = []
    for fewest in (0, np.inf):
        monkeypatch.setattr(grids, "FEWEST_POINTS_FOR_KERNELS", fewest)
        results.append(qp.homogenize(qp.Function.from_samples(samples, projection), tol=1e-12))
    fused, plain = results
    assert true_error(fused, plain.tensor) < 2e-12
    assert (fused.correctors[1] - plain.correctors[1]).grad()[0].norm() < 1e-5
    if all(size % 2 for size in shape):
        assert true_error(fused, baseline.homogenize(projection, lambda *_: samples, shape, 1e-8)[0]) < 2e-12


def test_the_kernels_transform_every_length_as_numpy_does():
    rng = np.random.default_rng(0)
    for length in [*range(2, 131), 160, 216, 280, 512, 1080, 2048]:
        plans, values = Plans.of((length, 2), 1), rng.normal(size=(2, length, LANES))
        expected = np.fft.fft(values[0] + 1j * values[1], axis=0)
        data, scratch = aligned_bytes(values.nbytes).view(float), aligned_bytes(1 << 15).view(float)
        data[:] = values[:, point_order(length)].ravel()
        transform(data, 0, length * LANES, plans.leading, np.ones(2, dtype=bool), plans.table, scratch, True)
        real, imaginary = data.reshape(values.shape)
        assert np.abs(real + 1j * imaginary - expected).max() < 1e-14 * length, length


def test_a_small_problem_compiles_nothing(tmp_path):
    script = (
        "import quasipde as qp; print(qp.homogenize('exp(cos(x) + cos(sqrt(2)*x)/2 + sin(sqrt(3)*x)/3)').tensor[0, 0])"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(1 / np.i0([1, 1 / 2, 1 / 3]).prod(), rel=1e-10)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(("extent", "axes"), [(20_000, 1), (100, 2), (15, 3), (6, 4)])
@pytest.mark.parametrize("real", [False, True])
def test_many_modes_at_far_points_are_summed_on_the_torus(extent, axes, real, monkeypatch):
    rng = np.random.default_rng(axes)
    indices = np.indices([2 * extent + 1] * axes).reshape(axes, -1).T - extent
    amplitudes = rng.normal(size=len(indices)) + 1j * rng.normal(size=len(indices))
    amplitudes = amplitudes + amplitudes[::-1].conj() if real else amplitudes
    projection, x = np.sqrt([[1, 2, 3, 5][:axes]]), rng.uniform(0, 3e4, (50, 30))
    calls, values = [], TorusSum.values
    monkeypatch.setattr(TorusSum, "values", lambda self: calls.append(1) or values(self))
    found = qp.Function.from_modes(indices, amplitudes, projection)(x)
    exact = np.exp(1j * (np.outer(x[:, 0], projection) % (2 * np.pi)) @ indices.T) @ amplitudes
    assert calls
    assert (found.shape, np.isrealobj(found)) == (x.shape, real)
    assert np.abs(found[:, 0] - exact).max() < 1e-10 * extent * np.linalg.norm(amplitudes)
