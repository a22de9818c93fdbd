"""Random media with sharp interfaces whose answers are known, for judging the error estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import comb

import quasipde as qp

_MULTIPOLES = 60


class Case(NamedTuple):
    """`true_error` is the whole error where the tensor is known, and else that of the part which is."""

    medium: Any
    tol: float
    true_error: Callable[[np.ndarray], float]


def _against(exact: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda tensor: float(np.abs(eigh(exact - tensor, tensor, eigvals_only=True)).max())


def _contrast(rng: np.random.Generator, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(1.5), np.log(most)) * rng.choice([-1, 1])))


def _tol(rng: np.random.Generator, least: float, most: float = 3e-2) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def rayleigh(lattice: str, inside: float, fraction: float) -> float:
    """The conductivity of an array of discs in a matrix of 1, by the multipoles of Rayleigh (1892)."""
    second, area = (1j, 1.0) if lattice == "square" else (np.exp(1j * np.pi / 3), np.sqrt(3) / 2)
    m, n = np.mgrid[-150:151, -150:151]
    points = (m + n * second)[(m != 0) | (n != 0)]
    sums = np.zeros(4 * _MULTIPOLES + 1)
    sums[2], near = np.pi / area, points[np.abs(points) < 125]
    for order in range(6, len(sums), 2):
        near = near[np.abs(near) ** -float(order) > 1e-22]
        sums[order] = (near ** -float(order)).real.sum()
    sums[4] = 3.151212002153898 if lattice == "square" else 0.0
    radius, odd = np.sqrt(fraction * area / np.pi), np.arange(1, 2 * _MULTIPOLES, 2)
    both = odd[:, None] + odd
    matrix = (1 + inside) / (1 - inside) * np.eye(len(odd)) + comb(both - 1, odd[:, None]) * sums[both] * radius**both
    return float(1 - 2 * fraction * np.linalg.solve(matrix, np.eye(len(odd))[0])[0])


def discs(rng: np.random.Generator) -> Case:
    lattice, touching = [("square", 0.785), ("hexagonal", 0.906)][rng.integers(2)]
    inside, fraction = _contrast(rng, 1000) * (rng.random() > 0.25), touching * rng.uniform(0.03, 0.96)
    medium = qp.media.inclusions(lattice, inside, 1, fraction=fraction)
    return Case(medium, _tol(rng, 1e-4), _against(rayleigh(lattice, inside, fraction) * np.eye(2)))


def boards(rng: np.random.Generator) -> Case:
    """Four squares, by the formula of Mortola and Steffe (1985), turned by any angle."""
    a, b, c, d = np.exp(rng.uniform(0, np.log(100), 4))
    angle = rng.uniform(0, np.pi)
    cosine, sine = (f"{part}({angle:.2f})" for part in ("cos", "sin"))
    first, second = f"sin({cosine}*x + {sine}*y + 1) > 0", f"sin({cosine}*y - {sine}*x) > 0"
    medium = f"where({second}, where({first}, {a}, {b}), where({first}, {d}, {c}))"
    common = (a * b * c + b * c * d + c * d * a + d * a * b) / (a + b + c + d)
    ratio = (a + d) * (b + c) / ((a + b) * (c + d))
    angle = round(angle, 2)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return Case(medium, _tol(rng, 8e-3), _against(turn @ np.diag(np.sqrt([common * ratio, common / ratio])) @ turn.T))


def laminates(rng: np.random.Generator) -> Case:
    """One wave, or two of unrelated lengths that must both be high."""
    levels, inside = rng.uniform(-0.9, 0.99, rng.integers(1, 3)).round(2), _contrast(rng, 1e4)
    tests = " & ".join(f"(cos({number}*x) > {level})" for number, level in zip(("1", "sqrt(2)"), levels))
    share = np.prod(np.arccos(levels) / np.pi)
    exact = np.diag([1 / (share / inside + 1 - share), share * inside + 1 - share])
    return Case(qp.function(f"where({tests}, {inside}, 1)", 2), _tol(rng, 3e-4), _against(exact))


def _odd_waves(rng: np.random.Generator, dim: int, is_periodic: bool) -> str:
    """A sum that some shift of the torus turns into its negative, so that it is positive on half of space."""
    if is_periodic:
        waves = ["x", "y", "x + 2*y", "2*x - y"] if dim == 2 else ["x", "y", "z", "x + y - z"]
    else:
        turns = np.pi * (np.arange(3) + rng.uniform(-0.2, 0.2, 3)) / 3
        waves = [f"cos({turn:.2f})*x + sin({turn:.2f})*y" for turn in turns]
    return " + ".join(f"{rng.uniform(0.3, 1):.2f}*cos({wave} + {rng.uniform(0, 6):.2f})" for wave in waves)


def self_dual(rng: np.random.Generator) -> Case:
    """By Keller's (1964) reciprocal relation, the determinant is the product of the two values."""
    is_periodic, inside = rng.random() < 0.6, _contrast(rng, 50)
    medium = f"where({_odd_waves(rng, 2, is_periodic)} > 0, {inside}, 1)"
    return Case(
        medium,
        _tol(rng, 3e-4 if is_periodic else 1e-2),
        lambda tensor: abs(np.sqrt(inside / np.linalg.det(tensor)) - 1),
    )


