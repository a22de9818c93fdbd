"""Whether a coefficient is positive definite everywhere, and by how much."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .functions.expression import Node, constant_like, evaluate, operate
from .functions.floor import floor
from .functions.leaves import Samples
from .functions.points import Scattered, describe, random_angles
from .functions.series import Series
from .functions.survey import sampled_sizes, survey
from .runtime.arrays import EPS, Array, unique_rows
from .runtime.errors import InputError

Entries = dict[tuple[int, int], Node]

# A minimum this small, against the coefficient's usual size, cannot be told from zero.
_ZERO = 1e-13


@dataclass(frozen=True)
class Ellipticity:
    """floor * mean <= a <= ceiling * mean as quadratic forms. Unless `proved`, both are estimates.

    `landmarks` are torus points where the coefficient is extreme.
    """

    floor: float
    ceiling: float
    proved: bool
    landmarks: Array


@dataclass(frozen=True)
class Stencil:
    """A polynomial coefficient as root (I + 2 Re sum(amplitudes exp(i indices . y))) root^T, with mean root root^T.

    The matrices are 1 x 1 for a scalar. `rounding` bounds the error in the bracket.
    """

    indices: Array
    amplitudes: Array
    mean: Array
    root: Array
    rounding: float

    @classmethod
    def of(cls, entries: Entries) -> "Stencil":
        size = max(j for _, j in entries) + 1
        series = {key: node for key, node in entries.items() if isinstance(node, Series)}
        halves = {key: node.select(node.signs > 0) for key, node in series.items()}
        indices = np.concatenate([half.indices for half in halves.values()])
        places = np.arange(len(indices))
        if size > 1:
            indices, places = unique_rows(indices)
        amplitudes, mean, slack = np.zeros((len(indices), size, size), dtype=complex), *np.zeros((2, size, size))
        for (i, j), half in halves.items():
            mine, places = places[: len(half)], places[len(half) :]
            amplitudes[mine, i, j] = amplitudes[mine, j, i] = half.amplitudes
            mean[i, j] = mean[j, i] = series[i, j].mean.real
            slack[i, j] = slack[j, i] = series[i, j].rounding + size * EPS * series[i, j].amplitude_sum
        try:
            root = np.linalg.cholesky(mean)
        except np.linalg.LinAlgError:
            shown = f"{mean[0, 0]:.6g}" if size == 1 else str(mean.tolist())
            raise InputError(f"the coefficient is not positive definite: its mean is {shown}") from None
        inverse = np.linalg.inv(root)
        amplitudes = inverse @ amplitudes @ inverse.T
        rounding = float((np.abs(inverse) @ slack @ np.abs(inverse).T).sum(axis=1).max())
        return cls(indices, (amplitudes + amplitudes.swapaxes(1, 2)) / 2, mean, root, rounding)

    @property
    def ceiling(self) -> float:
        return 1 + 2 * float(np.abs(self.amplitudes).sum(axis=(0, 2)).max())


def _dense(entries: Entries, rows: Array) -> Array:
    size = max(j for _, j in entries) + 1
    matrices = np.zeros((len(rows), size, size))
    for (i, j), node in entries.items():
        matrices[:, i, j] = matrices[:, j, i] = evaluate(node, Scattered.from_rows(rows))
    return matrices


class NotPositive(InputError):
    pass


def not_positive(value: float, where: str, scalar: bool, vanishing: bool = False) -> InputError:
    what = "it" if scalar else "its least eigenvalue"
    finding = (
        f"{what} has infimum 0, to within rounding, at {where}" if vanishing else f"{what} is {value:.6g} at {where}"
    )
    return NotPositive(
        f"the coefficient is not positive definite: {finding}; it must stay above a positive constant everywhere"
    )


def _refusal(entries: Entries, point: Array, vanishing: bool) -> InputError:
    value = float(np.linalg.eigvalsh(_dense(entries, point[None]))[0, 0])
    where = describe(point)
    for node in entries.values():
        if isinstance(node, Samples) and node.torus_axes is not None:
            index = np.rint(point[node.torus_axes] * node.array.shape / (2 * np.pi)).astype(int)
            where, vanishing = f"index {tuple(index.tolist())} of the samples", False
            value = float(node.array[tuple(index)]) if len(entries) == 1 else value
    return not_positive(value, where, len(entries) == 1, vanishing)


def check_ellipticity(entries: Entries) -> Ellipticity:
    return _proved(entries) if all(isinstance(node, Series) for node in entries.values()) else _surveyed(entries)


def _proved(entries: Entries) -> Ellipticity:
    """If subdivision runs out of work with neither a proof nor a counterexample, the floor is only an estimate."""
    stencil = Stencil.of(entries)
    found = floor(stencil.indices, stencil.amplitudes)
    if found.lowest <= _ZERO:
        raise _refusal(entries, found.point, found.lowest > -_ZERO)
    bound = found.bound - stencil.rounding
    return Ellipticity(bound if bound > 0 else found.lowest / 2, stencil.ceiling, bound > 0, found.point[None])


def _surveyed(entries: Entries) -> Ellipticity:
    surveys = [survey(node, "the coefficient") for node in entries.values()]
    minors = [(node, found) for ((i, j), node), found in zip(entries.items(), surveys) if i == j]
    if any(i != j for i, j in entries):
        # In units of the diagonal, so that no product overflows.
        units = [(found.typical or 1.0) ** -0.5 for _, found in minors]
        scaled = {(i, j): operate("mul", [a, constant_like(a, units[i] * units[j])]) for (i, j), a in entries.items()}
        minors += [(minor, survey(minor, "the coefficient")) for minor in _determinants(scaled)]
    for node, found in minors:
        zero = 0 if found.surely_positive or isinstance(node, Samples) else _ZERO * found.typical
        if found.lowest <= zero:
            raise _refusal(entries, found.landmarks[0], found.lowest >= -zero)
    landmarks = np.concatenate([found.landmarks for found in surveys])
    if len(entries) == 1:
        only = surveys[0]
        return Ellipticity(only.lowest / only.mean_size, only.highest / only.mean_size, False, landmarks)
    rows = np.concatenate([found.landmarks for _, found in minors])
    if not any(sampled_sizes(node).any() for node in entries.values()):
        rows = np.concatenate([rows, random_angles(256, rows.shape[1])])
    matrices = _dense(entries, rows)
    values = np.linalg.eigvals(np.linalg.solve(matrices.mean(axis=0), matrices)).real
    return Ellipticity(float(values.min()), float(values.max()), False, landmarks)


def _determinants(entries: Entries) -> list[Node]:
    """The leading minors of order 2 and 3, which with the diagonal decide definiteness (Sylvester)."""
    zero = constant_like(entries[0, 0], 0)
    a, b, c, d, e, f = (entries.get(key, zero) for key in ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)))
    minors: list[list[Any]] = [
        [(1, a, d), (-1, b, b)],
        [(1, a, d, f), (2, b, c, e), (-1, a, e, e), (-1, d, c, c), (-1, f, b, b)],
    ]
    return [
        operate("add", [operate("mul", [constant_like(zero, factor), *parts]) for factor, *parts in terms])
        for terms in minors[: 1 + ((2, 2) in entries)]
    ]
