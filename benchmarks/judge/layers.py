"""Media whose tensors follow from an arithmetic and a harmonic mean, and enclosures of those means."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .enclosures import Enclosure
from .intervals import enclose
from .trees import Tree

_BOXES = 20_000
_PIECES = 4
_ROUNDS = 120
# A box this thin only marks an interface, and is left out: no drawn feature comes near its width.
_SLIVER = 2.0**-46
# This covers the slivers and rounding, relative to a feature of a millionth of the cell.
_SLACK = 1e-7
# Stands for 0 where boxes are ranked by their reciprocals. It is below every drawn value.
_NEARLY_ZERO = 1e-12
_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


class Means(NamedTuple):
    """Each is a pair: a lower and an upper bound."""

    arithmetic: np.ndarray
    harmonic: np.ndarray


def _range(tree: Tree, starts: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return np.array(enclose(tree, list(zip(starts, starts + sides))))


def _split(tree: Tree, starts: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pieces' starts, sides and ranges. Each box is cut across the axis that leaves the least doubt."""
    cuts, doubts = [], []
    for along in range(len(starts)):
        own_starts, own_sides = (np.repeat(own[..., None], _PIECES, axis=-1) for own in (starts, sides))
        own_sides[along] /= _PIECES
        own_starts[along] += own_sides[along] * np.arange(_PIECES)
        low, high = ranges = _range(tree, own_starts, own_sides)
        cuts.append((own_starts, own_sides, ranges))
        doubts.append(np.log((high + _NEARLY_ZERO) / (low + _NEARLY_ZERO)).sum(axis=-1))
    # Among cuts that gain about as much, take the longest side.
    best = np.where(doubts <= 1.1 * np.min(doubts, axis=0), sides, 0).argmax(axis=0)
    return tuple(
        np.concatenate([own[:, best == along].reshape(len(own), -1) for along, own in enumerate(alike)], axis=1)
        for alike in zip(*cuts)
    )


def _shares_of_the_gap(volumes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    low, high = np.maximum(ranges, _NEARLY_ZERO)
    shares = volumes * (high - low) / (volumes @ high)
    if ranges[1].all():
        shares += volumes * (1 / low - 1 / high) / (volumes @ (1 / low))
    return shares


def means(tree: Tree, axes: int = 1) -> Means:
    """Over the torus, from boxes that hold their least and greatest value and are split where those differ most."""
    starts, sides = np.zeros((axes, 1)), np.ones((axes, 1))
    ranges = _range(tree, starts, sides)
    for _ in range(_ROUNDS):
        shares = _shares_of_the_gap(sides.prod(axis=0), ranges)
        if len(shares) > _BOXES or not shares.any():
            break
        chosen = shares >= shares[shares > 0].mean() / 2
        pieces = _split(tree, starts[:, chosen], sides[:, chosen])
        kept = pieces[1].min(axis=0) > _SLIVER
        starts, sides, ranges = (
            np.concatenate([old[:, ~chosen], new[:, kept]], axis=1) for old, new in zip((starts, sides, ranges), pieces)
        )
    volumes, slack = sides.prod(axis=0), np.array([1 - _SLACK, 1 + _SLACK])
    with np.errstate(divide="ignore"):
        return Means(slack * (ranges @ volumes), slack / (volumes / ranges).sum(axis=1))


def _laminate(found: Means, law: np.ndarray, jumps: np.ndarray) -> Enclosure:
    """Layers of a scalar times `law`, between which the field can jump only by the columns of `jumps`."""
    across = law @ jumps @ np.linalg.solve(jumps.T @ law @ jumps, jumps.T @ law)
    return Enclosure(*(mean * (law - across) + harmonic * across for mean, harmonic in zip(*found)))


def conducting_laminate(found: Means, normal: Sequence[float]) -> Enclosure:
    return _laminate(found, np.eye(len(normal)), np.array(normal, dtype=float)[:, None])


def isotropic_stiffness(lame: float, shear: float, dim: int) -> np.ndarray:
    """In Voigt form with engineering shear strains, and in plane strain if `dim` is 2."""
    stiffness = shear * np.diag([2.0 if i == j else 1.0 for i, j in _VOIGT[dim]])
    stiffness[:dim, :dim] += lame
    return stiffness


def elastic_laminate(young: Means, poisson: float, normal: Sequence[float]) -> Enclosure:
    dim = len(normal)
    jumps = np.zeros((len(_VOIGT[dim]), dim))
    for row, (i, j) in enumerate(_VOIGT[dim]):
        jumps[row, i], jumps[row, j] = normal[j], normal[i]
    law = isotropic_stiffness(poisson / (1 - 2 * poisson), 0.5, dim) / (1 + poisson)
    return _laminate(young, law, jumps)


def product(factors: Sequence[Means]) -> Enclosure:
    """The medium a(x) b(y) c(z), in which each corrector depends on its own variable alone."""
    diagonal = [
        np.prod([own.harmonic if index == along else own.arithmetic for index, own in enumerate(factors)], axis=0)
        for along in range(len(factors))
    ]
    return Enclosure(*map(np.diag, np.transpose(diagonal)))


def hill(longitudinal: Sequence[float], shear: float, dim: int) -> Enclosure:
    """Any shapes with one shear modulus (Hill, 1963), from bounds on the harmonic mean of bulk + 4 shear / 3."""
    return Enclosure(*(isotropic_stiffness(own - 2 * shear, shear, dim) for own in longitudinal))
