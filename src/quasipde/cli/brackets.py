"""Matrices and vectors of formulas, as they are typed in a flag."""

import re
from typing import Any


def matrix_of(text: str) -> Any:
    """[[a, b], [c, d]] or MATLAB's [a, b; c, d] as rows of formulas; any other text as it is."""
    if not re.fullmatch(r"\s*\[.*\]\s*", text, re.DOTALL):
        return text
    rows: list[list[str]] = [[""]]
    depth = 0
    for character in re.sub(r"\]\s*,\s*\[", ";", text).strip("[] \t\n"):
        depth += (character == "(") - (character == ")")
        if character == ";":
            rows.append([""])
        elif character == "," and not depth:
            rows[-1].append("")
        else:
            rows[-1][-1] += character
    return [[entry.strip().strip("\"'") for entry in row] for row in rows]


def vector_of(text: str) -> Any:
    """[f, g] as a list of formulas; any other text as it is."""
    rows = matrix_of(text)
    return rows if isinstance(rows, str) else [entry for row in rows for entry in row]
