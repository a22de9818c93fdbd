"""Problem files: TOML, read forgivingly, and the functions that their entries stand for."""

import hashlib
import inspect
import json
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import media
from ..files.readers.levels import grey_range
from ..files.readers.slices import files_of
from ..files.text import may_separate_thousands, plain_number, read_pieces, read_text
from ..formulas.formula import check_parameter_name, read_constant, with_known_case
from ..functions.function import from_text
from ..media._names import NAMED
from ..physics.core.energy import UNKNOWNS
from ..physics.equations.elastic import Elastic
from ..physics.equations.isotropic import CONSTANTS
from ..physics.posing.linear import CoefficientLike
from ..runtime.errors import InputError, shorten, unknown

SETTING_KEYS = ("dim", "tol", "max_memory")
# Format 1 has only these keys and these jobs, so its files may have parameters with the names of later keys.
_KEYS = ("coefficient", "source", "exact", *SETTING_KEYS, "parameters", "method")
FIRST_JOBS = ("homogenize", "solve")
_ELASTIC_KEYS = (*CONSTANTS, "stiffness", "plane")
_FILES: dict[str, Any] = {"modes": media.read_modes, "samples": media.read_samples}
_WORDS = ("lattice", "variable", "interpolate", "name", "preconditioner", "dense", "dtype", "kind", "mirror", "axes")


