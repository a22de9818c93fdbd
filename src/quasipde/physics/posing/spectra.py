"""From what the user gave to a checked spectral problem."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...expressions.points import even_angles
from ...expressions.tree import Node, constant_value, negative, operate
from ...functions.function import together, with_relations_in_reach
from ...ranges.survey import at_rows, survey
from ...runtime.arrays import Array, frozen, numeric
from ...runtime.errors import InputError, shorten
from ..core.coefficient import Coefficient
from ..core.ellipticity import check_ellipticity
from ..core.spectral_problem import Ranges, SpectralProblem
from ..equations.conduction import conductor
from ..equations.elastic import Elastic
from .in_time import named_function
from .linear import require_real, spare_torus

_MOST_PLACES = 1_000_000
_MOST_VALUES = 100_000_000
_WIDTHS_IN_THE_RANGE = 100
_POINTS = 4096
# A width below this share of the places is lost in their rounding.
_LEAST_WIDTH = 1e-9
_LARGEST = 1e50


def _checked_places(given: Mapping[str, Any]) -> tuple[Array, bool]:
    names = [name for name in ("energies", "frequencies") if given.get(name) is not None]
    if len(names) != 1:
        raise InputError("spectrum needs either energies or frequencies, and not both, as in np.linspace(0, 2, 201)")
    places = np.atleast_1d(numeric(given[names[0]], names[0]))
    if places.ndim != 1 or not 0 < len(places) <= _MOST_PLACES:
        raise InputError(f"{names[0]} must be a list of 1 to {_MOST_PLACES} numbers, not {shorten(given[names[0]])}")
    if np.abs(places).max() > _LARGEST:
        raise InputError(f"{names[0]} must be below {_LARGEST:g} in size; change the units")
    if (by_frequency := names == ["frequencies"]) and places.min() < 0:
        raise InputError(f"frequencies must not be negative, and one is {places.min():g}")
    return frozen(places), by_frequency


def _checked_width(width: object, places: Array) -> float:
    if width is None and not np.ptp(places):
        raise InputError("a single energy or frequency has no range to take a width from; give width")
    if width is None:
        width = float(np.ptp(places)) / _WIDTHS_IN_THE_RANGE
    if isinstance(width, bool) or not isinstance(width, numbers.Real) or not 1 / _LARGEST < float(width) < _LARGEST:
        raise InputError(f"width must be a positive number, the deviation of the smoothing, not {shorten(width)}")
    if float(width) < _LEAST_WIDTH * np.abs(places).max():
        raise InputError(f"width = {float(width):g} is lost in rounding beside {np.abs(places).max():g}; raise it")
    return float(width)


def _checked_wave_vectors(given: object, dim: int, places: int) -> Array | None:
    if given is None:
        return None
    vectors = numeric(given, "wave_vectors")
    if vectors.ndim < 2:
        vectors = vectors.reshape(-1, 1) if dim == 1 else vectors.reshape(1, -1)
    if vectors.ndim != 2 or vectors.shape[1] != dim or not len(vectors):
        raise InputError(
            f"wave_vectors has the shape {np.shape(given)}, but the medium is in R^{dim}; "  # type: ignore[call-overload]
            f"give a row of {dim} for each wave vector, or another dim"
        )
    if len(vectors) * places > _MOST_VALUES:
        raise InputError(f"the spectral function may have at most {_MOST_VALUES:g} values; give fewer wave_vectors")
    return frozen(vectors)


def _extremes(node: Node, name: str) -> tuple[float, float]:
    if (value := constant_value(node)) is not None:
        return value.real, value.real
    # A survey seeks the least value only until its sign is sure, but the greatest in full.
    return -survey(negative(node), name).highest, survey(node, name).highest


def _ranges(coefficient: Coefficient, potential: Node, density: Node, axes: int) -> Ranges:
    landmarks = [check_ellipticity(coefficient).landmarks, even_angles(_POINTS, axes)]
    check_ellipticity(Coefficient.scalar(density, name="the density"))
    _extremes(potential, "the potential")
    ratios = coefficient.with_entries(operate("div", [entry, density]) for entry in coefficient.entries)
    for entry in (entry for entry in ratios.entries if constant_value(entry) is None):
        landmarks += [survey(own, coefficient.name).landmarks for own in (entry, negative(entry))]
    rows = np.concatenate(landmarks)
    speeds = np.linalg.eigvalsh(ratios.at_rows(rows))
    mean = np.linalg.eigvalsh(coefficient.at_rows(rows).mean(axis=0)) / at_rows(density, rows).mean()
    levels = _extremes(operate("div", [potential, density]), "the potential")
    return Ranges(*levels, float(speeds.min()), float(np.exp(np.log(mean).mean())), float(speeds.max()))


def pose_spectrum(given: Mapping[str, Any], dim: int | None) -> SpectralProblem:
    """`given` has the arguments of `spectrum`."""
    places, by_frequency = _checked_places(given)
    width, coefficient = _checked_width(given["width"], places), given["coefficient"]
    if isinstance(coefficient, Elastic):
        raise InputError("spectrum takes a scalar or matrix coefficient, and not Elastic")
    data = {name: named_function(name, given[name]) for name in ("potential", "density")}
    default = 1.0 if by_frequency else 0.5
    material = conductor(default if coefficient is None else coefficient, dim, max(f._torus.dim for f in data.values()))
    space = material.equation.dim
    functions = [*material.functions, *(named_function(name, own, space) for name, own in data.items())]
    for name, own in zip(["the coefficient"] * len(material.functions) + ["the potential", "the density"], functions):
        require_real([own], name)
    torus, nodes = with_relations_in_reach(*together(functions + spare_torus(functions), space))
    *entries, potential, density = nodes[: len(functions)]
    checked = material.coefficient(entries)
    ranges = _ranges(checked, potential, density, torus.axes)
    if by_frequency and ranges.bottom < -_LEAST_WIDTH * width**2:
        raise InputError("the potential is negative in places, so a frequency may be imaginary; give energies")
    wave_vectors = _checked_wave_vectors(given["wave_vectors"], space, len(places))
    return SpectralProblem(torus, checked, potential, density, ranges, places, by_frequency, width, wave_vectors)
