"""Media drawn from shapes: lattices of discs or spheres, and tilings by rhombi."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..expressions.tiling import TILINGS, TileDistance
from ..formulas.constants import wave_of
from ..formulas.formula import read_constant
from ..functions.function import Function, FunctionLike, combined, from_text, function
from ..lattice.lift import lift
from ..physics.core.equation import is_sequence
from ..runtime.errors import InputError, shorten, unknown
from ._numbers import Number, as_float


class _Lattice(NamedTuple):
    """A rectangular cell: its sides, the centres in it as halves of those, and the distance between neighbours."""

    sides: tuple[str, ...]
    centres: tuple[tuple[int, ...], ...]
    spacing: float


_LATTICES = {
    "square": _Lattice(("1", "1"), ((0, 0),), 1.0),
    "hexagonal": _Lattice(("1", "sqrt(3)"), ((0, 0), (1, 1)), 1.0),
    "cubic": _Lattice(("1", "1", "1"), ((0, 0, 0),), 1.0),
    "bcc": _Lattice(("1", "1", "1"), ((0, 0, 0), (1, 1, 1)), math.sqrt(3) / 2),
    "fcc": _Lattice(("1", "1", "1"), ((0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)), math.sqrt(2) / 2),
}
# A wider strut would fill every tile, and a larger disc would reach into tiles that its vertex is no corner of.
_WIDEST_STRUT, _LARGEST_RADIUS = 1.0, 0.5


def _named(name: object, known: Mapping[str, Any], what: str) -> str:
    key = str(name).strip().lower().replace("_", "-").replace(" ", "-")
    if key not in known:
        raise unknown(what, name, known)
    return key


def inclusions(lattice: str, inside: FunctionLike, outside: FunctionLike, *, fraction: Number) -> Function:
    """Equal discs or spheres on a lattice, one of them centred at the origin.

    Parameters
    ----------
    lattice : {"square", "hexagonal", "cubic", "bcc", "fcc"}
        Neighbouring discs are 1 apart; the cube of the other three has the side 1.
    inside, outside : number, formula or Function
        Either may be 0, for holes.
    fraction : number
        The share of space that they fill, up to that at which they touch.

    Returns
    -------
    Function

    Examples
    --------
    >>> print(qp.media.inclusions("square", 10, 1, fraction=0.5)([0, 0.5, 1e9], 0))
    [10.  1. 10.]
    """
    name = _named(lattice, _LATTICES, "lattice")
    sides, centres, spacing = _LATTICES[name]
    dim, share = len(sides), as_float(fraction, "fraction")
    # The share that they would fill with the radius 1.
    density = (
        len(centres) * (math.pi if dim == 2 else 4 * math.pi / 3) / math.prod(as_float(side, "side") for side in sides)
    )
    touching = density * (spacing / 2) ** dim
    if not 0 < share <= touching:
        raise InputError(f"fraction must be above 0 and at most {touching:.6f}, where they touch, not {share:g}")
    # The distance from the nearest multiple of each side.
    parameters = {f"d{x}": f"abs(mod({x} + {side}/2, {side}) - {side}/2)" for x, side in zip("xyz", sides)}
    squares = (
        " + ".join(f"({half}*{side}/2 - d{x})**2" for half, side, x in zip(centre, sides, "xyz")) for centre in centres
    )
    radius = (share / density) ** (1 / dim)
    is_inside = from_text(" | ".join(f"({square} < {radius**2!r})" for square in squares), parameters)
    return _labelled(combined("where", is_inside, inside, outside), f"{name} lattice of inclusions filling {share:g}")


def _labelled(medium: Function, text: str) -> Function:
    return Function(medium._torus, medium._node, text)


def _distances(name: str) -> tuple[Function, Function]:
    """To the nearest edge, with the sign of the tile; and to the nearest vertex."""
    turn, offsets = TILINGS[name]
    waves = [
        wave_of([read_constant(f"4*pi/{len(offsets)}*{part}({j}*pi*{turn})", {}) for part in ("cos", "sin", "0*sin")])
        for j in range(len(offsets))
    ]
    torus, mixing = lift(waves, 2)
    return Function(torus, TileDistance(name, False, mixing)), Function(torus, TileDistance(name, True, mixing))


def _length(value: Number | None, paired: object, names: tuple[str, str], most: float) -> float | None:
    if (value is None) != (paired is None):
        raise InputError(f"give both {names[0]} and {names[1]}, or neither")
    length = None if value is None else as_float(value, names[1])
    if length is not None and not 0 < length <= most:
        raise InputError(f"{names[1]} must be above 0 and at most {most:g}, in units of an edge, not {length:g}")
    return length


def tiling(
    name: str,
    tiles: FunctionLike | Sequence[FunctionLike],
    *,
    edges: FunctionLike | None = None,
    width: Number | None = None,
    vertices: FunctionLike | None = None,
    radius: Number | None = None,
) -> Function:
    """A quasiperiodic tiling of the plane by two rhombi, whose edges have the length 1.

    Parameters
    ----------
    name : {"penrose", "ammann-beenker"}
    tiles : number, formula or Function, or a pair of them
        The value in every tile, or in the larger tile and in the smaller. It may be 0, for holes.
    edges, width : number, optional
        The value on struts of this width along the edges.
    vertices, radius : number, optional
        The value on discs of this radius round the vertices. They lie on top of the struts.

    Returns
    -------
    Function

    Examples
    --------
    >>> round(qp.media.tiling("penrose", [1, 0]).mean(), 2)
    0.72
    """
    key = _named(name, TILINGS, "tiling")
    strut = _length(width, edges, ("edges", "width"), _WIDEST_STRUT)
    disc = _length(radius, vertices, ("vertices", "radius"), _LARGEST_RADIUS)
    values: Any = tiles if is_sequence(tiles) else [tiles]
    if len(values) not in (1, 2):
        raise InputError(f"tiles must be one value, or the larger tile's and the smaller's, not {shorten(tiles)}")
    to_edge, to_vertex = _distances(key)
    medium = function(values[0], 2) if len(values) == 1 else combined("where", combined("less", 0, to_edge), *values)
    if strut and edges is not None:
        medium = combined("where", combined("less", combined("abs", to_edge), strut / 2), edges, medium)
    if disc and vertices is not None:
        medium = combined("where", combined("less", to_vertex, disc), vertices, medium)
    return _labelled(medium, f"{key} tiling")
