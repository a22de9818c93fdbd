"""The meaning of a formula: its waves, lifted to a torus, and an expression on that torus."""

import ast
import keyword
import numbers
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..expressions.in_space import Coordinate
from ..expressions.series import Series
from ..expressions.tree import ELEMENTARY, Node, fold, operate
from ..expressions.variable import Variable
from ..lattice.lift import lift
from ..lattice.torus import Torus
from ..lattice.waves import Wave, mp
from ..runtime.arrays import EPS, Array
from ..runtime.errors import InputError, shorten, unknown
from .constants import DIGITS_OF_A_DOUBLE, Constant, compute
from .drafts import DERIVED, IMAGINARY_UNIT, MINUS_ONE, NOUGHT, ONE, Oscillation, Sloped, apply, in_coordinates
from .syntax import MAX_NESTING, LocatedError, Source, from_sympy, parse

_VARIABLES = {"x": 0, "y": 1, "z": 2, "x1": 0, "x2": 1, "x3": 2}
_CONSTANTS = {"pi": Constant(+mp.pi), "e": Constant(+mp.e)}
_FUNCTIONS = (*ELEMENTARY, "min", "max", "where", *DERIVED)
# Problem files older than these functions may have parameters of the same names, which then hide them.
_MAY_BE_HIDDEN = {"floor", "asin", "acos", *DERIVED}
_DATA_SUFFIXES = {"npy", "npz", "mat", "h5", "nc", "csv", "txt", "png", "tif", "tiff", "vtk", "raw"}
# A decimal such as 0.866 is read as exact, but may be a rounded number that hides a relation.
_SHORT_DECIMAL = re.compile(r"\.\d{3,12}(?!\d)")
_DIGITS_OF_A_SHORT_DECIMAL = 4


_PARAMETERS_READ: ContextVar[set[str] | None] = ContextVar("parameters_read", default=None)


@contextmanager
def parameters_read() -> Iterator[set[str]]:
    """The names of the parameters that the formulas read within it have used."""
    token = _PARAMETERS_READ.set(names := set[str]())
    try:
        yield names
    finally:
        _PARAMETERS_READ.reset(token)


