"""The computed amplitudes inside a result file."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..functions.modes import Modes, Piece
from .stored_functions import get, get_torus, put_torus

MODE_VARIABLES = {"index", "amplitude", "projection_remainder"}
# HDF5 reads and checks a variable in chunks. Each has between so many modes and so many.
_FEWEST_ROWS = 16
_MOST_ROWS = 1 << 14


def _variables(file: Any, modes: Modes, dimension: str, expected: int) -> tuple[Any, Any, Any]:
    """The indices, and the amplitudes' real and imaginary parts. They grow along `mode`."""
    put_torus(file, modes.torus)
    file.attrs["real"] = int(modes.real)
    file.dimensions["mode"] = None
    rows = int(np.clip(expected, _FEWEST_ROWS, _MOST_ROWS))
    index = file.create_variable("index", ("mode", "axis"), np.int64, chunks=(rows, modes.torus.axes),
                                 compression="gzip", compression_opts=1, shuffle=True, fletcher32=True)  # fmt: skip
    real, imaginary = (
        file.create_variable(f"amplitude_{part}", (dimension, "mode"), float, chunks=(1, rows), fletcher32=True)
        for part in ("real", "imag")
    )
    return index, real, imaginary


def put_modes(file: Any, modes: Modes, pieces: Iterable[Piece], expected: int, check: Callable[[], None]) -> None:
    """`pieces` are those of all ranks, about `expected` modes in all. `check` raises if a write has failed."""
    file.dimensions["field"] = modes.count
    index, real, imaginary = _variables(file, modes, "field", expected)
    end = 0
    for indices, amplitudes in (piece for piece in pieces if len(piece[0])):
        start, end = end, end + len(indices)
        file.resize_dimension("mode", end)
        index[start:end], real[:, start:end], imaginary[:, start:end] = indices, amplitudes.real, amplitudes.imag
        check()


def put_states(file: Any, states: Sequence[Modes], expected: int, check: Callable[[], None]) -> None:
    """One function for each time, all on the same modes."""
    index, real, imaginary = _variables(file, states[0], "time", expected)
    for place, state in enumerate(states):
        series = state.local_series(0)
        if not place:
            file.resize_dimension("mode", len(series))
            index[...] = series.indices
        real[place], imaginary[place] = series.amplitudes.real, series.amplitudes.imag
        check()


def get_modes(file: Any) -> Modes:
    return Modes.held(get_torus(file), get(file, "index"), get(file, "amplitude"), bool(file.attrs["real"]))


def get_states(file: Any) -> list[Modes]:
    modes = get_modes(file)
    ((indices, amplitudes),) = modes.pieces()
    return [Modes.held(modes.torus, indices, row[None], modes.real) for row in amplitudes]
