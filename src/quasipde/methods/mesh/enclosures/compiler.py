"""From a formula's tree to a program in the coordinates s of the unit cell."""

import functools
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ....expressions import series as algebra
from ....expressions.points import Scattered, random_angles
from ....expressions.series import Series
from ....expressions.terms import leading_signs
from ....expressions.tree import Node, Operation, constant_value, evaluate, extents
from ....runtime.arrays import Array
from . import instructions as op
from .instructions import Program
from .straight import WaveSum, straight_factors

# How a register varies between jumps. A KINKED one has a curved kink, which no switch follows.
_CONSTANT = 0
_AFFINE = 1
_SMOOTH = 2
_KINKED = 3
_FUNCTIONS = {
    "cos": op.COS,
    "exp": op.EXP,
    "log": op.LOG,
    "tanh": op.TANH,
    "sinh": op.SINH,
    "cosh": op.COSH,
    "atan": op.ATAN,
    "asin": op.ASIN,
}
_CONDITIONS = ("less", "less_equal", "and", "or")
_MOST_INSTRUCTIONS = 20_000
# A pair of series is taken for the cosine and sine of one wave if the other amplitudes are below this.
_STRAY_AMPLITUDE = 1e-12
_POINTS_COMPARED = 64


class NotProvable(Exception):
    """The signal that a formula has a part that cannot be enclosed."""


def compiled(entries: Sequence[Node], hole: Node | None, turns: Array, origin: Array, unit: float) -> Program:
    """The torus angles at s are 2 pi (origin + turns @ s). The entries come in this unit, and are zero in a hole."""
    compiler = _Compiler(turns, origin)
    try:
        outputs = [compiler.emit(op.MUL, compiler.value(entry), compiler.number(1 / unit)) for entry in entries]
        if hole is not None:
            outputs = [compiler.emit(op.WHERE, compiler.truth(hole), compiler.number(0), each) for each in outputs]
    except RecursionError:
        raise NotProvable from None
    return Program(np.array(compiler.code), np.array(compiler.numbers), np.array(outputs), compiler.switches)


