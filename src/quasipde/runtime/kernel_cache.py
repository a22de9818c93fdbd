"""Keeping compiled kernels on disk.

Numba's own cache watches only the file that a kernel is written in, and trusts whatever it finds. This one watches
every file of the package that the kernel's file imports, directly or not, and checks what it loads. Whatever goes
wrong with it, the kernel is compiled again.
"""

import functools
import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from .ranks import launcher_rank

_RELATIVE_IMPORT = re.compile(r"^from (?P<dots>\.+)(?P<module>[\w.]*) import (?P<names>\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _announce() -> None:
    """Explain the pause, once."""
    if launcher_rank() == 0 and sys.stderr is not None:
        print("quasipde: compiling kernels for this machine; later runs reuse them", file=sys.stderr, flush=True)


@functools.cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@functools.cache
def _imported_files(path: Path) -> list[Path]:
    candidates = []
    for statement in _RELATIVE_IMPORT.finditer(_source(path)):
        base = path.parents[len(statement["dots"]) - 1].joinpath(*statement["module"].split("."))
        candidates.append(base.with_suffix(".py") if not base.is_dir() else base / "__init__.py")
        candidates += [base / f"{name}.py" for name in re.findall(r"\w+", statement["names"]) if base.is_dir()]
    return [candidate for candidate in candidates if candidate.is_file()]


@functools.cache
def source_stamp(path: Path) -> str:
    """A hash of a file and of all that it imports from the package."""
    files = [path]
    for file in files:
        files += [imported for imported in dict.fromkeys(_imported_files(file)) if imported not in files]
    return hashlib.sha256("\0".join(map(_source, files)).encode()).hexdigest()


class _CheckedFiles(caching.IndexDataCacheFile):
    """Each entry carries its own key and a checksum: damaged machine code would crash the process, or worse."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # Unpickling a damaged file can raise anything.
            return {}

    def save(self, key: Any, data: Any) -> None:
        payload = serialize.dumps((self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if entry is None:
            return None
        checksum, payload = entry
        if hashlib.sha256(payload).digest() != checksum:
            return None
        # Two processes that compile at once may give one file name to two entries.
        stamp, own_key, data = pickle.loads(payload)
        return data if (stamp, own_key) == (self._source_stamp, key) else None


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = source_stamp(Path(inspect.getfile(function)))
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        with suppress(Exception):
            compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full or read-only disk.
            super().save_overload(signature, compiled)


class _NoCache(caching.NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce()


def cache_for(function: Callable[..., Any]) -> Any:
    """The object through which Numba loads and saves one kernel."""
    try:
        return _KernelCache(function)
    except (RuntimeError, OSError):  # No folder can be written, or the source cannot be read.
        return _NoCache()
