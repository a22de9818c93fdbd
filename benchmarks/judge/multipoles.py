"""Lattices of layered discs and spheres, by the multipoles of Rayleigh (1892)."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import comb

_MULTIPOLES = 60
_SQUARE_FOURTH_SUM = 3.151212002153898
_CELLS = {"square": (1j, 1.0), "hexagonal": (np.exp(1j * np.pi / 3), np.sqrt(3) / 2)}


@cache
def _lattice_sums(lattice: str) -> np.ndarray:
    second, area = _CELLS[lattice]
    m, n = np.mgrid[-150:151, -150:151]
    points = (m + n * second)[(m != 0) | (n != 0)]
    sums = np.zeros(4 * _MULTIPOLES + 1)
    sums[2], near = np.pi / area, points[np.abs(points) < 125]
    for order in range(6, len(sums), 2):
        near = near[np.abs(near) ** -float(order) > 1e-22]
        sums[order] = (near ** -float(order)).real.sum()
    sums[4] = _SQUARE_FOURTH_SUM if lattice == "square" else 0.0
    return sums


def _responses(radii: Sequence[float], values: Sequence[float], orders: np.ndarray, dim: int) -> np.ndarray:
    """The decaying harmonic that each growing one excites, on the outer surface. `values` ends with the matrix's."""
    ratio = (orders + dim - 2) / orders
    inside = np.full(len(orders), float(values[0]))
    for inner, outer, shell in zip(radii, radii[1:], values[1:]):
        if shell == 0:
            inside = np.zeros(len(orders))
            continue
        response = (shell - inside) / (inside + ratio * shell) * (inner / outer) ** (2 * orders + dim - 2)
        inside = shell * (1 - ratio * response) / (1 + response)
    return (values[-1] - inside) / (inside + ratio * values[-1])


def layered_discs(radii: Sequence[float], values: Sequence[float], lattice: str = "square") -> float:
    """The conductivity for centres 1 apart, good to 1e-9 up to a radius of 0.49. The lists run from the core out."""
    if values[-1] == 0:
        return 0.0
    odd = np.arange(1, 2 * _MULTIPOLES, 2)
    responses, both = _responses(radii, values, odd, 2), odd[:, None] + odd
    coupling = comb(both - 1, odd[:, None]) * _lattice_sums(lattice)[both] * radii[-1] ** both
    dipole = np.linalg.solve(np.eye(len(odd)) + responses[:, None] * coupling, responses * (odd == 1))[0]
    return float(values[-1] * (1 - 2 * np.pi * radii[-1] ** 2 / _CELLS[lattice][1] * dipole))


def rayleigh(lattice: str, inside: float, fraction: float) -> float:
    """The conductivity of an array of plain discs in a matrix of 1."""
    return layered_discs([np.sqrt(fraction * _CELLS[lattice][1] / np.pi)], [inside, 1], lattice)


def layered_spheres(radii: Sequence[float], values: Sequence[float]) -> tuple[float, float]:
    """The conductivity of a simple cubic array, and a relative allowance, for radii up to 0.4.

    This is the series in the volume fraction f, through f^6 in the denominator. The allowance, 1e-3 f^(13/3) for its
    four-digit constants and 10 f^8 for the terms left out, is a generous estimate and not a proof.
    """
    if values[-1] == 0:
        return 0.0, 0.0
    first, third, fifth, seventh = -_responses(radii, values, np.array([1, 3, 5, 7]), 3)
    f = 4 / 3 * np.pi * radii[-1] ** 3
    octupole = 1.3047 * third * f ** (10 / 3) / (1 - 0.4054 * third * f ** (7 / 3))
    neighbours = f + octupole + 0.0723 * fifth * f ** (14 / 3) + 0.1526 * seventh * f**6
    return float(values[-1] * (1 + 3 * f * first / (1 - first * neighbours))), 1e-3 * f ** (13 / 3) + 10 * f**8
