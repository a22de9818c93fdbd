"""Numbers in high precision, each with how far the user's rounding leaves it open."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import mpmath

from ..runtime.arrays import EPS
from ..runtime.errors import InputError

# Enough to tell a true relation from a chance one among the most waves a torus may have.
BITS = 768
mp = mpmath.MPContext()
mp.prec = BITS

# A decimal with this many digits is a printed double, not an exact fraction.
DIGITS_OF_A_DOUBLE = 14
_LARGEST = 1e300


@dataclass(frozen=True)
class Constant:
    value: Any
    blur: float = 0.0

    @classmethod
    def from_literal(cls, text: str, rounded_from: int = DIGITS_OF_A_DOUBLE) -> "Constant":
        decimal = Decimal(text).normalize() if len(text) < 28 else Decimal(text)
        if decimal and not -300 <= decimal.adjusted() < 300:
            raise InputError("this number is outside the range 1e-300 to 1e300; change the units")
        value = mp.mpf(str(decimal))
        _, digits, exponent = decimal.as_tuple()
        if text.isdigit() or not rounded_from <= len(digits) <= 19:
            return cls(value)
        return cls(value, max(0.5 * 10.0 ** int(exponent), 2 * EPS * float(value)))

    @property
    def is_real(self) -> bool:
        return bool(self.value.imag == 0)


def _power(base: Any, exponent: Any) -> Any:
    if base and abs(exponent * mp.log(abs(base))) + abs(exponent.imag) > 690:
        raise InputError("this power is too large: numbers must stay between 1e-300 and 1e300")
    return base**exponent


def _bounded(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def checked(value: Any) -> Any:
        if abs(value.real) > 1e6:
            raise InputError("this number is too large: numbers must stay between 1e-300 and 1e300")
        return function(value)

    return checked


def _sum(*terms: Any) -> Any:
    total = mp.fsum(terms)
    return total if abs(total) > mp.ldexp(max(map(abs, terms)), 40 - BITS) else mp.zero


def _snapped(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Makes cos(pi/2) the zero that it is."""

    def exact(angle: Any) -> Any:
        value = function(angle)
        return value if abs(value) > mp.ldexp(abs(angle), 40 - BITS) else mp.zero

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
    **{name: getattr(mp, name) for name in ("log", "sqrt", "tanh", "atan", "sign")},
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
        blur = sum(argument.blur for argument in arguments)
    else:
        blur = 0.0
        for place, argument in enumerate(arguments):
            if argument.blur:
                moved = [*values[:place], values[place] + argument.blur, *values[place + 1 :]]
                blur += float(abs(_RULES[name](*moved) - value))
    return Constant(value if value.imag else value.real, blur)
