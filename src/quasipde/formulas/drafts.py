"""Arithmetic on what a formula holds before its torus is known: constants, linear terms and waves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from ..expressions.in_space import Coordinate
from ..expressions.tree import ELEMENTARY, Operation
from ..lattice.waves import Precise, Wave, mp
from ..runtime.errors import InputError
from .constants import Constant, compute, wave_of

NOUGHT, ONE, MINUS_ONE, IMAGINARY_UNIT = (Constant(mp.convert(value)) for value in (0, 1, -1, 1j))
_HALF, _TWO_PI = Constant(mp.mpf(0.5)), Constant(2 * mp.pi)
NOT_QUASIPERIODIC = (
    "this is not quasiperiodic: x, y and z may appear only in linear arguments of sin, cos, tan and mod, "
    "as in cos(2*x + y), or (mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2 < 0.16 for discs; "
    "only eigenstates takes a trap, and only an initial state may be a packet"
)
_ANY_FORMULAS = ContextVar("any_formulas", default=False)


@contextmanager
def any_formulas(allowed: bool = True) -> Iterator[None]:
    """Within it, formulas and Functions need not be quasiperiodic: a trap or a packet is taken too."""
    token = _ANY_FORMULAS.set(allowed)
    try:
        yield
    finally:
        _ANY_FORMULAS.reset(token)


def takes_any_formulas() -> bool:
    return _ANY_FORMULAS.get()


@dataclass(frozen=True, eq=False)
class Sloped:
    """slope . x + rest, which is not quasiperiodic until it is inside a sine or mod. It may be always whole."""

    slope: tuple[Constant, ...]
    rest: Any = NOUGHT
    is_whole: bool = False


@dataclass(frozen=True, eq=False)
class Oscillation:
    """cos, sin or exp(i .) of wave . x + phase, waiting for the torus."""

    name: str
    wave: Wave
    phase: Precise


def in_coordinates(value: Any) -> Any:
    """A linear term that is used outside any wave, as an expression in x, y and z."""
    if not isinstance(value, Sloped):
        return value
    if not takes_any_formulas():
        raise InputError(NOT_QUASIPERIODIC)
    terms = [Operation("mul", (part, Coordinate(0, axis))) for axis, part in enumerate(value.slope) if part.value]
    total = Operation("add", (*terms, value.rest))
    return apply("round", total) if value.is_whole else total


def apply(name: str, *arguments: Any) -> Any:
    """Arithmetic on constants, linear terms and drafts of expressions."""
    if name in DERIVED:
        return DERIVED[name](*arguments)
    sloped = [argument for argument in arguments if isinstance(argument, Sloped)]
    if not sloped:
        if all(isinstance(argument, Constant) for argument in arguments):
            if name not in ("add", "mul", "div", "pow", *ELEMENTARY) and not all(a.is_real for a in arguments):
                raise InputError("comparisons, min, max and where need real constants, not complex ones")
            return compute(name, *arguments)
        return Operation(name, arguments)
    others = [argument for argument in arguments if not isinstance(argument, Sloped)]
    constants = all(isinstance(other, Constant) for other in others)
    if name == "add":
        slope = [compute("add", *parts) for parts in zip(*(term.slope for term in sloped))]
        rest = apply("add", *others, *(term.rest for term in sloped))
    elif constants and len(sloped) == 1 and (name == "mul" or (name == "div" and arguments[0] is sloped[0])):
        slope = [compute(name, part, *others) if part.value else NOUGHT for part in sloped[0].slope]
        rest = apply(name, sloped[0].rest, *others)
    elif name == "pow" and arguments[1] is sloped[0] and constants and len(sloped) == 1:
        return apply("exp", apply("mul", compute("log", others[0]), sloped[0]))
    elif name == "floor":
        return replace(apply("add", sloped[0], apply("mul", MINUS_ONE, _fraction(sloped[0]))), is_whole=True)
    elif name in ("sin", "cos", "tan", "exp"):
        return _oscillate(name, sloped[0])
    else:
        return apply(name, *map(in_coordinates, arguments))
    is_whole = name != "div" and all(map(_is_whole, arguments))
    if any(part.value for part in slope):
        return Sloped(tuple(slope), rest, is_whole)
    return apply("round", rest) if is_whole else rest


def _is_whole(value: Any) -> bool:
    if isinstance(value, Constant):
        return value.is_real and bool(mp.isint(value.value))
    return value.is_whole if isinstance(value, Sloped) else isinstance(value, Operation) and value.name == "floor"


def _fraction(value: Sloped) -> Any:
    """value - floor(value), from the angle of a wave."""
    angle = apply("mul", _TWO_PI, value)
    return Operation("turn", (_oscillate("cos", angle), _oscillate("sin", angle)))


def _remainder(value: Any, period: Any) -> Any:
    """With the sign of the period, as in Python and MATLAB."""
    if not isinstance(value, Sloped):
        wholes = apply("floor", apply("div", value, period))
        return apply("add", value, apply("mul", MINUS_ONE, period, wholes))
    if not isinstance(period, Constant):
        return _remainder(in_coordinates(value), in_coordinates(period))
    if value.is_whole and _is_whole(period):
        # A whole number lies on the very jump, where rounding would decide. Half a step further it cannot.
        return apply("floor", _remainder(apply("add", value, _HALF), period))
    return apply("mul", period, _fraction(apply("div", value, period)))


def _ceiling(value: Any) -> Any:
    return apply("mul", MINUS_ONE, apply("floor", apply("mul", MINUS_ONE, value)))


def _heaviside(value: Any, at_zero: Any = _HALF) -> Any:
    if at_zero == _HALF:
        return apply("mul", _HALF, apply("add", ONE, apply("sign", value)))
    beyond = apply("mul", apply("add", ONE, apply("mul", MINUS_ONE, at_zero)), apply("less", NOUGHT, value))
    return apply("add", apply("mul", at_zero, apply("less_equal", NOUGHT, value)), beyond)


# The functions that are written in terms of others.
DERIVED: dict[str, Callable[..., Any]] = {
    "mod": _remainder,
    "round": lambda value: apply("floor", apply("add", value, _HALF)),
    "frac": lambda value: _remainder(value, ONE),
    "ceil": _ceiling,
    "ceiling": _ceiling,
    "sech": lambda value: apply("div", ONE, apply("cosh", value)),
    "cot": lambda angle: apply("div", apply("cos", angle), apply("sin", angle)),
    "heaviside": _heaviside,
    "Heaviside": _heaviside,
    "Not": lambda condition: apply("where", condition, NOUGHT, ONE),
}


def _oscillate(name: str, argument: Sloped) -> Any:
    if name == "tan":
        return apply("div", _oscillate("sin", argument), _oscillate("cos", argument))
    slope = [compute("div", part, IMAGINARY_UNIT) for part in argument.slope] if name == "exp" else argument.slope
    if not all(part.is_real for part in slope):
        return apply(name, in_coordinates(argument))
    wave, rest = wave_of(slope), argument.rest
    if name == "exp":
        return apply("mul", Oscillation(name, wave, mp.zero), apply("exp", rest))
    if isinstance(rest, Constant) and rest.is_real:
        return Oscillation(name, wave, rest.value)
    sine, cosine = Oscillation("sin", wave, mp.zero), Oscillation("cos", wave, mp.zero)
    first, second = (sine, cosine) if name == "sin" else (cosine, apply("mul", MINUS_ONE, sine))
    return apply("add", apply("mul", first, apply("cos", rest)), apply("mul", second, apply("sin", rest)))
