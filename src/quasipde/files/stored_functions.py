"""The coefficient and source inside a result file: a list of nodes, and the arrays of its leaves."""

import json
from typing import Any

import numpy as np

from ..expressions.elements import BoxElements
from ..expressions.geometry import Geometry
from ..expressions.in_space import BoxSamples, Coordinate
from ..expressions.leaf import Record
from ..expressions.samples import Samples
from ..expressions.series import Series
from ..expressions.tiling import TileDistance
from ..expressions.tree import LATER_OPERATIONS, RULES, Node, Operation, walk
from ..expressions.variable import Variable
from ..expressions.voxel_field import OwnCorners, VoxelField
from ..functions.antiderivatives import Antiderivative, PeriodicAntiderivative, RunningIntegral
from ..functions.function import Function
from ..functions.panels import Panels
from ..lattice.torus import Torus
from ..runtime.arrays import Array, frozen


def put(group: Any, name: str, array: Array, dimensions: tuple[str, ...] | None = None) -> None:
    """NetCDF has no complex numbers, so those take two variables."""
    dimensions = dimensions or tuple(f"{name}_{axis}" for axis in range(array.ndim))
    if np.iscomplexobj(array):
        put(group, f"{name}_real", array.real, dimensions)
        put(group, f"{name}_imag", array.imag, dimensions)
        return
    for dimension, size in zip(dimensions, array.shape):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size or None
    variable = group.create_variable(name, dimensions, array.dtype, fletcher32=True)
    step = max(1, (1 << 20) * len(array) // max(1, array.size))
    for start in range(0, len(array) if array.size else 0, step):
        variable[start : min(len(array), start + step)] = array[start : start + step]


def get(group: Any, name: str) -> Array:
    if name in group.variables:
        return np.asarray(group[name][...])
    real = np.asarray(group[f"{name}_real"][...])
    array = np.empty(real.shape, dtype=complex)
    array.real, array.imag = real, group[f"{name}_imag"][...]
    return array


def put_torus(group: Any, torus: Torus) -> None:
    put(group, "projection", torus.projection, ("space", "axis"))
    put(group, "projection_remainder", torus.remainder, ("space", "axis"))


def get_torus(group: Any) -> Torus:
    return Torus.from_parts(get(group, "projection"), get(group, "projection_remainder"))


def put_functions(group: Any, functions: dict[str, Any]) -> int:
    """Each value is None, a Function or nested tuples of them, all on one torus. A callable cannot be stored.

    Returns the oldest format that holds them.
    """
    versions = [1]
    numbers: dict[int, int] = {}
    nodes: list[dict[str, Any]] = []

    def number(given: Any) -> Any:
        if not isinstance(given, Function):
            return None if given is None else [number(part) for part in given]
        if "projection" not in group.variables:
            put_torus(group, given._torus)
        for node in walk(given._node):
            if id(node) not in numbers:
                numbers[id(node)] = len(nodes)
                record = _record_of(node, numbers)
                for part, array in record.arrays.items():
                    put(group, f"node{len(nodes)}_{part}", array)
                if isinstance(node, Antiderivative):
                    versions.append(_put_integrand(group.create_group(f"node{len(nodes)}"), node))
                nodes.append(record.entry)
                versions.append(record.version)
        return numbers[id(given._node)]

    group.attrs["roots"] = json.dumps({name: number(given) for name, given in functions.items()})
    group.attrs["nodes"] = json.dumps(nodes)
    return max(versions)


def _put_integrand(group: Any, leaf: Antiderivative) -> int:
    """It has a torus of its own, and so a group of its own."""
    put_torus(group, leaf.torus)
    return put_functions(group, {"integrand": None if leaf.integrand is None else Function(leaf.torus, leaf.integrand)})


def _get_antiderivative(group: Any, name: str, entry: dict[str, Any]) -> Antiderivative:
    torus, mixing = get_torus(group[name]), np.array(entry["mixing"], dtype=np.int64)
    integrand = get_functions(group[name])["integrand"]
    if entry["kind"] == "running integral":
        return RunningIntegral(torus, integrand._node, mixing, entry["accuracy"])
    panels = Panels(frozen(get(group, f"{name}_breaks")), frozen(get(group, f"{name}_coefficients")))
    return PeriodicAntiderivative(torus, integrand and integrand._node, mixing, panels)


def _record_of(node: Node, numbers: dict[int, int]) -> Record:
    if isinstance(node, Operation):
        entry = {"kind": node.name, "arguments": [numbers[id(argument)] for argument in node.arguments]}
        return Record(entry, {}, 2 if node.name in LATER_OPERATIONS else 1)
    return node.record()


def get_functions(group: Any) -> dict[str, Any]:
    """Whatever rests on a callable comes back as None."""
    roots = json.loads(group.attrs["roots"])
    if "projection" not in group.variables:
        return dict.fromkeys(roots)
    torus, nodes = get_torus(group), list[Node | None]()
    for number, entry in enumerate(json.loads(group.attrs["nodes"])):
        nodes.append(_get_node(group, f"node{number}", entry, nodes, torus.axes))

    def built(root: Any) -> Any:
        if isinstance(root, list):
            parts = tuple(map(built, root))
            return None if None in parts else parts
        node = None if root is None else nodes[root]
        return None if node is None else Function(torus, node)

    return {name: built(root) for name, root in roots.items()}


def _get_node(group: Any, name: str, entry: dict[str, Any], earlier: list[Node | None], axes: int) -> Node | None:
    kind = entry["kind"]
    if kind == "callable":
        return None
    if kind == "samples":
        array, mixing = frozen(get(group, f"{name}_samples")), np.array(entry["mixing"], dtype=np.int64)
        geometry = Geometry(**entry["geometry"]) if "geometry" in entry else None
        return Samples(array, mixing, entry.get("piecewise"), entry.get("mirrored", False), geometry)
    if kind == "variable":
        return Variable(entry["name"], axes)
    if kind == "coordinate":
        return Coordinate(axes, entry["direction"])
    if kind == "box samples":
        return BoxSamples(
            axes, frozen(get(group, f"{name}_values")), np.array(entry["box"]), tuple(entry["directions"])
        )
    if kind == "box elements":
        values = frozen(get(group, f"{name}_values"))
        edges = tuple(get(group, f"{name}_edges_{axis}") for axis in "xyz"[: values.ndim])
        return BoxElements(axes, values, np.array(entry["box"]), tuple(entry["directions"]), edges)
    if kind == "tiling":
        return TileDistance(entry["name"], entry["to_vertex"], np.array(entry["mixing"], dtype=np.int64))
    if kind == "mesh":
        nodes, pieces, affine = (frozen(get(group, f"{name}_{part}")) for part in ("nodes", "pieces", "affine"))
        mixing, rates = np.array(entry["mixing"], dtype=np.int64), entry["rates"] and np.array(entry["rates"])
        loose = OwnCorners(get(group, f"{name}_loose"), get(group, f"{name}_corners")) if entry.get("loose") else None
        return VoxelField(nodes, mixing, entry["subdivide"], tuple(entry["parities"]), pieces, affine, loose, rates)
    if kind in ("periodic integral", "running integral"):
        return _get_antiderivative(group, name, entry)
    if kind == "series":
        if "index" in entry:
            amplitudes = np.array(entry["amplitude"], dtype=float).view(complex).ravel()
            indices = np.array(entry["index"], dtype=np.int64).reshape(len(amplitudes), axes)
        else:
            indices, amplitudes = get(group, f"{name}_index"), get(group, f"{name}_amplitude")
        return Series(indices, amplitudes, entry["real"], entry["rounding"])
    if kind not in RULES:
        raise ValueError(f"unknown operation {kind!r}")
    arguments = tuple(earlier[number] for number in entry["arguments"])
    return None if any(argument is None for argument in arguments) else Operation(kind, arguments)
