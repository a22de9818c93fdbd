"""The pictures of a Function."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..expressions.in_space import NO_TORUS, box_of
from ..expressions.tree import extents
from ..functions.function import Function, Window
from ..functions.modes import Computed
from ..functions.window import box_window, default_width, warn_if_aliased, window_ticks
from ..runtime.errors import InputError, unknown
from .fields import POINTS, draw_field
from .figures import given_or_new
from .spectra import draw_decay, draw_diffraction, strongest_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SPECTRA = {"diffraction": draw_diffraction, "decay": draw_decay}


def plot_function(function: Function, ax: Axes | None, kind: str, window: Window | None, points: int | None) -> Axes:
    if kind in SPECTRA:
        if not function._is_quasiperiodic:
            raise InputError(NO_TORUS)
        return SPECTRA[kind](given_or_new(ax), function._torus, strongest_modes(function), "f")
    if kind != "field":
        raise unknown("kind of picture", kind, ["field", *SPECTRA])
    reach = 1 if isinstance(function._body, Computed) else extents(function._body)
    if window is None and not function._is_quasiperiodic and (box := box_of(function._node)) is not None:
        window = box_window(box, len(POINTS))
    ticks = window_ticks(window, points, function._torus.dim, default_width(function._torus, reach), POINTS)
    values = function(*np.meshgrid(*ticks, indexing="ij", sparse=True))
    warn_if_aliased(lambda x: {"the function": function(*x)}, ticks)
    return draw_field(given_or_new(ax), ticks, values, "f")
