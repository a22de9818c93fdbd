"""A function given as a Python callable on the torus."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Array
from ..runtime.errors import InputError, shorten
from .leaf import MixedLeaf, Record
from .points import Points, along, own_angles, random_angles

# A callable is tried at this many points, and is periodic if a turn moves none by this share of its size.
_TRIAL_POINTS, _PERIODIC = 64, 1e-9


@dataclass(frozen=True, eq=False)
class Parent(MixedLeaf):
    """A user's callable. Its argument i is `mixing[i] . y`."""

    callable: Callable[..., ArrayLike]
    mixing: Array
    is_real: bool = True

    is_opaque = True

    @classmethod
    def checked(cls, parent: Callable[..., ArrayLike], mixing: Array) -> "Parent":
        if not callable(parent):
            raise InputError(f"from_parent needs a callable, not {shorten(parent)}")
        count = len(mixing)
        draws = random_angles(_TRIAL_POINTS, count).T
        # On a small grid with sides of several lengths, the result's shape shows which arguments are used.
        lengths = [2 + axis % 3 if axis < 8 else 1 for axis in range(count)]
        grid_values = _call(parent, [along(draws[axis, :length], axis, count) for axis, length in enumerate(lengths)])
        values = _call(parent, list(draws))
        finite = np.isfinite(values)
        tolerance = _PERIODIC * np.abs(values[finite]).max(initial=0)
        for axis in range(count):
            moved = _call(parent, list(draws + 2 * np.pi * (np.arange(count) == axis)[:, None]))
            if (np.abs(np.where(finite, moved, 0) - np.where(finite, values, 0)) > tolerance).any():
                raise InputError(
                    f"the parent function is not 2 pi-periodic in its argument {axis + 1}; "
                    "write it in angles, with the frequencies in the projection"
                )
        if grid_values.ndim == count:
            mixing = mixing * np.array([have == want for have, want in zip(grid_values.shape, lengths)])[:, None]
        return cls(parent, mixing, not np.iscomplexobj(values))

    def __reduce__(self) -> tuple[Any, ...]:
        # Python's own pickle takes a function only by its name, which a lambda or a local function does not have.
        from numba import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.callable), self.mixing, self.is_real)

    @property
    def real(self) -> bool:
        return self.is_real

    def identity(self) -> Iterator[bytes | memoryview]:
        return iter(())

    def record(self) -> Record:
        return Record({"kind": "callable"}, {})

    def values(self, points: Points) -> Array:
        return _call(self.callable, [angle % (2 * np.pi) for angle in own_angles(self.mixing, points)])


def _unpickled(code: bytes, mixing: Array, is_real: bool) -> Parent:
    return Parent(pickle.loads(code), mixing, is_real)


def _call(parent: Callable[..., ArrayLike], angles: list[Array]) -> Array:
    shape = np.broadcast_shapes(*(angle.shape for angle in angles))
    try:
        with np.errstate(all="ignore"):
            returned = parent(*(np.array(angle) for angle in angles))
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"the parent function raised {type(error).__name__}: {error}; "
            f"it must accept {len(angles)} broadcastable NumPy arrays, one for each column of the projection"
        ) from error
    values = np.asarray(None if isinstance(returned, list | tuple) else returned)
    if values.dtype.kind not in "biufc":
        raise InputError(
            f"the parent function returned {shorten(returned)}; it must return one array of numbers "
            "(for a matrix, make a nested list of Functions)"
        )
    if values.ndim and (values.ndim != len(shape) or any(a not in (1, b) for a, b in zip(values.shape, shape))):
        raise InputError(
            f"the parent function returned shape {values.shape} for arguments that broadcast to {shape}; "
            "it must work element by element"
        )
    return values if values.dtype.kind == "c" else values.astype(float, copy=False)