def hill(rng: np.random.Generator) -> Case:
    """With one shear modulus throughout, Hill (1963) gives the whole stiffness for any shapes."""
    bulk, kind = _contrast(rng, 30), rng.integers(5)
    share, dim = rng.uniform(0.05, 0.5) if kind < 2 else 0.5, 3 if kind in (1, 3) else 2
    if kind < 2:
        field = qp.media.inclusions(
            rng.choice(["cubic", "bcc", "fcc"] if dim == 3 else ["square", "hexagonal"]), bulk, 1, fraction=share
        )
    else:
        field = qp.function(f"where({_odd_waves(rng, dim, kind < 4)} > 0, {bulk}, 1)")
    return _of_hill(field, bulk, share, dim, _tol(rng, 1e-2 if dim == 3 or kind == 4 else 1e-3))


def tilings(rng: np.random.Generator) -> Case:
    """Hill's result again, with the known share of the larger tiles, or of struts along the edges."""
    name, larger, sines = [
        ("penrose", (5 + 5**0.5) / 10, np.sin([0.4 * np.pi, 0.2 * np.pi])),
        ("ammann-beenker", 0.5, np.sin([0.5 * np.pi, 0.25 * np.pi])),
    ][rng.integers(2)]
    bulk, width = _contrast(rng, 30), rng.uniform(0.05, 0.5)
    if rng.random() < 0.6:
        return _of_hill(qp.media.tiling(name, [bulk, 1]), bulk, larger, 2, _tol(rng, 1e-2))
    share = 1 - np.dot([larger, 1 - larger], (1 - width / sines) ** 2)
    return _of_hill(qp.media.tiling(name, 1, edges=bulk, width=width), bulk, share, 2, _tol(rng, 1e-2))


def _of_hill(field: qp.Function, bulk: float, share: float, dim: int, tol: float) -> Case:
    lame = 1 / (share / (bulk + 4 / 3) + (1 - share) / (1 + 4 / 3)) - 2
    exact = np.diag([2.0] * dim + [1.0] * (2 * dim - 3))
    exact[:dim, :dim] += lame
    return Case(qp.Elastic(bulk=field, shear=1), tol, _against(exact))


FAMILIES = (discs, boards, laminates, self_dual, hill, tilings)


def drawn(seed: int) -> Case:
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))


def said_and_true(case: Case, method: Any = None) -> tuple[float, float]:
    """Whether or not it converges."""
    try:
        result = qp.homogenize(case.medium, tol=case.tol, method=method, max_memory="1GB")
    except qp.ConvergenceError as stopped:
        result = stopped.result
    return result.error, case.true_error(result.tensor)
