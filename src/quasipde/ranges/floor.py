"""A proved lower bound for a trigonometric polynomial with scalar or symmetric matrix values.

Branch and bound: boxes of the torus are halved until a bound on each is near the lowest value found.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..expressions.points import random_angles
from ..expressions.series import cosine_range
from ..runtime.arrays import EPS, Array, connected_labels, eigenvalues
from .descent import halved


class _Effort(NamedTuple):
    """Subdivide until the bound is within `slack` of the minimum, as a share of it, or for `work` boxes times terms."""

    slack: float
    work: float


# A close bound is worth a few milliseconds, and any positive one some seconds.
_EFFORTS = (_Effort(0.2, 3e5), _Effort(0.5, 5e6), _Effort(0.8, 4e7))
# A bound of this share of the minimum costs the refinement little, so the search ends there.
_GOOD_ENOUGH = 0.1
# The first guess of the minimum: steps of descent from random starts, as many as this work allows.
_DESCENT_STEPS, _MOST_STARTS, _WORK_A_STEP = 20, 32, 1e5
_WORK_A_PIECE = 200_000
# Each term's cosine is off by a few roundings of its phase, which grows with its index up to a point.
_ROUNDINGS_A_TERM, _LARGEST_INDEX_COUNTED = 8, 1e3


def _modulus(matrices: Array) -> Array:
    """|M|, with the moduli of M's eigenvalues: then -|M| <= c M <= |M| for any |c| <= 1."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.abs(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


@dataclass(frozen=True)
class _Terms:
    """The sum of weights[s] * cos(indices[s] . y + phases[s]), each weight a symmetric matrix."""

    indices: Array
    phases: Array
    weights: Array

    @cached_property
    def moduli(self) -> Array:
        return _modulus(self.weights)

    @cached_property
    def sizes(self) -> Array:
        return np.trace(self.moduli, axis1=1, axis2=2)

    def select(self, chosen: Array) -> "_Terms":
        return _Terms(self.indices[chosen], self.phases[chosen], self.weights[chosen])

    def lowest_and_slope(self, angles: Array) -> tuple[Array, Array]:
        phases = angles @ self.indices.T + self.phases
        values, vectors = np.linalg.eigh(np.tensordot(np.cos(phases), self.weights, 1))
        along = np.einsum("pi,sij,pj->ps", vectors[:, :, 0], self.weights, vectors[:, :, 0])
        return values[:, 0], -(along * np.sin(phases)) @ self.indices

    def enclose(self, centres: Array, widths: Array) -> tuple[Array, Array]:
        """Lower bounds on boxes, the better of term-by-term ranges and Taylor's theorem; and the central values."""
        phases, spreads = centres @ self.indices.T + self.phases, np.abs(self.indices) @ widths
        low, high = cosine_range(phases, spreads)
        termwise = np.tensordot(high + low, self.weights, 1) - np.tensordot(high - low, self.moduli, 1)
        central = np.tensordot(np.cos(phases), self.weights, 1)
        slopes = np.tensordot(np.sin(phases), (self.indices * widths)[:, :, None, None] * self.weights[:, None], 1)
        taylor = central - _modulus(slopes).sum(axis=1) - np.tensordot(spreads**2 / 2, self.moduli, 1)
        return np.maximum(eigenvalues(termwise)[:, 0] / 2, eigenvalues(taylor)[:, 0]), eigenvalues(central)[:, 0]


