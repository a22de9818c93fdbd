"""Real Fourier transforms of a grid: SciPy's in one process, mpi4py-fft's across ranks."""

import math
from typing import Any, Protocol

import numpy as np

from ...functions.points import Grid
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.ranks import Team
from ...runtime.threads import in_parallel, thread_count
from .layout import Layout, half_shape
from .pointwise import multiply_fields

_POINTS_IN_CACHE = 1 << 15
# Measuring FFTW's plans costs some fifty transforms and saves a third of each, which only long runs earn back.
_WORTH_MEASURING = 2e7


class Transforms(Protocol):
    layout: Layout

    def forward(self, values: Array) -> Array:
        """The amplitudes of real values on this rank's block."""

    def multiply(self, spectra: Array, entries: Array, pattern: Array) -> None:
        """Replace the amplitudes of a vector field by those of the coefficient times it."""


class SerialTransforms:
    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.layout = Layout.whole(sizes)

    def forward(self, values: Array) -> Array:
        from scipy import fft

        return fft.rfftn(np.broadcast_to(values, self.layout.sizes), norm="forward", workers=thread_count())

    def multiply(self, spectra: Array, entries: Array, pattern: Array) -> None:
        from scipy import fft

        size, lines = self.layout.sizes[-1], spectra.reshape(len(spectra), -1, spectra.shape[-1])
        step, workers = max(1, _POINTS_IN_CACHE // size), thread_count() if spectra.size > 50_000 else 1

        def leading_axes(transform: Any) -> None:
            # One axis of one component a call, so that Ctrl-C is seen soon.
            for spectrum in spectra:
                for axis in range(spectrum.ndim - 1):
                    done = transform(spectrum, axis=axis, norm="forward", overwrite_x=True, workers=workers)
                    if not np.may_share_memory(done, spectrum):
                        spectrum[...] = done

        def last_axis(start: int, stop: int) -> None:
            # The fields in space exist only a few lines at a time, in the cache.
            for first in range(start, stop, step):
                part = lines[:, first : min(stop, first + step)]
                fields = fft.irfft(part, size, norm="forward")
                multiply_fields(fields.reshape(len(fields), -1), entries, first * size, pattern)
                part[...] = fft.rfft(fields, norm="forward")

        leading_axes(fft.ifft)
        in_parallel(last_axis, lines.shape[1], 20 * lines.size)
        leading_axes(fft.fft)


def require_mpi_extra() -> None:
    try:
        import mpi4py_fft  # noqa: F401
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"running on several ranks needs the MPI extra ({' '.join(str(error).split())[:80]}); "
            "install it with pip install '.[mpi]' in quasipde's folder, or run one process"
        ) from None


def process_grid(sizes: tuple[int, ...], ranks: int) -> tuple[int, ...] | None:
    """Ranks along each leading axis: slabs if they can be had, else pencils; None if the grid is too small to share."""
    limits = [min(pair) for pair in zip(sizes, half_shape(sizes)[1:])]

    def factorised(count: int, axes: list[int]) -> list[tuple[int, ...]]:
        if not axes:
            return [()] if count == 1 else []
        factors = [factor for factor in range(1, min(count, axes[0]) + 1) if count % factor == 0]
        return [(factor, *rest) for factor in factors for rest in factorised(count // factor, axes[1:])]

    for used in range(1, len(sizes)):
        if options := factorised(ranks, limits[:used]):
            return min(options, key=lambda option: (largest_block(sizes, option), option))
    return None


def largest_block(sizes: tuple[int, ...], ranks: tuple[int, ...]) -> int:
    return math.prod(-(-size // count) for size, count in zip(sizes, (*ranks, *[1] * len(sizes))))


class DistributedTransforms:
    def __init__(self, sizes: tuple[int, ...], team: Team, ranks: tuple[int, ...]) -> None:
        self.sizes, self.team, self.ranks = sizes, team, ranks
        self.plans: dict[Any, Any] = {}
        plan = self._plan(np.dtype(float))
        points, modes = (tuple(range(s.start, s.stop) for s in plan.local_slice(side)) for side in (False, True))
        self.layout = Layout(Grid(sizes, points, (0.0,) * len(sizes)), modes, team)

    def _plan(self, dtype: Any) -> Any:
        from mpi4py_fft import PFFT

        if dtype not in self.plans:
            used = len(self.ranks)
            groups = (*((axis,) for axis in range(used)), tuple(range(used, len(self.sizes))))
            effort = "FFTW_MEASURE" if math.prod(self.sizes) > _WORTH_MEASURING else "FFTW_ESTIMATE"
            options = {"planner_effort": effort, "threads": 1}
            self.plans[dtype] = PFFT(self.team.comm, self.sizes, groups, dtype, self.ranks, **options)
        return self.plans[dtype]

    def close(self) -> None:
        """Free the plans' communicators. All ranks call this together."""
        while self.plans:
            self.plans.popitem()[1].destroy()

    def forward(self, values: Array) -> Array:
        return np.array(self._plan(np.dtype(float)).forward(np.broadcast_to(values, self.layout.grid.shape)))

    def multiply(self, spectra: Array, entries: Array, pattern: Array) -> None:
        plan = self._plan(entries.dtype)
        if (pattern >= 0).sum() == len(spectra):
            for i, spectrum in enumerate(spectra):
                field = plan.backward(spectrum)
                field *= entries[pattern[i, i]].reshape(field.shape)
                plan.forward(None, spectrum)  # `field` is the plan's own input.
            return
        fields = np.empty((len(spectra), *self.layout.grid.shape), dtype=entries.dtype)
        for spectrum, field in zip(spectra, fields):
            plan.backward(spectrum, field)
        multiply_fields(fields.reshape(len(fields), -1), entries, 0, pattern)
        for spectrum, field in zip(spectra, fields):
            plan.forward(field, spectrum)


def transforms_for(sizes: tuple[int, ...], team: Team) -> SerialTransforms | DistributedTransforms:
    """A grid too small to share is solved whole by every rank."""
    ranks = None if team.comm is None else process_grid(sizes, team.size)
    return SerialTransforms(sizes) if ranks is None else DistributedTransforms(sizes, team, ranks)
