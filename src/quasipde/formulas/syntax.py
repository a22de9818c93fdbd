"""From a formula's text to a syntax tree, with errors that point at the place. Nothing here runs the text."""

import ast
import re
from dataclasses import dataclass
from typing import Any, Protocol

from ..runtime.errors import InputError, shorten

MAX_LENGTH = 100_000
MAX_NESTING = 100

_SPELLINGS = {
    **{".^": "**", ".*": "*", "./": "/", "^": "**", "²": "**2", "³": "**3"},
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("×·⋅", "*"),
    **{"≤": "<=", "≥": ">="},
}
_TOKEN = re.compile(r"\.[\^*/]|(?<![\w.])(?:\d+\.?\d*|\.\d+)[dD][+-]?\d+|.", re.DOTALL)
_NUMBER_THEN_NAME = re.compile(
    r"(?<![\w.])(?>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?[jJ]?) *(?=[^\W\d_]|\()|\) *(?=[\w(])"
)


class LocatedError(InputError):
    """Its message already points at a place in the formula."""


@dataclass(frozen=True)
class Source:
    """A formula as typed, and as Python's parser is given it. `origins` maps bytes of the second to the first."""

    typed: str
    plain: bytes
    origins: list[int]

    def error(self, message: str, byte: int) -> InputError:
        column = self.origins[byte] if byte < len(self.origins) else len(self.typed)
        start = max(0, column - 50)
        excerpt = "".join(c if c.isprintable() else " " for c in self.typed[start : column + 30])
        return LocatedError(f"{message}\n  {excerpt}\n  {' ' * (column - start)}^ column {column + 1}")

    def text_of(self, node: ast.expr) -> str:
        return self.plain[node.col_offset : node.end_col_offset].decode()


def _normalised(text: str) -> Source:
    plain, origins = bytearray(), list[int]()
    for token in _TOKEN.finditer(text):
        spelling = " " if token[0].isspace() else _SPELLINGS.get(token[0], token[0])
        if len(token[0]) > 2:
            spelling = spelling.lower().replace("d", "e")  # Fortran's 1.0D-3
        if plain or spelling != " ":
            plain += spelling.encode(errors="replace")
            origins += [token.start()] * (len(plain) - len(origins))
    return Source(text, bytes(plain), origins)


def _check_brackets(source: Source) -> None:
    opened = []
    for byte, character in enumerate(source.plain):
        if character == ord("("):
            opened.append(byte)
            if len(opened) > MAX_NESTING:
                raise source.error(f"brackets are nested more than {MAX_NESTING} deep, which is the limit", byte)
        elif character == ord(")"):
            if not opened:
                raise source.error("unbalanced bracket: this ')' has no '(' before it", byte)
            opened.pop()
        elif character in b"#\0":
            raise source.error("this character is not part of a formula", byte)
        elif character in b"'\"":  # Python's parser would print warnings about a string's escapes.
            raise source.error("Python code is not allowed in a formula, and nor are quotes", byte)
    if opened:
        raise source.error("unbalanced bracket: this '(' is never closed", opened[-1])


def parse(text: str) -> tuple[ast.expr, Source]:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the formula is too long: {len(text)} characters, and the limit is {MAX_LENGTH}; use Function.from_modes"
        )
    source = _normalised(text)
    if not source.plain:
        raise InputError("the formula is empty; write one such as '2 + cos(x)'")
    _check_brackets(source)
    plain = source.plain.decode()
    if juxtaposed := _NUMBER_THEN_NAME.search(plain):
        byte = len(plain[: juxtaposed.end()].encode())
        if re.match(r"(if|else|for|and|or|in|is|not)\b", plain[juxtaposed.end() :]):
            raise source.error("Python code is not allowed in a formula; use where(condition, a, b), & and |", byte)
        raise source.error("an operator is missing here; write products with '*', as in 2*x", byte)
    try:
        return ast.parse(plain, mode="eval").body, source
    except SyntaxError as error:
        byte = len(plain[: error.offset - 1].encode()) if error.offset else len(source.plain)
        raise source.error("the formula cannot be read here: an operator or an operand is missing", byte) from None
    except (RecursionError, MemoryError):
        raise InputError(
            "the formula is too long a chain of operations; bracket it in groups of at most 2000 terms"
        ) from None


class SympyObject(Protocol):
    """A SymPy expression or matrix, named without importing SymPy."""

    @property
    def free_symbols(self) -> object: ...


_SYMPY_JOINED = {"Add": " + ", "Mul": "*", "Pow": "**", "And": " & ", "Or": " | "}
_SYMPY_SPELT_OUT = {"Not": "Not({})", "ITE": "where({}, {}, {})", "sec": "(1/cos({}))", "csc": "(1/sin({}))"}
_SYMPY_NAMES = {"Pi": "pi", "Exp1": "e", "ImaginaryUnit": "1j", "GoldenRatio": "((1 + sqrt(5))/2)", "BooleanTrue": "1"}


def from_sympy(expression: Any, depth: int = 0) -> str:
    """The formula that a SymPy expression stands for."""
    if depth > MAX_NESTING:
        raise InputError(f"the expression is nested more than {MAX_NESTING} deep, which is the limit")
    kind = type(expression).__name__
    if not hasattr(expression, "is_Symbol") or expression.is_Matrix:
        raise InputError(f"{shorten(expression)} is not a scalar expression")
    if expression.is_Symbol:
        if expression.name == "e":
            raise InputError("the SymPy symbol e has no value; give it one with subs, or write sympy.E for 2.718...")
        return str(expression.name) if expression.name.isidentifier() else repr(expression.name)
    if expression.is_Number:
        return f"({float(expression)!r})" if expression.is_Float else f"({expression})"
    if kind in _SYMPY_NAMES:
        return _SYMPY_NAMES[kind]
    if kind == "Piecewise":
        text = "nan"
        for value, condition in reversed(expression.args):
            branch, test = from_sympy(value, depth + 1), from_sympy(condition, depth + 1)
            text = branch if test == "1" else f"where({test}, {branch}, {text})"
        return text
    parts = [from_sympy(argument, depth + 1) for argument in expression.args]
    if expression.is_Relational:
        return f"({parts[0]} {expression.rel_op} {parts[1]})"
    if kind in _SYMPY_SPELT_OUT:
        return _SYMPY_SPELT_OUT[kind].format(*parts)
    if kind in _SYMPY_JOINED:
        return f"({_SYMPY_JOINED[kind].join(parts)})"
    return f"{kind.lower()}({', '.join(parts)})"
