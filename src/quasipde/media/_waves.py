"""Media that are sums of plane waves."""

from ..functions.function import Function, function
from ..lattice.lift import MAX_AXES
from ..runtime.errors import InputError, positive_integer, unknown
from ._numbers import GOLDEN_RATIO, Number, as_text

# A star of any higher order spans a torus beyond the limit.
_HIGHEST_ORDER = 200
_LATTICE_DIRECTIONS = {"square": (0, 90), "hexagonal": (0, 120, 240)}


def _sum_of_waves(phases: list[str], mean: Number | None, amplitude: Number, wavenumber: Number, dim: int) -> Function:
    size, scale = as_text(amplitude, "amplitude"), as_text(wavenumber, "wavenumber")
    level = f"1 + {len(phases)}*abs({size})" if mean is None else as_text(mean, "mean")
    cosines = " + ".join(f"cos({scale}*({phase}))" for phase in phases)
    return function(f"{level} + {size}*({cosines})", dim)


def _along(angle: str) -> str:
    return f"cos({angle})*x + sin({angle})*y"


def star(order: int = 8, *, mean: Number | None = None, amplitude: Number = 1, wavenumber: Number = 1) -> Function:
    """Plane waves with rotational symmetry: order 8 is octagonal, 10 decagonal, and so on.

    Parameters
    ----------
    order : int
        There are order/2 waves if it is even, else `order`.
    mean : number, optional
        By default 1 plus the sum of the amplitudes, so that the least value is 1.
    amplitude, wavenumber : number
        Of each cosine.

    Returns
    -------
    Function

    Examples
    --------
    >>> qp.media.star(10).projection.shape
    (2, 4)
    """
    if positive_integer(order, "order") > _HIGHEST_ORDER:
        raise InputError(f"order {order} would span a torus of more than {MAX_AXES} dimensions, the limit")
    count = order if order % 2 else order // 2
    return _sum_of_waves([_along(f"2*pi*{j}/{order}") for j in range(count)], mean, amplitude, wavenumber, 2)


def icosahedral(*, mean: Number | None = None, amplitude: Number = 1, wavenumber: Number = 1) -> Function:
    """Six waves in space, along wavenumber * (+-1, phi, 0) and its cyclic permutations.

    Parameters
    ----------
    mean, amplitude, wavenumber : number
        As for `star`.

    Returns
    -------
    Function

    Examples
    --------
    >>> print(qp.media.icosahedral(mean=8)(0, 0, 0))
    14.0
    """
    phases = [f"{sign}{first} + {GOLDEN_RATIO}*{second}" for first, second in ("xy", "yz", "zx") for sign in ("", "-")]
    return _sum_of_waves(phases, mean, amplitude, wavenumber, 3)


def bilayer(
    angle: Number, lattice: str = "square", *, mean: Number | None = None, amplitude: Number = 1, wavenumber: Number = 1
) -> Function:
    """The sum of two lattices of waves, one turned against the other.

    Parameters
    ----------
    angle : number
        In degrees. One that is commensurate to 14 digits is taken as exactly so.
    lattice : {"square", "hexagonal"}
    mean, amplitude, wavenumber : number
        As for `star`.

    Returns
    -------
    Function

    Examples
    --------
    >>> [qp.media.bilayer(angle).projection.shape[1] for angle in (30, "atan(3/4)*180/pi")]
    [4, 2]
    """
    if not isinstance(lattice, str) or lattice.lower() not in _LATTICE_DIRECTIONS:
        raise unknown("lattice", lattice, _LATTICE_DIRECTIONS)
    turns, directions = ("0", as_text(angle, "angle")), _LATTICE_DIRECTIONS[lattice.lower()]
    phases = [_along(f"({direction} + {turn})*pi/180") for turn in turns for direction in directions]
    return _sum_of_waves(phases, mean, amplitude, wavenumber, 2)
