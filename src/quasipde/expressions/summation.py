"""The values of a series at points, by the quickest route for their numbers."""

import cmath
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import in_parallel
from .points import Grid, Lines, Points, Scattered
from .sums_in_space import OPERATIONS_A_TERM, sum_in_space
from .sums_on_torus import TorusSum
from .terms import Terms

# Up to this many modes, NumPy's broadcasting beats any set-up.
_FEW_MODES = 64
# A larger box of residues would take more memory than the grid is worth.
_LARGEST_BOX = 2e7
# Below this many terms the plain sum is over before FINUFFT has loaded.
_WORTH_A_SET_UP = 2e7
_OPERATIONS_A_WAVE_VECTOR = 400
# Taylor's series of sin(2 pi t) / t in t^2, highest power first. It is exact to rounding for |t| <= 1/4.
_TAYLOR = tuple((-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in reversed(range(11)))


def sum_series(series: Terms, points: Points) -> Array:
    """The result broadcasts against the points, with length 1 on axes that the series ignores."""
    if len(series) <= _FEW_MODES:
        if isinstance(points, Scattered) and points.in_bulk and series.real and not series.is_constant:
            return _sum_cosines(series, points.angles)
        return _term_by_term(series, points.angles)
    if isinstance(points, Scattered):
        values = _at_scattered(series, points)
    else:
        values = _on_grid(series, points) if isinstance(points, Grid) else _on_lines(series, points)
    if values is None:
        values = _directly(series, points.angles)
    return values.real if series.real else values


def _at_scattered(series: Terms, points: Scattered) -> Array | None:
    """None if the plain sum would be quicker."""
    terms = math.prod(np.broadcast_shapes(*(angle.shape for angle in points.angles))) * len(series)
    if terms < _WORTH_A_SET_UP:
        return None
    on_torus, plainly = TorusSum(series, points.angles), OPERATIONS_A_TERM * terms / (2 if series.real else 1)
    least = min(plainly, on_torus.operations)
    # Even planning a sum in space takes the wave vector of every mode.
    if points.torus is not None and least > _OPERATIONS_A_WAVE_VECTOR * len(series):
        values = sum_in_space(series, points.torus, points.coordinates, least)
        if values is not None:
            return values
    if least < plainly:
        with suppress(MemoryError, RuntimeError):  # FINUFFT reports a failed allocation as the latter.
            return on_torus.values()
    return None


def _term_by_term(series: Terms, angles: tuple[Array, ...]) -> Array:
    total = np.asarray(series.mean.real if series.real else series.mean)
    chosen = series.signs > 0 if series.real else series.signs != 0
    for index, amplitude in zip(series.indices[chosen].tolist(), series.amplitudes[chosen].tolist()):
        phase = sum(k * angle for k, angle in zip(index, angles) if k)
        if not series.real:
            total = total + amplitude * np.exp(1j * phase)
            continue
        if amplitude.real:
            total = total + 2 * amplitude.real * np.cos(phase)
        if amplitude.imag:
            total = total - 2 * amplitude.imag * np.sin(phase)
    return total


def _on_grid(series: Terms, grid: Grid) -> Array | None:
    """One FFT along each axis, from the box of the residues that occur."""
    from scipy import fft

    residues = [np.unique(column % size, return_inverse=True) for column, size in zip(series.indices.T, grid.sizes)]
    shape = [len(distinct) for distinct, _ in residues]
    if math.prod(shape) > max(_LARGEST_BOX, 4 * len(series)):
        return None
    shifts = 2 * np.pi * np.array(grid.offsets) / grid.sizes
    box = np.zeros(shape, dtype=complex)
    amplitudes = series.amplitudes * np.exp(1j * (series.indices @ shifts)) if shifts.any() else series.amplitudes
    np.add.at(box, tuple(places for _, places in residues), amplitudes)
    for axis in np.flatnonzero(series.extents):
        lines = np.zeros((*np.delete(box.shape, axis), grid.sizes[axis]), dtype=complex)
        lines[..., residues[axis][0]] = np.moveaxis(box, axis, -1)
        block = grid.block[axis]
        box = np.moveaxis(fft.ifft(lines, norm="forward", overwrite_x=True)[..., block.start : block.stop], -1, axis)
    return box


def _on_lines(series: Terms, lines: Lines) -> Array | None:
    from scipy import fft

    spectra = np.zeros((len(lines.anchors), lines.size), dtype=complex)
    for spectrum, anchor in zip(spectra, lines.anchors):
        turned = series.amplitudes * np.exp(1j * (series.indices @ anchor))
        np.add.at(spectrum, series.indices[:, lines.axis] % lines.size, turned)
    return fft.ifft(spectra, norm="forward")


@kernel
def _sum_modes(start: int, stop: int, indices: Array, amplitudes: Array, angles: Array, out: Array) -> None:
    for point in range(start, stop):
        total = 0j
        for mode in range(len(amplitudes)):
            phase = 0.0
            for axis in range(indices.shape[1]):
                phase += indices[mode, axis] * angles[point, axis]
            total += amplitudes[mode] * complex(math.cos(phase), math.sin(phase))
        out[point] = total


def _directly(series: Terms, angles: tuple[Array, ...]) -> Array:
    used = np.flatnonzero(series.extents)
    rows = np.stack(np.broadcast_arrays(*(angles[axis] for axis in used)), axis=-1)
    chosen = series.signs >= 0 if series.real else np.ones(len(series), dtype=bool)
    amplitudes = (series.amplitudes * (1 + series.signs) if series.real else series.amplitudes)[chosen]
    indices = np.ascontiguousarray(series.indices[chosen][:, used], dtype=float)
    out = np.empty(rows.shape[:-1], dtype=complex)
    work = OPERATIONS_A_TERM * out.size * len(amplitudes)
    in_parallel(_sum_modes, out.size, work, indices, amplitudes, rows.reshape(-1, len(used)), out.reshape(-1))
    return out


@kernel
def _add_cosine(angles: Array, shift: float, size: float, total: Array) -> None:
    """The library's cosine does not use the vector units; this does."""
    for point in range(len(total)):
        turns = (angles[point] + shift) * (0.5 / math.pi)
        t = 0.25 - abs(turns - np.rint(turns))
        value = 0.0
        for weight in _TAYLOR:
            value = value * (t * t) + weight
        total[point] += size * t * value


def _sum_cosines(series: Terms, angles: Sequence[Array]) -> Array:
    """The angles are flat, and of one length on the axes that the series uses."""
    total = np.full(max(map(len, angles)), series.mean.real)
    half = series.signs > 0
    for index, amplitude in zip(series.indices[half].tolist(), series.amplitudes[half].tolist()):
        first, *others = (angle if k == 1 else k * angle for k, angle in zip(index, angles) if k)
        _add_cosine(np.ascontiguousarray(sum(others, first)), cmath.phase(amplitude), 2 * abs(amplitude), total)
    return total
