"""Random formulas, drawn from the grammar of quasipde's language.

    medium    = phase | where(condition, medium, medium) | min, max or sum of two media | steps
    phase     = value | 0 | value times a smooth factor | ramp
    condition = level compared with a number | thin band of a level | pattern of floors | two conditions with & or |
    level     = saw | sine | distance from a point | abs, min, max, sum or product of levels
    turns     = integer combination of the axes, plus an offset, and perhaps a bounded term

Conditions are anchored at sample points of the region that they divide, so that thin phases are really present.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from .intervals import evaluate
from .trees import COMPARISONS, Tree, apply, axis, number, saw, wave, where

MOST_PHASES = 8
THINNEST = 1e-4
# The values lie between ten to minus this power and ten to this power, but for smooth factors below 3.
GREATEST_EXPONENT = 6
_STEEPEST_RAMP = 1e6
_SAMPLES = 400
# A region with fewer sample points is not divided further.
_FEWEST_SAMPLES = 20
# Thresholds end in this digit, which no flat part of a level has, so rounding never decides a whole region.
_OFF_PLATEAUS = 3e-7

Option = TypeVar("Option")


def pick(rng: np.random.Generator, options: Sequence[Option]) -> Option:
    return options[rng.integers(len(options))]


def uniform(rng: np.random.Generator, least: float, most: float) -> float:
    """With two decimals."""
    return round(float(rng.uniform(least, most)), 2)


def log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    """With three digits."""
    return float(f"{np.exp(rng.uniform(np.log(least), np.log(most))):.3g}")


def draw_values(rng: np.random.Generator, count: int, decades: float, reach: float = GREATEST_EXPONENT) -> list[float]:
    """Positive values in any order, of which two are `decades` apart. Their exponents are within `reach` of 0."""
    start = pick(rng, [-decades / 2, rng.uniform(-reach, reach - decades)])
    exponents = start + decades * np.concatenate([[0, 1], rng.random(count)])[:count]
    return [float(f"{10**own:.3g}") for own in rng.permutation(exponents)]


def nest(rng: np.random.Generator, tests: Sequence[Tree], values: Sequence[float]) -> Tree:
    """The value at the first of the tests that holds, or the last value. Each test must imply those after it."""
    if not tests:
        return number(values[0])
    cut = rng.integers(len(tests))
    return where(tests[cut], nest(rng, tests[:cut], values[: cut + 1]), nest(rng, tests[cut + 1 :], values[cut + 1 :]))


class Grammar:
    """Draws media on some axes of a torus.

    In a `rectilinear` one every interface is normal to an axis. The values span `decades`, within `reach` of 1.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        axes: Sequence[int],
        decades: float,
        *,
        reach: float = GREATEST_EXPONENT,
        rectilinear: bool = False,
        holes: float = 0.2,
    ) -> None:
        self.rng, self.axes, self.decades, self.reach = rng, axes, decades, reach
        self.rectilinear = rectilinear or len(axes) == 1
        self.has_hole, self.varies = rng.random() < holes, rng.random() < 0.35
        self.values: list[float] = []

    def medium(self, most_phases: int = MOST_PHASES) -> Tree:
        """It has a jump, and depends on every axis."""
        phases = int(self.rng.integers(2, most_phases + 1))
        while True:
            self.values = draw_values(self.rng, phases, self.decades, self.reach)
            if self.has_hole:
                self.values[self.rng.integers(phases)] = 0.0
            points = self.rng.random((max(self.axes) + 1, _SAMPLES))
            tree = self._region(list(self.values), points)
            if tree.axes() == set(self.axes) and np.ptp(evaluate(tree, points)) > 0:
                return tree

    def _region(self, values: list[float], points: np.ndarray) -> Tree:
        rng = self.rng
        if len(values) == 1:
            return self._phase(values[0])
        if len(values) >= 4 and rng.random() < 0.15:
            parts = self._region(values[:2], points), self._region(values[2:], points)
            return apply(pick(rng, ["min", "max", "+"]), *parts)
        if len(values) <= 4 and all(values) and rng.random() < 0.12:
            return self._steps(values)
        while True:
            condition = self._condition(points, depth=2)
            holds = evaluate(condition, points) > 0
            rooms = [len(values) if own.sum() >= _FEWEST_SAMPLES else 1 for own in (holds, ~holds)]
            counts = [count for count in range(1, len(values)) if count <= rooms[0] and len(values) - count <= rooms[1]]
            if len(values) > 2 and not counts and points.shape[1] < 2 * _FEWEST_SAMPLES:
                values = values[:2]
            elif counts and holds.any() and not holds.all():
                count = pick(rng, counts)
                inside = self._region(values[:count], points[:, holds])
                return where(condition, inside, self._region(values[count:], points[:, ~holds]))

    def _steps(self, values: list[float]) -> Tree:
        """A geometric staircase between the first two values."""
        turns, rate = self._turns(), float(f"{np.log(values[1] / values[0]):.3g}")
        if len(values) == 2:
            sign = apply("sign", wave(turns, "sin") - uniform(self.rng, -0.9, 0.9))
            return values[0] * apply("exp", rate / 2 * (sign + 1))
        step = apply("floor", len(values) * saw(turns))
        return values[0] * apply("exp", round(rate / (len(values) - 1), 2) * step)

    def _phase(self, value: float) -> Tree:
        rng = self.rng
        if value == 0 or not self.varies or rng.random() < 0.4:
            return number(value)
        smooth, strength = wave(self._turns(), pick(rng, ["cos", "sin"])), uniform(rng, 0.1, 0.6)
        rise = min(max(self.values), _STEEPEST_RAMP * value)
        return pick(
            rng,
            [
                value * (strength * smooth + 1),
                value * apply("exp", strength * smooth),
                value * (strength * apply("abs", smooth) + 1),
                rise * saw(self._turns()) + value,
            ],
        )

    def _condition(self, points: np.ndarray, depth: int) -> Tree:
        rng = self.rng
        if depth and rng.random() < 0.3:
            return apply(pick(rng, "&|"), self._condition(points, depth - 1), self._condition(points, depth - 1))
        if rng.random() < 0.08:
            modulus = pick(rng, [2, 3])
            floors = [apply("floor", modulus * axis(own) + uniform(rng, 0, 1)) for own in self.axes]
            return apply("mod", reduce(add, floors), modulus) < 0.5
        level = self._level([pick(rng, self.axes)] if self.rectilinear else self.axes, depth=2)
        anchor, step = points[:, [rng.integers(points.shape[1])]], THINNEST / 100
        height = float(evaluate(level, anchor)[0])
        slope = float(np.linalg.norm(evaluate(level, anchor + step * np.eye(len(anchor))) - height)) / step
        if rng.random() > 0.3 or not 0.1 < slope < 100:
            return apply(pick(rng, COMPARISONS), level, round(height, 3) + _OFF_PLATEAUS)
        centre = round(height, 6)
        half = round(slope * log_uniform(rng, THINNEST, 300 * THINNEST) / 2, 6) + _OFF_PLATEAUS
        return pick(rng, [apply("abs", level - centre) < half, (level > centre - half) & (level < centre + half)])

    def _level(self, axes: Sequence[int], depth: int) -> Tree:
        rng = self.rng
        if depth and rng.random() < 0.3:
            name, first = pick(rng, ["abs", "min", "max", "+", "*"]), self._level(axes, depth - 1)
            if name == "abs":
                return apply("abs", first - uniform(rng, 0, 0.6))
            return apply(name, first, uniform(rng, 0.3, 1.5) * self._level(axes, depth - 1))
        if len(axes) > 1 and rng.random() < 0.4:
            offsets = [uniform(rng, 1, 2) * (saw(axis(own) + uniform(rng, 0, 1)) - 0.5) for own in axes]
            squared = reduce(add, [apply("square", own) for own in offsets])
            lengths = [apply("abs", own) for own in offsets]
            return pick(rng, [squared, apply("sqrt", squared), reduce(add, lengths), apply("max", *lengths[:2])])
        turns = self._turns(axes)
        return pick(rng, [saw(turns), saw(turns), wave(turns), wave(turns, "sin")])

    def _turns(self, axes: Sequence[int] | None = None) -> Tree:
        rng = self.rng
        if axes is None:
            axes = [pick(rng, self.axes)] if self.rectilinear else self.axes
        first, second = pick(rng, axes), pick(rng, axes)
        turns = pick(rng, [axis(first)] * 3 + [2 * axis(first), -1 * axis(first)])
        if second != first:
            turns = pick(rng, [turns, turns + axis(second), turns - axis(second)])
        if rng.random() < 0.12:
            turns += uniform(rng, 0.03, 0.2) * wave(axis(second), "sin")
        return pick(rng, [turns, turns + uniform(rng, 0, 1)])