class _Group:
    """Terms that share axes, with the lowest value found so far and the best bound proved."""

    def __init__(self, terms: _Terms) -> None:
        self.terms = terms
        self.curvatures = terms.sizes @ terms.indices**2  # Bounds on the second derivative along each axis.
        self.bound = float(eigenvalues(-terms.moduli.sum(axis=0))[0])
        if terms.weights.shape == (1, 1, 1):
            index = terms.indices[0]
            self.lowest, self.point = self.bound, (np.pi - terms.phases[0]) * index / (index @ index)
            return
        count = int(np.clip(_WORK_A_STEP / len(terms.phases), 2, _MOST_STARTS))
        angles = random_angles(count, len(self.curvatures)) * (self.curvatures > 0)
        for _ in range(_DESCENT_STEPS):
            values, slopes = terms.lowest_and_slope(angles)
            self.lowest, self.point = float(values.min()), angles[values.argmin()]
            angles = angles - slopes / np.where(self.curvatures > 0, self.curvatures, 1)

    def polish(self) -> None:
        from scipy.optimize import minimize

        def objective(angles: Array) -> tuple[float, Array]:
            value, slope = self.terms.lowest_and_slope(angles[None])
            return value[0], slope[0]

        if self.lowest > self.bound:
            found = minimize(objective, self.point, jac=True, method="BFGS", options={"gtol": 1e-14, "maxiter": 300})
            self.lowest, self.point = float(found.fun), found.x

    def subdivide(self, slack: float, budget: float) -> None:
        """Raise `bound` to within `slack` of the minimum, or as far as the budget goes."""
        centres, widths = np.zeros((1, len(self.curvatures))), np.where(self.curvatures > 0, np.pi, 0)
        cleared = np.inf
        # A box's work in terms; a matrix adds an eigenvalue problem for each axis.
        cost = len(self.terms.phases) + 3 + 4 * len(widths) * (self.terms.weights.shape[1] - 1)
        while self.bound < self.lowest - slack:
            budget -= 2 * len(centres) * cost
            if budget <= 0:
                return
            centres, widths = halved(centres, widths, int(np.argmax(self.curvatures * widths**2)))
            pieces = np.array_split(centres, 1 + len(centres) * cost // _WORK_A_PIECE)
            bounds, values = np.concatenate([self.terms.enclose(piece, widths) for piece in pieces], axis=1)
            if values.min() < self.lowest:
                self.lowest, self.point = float(values.min()), centres[values.argmin()]
            self.bound = max(self.bound, min(cleared, float(bounds.min())))
            unsettled = bounds < self.lowest - slack
            cleared = min(cleared, float(bounds[~unsettled].min(initial=np.inf)))
            centres = centres[unsettled]
            if not len(centres):
                return


@dataclass(frozen=True)
class Floor:
    """`bound` is proved to be below the least eigenvalue everywhere; `lowest` is its value at `point`."""

    bound: float
    lowest: float
    point: Array


def _as_terms(indices: Array, amplitudes: Array) -> _Terms:
    # Turning each amplitude to be as real as it can be leaves one term where its entries share a phase.
    if amplitudes.shape[1] == 1:
        return _Terms(indices.astype(float), np.angle(amplitudes[:, 0, 0]), 2 * np.abs(amplitudes))
    phases = np.angle((amplitudes**2).sum(axis=(1, 2))) / 2
    turned = 2 * amplitudes * np.exp(-1j * phases)[:, None, None]
    terms = _Terms(
        np.concatenate([indices, indices]).astype(float),
        np.concatenate([phases, phases + np.pi / 2]),
        np.concatenate([turned.real, turned.imag]),
    )
    return terms.select(terms.sizes > 0)


def _independent_groups(terms: _Terms) -> list[_Terms]:
    """Groups of terms that share no axis."""
    uses = terms.indices != 0
    labels = connected_labels(uses.T @ uses)[uses.argmax(axis=1)]
    return [terms.select(labels == label) for label in np.unique(labels)]


def floor(indices: Array, amplitudes: Array) -> Floor:
    """Bound I + 2 Re sum(amplitudes[s] exp(i indices[s] . y)) from below; each amplitude is a matrix."""
    axes, size = indices.shape[1], amplitudes.shape[1]
    present = amplitudes.any(axis=(1, 2))
    if not present.any():
        return Floor(1.0, 1.0, np.zeros(axes))
    indices, amplitudes = indices[present], amplitudes[present]
    if size > 1 and not (amplitudes * (1 - np.eye(size))).any():
        diagonal = {amplitudes[:, i, i].tobytes(): amplitudes[:, i : i + 1, i : i + 1] for i in range(size)}
        floors = [floor(indices, entry) for entry in diagonal.values()]
        worst = min(floors, key=lambda entry: entry.lowest)
        return Floor(min(entry.bound for entry in floors), worst.lowest, worst.point)
    terms = _as_terms(indices, amplitudes)
    # Minima of scalars on separate axes add; least eigenvalues do not.
    groups = [_Group(part) for part in (_independent_groups(terms) if size == 1 else [terms])]
    phase_sizes = 1 + np.abs(terms.indices).sum(axis=1).clip(max=_LARGEST_INDEX_COUNTED)
    rounding = _ROUNDINGS_A_TERM * EPS * (1 + float(terms.sizes @ phase_sizes))

    def so_far() -> Floor:
        bound, lowest = 1 + sum(g.bound for g in groups), 1 + sum(g.lowest for g in groups)
        return Floor(bound - rounding, lowest, np.sum([g.point for g in groups], axis=0))

    open_groups = [group for group in groups if group.bound < group.lowest]
    for effort in _EFFORTS:
        for group in open_groups:
            if so_far().lowest > rounding:
                group.subdivide(effort.slack * so_far().lowest / len(open_groups), effort.work / len(open_groups))
        if so_far().bound > _GOOD_ENOUGH * so_far().lowest > 0:
            break
        for group in open_groups:
            group.polish()
    return so_far()
