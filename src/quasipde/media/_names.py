"""The media that a name alone stands for, in a problem file or as a coefficient."""

import inspect
from collections.abc import Callable
from functools import partial

from ..functions.function import Function
from ..runtime.errors import InputError
from ._phases import fibonacci, two_phase
from ._shapes import inclusions, tiling
from ._waves import bilayer, icosahedral, star

NAMED: dict[str, Callable[..., Function]] = {
    maker.__name__: maker for maker in (bilayer, fibonacci, icosahedral, inclusions, star, tiling, two_phase)
}
NAMED |= {"octagonal": partial(star, 8), "decagonal": partial(star, 10), "dodecagonal": partial(star, 12)}


def named_medium(text: str) -> Function | None:
    """None if no medium has this name."""
    name = text.strip().lower()
    if name not in NAMED:
        return None
    for key, slot in inspect.signature(NAMED[name]).parameters.items():
        if slot.default is slot.empty:
            raise InputError(f"the medium {name} needs {key}; make it with quasipde.media.{name}(...)")
    return NAMED[name]()