class _Compiler:
    """A program in the making. Methods return registers. Equal instructions share one, as do equal interfaces."""

    def __init__(self, turns: Array, origin: Array) -> None:
        self.axes = np.flatnonzero(turns.any(axis=1))
        self.turns, self.origin = turns[self.axes], origin[self.axes]
        self.code: list[tuple[int, int, int, int]] = []
        self.numbers: list[tuple[float, float, float]] = []
        self.variations: list[int] = []
        self.switches = 0
        self.registers: dict[tuple[float, ...], int] = {}
        self.values: dict[int, int] = {}

    def _append(self, code: tuple[int, int, int, int], numbers: tuple[float, float, float], variation: int) -> int:
        if len(self.code) >= _MOST_INSTRUCTIONS:
            raise NotProvable
        self.code.append(code)
        self.numbers.append(numbers)
        self.variations.append(variation)
        return len(self.code) - 1

    def number(self, value: float, slope: Sequence[float] = (0.0, 0.0)) -> int:
        numbers = (float(value), float(slope[0]), float(slope[1]))
        key = (op.LINEAR, *numbers)
        if key not in self.registers:
            self.registers[key] = self._append((op.LINEAR, 0, 0, 0), numbers, _AFFINE if any(slope) else _CONSTANT)
        return self.registers[key]

    def emit(self, kind: int, *arguments: int) -> int:
        if kind in (op.ADD, op.MUL, op.MAX):
            arguments = tuple(sorted(arguments))
        key = (kind, *arguments)
        if key not in self.registers:
            first, second, third = (*arguments, 0, 0)[:3]
            if kind >= op.FLOOR:
                second, self.switches = self.switches, self.switches + 1
            self.registers[key] = self._append(
                (kind, first, second, third), (0, 0, 0), self._variation(kind, arguments)
            )
        return self.registers[key]

    def _variation(self, kind: int, arguments: Sequence[int]) -> int:
        own = [self.variations[argument] for argument in arguments]
        if kind >= op.FLOOR or max(own) == _CONSTANT:
            return _CONSTANT
        if kind in (op.ADD, op.WHERE, op.FRACTION) or (kind == op.MUL and min(own) == _CONSTANT):
            return max(own)
        return _KINKED if kind == op.MAX else max(*own, _SMOOTH)

    def _shifted(self, register: int, amount: float) -> int:
        return self.emit(op.ADD, register, self.number(amount))

    def _scaled(self, register: int, factor: float) -> int:
        return self.emit(op.MUL, register, self.number(factor))

    def _power(self, register: int, exponent: float) -> int:
        return self.emit(op.POW, register, self.number(exponent))

    def _product(self, first: int, second: int) -> int:
        return self._power(first, 2) if first == second else self.emit(op.MUL, first, second)

    def _phase(self, index: Array, offset: float, unit: float) -> int:
        """(index . angles + offset) / unit."""
        slope = index @ self.turns * (2 * math.pi / unit)
        return self.number((2 * math.pi * float(index @ self.origin) + offset) / unit, slope.tolist())

    def _waves(self, series: Series) -> WaveSum:
        if not series.real:
            raise NotProvable
        indices = np.zeros((len(series), max(2, len(self.axes))))
        indices[:, : len(self.axes)] = series.indices[:, self.axes]
        return WaveSum(indices, series.amplitudes)

    def _sum(self, waves: WaveSum) -> int:
        signs = leading_signs(waves.indices)
        total = self.number(waves.amplitudes[signs == 0].real.sum())
        for index, amplitude in zip(waves.indices[signs > 0], waves.amplitudes[signs > 0]):
            cosine = self.emit(op.COS, self._phase(index[: len(self.axes)], np.angle(amplitude), 1))
            total = self.emit(op.ADD, total, self._scaled(cosine, 2 * abs(amplitude)))
        return total

    def value(self, node: Node) -> int:
        if id(node) not in self.values:
            if isinstance(node, Series):
                self.values[id(node)] = self._sum(self._waves(node))
            elif isinstance(node, Operation):
                self.values[id(node)] = self._operation(node.name, node.arguments)
            else:
                raise NotProvable
        return self.values[id(node)]

    def _operation(self, name: str, arguments: Sequence[Node]) -> int:
        if name in _CONDITIONS:
            return self._condition(name, *arguments)
        if name == "turn":
            return self._fraction(self._turns(*arguments))
        if name == "atan" and (parts := _of_a_tangent(arguments[0])):
            # It is a sawtooth, whose jumps would otherwise be found only by halving.
            half_turns = self._shifted(self._scaled(self._turns(*parts), 2), 0.5)
            return self._scaled(self._shifted(self._fraction(half_turns), -0.5), math.pi)
        if name == "where":
            return self.emit(op.WHERE, self.truth(arguments[0]), self.value(arguments[1]), self.value(arguments[2]))
        if name == "sign":
            return self._sign(arguments[0])
        if name == "abs":
            return self._absolute(arguments[0])
        values = [self.value(argument) for argument in arguments]
        if name in ("min", "max"):
            return self._extreme(name, arguments)
        if name == "add":
            return functools.reduce(functools.partial(self.emit, op.ADD), values)
        if name == "mul":
            return functools.reduce(self._product, values)
        if name == "div":
            return self._product(values[0], self._power(values[1], -1))
        if name == "pow":
            if self.variations[values[1]] == _CONSTANT:
                return self.emit(op.POW, *values)
            return self.emit(op.EXP, self._product(values[1], self.emit(op.LOG, values[0])))
        return self._function(name, values[0])

    def _function(self, name: str, argument: int) -> int:
        if name == "floor":
            return self.emit(op.FLOOR, argument)
        if name == "sqrt":
            return self._power(argument, 0.5)
        if name == "sin":
            return self.emit(op.COS, self._shifted(argument, -math.pi / 2))
        if name == "tan":
            return self._product(self._function("sin", argument), self._power(self.emit(op.COS, argument), -1))
        if name == "acos":
            return self._shifted(self._scaled(self.emit(op.ASIN, argument), -1), math.pi / 2)
        if name not in _FUNCTIONS:
            raise NotProvable
        return self.emit(_FUNCTIONS[name], argument)

    def truth(self, node: Node) -> int:
        if isinstance(node, Operation) and node.name in _CONDITIONS:
            return self.value(node)
        return self._power(self._sign(node), 2)

    def _condition(self, name: str, left: Node, right: Node) -> int:
        if name == "and":
            return self.emit(op.WHERE, self.truth(left), self.truth(right), self.number(0))
        if name == "or":
            return self.emit(op.WHERE, self.truth(left), self.number(1), self.truth(right))
        sign = self._sign_of_difference(right, left)
        if name == "less":
            return self.emit(op.MAX, sign, self.number(0))
        return self.emit(op.WHERE, self._shifted(sign, 1), self.number(1), self.number(0))

    def _sign_of_difference(self, left: Node, right: Node) -> int:
        if (sign := self._sign_above_own_argument(left, right)) is not None:
            return sign
        if (sign := self._sign_above_own_argument(right, left)) is not None:
            return self._scaled(sign, -1)
        if self.value(left) > self.value(right):
            return self._scaled(self._sign_of_difference(right, left), -1)
        if isinstance(left, Series) and isinstance(right, Series):
            return self._sign(algebra.add([left, Series(right.indices, -right.amplitudes, right.real)]))
        if constant_value(right) == 0:
            return self._sign(left)
        if constant_value(left) == 0:
            return self._scaled(self._sign(right), -1)
        return self._switch(self.emit(op.ADD, self.value(left), self._scaled(self.value(right), -1)))

    def _sign_above_own_argument(self, extreme: Node, other: Node) -> int | None:
        """As in min(a, b) == a. The difference is zero on a whole region, which no enclosure of it could show."""
        if not (isinstance(extreme, Operation) and extreme.name in ("min", "max")):
            return None
        rivals = [each for each in extreme.arguments if self.value(each) != self.value(other)]
        if len(rivals) == len(extreme.arguments):
            return None
        flip = 1 if extreme.name == "max" else -1
        signs = [self._scaled(self._sign_of_difference(rival, other), flip) for rival in rivals]
        return self._scaled(functools.reduce(functools.partial(self.emit, op.MAX), signs, self.number(0)), flip)

    def _sign(self, node: Node) -> int:
        """Factor by factor, so that interfaces which cross are found one at a time."""
        if isinstance(node, Operation) and node.name in ("mul", "div"):
            return functools.reduce(self._product, map(self._sign, node.arguments))
        if not isinstance(node, Series):
            return self._switch(self.value(node))
        lines, quotient = straight_factors(self._waves(node))
        sign = self._switch(self._sum(quotient))
        for normal, phase in lines:
            half_turns = self.emit(op.FLOOR, self._phase(normal[: len(self.axes)], -phase, 2 * math.pi))
            sign = self._product(sign, self.emit(op.POW, self.number(-1), half_turns))
        return sign

    def _switch(self, level: int) -> int:
        return self.emit(op.FLAT_SIGN if self.variations[level] == _KINKED else op.SIGN, level)

    def _is_straight(self, sign: int) -> bool:
        """Whether a product of signs changes on straight lines alone."""
        kind, first, second, _ = self.code[sign]
        if kind >= op.FLOOR:
            return self.variations[first] <= _AFFINE
        return kind == op.LINEAR or (self._is_straight(first) and self._is_straight(second))

    def _absolute(self, node: Node) -> int:
        value, sign = self.value(node), self._sign(node)
        if self._is_straight(sign):
            return self._product(sign, value)
        return self.emit(op.MAX, self.emit(op.MAX, value, self._scaled(value, -1)), self.number(0))

    def _extreme(self, name: str, arguments: Sequence[Node]) -> int:
        flip = 1 if name == "max" else -1
        best = self.value(arguments[0])
        for place, argument in enumerate(arguments[1:]):
            other = self.value(argument)
            if place == 0:
                sign = self._sign_of_difference(arguments[0], argument)
            else:
                sign = self._switch(self.emit(op.ADD, best, self._scaled(other, -1)))
            if self._is_straight(sign):
                best = self.emit(op.WHERE, self._shifted(sign, flip), best, other)
            else:
                best = self._scaled(self.emit(op.MAX, self._scaled(best, flip), self._scaled(other, flip)), flip)
        return best

    def _fraction(self, value: int) -> int:
        return self.emit(op.FRACTION, self.emit(op.ADD, value, self._scaled(self.emit(op.FLOOR, value), -1)))

    def _turns(self, cosine: Node, sine: Node) -> int:
        """The angle with this cosine and sine, in turns, as the formula had it before it was lifted to the torus."""
        if isinstance(cosine, Series) and isinstance(sine, Series):
            wave = _one_wave(cosine, sine)
            main = np.abs(wave.amplitudes).argmax()
            return self._phase(wave.indices[main, self.axes], np.angle(wave.amplitudes[main]), 2 * math.pi)
        # Both are written out by the addition theorems, for a wave and a bounded rest.
        (rest, wave_cosine), (_, wave_sine) = _term_with_cosine(cosine), _term_with_cosine(sine)
        return self.emit(op.ADD, self._turns(wave_cosine, wave_sine), self._scaled(self.value(rest), 0.5 / math.pi))


