"""Checking the arrays from which a user makes a Function."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.samples import Samples
from ..expressions.series import Series
from ..lattice.lift import MAX_INDEX, lift_columns
from ..lattice.torus import Torus
from ..runtime.arrays import Array, frozen, numeric, require_finite
from ..runtime.errors import InputError, shorten, unknown
from ..runtime.ranks import Team
from ..runtime.snapshot import snapshot

KINDS = {"voxels": True, "smooth": False}


def checked_modes(indices: ArrayLike, amplitudes: ArrayLike, projection: ArrayLike) -> tuple[Torus, Series]:
    torus, mixing = lift_columns(projection)
    rows, values = numeric(indices, "indices"), numeric(amplitudes, "amplitudes", allow_complex=True)
    if rows.ndim == 1 and (len(mixing) == 1 or not rows.size):
        rows = rows.reshape(-1, len(mixing))
    if values.ndim != 1 or rows.shape != (len(values), len(mixing)):
        raise InputError(
            f"indices of shape {rows.shape} and amplitudes of shape {values.shape} do not fit a projection with "
            f"{len(mixing)} columns; give m x {len(mixing)} indices and m amplitudes"
        )
    if (rows != np.rint(rows)).any() or np.abs(rows).max(initial=0) > MAX_INDEX:
        raise InputError("indices must be integers, below 2^40 in size; put the frequencies in the projection")
    return torus, Series.collect(rows.astype(np.int64) @ mixing, values)


def checked_samples(array: ArrayLike, projection: ArrayLike, kind: object, mirror: object) -> tuple[Torus, Samples]:
    if kind is not None and str(kind).strip().lower() not in KINDS:
        raise unknown("kind of samples", kind, KINDS)
    if not isinstance(mirror, bool | np.bool_):
        raise InputError(f"mirror must be true or false, without quotes, not {shorten(mirror)}")
    torus, mixing = lift_columns(numeric(projection, "the projection") / 2 if mirror else projection)
    if isinstance(array, np.memmap) and array.dtype.kind in "biuf":
        values = frozen(snapshot(array))
        require_finite(values, "the samples")
    else:
        values = frozen(numeric(array, "the samples", allow_complex=True))
    if values.ndim != len(mixing) or not values.size:
        raise InputError(
            f"the samples have shape {values.shape}, but the projection has {len(mixing)} columns; "
            "the array needs one non-empty axis for each column"
        )
    if torus.axes < len(mixing):
        raise InputError(
            f"the projection's columns are rationally dependent, {_relation(mixing)}, so the samples cover more "
            "than the function; sample it on a torus with independent columns"
        )
    piecewise = None if kind is None else KINDS[str(kind).strip().lower()]
    return torus, Samples(values, mixing, piecewise, bool(mirror))


def _relation(mixing: Array) -> str:
    import sympy

    vector = sympy.Matrix(mixing.T.tolist()).nullspace()[0] if mixing.size else sympy.eye(len(mixing))[:, 0]
    factors = vector * math.lcm(*(entry.q for entry in vector))
    return " ".join(f"{int(factor):+d}*p{column + 1}" for column, factor in enumerate(factors) if factor) + " = 0"


def require_same_points(coordinates: Sequence[Array], team: Team) -> None:
    digests = [(x.shape, hashlib.sha256(x.tobytes()).digest()) for x in coordinates]
    if rank := team.first_to_differ(digests):
        raise InputError(
            f"ranks 0 and {rank} gave different points to a function that they share; give all ranks the same points"
        )
