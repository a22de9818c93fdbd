"""SciPy's real Fourier transforms of a grid, in one process or across the ranks that share it."""

import itertools
from collections.abc import Callable

import numpy as np

from ..expressions.points import Grid
from ..runtime.arrays import Array
from ..runtime.ranks import Team
from ..runtime.threads import in_parallel, thread_count
from .layout import Layout
from .partition import Box, Stage, half_shape, intersection, partition
from .pointwise import multiply

_POINTS_IN_CACHE = 1 << 15
# Below this many numbers a second thread costs a transform more than it gives.
_WORTH_THREADS = 50_000
_OPERATIONS_A_MODE = 20


def _within(part: Box, whole: Box) -> tuple[slice, ...]:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole))


def _transform_in_place(transform: Callable[..., Array], spectrum: Array, axes: range) -> None:
    """All of `axes` but the grid's last, one a call, so that Ctrl-C is seen soon."""
    workers = thread_count() if spectrum.size > _WORTH_THREADS else 1
    for axis in range(axes.start, min(axes.stop, spectrum.ndim - 1)):
        done = transform(spectrum, axis=axis, norm="forward", overwrite_x=True, workers=workers)
        if not np.may_share_memory(done, spectrum):
            spectrum[...] = done


class _Exchange:
    """Moves one field from the boxes of one stage to those of another."""

    def __init__(self, old: Stage, new: Stage, team: Team) -> None:
        self.team = team
        self.old_box, self.new_box = old.boxes[team.rank], new.boxes[team.rank]
        self.sent = self._overlaps(self.old_box, new)
        self.received = self._overlaps(self.new_box, old)

    @staticmethod
    def _overlaps(mine: Box, others: Stage) -> dict[int, tuple[slice, ...]]:
        common = {rank: intersection(mine, box) for rank, box in enumerate(others.boxes)}
        return {rank: _within(box, mine) for rank, box in common.items() if box}

    def __call__(self, values: Array, out: Array | None = None) -> Array:
        me = self.team.rank
        if out is None:
            out = np.empty([len(block) for block in self.new_box], dtype=values.dtype)
        outgoing = {rank: np.ascontiguousarray(values[part]) for rank, part in self.sent.items() if rank != me}
        incoming = {rank: np.empty(out[part].shape, out.dtype) for rank, part in self.received.items() if rank != me}
        self.team.transfer(*({rank: a.view(np.uint8) for rank, a in side.items()} for side in (outgoing, incoming)))
        for rank, part in self.received.items():
            out[part] = values[self.sent[me]] if rank == me else incoming[rank]
        return out


class Transforms:
    """A grid with too few lines for the team to share is held whole by every rank."""

    def __init__(self, sizes: tuple[int, ...], team: Team) -> None:
        shared = partition(sizes, team.size)
        team = team if shared else Team()
        self.stages = shared or [Stage(range(len(sizes)), [tuple(map(range, half_shape(sizes)))])]
        points = (*self.stages[0].boxes[team.rank][:-1], range(sizes[-1]))
        self.layout = Layout(Grid(sizes, points, (0.0,) * len(sizes)), self.stages[-1].boxes[team.rank], team)
        self.towards_modes = [_Exchange(old, new, team) for old, new in itertools.pairwise(self.stages)]
        self.towards_points = [_Exchange(new, old, team) for old, new in itertools.pairwise(self.stages)]

    def _to_modes(self, lines: Array, out: Array | None = None) -> Array:
        """Finish the forward transform of a field whose last axis is done."""
        from scipy import fft

        _transform_in_place(fft.fft, lines, self.stages[0].axes)
        for exchange, stage in zip(self.towards_modes, self.stages[1:]):
            lines = exchange(lines, out if stage is self.stages[-1] else None)
            _transform_in_place(fft.fft, lines, stage.axes)
        return lines

    def _to_lines(self, spectrum: Array, out: Array) -> None:
        """The inverse transform on all axes but the last. In one process it is in place, and `out` is `spectrum`."""
        from scipy import fft

        _transform_in_place(fft.ifft, spectrum, self.stages[-1].axes)
        for exchange, stage in zip(self.towards_points[::-1], self.stages[-2::-1]):
            spectrum = exchange(spectrum, out if stage is self.stages[0] else None)
            _transform_in_place(fft.ifft, spectrum, stage.axes)

    def forward(self, values: Array) -> Array:
        """The amplitudes of real values on this rank's block."""
        from scipy import fft

        values = np.broadcast_to(values, self.layout.grid.shape)
        return self._to_modes(fft.rfft(values, norm="forward", workers=thread_count()))

    def backward(self, spectrum: Array) -> Array:
        """The real values on this rank's block. The spectrum is overwritten."""
        from scipy import fft

        lines = spectrum if len(self.stages) == 1 else np.empty(half_shape(self.layout.grid.shape), spectrum.dtype)
        self._to_lines(spectrum, lines)
        return fft.irfft(lines, self.layout.sizes[-1], norm="forward", workers=thread_count())

    def multiply(self, spectra: Array, entries: Array, pattern: Array) -> None:
        """Replace the amplitudes of a vector field by those of the coefficient times it."""
        if self.layout.team.size == 1 and spectra[0].size <= _POINTS_IN_CACHE // 2:
            self._multiply_at_once(spectra, entries, pattern)
            return
        staged = spectra
        if len(self.stages) > 1:
            staged = np.empty((len(spectra), *half_shape(self.layout.grid.shape)), dtype=spectra.dtype)
        for spectrum, lines in zip(spectra, staged):
            self._to_lines(spectrum, lines)
        flat = staged.reshape(len(staged), -1, staged.shape[-1])
        in_parallel(self._multiply_lines, flat.shape[1], _OPERATIONS_A_MODE * flat.size, flat, entries, pattern)
        for spectrum, lines in zip(spectra, staged):
            self._to_modes(lines, spectrum)

    def _multiply_at_once(self, spectra: Array, entries: Array, pattern: Array) -> None:
        """On a small grid the calls of SciPy cost more than their transforms."""
        from scipy import fft

        axes = range(1, spectra.ndim)
        fields = fft.irfftn(spectra, self.layout.sizes, axes, norm="forward")
        multiply(fields.reshape(len(fields), -1), entries, 0, pattern)
        spectra[...] = fft.rfftn(fields, axes=axes, norm="forward")

    def _multiply_lines(self, start: int, stop: int, lines: Array, entries: Array, pattern: Array) -> None:
        """The fields in space exist only a few lines at a time, in the cache."""
        from scipy import fft

        size = self.layout.sizes[-1]
        step = max(1, _POINTS_IN_CACHE // size)
        for first in range(start, stop, step):
            part = lines[:, first : min(stop, first + step)]
            fields = fft.irfft(part, size, norm="forward")
            multiply(fields.reshape(len(fields), -1), entries, first * size, pattern)
            part[...] = fft.rfft(fields, norm="forward")
