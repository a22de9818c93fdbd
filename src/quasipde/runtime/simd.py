"""Vectors of 64 bytes for Numba kernels. LLVM splits them to fit whatever registers the processor has."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike

from .arrays import Array
from .compiled import kernel
from .intrinsics import emit_prefetch, intrinsic

VECTOR_BYTES = 64


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _element(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    vector = context.get_value_type(Vector(array_type.dtype))
    return builder.bitcast(_element(context, builder, array_type, array, offset), vector.as_pointer())


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


# Offsets below count elements from the start of a C-contiguous array, whatever its shape, and are not checked.


@intrinsic
def width(typing: Any, array: Any) -> Any:
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).width)


@kernel
def aligned_zeros(rows: int, length: int, like: Array) -> Array:
    """A buffer that starts on a line of the cache, since a vector that straddles two costs two loads."""
    room = np.zeros(rows * length + width(like), like.dtype)
    start = -np.int64(room.ctypes.data) % VECTOR_BYTES // like.itemsize
    return room[start : start + rows * length].reshape(rows, length)


def zeros_on_a_line(rows: int, length: int, dtype: DTypeLike) -> Array:
    """What `aligned_zeros` is within a kernel."""
    room = np.zeros(rows * length + VECTOR_BYTES, dtype)
    start = -room.ctypes.data % VECTOR_BYTES // room.itemsize
    return room[start : start + rows * length].reshape(rows, length)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def element(typing: Any, array: Any, offset: Any) -> Any:
    """What `load` is for a single number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_element(context, builder, array, *arguments))

    return array.dtype(array, types.intp), generate


@intrinsic
def prefetch_at(typing: Any, array: Any, offset: Any) -> Any:
    """Start loading an element into the cache. It is harmless if there is no such element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, _element(context, builder, array, *arguments))
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def splat(typing: Any, array: Any, offset: Any) -> Any:
    """One element in every lane."""
    kind = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
        value = builder.load(_element(context, builder, array, *arguments))
        return _shuffle(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), empty, [0] * kind.width)

    return kind(array, types.intp), generate


def _lane_by_lane(instruction: str) -> Callable[..., Any]:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return left(left, right), generate

    operation.__name__ = operation.__qualname__ = instruction
    return intrinsic(operation)


plus, minus, times = _lane_by_lane("fadd"), _lane_by_lane("fsub"), _lane_by_lane("fmul")


def _spell(symbol: Callable[[Any, Any], Any], operation: Callable[..., Any]) -> None:
    @overload(symbol)
    def on_vectors(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants the same signature here as in the lambda, so there can be no annotations.
        return (lambda left, right: operation(left, right)) if isinstance(left, Vector) else None


_spell(operator.add, plus)
_spell(operator.sub, minus)
_spell(operator.mul, times)


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = arguments[0].type, f"llvm.fmuladd.v{left.width}f{left.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        return builder.call(function, arguments)

    return left(left, right, addend), generate


@intrinsic
def zero_above(typing: Any, vector: Any, sizes: Any, limits: Any) -> Any:
    """The vector, with 0 in each lane whose size is above its limit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_kept = builder.fcmp_ordered("<=", *arguments[1:])
        return builder.select(is_kept, arguments[0], ir.Constant(arguments[0].type, None))

    return vector(vector, sizes, limits), generate


@intrinsic
def transpose(typing: Any, source: Any, start: Any, target: Any, place: Any) -> Any:
    """Copy a 16 x 16 tile of consecutive elements, transposed."""
    size = Vector(source.dtype).width

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(which: int, row: int, column: int) -> Any:
            offset = builder.add(arguments[which + 1], context.get_constant(types.intp, 16 * row + column))
            return _address(context, builder, signature.args[which], arguments[which], offset)

        zipped = [lane // 2 + size * (lane % 2) for lane in range(2 * size)]
        for top in range(0, 16, size):
            for left in range(0, 16, size):
                rows = [builder.load(address(0, top + row, left), align=4) for row in range(size)]
                for _ in range(size.bit_length() - 1):
                    pairs = zip(rows[: size // 2], rows[size // 2 :])
                    rows = [_shuffle(builder, a, b, half) for a, b in pairs for half in (zipped[:size], zipped[size:])]
                for row, vector in enumerate(rows):
                    builder.store(vector, address(2, left + row, top), align=4)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp), generate
