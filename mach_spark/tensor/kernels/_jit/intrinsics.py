"""How Numba emits the functions of `vectors`, and an array over an address."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function, unpack_tuple
from numba.extending import (
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from mach_spark.tensor.kernels._jit import vectors

_WORD = ir.IntType(32)
_ARRAY, _INTEGER = numba.types.Array, numba.types.Integer


class _Vector(numba.types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"vector({lanes} x {dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _address(context: Any, builder: Any, signature: Any, given: Any, kind: Any) -> Any:
    """Of array.flat[at], where those are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, given[0]).data
    at = context.cast(builder, given[1], signature.args[1], numba.intp)
    return builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


def _instruction(function: Any, result: Callable[..., Any], *types: Any) -> Callable[..., Any]:
    """Register how `function` is emitted. `result` gives its type from those of its arguments."""
    type_callable(function)(lambda _: result)
    return lower_builtin(function, *types)


def array_at(address: Any, shape: Any) -> Any:
    """Like numba.carray, which needs Numba's runtime."""


def _viewed(address: Any, shape: Any) -> Any:
    return _ARRAY(address.dtype, shape.count, "C")


@_instruction(array_at, _viewed, numba.types.CPointer, numba.types.UniTuple)
def _view(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    array, shape = context.make_array(signature.return_type)(context, builder), given[1]
    strides = [size := shape.type.element(signature.return_type.dtype.bitwidth // 8)]
    for length in reversed(unpack_tuple(builder, shape)[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=given[0], shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


def _loaded(array: Any, at: Any, lanes: Any) -> Any:
    return _Vector(array.dtype, lanes.literal_value) if hasattr(lanes, "literal_value") else None


@_instruction(vectors.load, _loaded, _ARRAY, _INTEGER, _INTEGER)
def _load(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(_address(context, builder, signature, given, vector), align=1)


@_instruction(vectors.store, lambda array, at, vector: numba.void, _ARRAY, _INTEGER, _Vector)
def _store(context: Any, builder: Any, signature: Any, given: Any) -> None:
    builder.store(given[2], _address(context, builder, signature, given, given[2].type), align=1)


@_instruction(vectors.larger, lambda left, right: right, _Vector, _Vector)
def _larger(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *given), *given)


@_instruction(vectors.prefetch, lambda array, at: numba.void, _ARRAY, _INTEGER)
def _prefetch(context: Any, builder: Any, signature: Any, given: Any) -> None:
    address = _address(context, builder, signature, given, ir.IntType(8))
    kind = ir.FunctionType(ir.VoidType(), [address.type, _WORD, _WORD, _WORD])
    function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _WORD(0), _WORD(3), _WORD(1)])  # read, keep, data


@_instruction(vectors.lowest_bit, lambda word: numba.int64, numba.uint64)
def _lowest_bit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.cttz(given[0], ir.IntType(1)(0))


def _lanewise(name: str, context: Any, builder: Any, signature: Any, given: Any) -> Any:
    left, right = given
    if not isinstance(signature.args[0], _Vector):
        scalar = context.cast(builder, left, signature.args[0], signature.return_type.dtype)
        left = builder.insert_element(right.type(ir.Undefined), scalar, _WORD(0))
        left = builder.shuffle_vector(left, left, ir.VectorType(_WORD, right.type.count)(None))
    return getattr(builder, name)(left, right, flags=["contract"])


def _of_vectors(left: Any, right: Any) -> Any:
    return right if isinstance(right, _Vector) else None


for _operator, _name in ((operator.add, "fadd"), (operator.mul, "fmul")):
    _register = _instruction(_operator, _of_vectors, numba.types.Any, _Vector)
    _register(functools.partial(_lanewise, _name))
