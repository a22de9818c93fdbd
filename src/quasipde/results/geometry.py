"""The layout of the scans behind a result, as the summary says it."""

from collections.abc import Iterable, Sequence
from typing import Any

from ..expressions.geometry import DEFAULT, FILE, FLAG, Geometry
from ..expressions.samples import Samples
from ..expressions.tree import leaves
from ..functions.function import Function

_ORIGINS = {FILE: "from the file", FLAG: "from a flag or keyword", DEFAULT: "by default"}


def geometries(functions: Iterable[Function]) -> list[Geometry]:
    """Of the samples that were read from files, each once."""
    samples = (leaf for function in functions for leaf in leaves(function._node) if isinstance(leaf, Samples))
    return list({repr(leaf.geometry): leaf.geometry for leaf in samples if leaf.geometry}.values())


def _sides(geometry: Geometry) -> str:
    if geometry.spacing is None:
        return "as the projection gives them"
    origins = dict.fromkeys(geometry.spacing_from)
    notes = [
        ", ".join(axis for axis, own in zip("xyz", geometry.spacing_from) if own == origin) + " " + _ORIGINS[origin]
        for origin in origins
    ]
    sides = " x ".join(f"{side:.6g}" for side in geometry.spacing) + (f" {geometry.unit}" if geometry.unit else "")
    return f"{sides} ({'; '.join(notes) if len(notes) > 1 else _ORIGINS[geometry.spacing_from[0]]})"


def _axes(geometry: Geometry) -> str:
    renamed = [f"its {own} is {ours} here" for own, ours in zip(sorted(geometry.axes), "xyz") if own != ours]
    order = geometry.axes or "the projection's columns"
    return ", ".join([f"stored as {order} ({_ORIGINS[geometry.axes_from]})", *renamed])


def geometry_rows(found: Iterable[Geometry]) -> list[tuple[str, str]]:
    distinct = {repr(geometry.facts): geometry for geometry in found}.values()
    return [
        row
        for geometry in distinct
        for row in (
            ("voxels", f"{' x '.join(map(str, geometry.counts))} ({_ORIGINS[geometry.counts_from]})"),
            ("spacing", _sides(geometry)),
            ("axes", _axes(geometry)),
        )
    ]


def geometry_facts(found: Sequence[Geometry]) -> dict[str, Any]:
    """For JSON. The first is that of the coefficient, if it has samples."""
    return {"voxels": found[0].facts} if found else {}


def geometry_columns(geometry: Geometry) -> tuple[dict[str, Any], dict[str, str]]:
    """For a table of scans: the columns of its file, and the cells to print."""
    columns = {
        "voxels": "x".join(map(str, geometry.counts)),
        "spacing": "x".join(f"{side:.6g}" for side in geometry.spacing or ()),
        "spacing_from": "/".join(dict.fromkeys(geometry.spacing_from)),
        "axes": geometry.axes,
        "axes_from": geometry.axes_from,
    }
    with_origins = {key: f"{columns[key]} ({columns[f'{key}_from']})" for key in ("spacing", "axes")}
    return columns, {"voxels": columns["voxels"]} | with_origins
