"""A partition of the window whose elements resolve the medium, and any state up to a given energy, wherever it lies.

Refining only where the states found so far need it could hide a lower state in a coarse part of the mesh.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....expressions.elements import lobatto
from ....expressions.in_space import SpatialLeaf
from ....expressions.points import along
from ....expressions.samples import Samples
from ....expressions.series import Series
from ....expressions.tree import JUMPING, leaves, walk
from ....physics.core.window_problem import WindowProblem
from ....ranges.in_box import Feature, enclosure, narrow_features
from ....ranges.seams import Seams
from ....runtime.arrays import EPS, Array
from .nodal_data import INSET, sampled, within_elements

# The medium is resolved if Legendre's last two terms of this degree are small.
_TRIAL_DEGREE = 16
_POINTS_A_PIECE = 1 << 20
_FEWEST_ELEMENTS = 2
# An element may span so many radians of the medium's shortest wave, by dimension, and of a state's.
_RADIANS_OF_THE_MEDIUM = {1: 8.0, 2: 5.8, 3: 8.0}
_RADIANS_OF_A_STATE = 6.5
# It may span so many lengths of a state's decay, and more where the state has already decayed.
_DECAY_LENGTHS = 16.0
# After half so many, its square is below rounding.
_DECAYED = 40.0
# A wave of the medium with a smaller share of its series is left to the test of Legendre's terms.
_FAINT_WAVE = 1e-3
# Narrow features are sought from boxes of half an element. An element there spans at most so many half-widths.
_BOXES_AN_ELEMENT = 2
_RADII_OF_A_FEATURE = 8
# A weak step need only be seen by the quadrature of the elements that it cuts, which has so many times their nodes.
_LAXER = 8
# No element is narrower than this share of its coordinates.
_NARROWEST = 1e-12
_ROUNDINGS = 200
_ROUNDINGS_OF_A_JUMP = 8
_BISECTIONS = 50
_MOST_ROUNDS = 100


class _Survey(NamedTuple):
    """An entry for each element. `slowest` and `tails` have a first axis for the directions.

    lowest, mean, highest: of v / rho. slowest: the least a / rho along a direction.
    tails: Legendre's last terms of v / rho. relative_tails: those of a, 1 / a and rho, over their own sizes.
    """

    lowest: Array
    mean: Array
    highest: Array
    slowest: Array
    tails: Array
    relative_tails: Array


def split(edges: Array, parts: Array | int) -> Array:
    """Each element in so many equal parts, unless it is as narrow as rounding allows."""
    parts = np.where(np.diff(edges) > 2 * _NARROWEST * np.abs(edges).max(), parts, 1).astype(np.int64)
    steps = np.arange(parts.sum()) - (np.cumsum(parts) - parts).repeat(parts)
    return np.append(edges[:-1].repeat(parts) + (np.diff(edges) / parts).repeat(parts) * steps, edges[-1])


def _wave_numbers(problem: WindowProblem) -> Array:
    """The largest that is written along each axis."""
    projection, found = problem.torus.projection, [np.zeros(problem.dim)]
    for leaf in (leaf for node in problem.nodes for leaf in leaves(node) if not isinstance(leaf, SpatialLeaf)):
        if isinstance(leaf, Samples) and not leaf.is_piecewise:
            leaf = leaf.series
        if isinstance(leaf, Series):
            sizes = np.abs(leaf.amplitudes) * (leaf.signs != 0)
            found += list(np.abs(leaf.indices[sizes > _FAINT_WAVE * sizes.max(initial=0)] @ projection.T))
        else:
            # Nothing but samples can show its features, so they are taken more closely.
            found.append(2 * np.abs(projection) @ leaf.extents)
    return np.max(found, axis=0)


def _over_elements(reduction: Callable[..., Array], values: Array, but: int = -1) -> Array:
    """Within each element of a broken array, along every axis but one. An axis of length 1 stays."""
    for axis, length in enumerate(values.shape):
        if length > 1 and axis != but:
            runs = values.reshape(*values.shape[:axis], -1, _TRIAL_DEGREE + 1, *values.shape[axis + 1 :])
            values = reduction(runs, axis=axis + 1)
    return values


def _distances(steps: Array, is_source: Array, axis: int) -> Array:
    """The sum of the steps between each element and the nearest source on its line along the axis."""
    found = []
    for order in (slice(None), slice(None, None, -1)):
        own, sources = (np.moveaxis(array, axis, 0)[order] for array in (steps, is_source))
        ends = np.cumsum(own, axis=0)
        found.append((ends - own - np.maximum.accumulate(np.where(sources, ends, -np.inf), axis=0))[order])
    return np.moveaxis(np.minimum(*found).clip(min=0), 0, axis)


class Partition:
    """The `edges` of the elements along each axis.

    accuracy: how far the medium's unresolved part may move an energy, over its height above the `floor`.
    require_room: raises InputError if so many elements along the axes are too many.
    """

    def __init__(
        self, problem: WindowProblem, accuracy: float, require_room: Callable[[Sequence[float]], None]
    ) -> None:
        self.problem, self._accuracy, self._require_room = problem, accuracy, require_room
        box = problem.box
        counts = np.ceil(np.ptp(box, axis=1) * _wave_numbers(problem) / _RADIANS_OF_THE_MEDIUM[problem.dim]).clip(
            _FEWEST_ELEMENTS
        )
        require_room(counts.tolist())
        self.seams = Seams.of(problem.nodes, problem.torus, box)
        self.edges = [
            split(own, np.ceil(np.diff(own) / np.ptp(own) * count)) for own, count in zip(self.seams.breaks, counts)
        ]
        boxes = (_BOXES_AN_ELEMENT * counts).astype(int) + 3
        for feature in narrow_features(problem.nodes, problem.torus, box, boxes):
            for axis, radius in enumerate(feature.radii * (_LAXER if self._is_weak(feature) else 1)):
                self._narrow_around(axis, feature.centres[:, axis], radius)
        self._survey = self._surveyed()

    def _is_weak(self, feature: Feature) -> bool:
        """Whether it is a step of the potential alone, too low to bend a state within such larger elements."""
        problem, (step, centres, radii) = self.problem, feature
        if step.name not in JUMPING or [node for node in problem.nodes if step in walk(node)] != [problem.potential]:
            return False
        low, high = enclosure(problem.potential, problem.torus, centres, 2 * radii)
        softest = min(problem.values(problem.coefficient[i, i], list(centres.T)).min() for i in range(problem.dim))
        return bool((high - low).max() * _LAXER * _RADII_OF_A_FEATURE * radii.max() ** 2 < softest)

    def _narrow_around(self, axis: int, centres: Array, radius: float) -> None:
        for _ in range(_BISECTIONS):
            edges = self.edges[axis]
            parts = np.ones(len(edges) - 1)
            parts[np.searchsorted(edges[1:-1], np.add.outer(centres, [-radius, radius]))] = 2
            self.edges[axis] = split(edges, np.where(np.diff(edges) > _RADII_OF_A_FEATURE * radius, parts, 1))
            if len(self.edges[axis]) == len(edges):
                return

    @property
    def floor(self) -> float:
        """The least v / rho that has been seen."""
        return float(self._survey.lowest.min())

    def _widths(self, axis: int) -> Array:
        return along(np.diff(self.edges[axis]), axis, len(self.edges))

    def _surveyed(self) -> _Survey:
        counts = [len(edges) - 1 for edges in self.edges]
        self._require_room(counts)
        self._is_cut = self.seams.cut(self.edges)
        step = 1 + _POINTS_A_PIECE // (math.prod(counts[1:]) * (_TRIAL_DEGREE + 1) ** len(counts))
        first, *others = self.edges
        slabs = [self._of_slab([first[start : start + step + 1], *others]) for start in range(0, counts[0], step)]
        return _Survey(*(np.concatenate(parts, axis=-len(counts)) for parts in zip(*slabs)))

    def _of_slab(self, edges: list[Array]) -> _Survey:
        problem, dim, shape = self.problem, len(edges), [len(own) - 1 for own in edges]
        points, values = sampled(problem, self.seams, edges, _TRIAL_DEGREE)
        entries = {place: values[node] for place, node in problem.coefficient.items()}
        self._require_elliptic(entries, points)

        def tails_of(own: Array, low: Array, high: Array) -> Iterator[Array]:
            for axis in range(dim):
                if own.shape[axis] == 1:
                    yield np.zeros(shape)
                    continue
                terms = (within_elements(row[None], own, axis) for row in lobatto(_TRIAL_DEGREE).to_legendre[-2:])
                largest = _over_elements(np.max, np.maximum(*map(np.abs, terms)), axis)
                blur = _ROUNDINGS * EPS * np.abs(self.edges[axis]).max() / along(np.diff(edges[axis]), axis, dim)
                noise = (high - low) * (_ROUNDINGS * INSET + blur) + _ROUNDINGS * EPS * np.maximum(high, -low)
                yield np.broadcast_to((largest - noise).clip(min=0), shape)

        def relative_tails(own: Array, size: Array) -> Array:
            extremes = _over_elements(np.min, own), _over_elements(np.max, own)
            return np.array(list(tails_of(own, *extremes))) / _over_elements(np.max, size)

        density = values[problem.density]
        levels = values[problem.potential] / density
        low, mean, high = (_over_elements(reduction, levels) for reduction in (np.min, np.mean, np.max))
        slowest = [np.broadcast_to(_over_elements(np.min, entries[i, i] / density), shape) for i in range(dim)]
        relative = [relative_tails(density, density)]
        for node, (i, _) in {node: place for place, node in problem.coefficient.items()}.items():
            # The slope of a state follows 1 / a, and an energy's error is the square of its error.
            inverse = 1 / entries[i, i]
            relative += [relative_tails(values[node], entries[i, i]), relative_tails(inverse, inverse) ** 2]
        tails = np.array(list(tails_of(levels, low, high)))
        low, mean, high = (np.broadcast_to(own, shape) for own in (low, mean, high))
        return _Survey(low, mean, high, np.array(slowest), tails, np.max(relative, axis=0))

    def _require_elliptic(self, entries: dict[tuple[int, int], Array], points: list[Array]) -> None:
        """The pivots of Cholesky's factorisation must be positive."""
        if self.problem.is_diagonal:
            return
        rest, dim = dict(entries), len(points)
        for k in range(dim):
            trouble = "the coefficient is not positive definite"
            self.problem.require(rest[k, k] > EPS * entries[k, k], points, trouble, "it must be, in the whole window")
            for i in range(k + 1, dim):
                for j in range(i, dim):
                    rest[i, j] = rest.get((i, j), 0) - rest.get((k, i), 0) * rest.get((k, j), 0) / rest[k, k]

    def expected_energy(self) -> float:
        """The highest that is wanted, by Weyl's law for a potential between each element's least and its mean."""
        from scipy.optimize import brentq

        survey, dim, count = self._survey, len(self.edges), self.problem.count + 1
        sizes = math.prod(self._widths(axis) / np.sqrt(survey.slowest[axis]) for axis in range(dim))
        sizes = sizes / ((4 * math.pi) ** (dim / 2) * math.gamma(dim / 2 + 1))
        levels = (survey.lowest + survey.mean) / 2
        excess = levels - levels.min()

        def surplus(logarithm: float) -> float:
            return float((sizes * (math.exp(logarithm) - excess).clip(min=0) ** (dim / 2)).sum() - count)

        least, most = (math.log(count / own) * 2 / dim for own in (sizes.sum(), sizes.flat[excess.argmin()]))
        energy = float(levels.min()) + math.exp(brentq(surplus, least - 1, most + 1, xtol=0.01))
        return energy if self.problem.near is None else max(energy, self.problem.near)

    def radians(self, energy: float, axis: int) -> Array:
        """The most that a state of this energy can turn through, in each element of one axis."""
        # The walls across the other axes take at least this much of the energy.
        confinements = (np.pi / np.ptp(self.problem.box, axis=1)) ** 2 * [own.min() for own in self._survey.slowest]
        energy -= np.delete(confinements, axis).sum()
        wave_numbers = np.sqrt((energy - self._survey.lowest).clip(min=0) / self._survey.slowest[axis])
        return self._across(wave_numbers * self._widths(axis), axis)

    def blur(self) -> float:
        """The phase of a state across the rounding of the coordinates, which is about an energy's relative change."""
        energy, blurs = self.expected_energy(), [INSET / 10]
        for axis, edges in enumerate(self.edges):
            roundings = _ROUNDINGS_OF_A_JUMP if self.problem.jumps else 1
            wave_number = (self.radians(energy, axis) / np.diff(edges)).max()
            blurs.append(roundings * EPS * np.abs(edges).max() * wave_number)
        return float(sum(blurs))

    def _across(self, values: Array, axis: int) -> Array:
        return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).max(axis=1)

    def _demands(self, energy: float, axis: int) -> Array:
        """By what factor each element of one axis is too wide. It is 2 where only the need is known."""
        survey, widths, slowest = self._survey, self._widths(axis), self._survey.slowest[axis]
        height = max(energy - self.floor, EPS * abs(energy), np.finfo(float).tiny)
        least, most = (
            widths * np.sqrt((own - energy).clip(min=0) / slowest) for own in (survey.lowest, survey.highest)
        )
        distances = _distances(least.clip(max=_DECAYED), (survey.lowest < energy) & ~self._is_cut, axis)
        is_steep = (distances < _DECAYED / 2) & (most > _DECAY_LENGTHS * (1 + distances / 2) ** 2)
        # What is far narrower than a state moves its energy in proportion to its width.
        share = np.minimum(1, widths * np.sqrt(height / slowest))
        tails = np.maximum(survey.tails[axis] / np.maximum(height, survey.lowest - energy), survey.relative_tails[axis])
        is_unresolved = (is_steep | (tails * share > self._accuracy)) & ~self._is_cut
        return np.maximum(2.0 * self._across(is_unresolved, axis), self.radians(energy, axis) / _RADIANS_OF_A_STATE)

    def fit(self, energy: float | None = None, slack: float = 1.0) -> bool:
        """Refine until states up to this energy are resolved, or else the energy expected. Returns whether it did."""
        for done in range(_MOST_ROUNDS):
            aim = self.expected_energy() if energy is None else energy
            demands = [self._demands(aim, axis) for axis in range(len(self.edges))]
            if self.problem.near is not None:
                needed = (self.radians(self.problem.near, axis) / _RADIANS_OF_A_STATE for axis in range(len(demands)))
                self._require_room([float(own.sum()) / 2 for own in needed])
            if not self.replace([self._refined(axis, own, slack) for axis, own in enumerate(demands)]):
                return done > 0
        return True

    def _refined(self, axis: int, demands: Array, slack: float) -> Array:
        edges = self.edges[axis]
        is_even = len(self.seams.breaks[axis]) == 2 and np.ptp(np.diff(edges)) < _NARROWEST * np.abs(edges).max()
        if is_even and (demands > slack).mean() > 0.5:
            return np.linspace(edges[0], edges[-1], 1 + math.ceil(len(demands) * min(2, demands.max())))
        return split(edges, 1 + (demands > slack))

    def replace(self, edges: list[Array]) -> bool:
        """Take these finer edges. Returns whether they are new."""
        if all(len(new) == len(old) for new, old in zip(edges, self.edges)):
            return False
        self.edges = edges
        self._survey = self._surveyed()
        return True
