"""A function from a table of modes."""

import cmath
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.series import Series
from ..formulas.constants import Constant, wave_of
from ..formulas.formula import read_constant, warn_of_rounded_relation
from ..functions.function import Function, on_torus
from ..lattice.lift import lift
from ..lattice.relations import near_relations
from ..lattice.waves import Wave
from ..runtime.arrays import Array
from ..runtime.errors import InputError, unknown
from .table import Table, read_table

# A table's wave vectors are printed values, so a decimal this long is taken as rounded.
_ROUNDED_FROM = 5
_SYNONYMS = {
    **dict.fromkeys(("amplitude", "amp", "value", "coefficient"), "amplitude"),
    **dict.fromkeys(("re", "real", "amplitudereal"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary", "amplitudeimag"), "im"),
    "phase": "phase",
    **{f"{letter}{axis}": f"k{axis}" for letter in "kq" for axis in "xyz"},
}
_AMPLITUDES = ({"amplitude"}, {"re"}, {"re", "im"}, {"amplitude", "phase"})


def _column(cell: str) -> str | None:
    name = re.sub(r"[\s_-]", "", cell.lower())
    return name if re.fullmatch(r"k\d+", name) else _SYNONYMS.get(name)


def _names(table: Table, projection: ArrayLike | None) -> tuple[list[str], list[str]]:
    """Every column's name, and those that locate a mode."""
    if table.header is None:
        width = len(table.rows[0][1])
        if projection is None or np.shape(np.array(projection, dtype=object))[-1:] != (width - 1,):
            cure = "add a header such as 'k1,k2,amplitude' (indices) or 'kx,ky,re,im' (wave vectors)"
            raise table.error(table.rows[0][0], f"the columns' meaning is not stated; {cure}")
        return [*(indices := [f"k{j}" for j in range(1, width)]), "amplitude"], indices
    line, cells = table.header
    for cell in cells:
        if _column(cell) is None:
            raise table.error(line, str(unknown("column", cell, ["k1", "k2", *_SYNONYMS])))
    names = [_column(cell) or "" for cell in cells]
    locating = [name for name in names if name[0] == "k"]
    wanted = ["kx", "ky", "kz"] if projection is None else [f"k{j + 1}" for j in range(len(locating))]
    if not locating or set(locating) != set(wanted[: len(locating)]):
        cure = "indices k1, k2, ... need a projection, and wave vectors kx, ky, kz take none"
        raise table.error(line, f"the columns {', '.join(locating) or 'for the modes'} do not fit: {cure}")
    if len(set(names)) < len(names) or set(names) - set(locating) not in _AMPLITUDES:
        raise table.error(line, "name each column once, with 'amplitude', or 're' and 'im', or 'amplitude' and 'phase'")
    return names, wanted[: len(locating)]


def _constant(table: Table, line: int, name: str, cell: str) -> Constant:
    try:
        text = re.sub(r"(?<![\w.])0+(?=\d)", "", re.sub(r"(?<![\w.])j$", "1j", cell))
        value = read_constant(text, {})
    except InputError as error:
        raise table.error(line, f"{name} is {cell[:40]!r}, not a number ({str(error).splitlines()[0]})") from None
    if not value.is_real and name != "amplitude":
        raise table.error(line, f"{name} is {cell!r}, but must be real")
    if name[1:].isdigit() and value.value != int(value.value):
        raise table.error(line, f"the index {name} is {cell!r}, not an integer; for wave vectors use kx, ky, kz")
    return value


def read_modes(path: Path, projection: ArrayLike | None) -> Function:
    table = read_table(path, lambda cell: _column(cell) is not None)
    names, locating = _names(table, projection)
    known: dict[tuple[str, str], Constant] = {}
    lines: dict[tuple[Any, ...], int] = {}
    places, amplitudes = [], []
    for line, cells in table.rows:
        for key in zip(names, cells):
            if key not in known:
                known[key] = _constant(table, line, *key)
        row = {name: known[name, cell] for name, cell in zip(names, cells)}
        places.append([row[name] for name in locating])
        if (first := lines.setdefault(tuple(part.value for part in places[-1]), line)) != line:
            raise table.error(line, f"this mode is also on line {first}; give each mode once")
        parts = {name: complex(row[name].value) if name in row else 0 for name in ("amplitude", "re", "im", "phase")}
        amplitudes.append(parts["amplitude"] * cmath.exp(1j * parts["phase"]) + parts["re"] + 1j * parts["im"])
    if projection is not None:
        return Function.from_modes([[int(part.value) for part in place] for place in places], amplitudes, projection)
    printed = {cell for name, cell in known if name in locating}
    return _from_wave_vectors(path, places, np.array(amplitudes), printed)


def _half_units(cells: set[str], least_digits: int) -> float:
    """Half the last printed unit, for the coarsest decimal of at least so many digits, trailing zeros included."""
    decimals = [Decimal(cell).as_tuple() for cell in cells if re.fullmatch(r"[+-]?\d*\.\d+(e[+-]?\d+)?", cell)]
    return max((0.5 * 10.0 ** int(d.exponent) for d in decimals if len(d.digits) >= least_digits), default=0.0)


def _from_wave_vectors(path: Path, places: list[list[Constant]], amplitudes: Array, cells: set[str]) -> Function:
    """The rows were printed alike, so all share one rounding, even those that look exact."""
    dim, uncertainty = len(places[0]), _half_units(cells, _ROUNDED_FROM)
    waves = [
        Wave.rounded([part.value for part in place], dim * uncertainty) if uncertainty else wave_of(place)
        for place in places
    ]
    # Short waves first, so that the basis is made of them and the indices stay small.
    order = sorted(range(len(waves)), key=lambda row: waves[row].length)
    torus, indices = lift([waves[row] for row in order], dim)
    coarse = dim * _half_units(cells, 3)
    if any(miss <= coarse * np.abs(relation).sum() for relation, miss in near_relations(torus.waves, 0.02)):
        warn_of_rounded_relation(str(path))
    return on_torus(torus, Series.collect(indices, amplitudes[order]))
