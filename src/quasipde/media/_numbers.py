"""The numbers that describe a medium, spelt for use inside a formula."""

import numbers
from typing import TypeAlias

from ..formulas.formula import read_constant
from ..runtime.errors import InputError, shorten

Number: TypeAlias = float | str

GOLDEN_RATIO = "((1 + sqrt(5))/2)"


def as_text(value: Number, name: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise InputError(f"{name} must be a number, not {shorten(value)}")
    text = value if isinstance(value, str) else repr(float(value)).removesuffix(".0")
    if not read_constant(text, {}).is_real:
        raise InputError(f"{name} must be real, not {shorten(value)}")
    return text if text.replace(".", "").isdigit() else f"({text})"


def as_float(value: Number, name: str) -> float:
    return float(read_constant(as_text(value, name), {}).value)
