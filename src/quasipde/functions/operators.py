"""Python's operators and NumPy's functions on a Function, as operations of the formula language."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from ..expressions.tree import ELEMENTARY
from ..runtime.errors import InputError

# Each takes the way to apply an operation, and then the operands.
Rule = Callable[..., Any]


def _plain(name: str) -> Rule:
    return lambda do, *operands: do(name, *operands)


def _negative(do: Rule, value: Any) -> Any:
    return do("mul", value, -1)


def _subtract(do: Rule, left: Any, right: Any) -> Any:
    return do("add", left, _negative(do, right))


def _floor_divide(do: Rule, value: Any, period: Any) -> Any:
    return do("floor", do("div", value, period))


_RENAMED = {"add": "add", "multiply": "mul", "divide": "div", "power": "pow", "minimum": "min", "maximum": "max"}
_RENAMED |= {"less": "less", "less_equal": "less_equal", "logical_and": "and", "logical_or": "or"}
_RULES: dict[Any, Rule] = {
    **{getattr(np, name): _plain(name) for name in ELEMENTARY},
    **{getattr(np, theirs): _plain(ours) for theirs, ours in _RENAMED.items()},
    np.negative: _negative,
    np.subtract: _subtract,
    np.floor_divide: _floor_divide,
    np.square: lambda do, value: do("pow", value, 2),
    np.reciprocal: lambda do, value: do("div", 1, value),
    np.greater: lambda do, left, right: do("less", right, left),
    np.greater_equal: lambda do, left, right: do("less_equal", right, left),
    np.logical_not: lambda do, value: do("where", value, 0, 1),
    np.ceil: lambda do, value: _negative(do, do("floor", _negative(do, value))),
    np.mod: lambda do, value, period: _subtract(do, value, do("mul", period, _floor_divide(do, value, period))),
    np.heaviside: lambda do, u, at_zero: do("where", do("less", u, 0), 0, do("where", do("less", 0, u), 1, at_zero)),
}


def _round(do: Rule, value: Any) -> Any:
    """A half goes upwards, as in a formula."""
    return do("floor", do("add", value, 0.5))


def _unequal(do: Rule, left: Any, right: Any) -> Any:
    return do("or", do("less", left, right), do("less", right, left))


def _clip(do: Rule, value: Any, low: Any, high: Any) -> Any:
    value = value if low is None else do("max", value, low)
    return value if high is None else do("min", value, high)


_RULES[np.rint] = _round
_RULES[np.equal] = lambda do, left, right: do("and", do("less_equal", left, right), do("less_equal", right, left))
_RULES[np.not_equal] = _unequal
_CONDITIONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.logical_and, np.logical_or, np.logical_not}
# NumPy's functions that are no ufuncs, each with its number of operands.
_FUNCTIONS: dict[Any, tuple[Rule, int]] = {np.where: (_plain("where"), 3), np.round: (_round, 1), np.clip: (_clip, 3)}


class Operators(ABC):
    """Arithmetic with numbers, formulas and other Functions."""

    # What `if` makes of it. A condition on its values has no one answer.
    _truth: bool | None

    @abstractmethod
    def _with_truth(self, truth: bool | None) -> Self: ...

    def __bool__(self) -> bool:
        if self._truth is None:
            raise TypeError(
                "a condition on a Function is true in some places and false in others; use & | ~ for and, or, not, "
                "(a < f) & (f < b) for a < f < b, and np.maximum or np.where for max or if"
            )
        return self._truth

    def __eq__(self, other: Any) -> Any:
        """Where the values are equal. To `if`, it says whether the two are one object."""
        return self._compared(np.equal, other, self is other)

    def __ne__(self, other: Any) -> Any:
        return self._compared(np.not_equal, other, self is not other)

    def _compared(self, ufunc: np.ufunc, other: Any, truth: bool) -> Any:
        if isinstance(other, Operators | numbers.Real):
            with suppress(InputError):  # Complex values have no order to build it from.
                return self._apply(ufunc, self, other)._with_truth(truth)
        return NotImplemented

    __hash__ = object.__hash__

    @abstractmethod
    def _combined(self, name: str, *operands: Any) -> Self:
        """An operation of the formula language."""

    def _apply(self, ufunc: np.ufunc, *operands: Any) -> Self:
        result: Self = _RULES[ufunc](self._combined, *operands)
        return result._with_truth(None) if ufunc in _CONDITIONS else result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords or ufunc not in _RULES:
            return NotImplemented
        return self._apply(ufunc, *operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        rule, count = _FUNCTIONS.get(function, (None, 0))
        if rule and len(operands) == count and not keywords:
            return rule(self._combined, *operands)
        # To the rest of NumPy a Function is an object like any other.
        return function._implementation(*operands, **keywords)

    def __add__(self, other: Any) -> Self:
        return self._apply(np.add, self, other)

    def __mul__(self, other: Any) -> Self:
        return self._apply(np.multiply, self, other)

    def __sub__(self, other: Any) -> Self:
        return self._apply(np.subtract, self, other)

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __truediv__(self, other: Any) -> Self:
        return self._apply(np.divide, self, other)

    def __rtruediv__(self, other: Any) -> Self:
        return self._apply(np.divide, other, self)

    def __pow__(self, other: Any) -> Self:
        return self._apply(np.power, self, other)

    def __rpow__(self, other: Any) -> Self:
        return self._apply(np.power, other, self)

    def __mod__(self, other: Any) -> Self:
        return self._apply(np.mod, self, other)

    def __neg__(self) -> Self:
        return self._apply(np.negative, self)

    def __abs__(self) -> Self:
        return self._apply(np.abs, self)

    def __lt__(self, other: Any) -> Self:
        return self._apply(np.less, self, other)

    def __le__(self, other: Any) -> Self:
        return self._apply(np.less_equal, self, other)

    def __gt__(self, other: Any) -> Self:
        return self._apply(np.greater, self, other)

    def __ge__(self, other: Any) -> Self:
        return self._apply(np.greater_equal, self, other)

    def __and__(self, other: Any) -> Self:
        return self._apply(np.logical_and, self, other)

    def __or__(self, other: Any) -> Self:
        return self._apply(np.logical_or, self, other)

    def __invert__(self) -> Self:
        return self._apply(np.logical_not, self)

    __radd__ = __add__
    __rmul__ = __mul__
