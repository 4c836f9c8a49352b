"""What the kernels need of Numba beyond `njit`: a quick cache, short vectors and prefetching."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that Numba needs to compile any."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # If Numba's insides change, its own way is only slower.
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the code for later processes. A kernel can't allocate."""
    options: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
    dispatcher: Any = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError):  # no writable cache directory, as in some containers
        dispatcher._cache = _QuickCache(function)
    return dispatcher


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for the cache line of array.flat[at], which need not exist."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        data, number = context.make_array(array)(context, builder, given[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [given[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(3), number(1)])  # read, keep, data

    return numba.void(array, numba.intp), emit


def _lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.cttz(given[0], ir.IntType(1)(0))

    return numba.int64(numba.uint64), emit


def _put_lanes(
    _: Any, lanes: Any, out: Any, to: Any, weight: Any, x: Any, at: Any, add: Any
) -> Any:
    """`put_scaled` for a constant number of lanes, as one instruction."""
    vector = ir.VectorType(ir.DoubleType(), lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        def pointer(kind: Any, array: Any, offset: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        target, source = pointer(out, *given[1:3]), pointer(x, *given[4:6])
        weights = vector(ir.Undefined)
        for lane in range(vector.count):
            weights = builder.insert_element(weights, given[3], ir.IntType(32)(lane))
        term = builder.fmul(weights, builder.load(source, align=8), flags=["contract"])
        total = builder.fadd(builder.load(target, align=8), term, flags=["contract"])
        builder.store(builder.select(given[6], total, term), target, align=8)

    return numba.void(lanes, out, numba.intp, weight, x, numba.intp, numba.boolean), emit


prefetch: Any = intrinsic(_prefetch)
lowest_bit: Any = intrinsic(_lowest_bit)
_put: Any = intrinsic(prefer_literal=True)(_put_lanes)


@numba.njit(forceinline=True, _nrt=False)  # type: ignore[call-overload]
def put_scaled(
    out: np.ndarray, to: int, weight: float, x: np.ndarray, at: int, n: int, add: bool
) -> None:
    """out.flat[to : to + n] = weight * x.flat[at : at + n], or += with `add`.

    LLVM's own vector loops only pay on far longer rows than a factor has.
    """
    j = 0
    while j + 8 <= n:
        _put(8, out, to + j, weight, x, at + j, add)
        j += 8
    if n & 4:
        _put(4, out, to + j, weight, x, at + j, add)
        j += 4
    if n & 2:
        _put(2, out, to + j, weight, x, at + j, add)
        j += 2
    if n & 1:
        _put(1, out, to + j, weight, x, at + j, add)
