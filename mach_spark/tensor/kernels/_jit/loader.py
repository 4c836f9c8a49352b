"""Kernels as machine code that is kept on disk and called through ctypes.

Numba's own cache needs Numba, which takes longer to import than a small job takes to run, and
every Spark worker would pay for it again. Here it is imported only to compile.
"""

import ctypes
import functools
import hashlib
import inspect
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import ArgumentType, Out, P

log = logging.getLogger(__name__)


_SCALARS = {"int64": ctypes.c_int64, "uint64": ctypes.c_uint64, "float64": ctypes.c_double}
_TOOLS = [f"{__package__}.{name}" for name in ("compiler", "intrinsics", "loader", "vectors")]
_DIGEST = hashlib.sha256().digest_size
_loading = threading.Lock()
_first_byte: Callable[[Any], ctypes.c_char] = ctypes.c_char.from_buffer


def kernel(function: Callable[P, int | None]) -> Callable[P, int]:
    """Compile on first use, for each combination of argument types.

    A kernel takes numbers and arrays, and writes only to `Out`. It can neither allocate nor raise.
    """
    hints = get_type_hints(function, include_extras=True)  # Annotations may be strings.
    written = [hints[name] == Out for name in inspect.signature(function).parameters]
    # Read now, so that an upgrade under a running job can't store old code for the new source.
    sources = [_source(module) for module in (function.__module__, *_TOOLS)]
    variants: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> int:
        key: list[Any] = []
        words: list[Any] = []
        alive = []  # copies, which must outlast the call
        for argument, is_written in zip(arguments, written, strict=True):
            if not isinstance(argument, np.ndarray):
                key.append(type(argument))
                words.append(argument)
                continue
            if is_written and not argument.flags.carray:
                raise TypeError(f"{function.__name__} writes only to writable, C-ordered arrays")
            try:  # This is four times as fast as `argument.ctypes`.
                words.append(ctypes.addressof(_first_byte(argument)))
            except (TypeError, ValueError):  # It is strided, read-only or empty, or holds times.
                alive.append(np.ascontiguousarray(argument))
                words.append(alive[-1].ctypes.data)
            words += argument.shape
            key += argument.dtype, argument.ndim
        if (variant := variants.get(signature := tuple(key))) is None:
            with _loading:
                variant = _loaded(function, *sources, kinds=tuple(map(_kind, arguments)))
            variants[signature] = variant
        return variant(*words)

    return call  # type: ignore[return-value]


def _kind(argument: Any) -> ArgumentType:
    if isinstance(argument, np.ndarray):
        return argument.dtype.str, argument.ndim
    if isinstance(argument, float | np.floating):
        return "float64", 0
    return "uint64" if isinstance(argument, np.uint64) else "int64", 0


@functools.cache
def _loaded(function: Callable[..., Any], *sources: bytes, kinds: tuple[ArgumentType, ...]) -> Any:
    import llvmlite.binding as llvm
    from llvmlite import __version__

    target = repr((kinds, __version__, llvm.get_process_triple(), _processor())).encode()
    key = hashlib.sha256(b"".join([*sources, target])).hexdigest()[:24]
    name = f"{function.__name__.strip('_')}_{key}"
    if (code := _stored(name)) is None:
        from mach_spark.tensor.kernels._jit.compiler import compiled

        log.debug("compiling the kernel %s", name)
        _store(name, code := compiled(function, kinds, name, _machine()))
    linker = _linker()
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    types: list[Any] = []
    for dtype, ndim in kinds:
        # Lengths are as wide as addresses, and ctypes converts those faster than integers.
        types += [ctypes.c_void_p] * (1 + ndim) if ndim else [_SCALARS[dtype]]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *types)(linker.get_function_address(name))


def _machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_processor(), opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    with suppress(RuntimeError):  # LLVM can't list the features on every platform.
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), ""


@functools.cache
def _linker() -> Any:
    """What holds the loaded code, for as long as the process lives."""
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


@functools.cache
def _source(module: str) -> bytes:
    spec: Any = find_spec(module)
    return spec.loader.get_data(spec.origin)


def _directories() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "mach-spark")
        return
    with suppress(RuntimeError):  # The user has no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mach-spark")
    yield Path(__file__).with_name("__pycache__")


def _stored(name: str) -> bytes | None:
    for directory in _directories():
        with suppress(OSError):
            stored = (directory / f"{name}.kernel").read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return stored[_DIGEST:]
    return None


def _store(name: str, code: bytes) -> None:
    for directory in _directories():
        with suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            (directory / f"{name}.kernel").write_bytes(hashlib.sha256(code).digest() + code)
            return
    _warn_of_no_cache()


@functools.cache
def _warn_of_no_cache() -> None:
    log.warning(
        "cannot write to %s, so every run compiles its kernels again; "
        "set NUMBA_CACHE_DIR to a directory that can be written",
        next(_directories()),
    )
