"""From a kernel's Python to an object file, by Numba and LLVM."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import NoneType
from typing import Any, get_type_hints

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import (
    register_jitable,
)

from mach_spark.tensor.kernels._jit.declarations import HELPERS, ArgumentType
from mach_spark.tensor.kernels._jit.intrinsics import array_at

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
_INLINED: dict[str, Any] = dict.fromkeys(
    ["forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"], True
)


def compiled(
    function: Callable[..., Any], kinds: Sequence[ArgumentType], name: str, machine: Any
) -> bytes:
    """A C function `name`, which takes each array as its address and then its lengths."""
    with _jit_enabled():
        return _compiled(function, kinds, name, machine)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging one's own code. Kernels can only run compiled."""
    config: Any = numba.config
    config.reload_config()
    before, config.DISABLE_JIT = config.DISABLE_JIT, False
    try:
        yield
    finally:
        config.DISABLE_JIT = before


def _compiled(
    function: Callable[..., Any], kinds: Sequence[ArgumentType], name: str, machine: Any
) -> bytes:
    while HELPERS:
        register_jitable(**_OPTIONS, **_INLINED)(HELPERS.pop())
    types, parameters, arguments = [], [], []
    for n, (dtype, ndim) in enumerate(kinds):
        element, lengths = numba.from_dtype(np.dtype(dtype)), [f"n{n}_{m}" for m in range(ndim)]
        types += [numba.types.CPointer(element), *[numba.int64] * ndim] if ndim else [element]
        parameters += [f"a{n}", *lengths]
        arguments.append(f"array(a{n}, ({', '.join(lengths)},))" if ndim else f"a{n}")
    scope = {"array": array_at, "body": numba.njit(**_OPTIONS, **_INLINED)(function)}
    entry = eval(f"lambda {', '.join(parameters)}: body({', '.join(arguments)})", scope)
    returned = numba.void if get_type_hints(function)["return"] is NoneType else numba.int64
    wrapper = numba.cfunc(returned(*types), **_OPTIONS)(entry)
    module = llvm.parse_assembly(wrapper.inspect_llvm())
    module.link_in(_stand_ins(module))
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == wrapper.native_name:
            symbol.name = name
        elif not symbol.is_declaration:  # Numba's names repeat from one process to the next.
            symbol.linkage = llvm.Linkage.internal
    return machine.emit_object(module)


def _stand_ins(module: Any) -> Any:
    """For Numba's functions that report an exception, which no kernel may raise."""
    stand_ins = ir.Module()
    stand_ins.triple, stand_ins.data_layout = module.triple, module.data_layout
    nothing = ir.FunctionType(ir.VoidType(), [])
    for missing in module.functions:
        if missing.is_declaration and missing.name.startswith(("numba_", "NRT_")):
            builder = ir.IRBuilder(
                ir.Function(stand_ins, nothing, missing.name).append_basic_block()
            )
            builder.call(stand_ins.declare_intrinsic("llvm.trap", fnty=nothing), [])
            builder.unreachable()
    return llvm.parse_assembly(str(stand_ins))
