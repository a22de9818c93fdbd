"""HDF5, with the layouts of NetCDF-4, FANS and DREAM.3D; and classic NetCDF."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ..text import read_bytes
from .conventions import Dimension, decoded, laid_out, text_of
from .volume import AXES, Choices, Volume, chosen_variable

# NetCDF-4 keeps a dimension without coordinates as a scale of zeros, under a name that starts so.
_BARE_DIMENSION = "This is a netCDF dimension but not"
_CLASSIC, _CLASSIC_WITH_WIDE_DATA = b"CDF", b"CDF\x05"
_DREAM3D_ORDER = "zyx"


def complex_if_paired(array: Array) -> Array:
    """HDF5 has no complex numbers; MATLAB writes them as records of two fields."""
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _without_bounds(arrays: Mapping[str, Any], attributes: list[Mapping[str, Any]]) -> dict[str, Any]:
    """A coordinate may name an array that holds the ends of its cells."""
    bounds = {text_of(own["bounds"]) for own in attributes if "bounds" in own}
    return {name: array for name, array in arrays.items() if PurePosixPath(name).name not in bounds}


def _dimensions(dataset: Any) -> list[Dimension]:
    """HDF5's own reader of labels crashes on those of fixed length, so the attribute is read here."""
    labels = [text_of(label) for label in np.ravel(dataset.attrs.get("DIMENSION_LABELS", []))]
    return list(map(_dimension, dataset.dims, labels + [""] * dataset.ndim))


def _dimension(axis: Any, label: str) -> Dimension:
    if not len(axis):
        return Dimension(label)
    scale = axis[0]
    name = label or PurePosixPath(scale.name).name
    if text_of(scale.attrs.get("NAME", "")).startswith(_BARE_DIMENSION) or scale.dtype.kind not in "iuf":
        return Dimension(name)
    return Dimension(name, partial(np.asarray, scale), dict(scale.attrs))


def _dream3d_voxel(dataset: Any) -> tuple[float, ...] | None:
    """The sides along x, y and z, if this is an array of the cells of an image geometry.

    DREAM.3D 6 keeps the geometry in a group beside that of the arrays, and DREAM3D-NX in the attributes above it.
    """
    container = dataset.parent.parent
    geometry = container.get("_SIMPL_GEOMETRY", container.attrs)
    facts = {key.strip("_").lower(): key for key in geometry}
    if not {"spacing", "dimensions"} <= set(facts):
        return None
    counts, sides = (np.ravel(geometry[facts[key]]).tolist() for key in ("dimensions", "spacing"))
    return tuple(sides) if list(dataset.shape[:3]) == counts[::-1] else None


def _chosen_dataset(file: Any, variable: str | None, path: Path) -> Any:
    import h5py

    datasets, scales = {}, []

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        if item.is_scale:  # NetCDF keeps the coordinates along each axis as arrays of their own.
            scales.append(item.attrs)
        elif item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"):
            datasets[name] = item

    file.visititems(collect)
    variable = variable and variable.strip("/")
    if variable in datasets:
        return datasets[variable]
    cells = {name: item for name, item in datasets.items() if item.shape[3:] in ((), (1,)) and _dream3d_voxel(item)}
    likely = cells or _without_bounds(datasets, scales)
    by_last_part = [item for name, item in likely.items() if f"/{name}".endswith(f"/{variable}")]
    return by_last_part[0] if len(by_last_part) == 1 else chosen_variable(likely, variable, path)


def _read_classic(path: Path, choices: Choices) -> Volume:
    from scipy.io import netcdf_file

    if read_bytes(path, 4) == _CLASSIC_WITH_WIDE_DATA:
        raise InputError(f"{path} is NetCDF in the format CDF-5; convert it, as with nccopy -k nc4")
    choices.require_bytes(path, path.stat().st_size)
    with netcdf_file(path, mmap=False) as file:
        numeric = {name: own for name, own in file.variables.items() if own.shape and own.data.dtype.kind in "iuf"}
    coordinates = {name: own for name, own in numeric.items() if own.dimensions == (name,)}
    arrays = {name: own for name, own in numeric.items() if name not in coordinates}
    arrays = _without_bounds(arrays, [own._attributes for own in coordinates.values()])
    chosen = chosen_variable(arrays, choices.variable, path)
    choices.require_room(path, chosen.shape, float)
    dimensions = [
        Dimension(name, own.data.copy, own._attributes) if (own := coordinates.get(name)) else Dimension(name)
        for name in chosen.dimensions
    ]
    return laid_out(decoded(chosen.data, chosen._attributes, True, choices, path), dimensions, None, choices, path)


def read_hdf5(path: Path, choices: Choices) -> Volume:
    if read_bytes(path, len(_CLASSIC)) == _CLASSIC:
        return _read_classic(path, choices)
    import h5py

    with h5py.File(path, "r") as file:
        dataset = _chosen_dataset(file, choices.variable, path)
        attributes = dataset.attrs
        is_netcdf = "_NCProperties" in file.attrs or path.suffix.lower().startswith(".nc")
        # Decoding makes one more copy, in double precision.
        choices.require_room(path, dataset.shape, f"V{dataset.dtype.itemsize + 8 * is_netcdf}")
        array = decoded(complex_if_paired(dataset[()]), attributes, is_netcdf, choices, path)
        voxel = _dream3d_voxel(dataset)
        # The tools of FANS put the order on a volume, or on its group.
        of_group = dataset.parent.attrs.get("permute_order") if array.ndim >= len(AXES) else None
        stated = attributes.get("permute_order", of_group)
        order = None if stated is None else text_of(stated).lower()
        if voxel or (path.suffix.lower() == ".dream3d" and array.ndim > len(_DREAM3D_ORDER)):
            order = _DREAM3D_ORDER
        volume = laid_out(array, _dimensions(dataset), order, choices, path)
    return replace(volume, voxel=voxel, stated=(True,) * len(voxel), unit="") if voxel else volume
