"""Two things that compiled loops over short rows and scattered memory need, and Numba does not offer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic as _intrinsic

from .compiled import inlined_kernel

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic  # type: ignore[assignment, unused-ignore]

_FOR_READING, _KEEP_IN_ALL_CACHES, _DATA_CACHE = 0, 3, 1


@inlined_kernel
def upto(count: int) -> range:
    """range(count) in unsigned integers, which spare each index the test for counting from the end."""
    return range(np.uint64(0), np.uint64(count))


def emit_prefetch(builder: Any, address: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    hints = [cgutils.int32_t(hint) for hint in (_FOR_READING, _KEEP_IN_ALL_CACHES, _DATA_CACHE)]
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *hints])


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Start loading array[row] into the cache. It is harmless if there is no such row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        structure = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(structure.strides, 0))
        address = builder.gep(builder.bitcast(structure.data, cgutils.voidptr_t), [offset])
        emit_prefetch(builder, address)
        return context.get_dummy_value()

    return types.none(array, types.intp), generate
