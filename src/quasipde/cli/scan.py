"""A scan that stands in place of a problem file, with the flags that describe it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..files.readers.archives import ARCHIVE_SUFFIXES
from ..files.readers.samples import READERS
from ..files.text import read_text
from ..physics.equations.isotropic import CONSTANTS
from ..runtime.errors import InputError, shorten
from .brackets import matrix_of

# Each is the keyword of `read_samples` that has its name.
_KEYS = ("levels", "mirror", "variable", "channel", "shape", "dtype", "spacing", "axes")
_MATERIAL = (*CONSTANTS, "stiffness")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def is_scan(flags: Mapping[str, Any]) -> bool:
    """Raises InputError for a scan's flag without a scan."""
    path: Path | None = flags["problem"]
    used = [key for key in _KEYS if flags[key]] + [key for key in _MATERIAL if _is_by_phase(flags[key])]
    if path and path.suffix.lower() != ".toml" and (used or _holds_samples(path)):
        return True
    if used:
        key = "levels" if used[0] in _MATERIAL else used[0]
        raise InputError(
            f"--{used[0]}{' with a value for each phase' * (key != used[0])} describes a scan given in place of a "
            f"problem file, as in scan.tif --levels 0=0,255=1; in a problem file, put {key} in the table that "
            "names the samples"
        )
    return False


def _holds_samples(path: Path) -> bool:
    """A problem file may have any name, so text is told by what it says."""
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return path.is_file() and not re.search(r"(?mi)^\s*(?!sep=\W)[\w-]+\s*=", read_text(path))
    return path.is_dir() or path.suffix.lower() in (*READERS, *ARCHIVE_SUFFIXES)


def _is_by_phase(text: str | None) -> bool:
    """Whether it starts as 0=3,1=70 does. In a formula, = is only part of a comparison."""
    return bool(text and re.match(r"[^=<>!]+=(?!=)", text))


def _levels(text: str, flag: str) -> dict[str, Any]:
    """0=0,255=1 or 0-89=1,90-255=[2,2,5]: commas inside brackets belong to a value."""
    levels: dict[str, Any] = {}
    for part in re.split(r"[,;](?=[^=,;\[\]()]*=)", text.strip().rstrip(",;")):
        grey, sign, value = (piece.strip() for piece in part.partition("="))
        if (
            not (grey and sign and value)
            or "=" in value
            or ("," in value and value[0] not in "[(" and value[-1] != ")")
        ):
            raise InputError(f"--{flag} has {shorten(part)}; write GREY=VALUE for each phase, as in 0=0,255=1.5")
        if grey in levels:
            raise InputError(f"--{flag} gives {grey} twice; keep one")
        rows = matrix_of(value)
        levels[grey] = rows[0] if isinstance(rows, list) and len(rows) == 1 else rows
    return levels


def _numbers(text: str) -> str | list[str]:
    parts = re.split("[,x]", text) if re.fullmatch(r"[\d.x]+", text) else text.split(",")
    return parts if len(parts) > 1 else parts[0]


def scan_entries(name: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of the problem file that would say the same, but for --plane.

    Each elastic constant may have a value for each phase. With --poisson alone, the scan gives Young's modulus.
    """
    table = {"samples": str(flags["problem"])} | {key: flags[key] for key in (*_KEYS, "period") if flags[key]}
    table |= {key: _numbers(table[key]) for key in ("channel", "shape", "period", "spacing") if key in table}
    if "levels" in table:
        table["levels"] = _levels(table["levels"], "levels")
    given = {key: flags[key] for key in _MATERIAL if flags[key] is not None}
    by_phase = {key: table | {"levels": _levels(text, key)} for key, text in given.items() if _is_by_phase(text)}
    others = [key for key in given if key != "poisson"]
    if flags[name] is not None or (others and (not by_phase or "levels" in table)):
        raise InputError(
            f"the scan is the material, so leave out --{others[0] if others else name}; for a solid, give "
            "each phase's constants in place of --levels, as in --young 0=3,1=70 --poisson 0=0.35,1=0.2"
        )
    if not given:
        return {name: table}
    constants = {key: matrix_of(text) for key, text in given.items()} | by_phase
    return {"elastic": constants if others else {"young": table} | constants}
