"""Amounts of memory: reading them, writing them, and refusing what does not fit."""

import math
import numbers
import re

from .errors import InputError, shorten


def parse_bytes(value: object) -> int:
    """A number of bytes, or text such as '2GB' or '512 MiB'."""
    amount: object = value
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
        if match:
            power = "kmgt".index(match[2]) + 1 if match[2] else 0
            amount = float(match[1]) * (1024 if match[3] else 1000) ** power
    if isinstance(amount, bool) or not isinstance(amount, numbers.Real) or not 1 <= float(amount) < math.inf:
        raise InputError(f"max_memory must be a positive number of bytes, or text like '2GB', not {shorten(value)}")
    return int(float(amount))


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


class TooLarge(InputError):
    """Refused for want of memory alone, so another method may still do."""

    needed = 0.0


def require_memory(needed: float, budget: int, what: str, cure: str) -> None:
    if needed > budget:
        error = TooLarge(
            f"{what} needs {format_bytes(needed)} of memory and max_memory is {format_bytes(budget)}; {cure}"
        )
        error.needed = needed
        raise error
