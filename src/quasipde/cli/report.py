"""Results on stdout, for people and for programs."""

import json
import math
import os
import sys
from typing import Any

import click
import numpy as np

from ..files.atomic import cannot_write
from ..results.matrices import columns_text, rows_text


def _print(line: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, errors="ignore"):
        line = line.replace("±", "+-")
    try:
        click.echo(line.encode(encoding, errors="replace").decode(encoding))
    except OSError as error:
        # Or Python would fail on the same bytes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise cannot_write("to stdout", error) from None


def print_rows(rows: list[tuple[str, str]]) -> None:
    _print(rows_text(rows))


def print_table(names: list[str], rows: list[dict[str, str]]) -> None:
    _print(columns_text([names, *([row.get(name, "") for name in names] for row in rows)], gap="  "))


def _plain(value: Any) -> Any:
    """JSON has no infinity, so an error that is not known is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(values: dict[str, Any]) -> None:
    _print(json.dumps(_plain(values), allow_nan=False))
