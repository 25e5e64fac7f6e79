"""What Numba lacks: a vector of 64 floats as one value, and calls to C functions on addresses.

A row of an array of shape (rows, ``LANES``) holds one number for each of 64 policies that run side by side. As one
LLVM vector, a sum over such rows stays in registers, whatever the width of the processor's own vectors.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol, Self, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

LANES = 64
"""Four of the widest registers, which is enough to hide the latency of a multiply-add."""

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
Values = Sequence[ir.Value]
Lowered = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, _VECTOR)


_lanes = _LanesType()


def _row(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [values[1]])


@intrinsic
def _load(_typing: object, array: types.Array, _index: types.Integer) -> Lowered:
    """One row of a contiguous array of single precision."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
        return builder.load(_row(context, builder, signature, values), align=4)

    return _lanes(array, types.intp), lower


@intrinsic
def _store(_typing: object, array: types.Array, _index: types.Integer, _value: _LanesType) -> Lowered:
    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
        builder.store(values[2], _row(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), lower


@intrinsic
def _filled(_typing: object, _number: types.Number) -> Lowered:
    """The same number in every lane."""

    def lower(
        _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, values: Values
    ) -> ir.Value:
        first = builder.insert_element(_VECTOR(ir.Undefined), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), lower


def _elementwise(combine: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> Callable[..., object]:
    @intrinsic
    def apply(_typing: object, _left: _LanesType, _right: _LanesType) -> Lowered:
        return _lanes(_lanes, _lanes), lambda context, builder, signature, values: combine(builder, *values)

    return apply


_larger = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_smaller = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _define(operators: Sequence[Callable[..., object]], apply: Callable[..., object]) -> None:
    def typed(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature.
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None

    for each in operators:
        overload(each, inline="always")(typed)


_FUSE = ("contract",)
_define([operator.add, operator.iadd], _elementwise(lambda builder, a, b: builder.fadd(a, b, flags=_FUSE)))
_define([operator.sub], _elementwise(lambda builder, a, b: builder.fsub(a, b, flags=_FUSE)))
_define([operator.mul], _elementwise(lambda builder, a, b: builder.fmul(a, b, flags=_FUSE)))


@intrinsic
def _call(
    _typing: object, _address: types.Integer, pointers: types.UniTuple, _count: types.Number
) -> Lowered:
    """Calls ``int32 function(pointer, ..., double count)``, with the pointers given as a tuple of addresses."""

    def lower(
        _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, values: Values
    ) -> ir.Value:
        given = [
            builder.inttoptr(each, cgutils.voidptr_t) for each in cgutils.unpack_tuple(builder, values[1])
        ]
        form = ir.FunctionType(ir.IntType(32), [cgutils.voidptr_t] * len(given) + [ir.DoubleType()])
        return builder.call(builder.inttoptr(values[0], form.as_pointer()), [*given, values[2]])

    return types.int32(types.uintp, pointers, types.float64), lower


@intrinsic
def _copy(_typing: object, _target: types.Integer, _source: types.Integer, _size: types.Integer) -> Lowered:
    """C's ``memcpy``. Numba's assignment of one array to another needs an allocator, in case they overlap."""

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, values: Values) -> ir.Value:
        target, source = (builder.inttoptr(each, cgutils.voidptr_t) for each in values[:2])
        cgutils.raw_memcpy(builder, target, source, values[2], 1)
        return context.get_dummy_value()

    return types.void(types.uintp, types.uintp, types.intp), lower


class Vector(Protocol):
    """One number in each lane. It exists only inside compiled code, where these are the intrinsics' signatures."""

    def __add__(self, other: Self) -> Self: ...
    def __sub__(self, other: Self) -> Self: ...
    def __mul__(self, other: Self) -> Self: ...


load = cast(Callable[[NDArray[np.float32], int], Vector], _load)
store = cast(Callable[[NDArray[np.float32], int, Vector], None], _store)
filled = cast(Callable[[float], Vector], _filled)
larger = cast(Callable[[Vector, Vector], Vector], _larger)
smaller = cast(Callable[[Vector, Vector], Vector], _smaller)
call = cast(Callable[[int, tuple[int, ...], float], int], _call)
copy = cast(Callable[[int, int, int], None], _copy)
