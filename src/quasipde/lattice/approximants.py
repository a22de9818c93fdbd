"""Periodic approximants: cells in which slightly bent waves have whole numbers of periods."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import EPS, Array, unique_rows
from .reduction import reduce_basis

# Each lattice reduction weighs the bending this much more than the one before.
_STEP, _MOST_REDUCTIONS, _MOST_TURNS = 1.5, 60, 2**20
# Cells are sought at sizes that grow by this factor, among the few best sides within the second factor of each size.
_GROWTH, _LATITUDE, _SIDES_TRIED = 1.3, 1.5, 14
# Squareness is the volume over the product of the sides. A slanted mesh errs far more, so it weighs by this power.
_LEAST_SQUARENESS, _WEIGHT_OF_SQUARENESS = 0.5, 5
# A larger cell must bend the waves by at most this share of what the one before does.
_LEAST_GAIN = 0.8
_PARALLEL, _EXACT = 0.999, 1e-13


class Approximant(NamedTuple):
    """Along the side `sides[:, a]` of the cell, the angle of wave j grows by 2 pi turns[j, a].

    `bending` is how far that moves the wave vectors, relative to their size.
    """

    turns: Array
    sides: Array
    bending: float

    @property
    def size(self) -> float:
        return float(abs(np.linalg.det(self.sides)) ** (1 / len(self.sides)))


def _of_turns(waves: Array, turns: Array) -> Approximant:
    sides = 2 * np.pi * np.linalg.pinv(waves.T) @ turns
    # With obtuse angles between the sides, the long diagonal of the simplices is the cell's shortest.
    choices = [np.array([1, *signs]) for signs in itertools.product((1, -1), repeat=len(sides) - 1)]
    signs = min(choices, key=lambda signs: float(np.linalg.norm(sides @ signs)))
    turns, sides = turns * signs, sides * signs
    bent = 2 * np.pi * turns @ np.linalg.inv(sides)
    return Approximant(turns, sides, float(np.linalg.norm(bent - waves.T) / np.linalg.norm(waves)))


def _reduced(waves: Array, weight: float) -> Array:
    """Short vectors of whole turns, where the part that no displacement gives counts `weight` times."""
    along = np.linalg.pinv(waves.T)
    across = np.eye(waves.shape[1]) - waves.T @ along
    turns = np.eye(waves.shape[1], dtype=np.int64)
    reduce_basis(np.ascontiguousarray(np.vstack([along / np.abs(along).max(), weight * across]).T), turns, np.inf)
    return turns


def _short_turns(waves: Array) -> Array:
    """Rows of whole turns that some displacement nearly gives, at every scale, one of each pair of signs."""
    found = []
    for step in range(_MOST_REDUCTIONS):
        rows = _reduced(waves, _STEP**step)
        if np.abs(rows).max() > _MOST_TURNS:
            break
        first, second = np.triu_indices(min(len(rows), len(waves) + 4), 1)
        found += [rows, rows[first] + rows[second], rows[first] - rows[second]]
    turns = np.concatenate(found)
    leading = turns[np.arange(len(turns)), (turns != 0).argmax(axis=1)]
    return unique_rows(turns * np.sign(leading)[:, None])[0]


def approximants(waves: Array, least_size: float) -> Iterator[Approximant]:
    """Ever larger and better ones, for r x n wave vectors of rank r. A periodic medium has just its own cell."""
    rank, count = waves.shape
    if rank == count:
        yield _of_turns(waves, _reduced(waves, 0.0).T)
        return
    turns = _short_turns(waves)
    sides = 2 * np.pi * turns @ np.linalg.pinv(waves)
    lengths = np.linalg.norm(sides, axis=1).clip(min=EPS * least_size)
    bendings = np.linalg.norm(2 * np.pi * turns - sides @ waves, axis=1) / lengths
    bendings[bendings < _EXACT * np.abs(waves).max()] = 0
    size, last = least_size, None
    while size < lengths.max():
        # Along a direction in which the medium is periodic, one period will do for every cell.
        near = np.flatnonzero(((lengths > size / _LATITUDE) | (bendings == 0)) & (lengths < size * _LATITUDE))
        size *= _GROWTH
        best = _best_in_each_direction(sides, near[np.lexsort((lengths[near], bendings[near]))])
        choices = np.array(list(itertools.combinations(best, rank)), dtype=int).reshape(-1, rank)
        squareness = np.abs(np.linalg.det(sides[choices])) / lengths[choices].prod(axis=1)
        choices, squareness = (each[squareness > _LEAST_SQUARENESS] for each in (choices, squareness))
        if not len(choices):
            continue
        # Bending falls with the size in any case, so a larger cell must earn its cost.
        costs = (
            (bendings[choices].sum(axis=1) + EPS)
            * lengths[choices].mean(axis=1) ** min(2, count / (count - rank))
            / squareness**_WEIGHT_OF_SQUARENESS
        )
        cell = _of_turns(waves, turns[choices[costs.argmin()]].T)
        if last is None or (cell.size > last.size and cell.bending < _LEAST_GAIN * last.bending):
            yield cell
            last = cell


def _best_in_each_direction(sides: Array, ranked: Array) -> list[int]:
    units = sides[ranked] / np.linalg.norm(sides[ranked], axis=1, keepdims=True)
    best: list[int] = []
    for place, unit in enumerate(units):
        if len(best) < _SIDES_TRIED and (np.abs(units[best] @ unit) < _PARALLEL).all():
            best.append(place)
    return ranked[best].tolist()
