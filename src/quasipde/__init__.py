"""Elliptic equations with quasiperiodic coefficients, and effective tensors, with error bounds.

The names in `__all__` are the public interface. Submodules other than `media` are private.
"""

import importlib
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from .version import __version__

# Libraries that we load late import this, which Python forbids once the main thread has ended.
with suppress(RuntimeError):
    import concurrent.futures.thread  # noqa: F401

if TYPE_CHECKING:
    from . import media
    from .api import homogenize, solve
    from .files.result_file import load
    from .functions.function import Function, function
    from .methods.adaptive import Adaptive
    from .methods.collocation import Collocation
    from .methods.compressed import Compressed
    from .methods.filtered import Filtered
    from .methods.periodic import Periodic
    from .problem import source_for
    from .results import Homogenization, Solution
    from .runtime.errors import ConvergenceError, InputError

__all__ = [
    "Adaptive", "Collocation", "Compressed", "ConvergenceError", "Filtered", "Function", "Homogenization", "InputError",
    "Periodic", "Solution", "__version__", "function", "homogenize", "load", "media", "solve", "source_for",
]  # fmt: skip

# Names load on first use, so that `quasipde --help` imports nothing heavy.
_HOMES = {
    "api": ("homogenize", "solve"),
    "files.result_file": ("load",),
    "functions.function": ("Function", "function"),
    "methods.adaptive": ("Adaptive",),
    "methods.collocation": ("Collocation",),
    "methods.compressed": ("Compressed",),
    "methods.filtered": ("Filtered",),
    "methods.periodic": ("Periodic",),
    "problem": ("source_for",),
    "results": ("Homogenization", "Solution"),
    "runtime.errors": ("ConvergenceError", "InputError"),
}


def __getattr__(name: str) -> Any:
    if name == "media":
        return importlib.import_module(".media", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f".{module}", __name__), name))
    raise AttributeError(f"module 'quasipde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
