"""The baseline's discretisation and stopping rule on muGrid's transforms and conjugate gradients."""

import muGrid
import numpy as np
from muGrid.Solvers import conjugate_gradients


def homogenize(samples: np.ndarray, tol: float) -> np.ndarray:
    """For a cubic cell with an odd number of points an axis. The unknown is |k| u, so no preconditioner is needed."""
    dim, engine = samples.ndim, muGrid.FFTEngine(samples.shape)
    length = np.linalg.norm(engine.fftfreq, axis=0)
    direction = np.asfortranarray(1j * engine.fftfreq / np.where(length > 0, length, 1) * engine.normalisation)
    a = np.asfortranarray(samples)
    scalar, vector = engine.fourier_space_field("scalar"), engine.fourier_space_field("vector", (dim,))
    flux = engine.real_space_field("flux", (dim,))
    loads, unknowns = ([engine.real_space_field(f"{name}{j}") for j in range(dim)] for name in ("load", "unknown"))

    def minus_divergence(out: muGrid.Field) -> None:
        engine.fft(flux, vector)
        scalar.p[...] = -sum(direction[i] * vector.p[i] for i in range(dim))
        engine.ifft(scalar, out)

    def apply(unknown: muGrid.Field, out: muGrid.Field) -> None:
        engine.fft(unknown, scalar)
        np.multiply(direction, scalar.p, out=vector.p)
        engine.ifft(vector, flux)
        flux.p[...] *= a
        minus_divergence(out)

    tensor, image = a.mean() * np.eye(dim), engine.real_space_field("image")
    for j, (load, unknown) in enumerate(zip(loads, unknowns)):
        flux.p[...] = 0
        flux.p[j] = -a
        minus_divergence(load)
        enough = tol * a.mean() * a.size**0.5
        conjugate_gradients(
            muGrid.Communicator(), engine.real_space_collection, load, unknown, apply, rtol=0, atol=enough
        )
        apply(unknown, image)
        for i in range(j + 1):
            tensor[i, j] -= np.mean(loads[i].p * unknown.p + unknowns[i].p * (load.p - image.p))
            tensor[j, i] = tensor[i, j]
    return tensor