@dataclass
class _Reader:
    """Walks the syntax tree, accepting only the nodes that are listed here."""

    parameters: Mapping[str, str]
    rounded_from: int = DIGITS_OF_A_DOUBLE
    unknowns: Sequence[str] = ()
    dim: int = 0
    known: dict[str, Any] = field(default_factory=dict)

    def formula(self, text: str, depth: int = 0) -> Any:
        tree, source = parse(text)
        return self.read(tree, source, depth)

    def read(self, node: ast.expr, source: Source, depth: int) -> Any:
        try:
            if depth > 2 * MAX_NESTING:
                raise InputError(f"the formula is nested too deep: the limit is {MAX_NESTING} levels")
            return self._meaning(node, source, depth + 1)
        except LocatedError:
            raise
        except InputError as error:
            raise source.error(str(error), node.col_offset) from None

    def _meaning(self, node: ast.expr, source: Source, depth: int) -> Any:
        def read(part: ast.expr) -> Any:
            return self.read(part, source, depth)

        match node:
            case ast.Constant(value=int() | float() | complex()) if source.text_of(node)[0] in "0123456789.":
                return self._number(source.text_of(node).replace("_", ""))
            case ast.Name(id=name):
                return self._name(parameter_meant(source.text_of(node), self.parameters) or name, depth)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return read(operand) if isinstance(sign, ast.UAdd) else apply("mul", MINUS_ONE, read(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return apply("add", *(apply("mul", MINUS_ONE, read(a)) if b else read(a) for a, b in _chain(node)))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = [(read(part), divides) for part, divides in _chain(node)]
                top, bottom = ([value for value, divides in factors if divides == side] for side in (False, True))
                return apply("div", apply("mul", *top), apply("mul", *bottom)) if bottom else apply("mul", *top)
            case ast.BinOp(op=ast.Pow() | ast.Mod() as operator, left=left, right=right):
                return apply("pow" if isinstance(operator, ast.Pow) else "mod", read(left), read(right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as operator, left=left, right=right):
                return apply("and" if isinstance(operator, ast.BitAnd) else "or", read(left), read(right))
            case ast.Compare(left=left, ops=operators, comparators=rest):
                if any(isinstance(p, ast.BinOp) and isinstance(p.op, ast.BitAnd | ast.BitOr) for p in (left, *rest)):
                    raise InputError("& and | bind tighter than comparisons; write (a > 0) & (b > 0)")
                return _compare(operators, [read(part) for part in (left, *rest)])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                _check_call(name, len(arguments), [*self.parameters, *self.unknowns])
                return apply(name, *map(read, arguments))
            case ast.BinOp() | ast.UnaryOp():
                raise InputError("this operator is not allowed in a formula; use + - * / % ** & | and comparisons")
            case ast.Tuple():
                raise InputError("a comma may only separate a function's arguments; write decimals with a point")
            case ast.Attribute(attr=name) | ast.Call(func=ast.Attribute(attr=name)) if name in (*_FUNCTIONS, "pi"):
                raise InputError(f"Python code is not allowed in a formula; write {name} with no prefix")
            case ast.Attribute(attr=name) if name.lower() in _DATA_SUFFIXES:
                raise InputError("this is a file's name, and not a formula; read it with media.read_samples")
        raise InputError("Python code is not allowed in a formula; use numbers, x, y, z, operators and functions")

    def _number(self, text: str) -> Constant:
        if text[:2].lower() in ("0x", "0o", "0b"):
            raise InputError("write numbers in decimal, and products with '*'")
        if text[-1] in "jJ":
            return compute("mul", IMAGINARY_UNIT, Constant.from_literal(text[:-1], self.rounded_from))
        return Constant.from_literal(text, self.rounded_from)

    def _name(self, name: str, depth: int) -> Any:
        if name in _VARIABLES:
            self.dim = max(self.dim, _VARIABLES[name] + 1)
            return Sloped(tuple(ONE if axis == _VARIABLES[name] else NOUGHT for axis in range(3)))
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in self.unknowns:
            return Variable(name, 0)
        if name in self.parameters:
            if (read := _PARAMETERS_READ.get()) is not None:
                read.add(name)
            if name not in self.known:
                self.known[name] = None
                self.known[name] = self.formula(self.parameters[name], depth)
            if self.known[name] is None:
                raise InputError(f"the parameter {name!r} is defined in terms of itself")
            return self.known[name]
        if name == "π":  # Unless it names a parameter.
            return _CONSTANTS["pi"]
        if name in _FUNCTIONS:
            raise InputError(f"{name} is a function; write {name}(...)")
        if name.lower() in ("nan", "inf", "infinity", "oo", "zoo"):
            raise InputError(
                "NaN and infinity are not allowed; every value must be finite, so for a perfect conductor or a rigid "
                "phase use 1e6 times the other phases' value"
            )
        if name == "E":
            raise InputError("unknown name 'E'; give it a value among the parameters, or write e for 2.718...")
        if name in ("i", "j", "I"):
            raise InputError(f"unknown name {name!r}; the imaginary unit is written 1j")
        raise unknown("name", name, [*_VARIABLES, *_CONSTANTS, *self.unknowns, *self.parameters])


def _chain(node: ast.BinOp) -> list[tuple[ast.expr, bool]]:
    """The operands of a + b - c or a * b / c, each with whether it is subtracted or divides. Long sums are deep."""
    family = (ast.Add, ast.Sub) if isinstance(node.op, ast.Add | ast.Sub) else (ast.Mult, ast.Div)
    operands = []
    head: ast.expr = node
    while isinstance(head, ast.BinOp) and isinstance(head.op, family):
        operands.append((head.right, isinstance(head.op, family[1])))
        head = head.left
    return [(head, False), *reversed(operands)]


def _compare(operators: list[ast.cmpop], operands: list[Any]) -> Any:
    result = None
    for operator, left, right in zip(operators, operands, operands[1:]):
        if not isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq | ast.NotEq):
            raise InputError("Python code is not allowed in a formula; compare with <, <=, >, >=, == or !=")
        if isinstance(operator, ast.Gt | ast.GtE):
            left, right = right, left
        name = "less" if isinstance(operator, ast.Lt | ast.Gt | ast.NotEq) else "less_equal"
        test = apply(name, left, right)
        if isinstance(operator, ast.Eq | ast.NotEq):
            test = apply("and" if isinstance(operator, ast.Eq) else "or", test, apply(name, right, left))
        result = test if result is None else apply("and", result, test)
    return result


def _check_call(name: str, count: int, parameters: Sequence[str]) -> None:
    if name in _VARIABLES or name in _CONSTANTS or name in parameters:
        raise InputError(f"{name} is not a function; write products with '*', as in {name}*(...)")
    if name not in _FUNCTIONS:
        raise unknown("function", name, _FUNCTIONS)
    if name.lower() == "heaviside" and count == 2:  # With its value at 0.
        return
    wanted = {"where": 3, "mod": 2, "min": max(2, count), "max": max(2, count)}.get(name, 1)
    if count != wanted:
        raise InputError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}")


def parameter_meant(typed: str, parameters: Iterable[str]) -> str | None:
    """Some letters have two codes, as the micro sign and mu have, or the two forms of phi. Either finds the other."""
    alike = [name for name in parameters if unicodedata.normalize("NFKC", name) == unicodedata.normalize("NFKC", typed)]
    return typed if typed in alike else alike[0] if len(alike) == 1 else None


def with_known_case(text: str, parameters: Mapping[str, str]) -> str:
    """The formula, with each unknown name replaced by the one known name that differs from it only in case."""
    hidden = _MAY_BE_HIDDEN & {name.lower() for name in parameters}
    # Python's "not" must stay what it is, to be refused.
    known = [*_VARIABLES, *_CONSTANTS, *(set(filter(str.islower, _FUNCTIONS)) - hidden), *parameters]

    def replacement(word: re.Match[str]) -> str:
        if word[0] == "π" or parameter_meant(word[0], parameters):
            return word[0]
        matches = [name for name in known if name.lower() == word[0].lower()]
        return matches[0] if len(matches) == 1 else word[0]

    return re.sub(r"(?<![\w.])[^\W\d]\w*", replacement, text)


def check_parameter_name(name: object) -> None:
    if (
        not isinstance(name, str)
        or not name.isidentifier()
        or keyword.iskeyword(name)
        or name in {*_VARIABLES, *_CONSTANTS, *_FUNCTIONS} - _MAY_BE_HIDDEN
    ):
        raise InputError(f"{shorten(name)} cannot name a parameter; choose a word that formulas do not already use")


def checked_parameters(parameters: object) -> dict[str, str]:
    """Each of the user's parameters as a formula."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise InputError(f'parameters must be a dict such as {{"m": 3}}, not {shorten(parameters)}')
    sympy, formulas = sys.modules.get("sympy"), {}
    for name, value in parameters.items():
        check_parameter_name(name)
        value = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
        if sympy and isinstance(value, sympy.Basic):
            value = from_sympy(value)
        if isinstance(value, bool) or not isinstance(value, str | numbers.Number):
            raise InputError(f"the parameter {name} must be a number or a formula, not {shorten(value)}")
        formulas[name] = str(value)
    return formulas


def _leaf(leaf: Constant | Oscillation | Variable | Coordinate, indices: Mapping[Wave, Array], axes: int) -> Node:
    if isinstance(leaf, Variable | Coordinate):
        return replace(leaf, axes=axes)
    if isinstance(leaf, Constant):
        return Series.constant(complex(leaf.value), axes)
    index = indices[leaf.wave]
    if leaf.name == "exp":
        return Series.collect(index[None], np.ones(1))
    phase = Constant(leaf.phase)
    turn = complex(compute("cos", phase).value, compute("sin", phase).value) if leaf.phase else 1
    amplitude = turn * (0.5 if leaf.name == "cos" else -0.5j)
    return Series.collect(np.array([index, -index]), np.array([amplitude, amplitude.conjugate()]), True, EPS / 2)


def _lifted(draft: Any, dim: int) -> tuple[Torus, dict[Wave, Array]]:
    waves: dict[Wave, None] = {}
    fold(draft, lambda leaf: waves.setdefault(leaf.wave) if isinstance(leaf, Oscillation) else None, lambda *_: None)
    torus, indices = lift(list(waves), dim)
    return torus, dict(zip(waves, indices))


def warn_of_rounded_relation(where: str) -> None:
    warnings.warn(
        f"the waves of {where} are related to within the rounding of their decimals, but not exactly, and are taken as "
        "independent; if a relation is meant, write them exactly, as in sqrt(3)/2",
        stacklevel=5,
    )


def read_formula(text: str, parameters: Mapping[str, str], unknowns: Sequence[str] = ()) -> tuple[Torus, Node]:
    """The torus has as many space dimensions as the last variable used, and at least one."""
    reader = _Reader(parameters, unknowns=unknowns)
    draft = reader.formula(text)
    try:
        draft = in_coordinates(draft)
    except InputError as error:
        raise InputError(f"{shorten(text)}: {error}") from None
    torus, indices = _lifted(draft, max(reader.dim, 1))
    if torus.axes > 1 and _SHORT_DECIMAL.search(" ".join([text, *parameters.values()])):
        again = _Reader(parameters, _DIGITS_OF_A_SHORT_DECIMAL, unknowns).formula(text)
        rounded, _ = _lifted(in_coordinates(again), torus.dim)
        if rounded.axes < torus.axes:
            warn_of_rounded_relation(shorten(text))
    return torus, fold(draft, lambda leaf: _leaf(leaf, indices, torus.axes), lambda part, new: operate(part.name, new))


def read_constant(text: str, parameters: Mapping[str, str]) -> Constant:
    value = _Reader(parameters).formula(text)
    if not isinstance(value, Constant):
        raise InputError(f"{shorten(text)} must be a number, not a function of x, y or z")
    return value