def _lowered(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    lowered = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{where} gives a key twice, in different letter case; keep one")
    return lowered


def _repaired(line: str, is_first: bool) -> str | None:
    """A line that TOML refuses, in a form that it takes, if its meaning is not in doubt."""
    if is_first and not re.search(r"[=\[\"']", line) and re.split(r"\W", line.strip().lower())[0] not in _KEYS:
        return ""
    if (straight := re.sub("[“”„]", '"', re.sub("[‘’]", "'", line))) != line:
        return straight
    if (bare := re.match(r"(\s*)(\w+)(\s*=.*)", line)) and not bare[2].isascii():  # TOML wants such a key in quotes.
        return f'{bare[1]}"{bare[2]}"{bare[3]}'
    if not (entry := re.fullmatch(r"(\s*(?:[\w-]+|\"\w+\")\s*=\s*)([^#\"']+?)\s*;?\s*(#.*)?", line)):
        # A Windows path, whose backslashes are not escapes.
        return line.replace("\\", "/") if "\\" in line else None
    if entry[2].lower() in ("true", "false"):
        return entry[1] + entry[2].lower()
    number = None if may_separate_thousands(entry[2]) else plain_number(entry[2], True)
    return None if number is None else entry[1] + json.dumps(number)


def _parsed(path: Path) -> dict[str, Any]:
    lines = read_text(path).split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(f"{path}: brackets are nested too deep") from None
        except ValueError as error:
            place = re.search(r"line (\d+)", str(error))
            row = int(place[1]) - 1 if place else len(lines) - 1
            repaired = _repaired(lines[row], not any(map(str.strip, lines[:row])))
            if repaired is None or repaired == lines[row]:
                reason = str(error).split(" (at")[0]
                raise InputError(
                    f"{path}, line {row + 1}: {reason} in {shorten(lines[row].strip())}; "
                    "write key = value, with formulas in quotes and decimals with a point"
                ) from None
            lines[row] = repaired


def _formula(value: Any, name: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} must be a number or a formula in quotes, not {shorten(value)}")
    if not isinstance(value, str):
        return repr(value)
    decimal_comma = not (may_separate_thousands(value.strip()) or re.fullmatch(r".*[()].*", value))
    return (plain_number(value, decimal_comma) if re.search(r"\d", value) else None) or value


def _elastic_table(entries: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(entries["elastic"], dict):
        raise InputError("elastic must be a table, begun by [elastic]")
    if "coefficient" in entries:
        raise InputError("there is both a coefficient and a table [elastic]; keep one")
    table = _lowered(entries["elastic"], "[elastic]")
    for key in table:
        if key in _KEYS:
            raise InputError(f"{key} stands under [elastic]; move it above the first [table]")
        if key not in _ELASTIC_KEYS:
            raise unknown("key under [elastic]", key, _ELASTIC_KEYS)
    return table


@dataclass(frozen=True)
class Description:
    """A problem as a file and flags state it. Nothing is evaluated until it is asked for."""

    entries: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, str] = field(default_factory=dict)
    method: dict[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    job: str = "homogenize"

    @classmethod
    def read(cls, path: Path) -> "Description":
        # Path.exists would raise for a formula that is too long to be a name.
        if re.search(r"(cos|sin)\(", str(path)) and not os.path.exists(path):  # noqa: PTH110
            raise InputError(f"there is no file {shorten(str(path))}; a formula goes after --coefficient")
        entries = _lowered(_parsed(path), str(path))
        try:
            if stray := set(entries) & set(_ELASTIC_KEYS):
                raise InputError(f"{min(stray)} belongs in the table [elastic]; put that line above it")
            if "elastic" in entries:
                entries["elastic"] = _elastic_table(entries)
            parameters, method = entries.pop("parameters", {}), entries.pop("method", {})
            method = {"name": method} if isinstance(method, str) else method
            if not isinstance(parameters, dict) or not isinstance(method, dict):
                raise InputError("parameters and method must be tables, begun by [parameters] and [method]")
            for name in parameters:
                if name.lower() in _KEYS:
                    raise InputError(f"{name} stands under [parameters]; move it above the first [table]")
                check_parameter_name(name)
            formulas = {name: _formula(value, f"the parameter {name}") for name, value in parameters.items()}
            formulas = {name: with_known_case(text, formulas) for name, text in formulas.items()}
            return cls(entries, formulas, _lowered(method, "[method]"), path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _text(self, value: Any, name: str) -> str:
        return with_known_case(_formula(value, name), self.parameters)

    def law(self, value: Any, name: str) -> str:
        return with_known_case(_formula(value, name), self.parameters | dict.fromkeys(UNKNOWNS, ""))

    def number(self, value: Any, name: str) -> Any:
        """A number, or nested lists or a table of them, from numbers and formulas."""
        if isinstance(value, list):
            return [self.number(part, name) for part in value]
        if isinstance(value, dict):
            if any(isinstance(part, dict) for part in value.values()):
                raise InputError(f'{name}: a key with a point needs quotes, as in "127.5" = 3')
            # A key of `levels` is a range of grey, or one level.
            return {grey_range(key) or self.number(key, name): self.number(part, name) for key, part in value.items()}
        if value is None or name in _WORDS:
            return value
        try:
            constant = read_constant(self._text(value, name), self.parameters)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if not constant.is_real:
            raise InputError(f"{name} must be real, not {shorten(value)}")
        return int(constant.value) if constant.value == int(constant.value) else float(constant.value)

    def function(self, value: Any, name: str) -> Any:
        """A Function, or nested lists of them, from a formula, the name of a medium, or a table."""
        if value is None or isinstance(value, list):
            return None if value is None else [self.function(part, name) for part in value]
        if isinstance(value, str) and value.strip().lower() in NAMED and value not in self.parameters:
            value = {"medium": value}
        if (
            isinstance(value, str)
            and value.isalpha()
            and len(value) > 4
            and value.lower() not in map(str.lower, self.parameters)
        ):
            raise unknown(f"name for the {name}:", value, [*NAMED, *self.parameters])
        if isinstance(value, dict):
            return self._from_table(_lowered(value, name), name)
        try:
            return from_text(self._text(value, name), self.parameters)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def material(self, name: str = "coefficient") -> CoefficientLike:
        if "elastic" not in self.entries:
            return self.function(self.entries[name], name)
        table = self.entries["elastic"]
        return Elastic(**{key: value if key == "plane" else self.function(value, key) for key, value in table.items()})

    def _from_table(self, table: dict[str, Any], name: str) -> Any:
        kinds = [key for key in ("medium", *_FILES) if key in table]
        several_slices = kinds == ["samples"] and isinstance(table["samples"], list)
        if len(kinds) != 1 or not (several_slices or isinstance(table[kinds[0]], str)):
            raise InputError(f'the table for {name} needs one of medium = "NAME", modes = "FILE" and samples = "FILE"')
        given = table.pop(kinds[0])
        what = "the slices" if several_slices else given.strip()
        fixed: dict[str, Any]
        if kinds[0] in _FILES:
            maker, fixed = _FILES[kinds[0]], {"path": self._data_path(given)}
            if kinds[0] == "samples":
                fixed["max_memory"] = self.entries.get("max_memory")
        elif what.lower() in NAMED:
            maker, fixed = NAMED[what.lower()], {}
        else:
            raise unknown("medium", what, NAMED)
        arguments = {key: slot for key, slot in inspect.signature(maker).parameters.items() if key not in fixed}
        for key in table:
            if key in _KEYS and key not in arguments:
                raise InputError(f"{key} stands under [{name}]; move it above the first [table]")
            if key not in arguments:
                raise unknown(f"key for {what}:", key, arguments)
        for key, slot in arguments.items():
            if slot.default is slot.empty and key not in table:
                raise InputError(f"the medium {what} needs {key}; add {key} = ... to its table")
        functions = ("level_function", "inside", "outside", "tiles", "edges", "vertices")
        return maker(**fixed, **{k: (self.function if k in functions else self.number)(v, k) for k, v in table.items()})

    def _data_path(self, name: Any) -> Path | list[Path]:
        def beside_the_file(one: object) -> Path:
            return self.folder / str(one).strip().replace("\\", "/")

        return list(map(beside_the_file, name)) if isinstance(name, list) else beside_the_file(name)

    def data_files(self) -> list[Path]:
        found: list[Path] = []
        pending = list(self.entries.values())
        while pending:
            value = pending.pop()
            if isinstance(value, dict):
                named = [self._data_path(name) for key, name in value.items() if key.lower() in _FILES]
                found += [file for path in named for file in files_of(path)]
                pending += value.values()
            elif isinstance(value, list):
                pending += value
        return found

    def identity(self, swept: str | None = None) -> str:
        """A hash of all that the answer depends on, but the parameter `swept`. Sweep tables store it."""
        others = {name: text for name, text in self.parameters.items() if name != swept}
        entries = {key: value for key, value in self.entries.items() if key != "max_memory"}
        entries |= {key: self.number(entries[key], key) for key in ("tol", "dim") if key in entries}
        entries |= {} if self.job in FIRST_JOBS else {"job": self.job}
        digest = hashlib.sha256(json.dumps([entries, others, self.method], sort_keys=True, default=str).encode())
        for path in self.data_files():
            for piece in read_pieces(path):
                digest.update(piece)
        return "p" + digest.hexdigest()[:12]
