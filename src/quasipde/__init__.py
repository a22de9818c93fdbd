"""Equations with quasiperiodic coefficients, and the effective properties of quasiperiodic materials.

The names in `__init__.pyi` are the public interface. Submodules other than `media` are private.
"""

from contextlib import suppress as _suppress

import lazy_loader as _lazy_loader

# Libraries that we load late import this, which Python forbids once the main thread has ended.
with _suppress(RuntimeError):
    import concurrent.futures.thread as _thread  # noqa: F401

# Names load on first use, so that `quasipde --help` imports nothing heavy.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
