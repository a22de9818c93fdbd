"""A scan that stands in place of a problem file, with the flags that describe it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..files.readers.samples import READERS
from ..files.text import read_text
from ..physics.isotropic import CONSTANTS
from ..runtime.errors import InputError, shorten
from .brackets import matrix_of

# Each is the keyword of `read_samples` that has its name.
_KEYS = ("levels", "mirror", "variable", "channel", "shape", "dtype")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def is_scan(flags: Mapping[str, Any]) -> bool:
    """Raises InputError for a scan's flag without a scan."""
    path: Path | None = flags["problem"]
    used = [key for key in _KEYS if flags[key]]
    if path and path.suffix.lower() != ".toml" and (used or _holds_samples(path)):
        return True
    if used:
        raise InputError(
            f"--{used[0]} describes a scan given in place of a problem file, as in scan.tif --levels 0=0,255=1; "
            f"in a problem file, put {used[0]} in the table that names the samples"
        )
    return False


def _holds_samples(path: Path) -> bool:
    """A problem file may have any name, so text is told by what it says."""
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return path.is_file() and not re.search(r"(?m)^\s*[\w-]+\s*=", read_text(path))
    return path.is_dir() or path.suffix.lower() in READERS


def _levels(text: str) -> dict[str, Any]:
    """0=0,255=1 or 0-89=1,90-255=[2,2,5]: commas inside brackets belong to a value."""
    levels: dict[str, Any] = {}
    for part in re.split(r"[,;](?=[^=,;\[\]()]*=)", text.strip().rstrip(",;")):
        grey, sign, value = (piece.strip() for piece in part.partition("="))
        if (
            not (grey and sign and value)
            or "=" in value
            or ("," in value and value[0] not in "[(" and value[-1] != ")")
        ):
            raise InputError(f"--levels has {shorten(part)}; write GREY=VALUE for each phase, as in 0=0,255=1.5")
        if grey in levels:
            raise InputError(f"--levels gives {grey} twice; keep one")
        rows = matrix_of(value)
        levels[grey] = rows[0] if isinstance(rows, list) and len(rows) == 1 else rows
    return levels


def _numbers(text: str) -> str | list[str]:
    parts = re.split("[,x]", text) if re.fullmatch(r"[\dx]+", text) else text.split(",")
    return parts if len(parts) > 1 else parts[0]


def scan_entries(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of the problem file that would say the same. With --poisson, the scan gives Young's modulus."""
    table = {"samples": str(flags["problem"])} | {key: flags[key] for key in (*_KEYS, "period") if flags[key]}
    table |= {key: _numbers(table[key]) for key in ("channel", "shape", "period") if key in table}
    if "levels" in table:
        table["levels"] = _levels(table["levels"])
    others = [key for key in ("coefficient", "stiffness", *CONSTANTS) if flags[key] is not None and key != "poisson"]
    if others:
        raise InputError(
            f"the scan is the material, so leave out --{others[0]}; for a solid, let --levels give Young's modulus "
            "and add --poisson"
        )
    return {"coefficient": table} if flags["poisson"] is None else {"elastic": {"young": table}}
