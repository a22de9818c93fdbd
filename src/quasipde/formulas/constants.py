"""Numbers in high precision, each with how far the user's rounding leaves it open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from ..lattice.waves import BITS, Precise, Wave, mp
from ..runtime.arrays import EPS
from ..runtime.errors import InputError

# A decimal with this many digits is a printed double, not an exact fraction.
DIGITS_OF_A_DOUBLE = 14
# One with more than this cannot be a printed double, and is exact again.
_MOST_DIGITS_OF_A_DOUBLE = 19
_LARGEST = 1e300
_LOG_OF_LARGEST = 690
# Far beyond that, so that mpmath is never set to work on a huge exponential.
_LARGEST_EXPONENT = 1e6
# A result within this many bits of the working precision is a zero that cancelled.
_CANCELLED_BITS = 40 - BITS


@dataclass(frozen=True)
class Constant:
    """A real or complex number. Its `uncertainty` is 0 if it is exact."""

    value: Precise
    uncertainty: float = 0.0

    @classmethod
    def from_literal(cls, text: str, rounded_from: int = DIGITS_OF_A_DOUBLE) -> "Constant":
        decimal = Decimal(text).normalize() if len(text) < 28 else Decimal(text)
        if decimal and not -300 <= decimal.adjusted() < 300:
            raise InputError("this number is outside the range 1e-300 to 1e300; change the units")
        value = mp.mpf(str(decimal))
        _, digits, exponent = decimal.as_tuple()
        if text.isdigit() or not rounded_from <= len(digits) <= _MOST_DIGITS_OF_A_DOUBLE:
            return cls(value)
        return cls(value, max(0.5 * 10.0 ** int(exponent), 2 * EPS * float(value)))

    @property
    def is_real(self) -> bool:
        return bool(self.value.imag == 0)


def wave_of(components: Sequence[Constant]) -> Wave:
    vector = [part.value for part in components]
    uncertainty = sum(part.uncertainty for part in components)
    return Wave.rounded(vector, uncertainty) if uncertainty else Wave.exact(vector)


def _power(base: Precise, exponent: Precise) -> Precise:
    if base and abs(exponent * mp.log(abs(base))) + abs(exponent.imag) > _LOG_OF_LARGEST:
        raise InputError("this power is too large: numbers must stay between 1e-300 and 1e300")
    return base**exponent


def _bounded(function: Callable[[Precise], Precise]) -> Callable[[Precise], Precise]:
    def checked(value: Precise) -> Precise:
        if abs(value.real) > _LARGEST_EXPONENT:
            raise InputError("this number is too large: numbers must stay between 1e-300 and 1e300")
        return function(value)

    return checked


def _sum(*terms: Precise) -> Precise:
    total = mp.fsum(terms)
    return total if abs(total) > mp.ldexp(max(map(abs, terms)), _CANCELLED_BITS) else mp.zero


def _snapped(function: Callable[[Precise], Precise]) -> Callable[[Precise], Precise]:
    """Makes cos(pi/2) the zero that it is."""

    def exact(angle: Precise) -> Precise:
        value = function(angle)
        return value if abs(value) > mp.ldexp(abs(angle), _CANCELLED_BITS) else mp.zero

    return exact


_sin, _cos = _snapped(mp.sin), _snapped(mp.cos)
_RULES: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "mul": lambda *factors: mp.fprod(factors),
    "div": lambda top, bottom: top / bottom,
    "pow": _power,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda angle: _sin(angle) / _cos(angle),
    "exp": _bounded(mp.exp),
    "sinh": _bounded(mp.sinh),
    "cosh": _bounded(mp.cosh),
    **{name: getattr(mp, name) for name in ("log", "sqrt", "tanh", "atan", "sign", "asin", "acos", "floor")},
    "abs": abs,
    "min": min,
    "max": max,
    "where": lambda condition, yes, no: yes if condition else no,
    "less": lambda left, right: left < right,
    "less_equal": lambda left, right: left <= right,
    "and": lambda left, right: bool(left and right),
    "or": lambda left, right: bool(left or right),
}


def compute(name: str, *arguments: Constant) -> Constant:
    """Apply an operation of the formula language."""
    values = [argument.value for argument in arguments]
    try:
        value = mp.convert(_RULES[name](*values))
    except ZeroDivisionError:
        raise InputError("division by zero") from None
    if not mp.isfinite(value) or (value.imag and all(argument.is_real for argument in arguments)):
        shown = ", ".join(mp.nstr(number, 6) for number in values)
        raise InputError(f"{name}({shown}) is outside the function's domain: it is not a finite real number")
    if abs(value) > _LARGEST:
        raise InputError("this number is too large: numbers must stay between 1e-300 and 1e300")
    if name == "add":
        uncertainty = sum(argument.uncertainty for argument in arguments)
    else:
        uncertainty = 0.0
        for place, argument in enumerate(arguments):
            if argument.uncertainty:
                moved = [*values[:place], values[place] + argument.uncertainty, *values[place + 1 :]]
                uncertainty += float(abs(_RULES[name](*moved) - value))
    return Constant(value if value.imag else value.real, uncertainty)