def _one_wave(cosine: Series, sine: Series) -> Series:
    wave = algebra.add([cosine, Series(sine.indices, 1j * sine.amplitudes, False)])
    if np.count_nonzero(np.abs(wave.amplitudes) > _STRAY_AMPLITUDE) != 1:
        raise NotProvable
    return wave


def _phasor(cosine: Node, sine: Node, points: Scattered) -> Array:
    """exp(i angle), for the angle that `_turns` makes of these."""
    if isinstance(cosine, Series) and isinstance(sine, Series):
        return evaluate(_one_wave(cosine, sine), points)
    (rest, wave_cosine), (_, wave_sine) = _term_with_cosine(cosine), _term_with_cosine(sine)
    return _phasor(wave_cosine, wave_sine, points) * np.exp(1j * evaluate(rest, points))


def _of_a_tangent(node: Node) -> tuple[Node, Node] | None:
    """The cosine and the sine, if the node is the tangent of an angle that was lifted to the torus."""
    if not (isinstance(node, Operation) and node.name == "div"):
        return None
    (sine, cosine), points = node.arguments, Scattered.from_rows(random_angles(_POINTS_COMPARED, len(extents(node))))
    with suppress(NotProvable):
        difference = evaluate(cosine, points) + 1j * evaluate(sine, points) - _phasor(cosine, sine, points)
        return (cosine, sine) if np.abs(difference).max() < _STRAY_AMPLITUDE else None
    return None


def _term_with_cosine(node: Node) -> tuple[Node, Node]:
    """The r and w of cos(r) w + sin(r) v."""
    for term in node.arguments if isinstance(node, Operation) and node.name == "add" else ():
        if isinstance(term, Operation) and term.name == "mul" and len(term.arguments) == 2:
            factor, wave = term.arguments
            if isinstance(factor, Operation) and factor.name == "cos" and isinstance(wave, Series):
                return factor.arguments[0], wave
    raise NotProvable
