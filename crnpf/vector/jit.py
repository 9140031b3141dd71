"""The Numba side: one decorator with the compile options, and ways out to kernels and other threads."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from .cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
_INTEGER = ir.IntType(64)


def _decorator(cache: bool, **options: Any) -> Callable[[Function], Function]:
    def decorate(function: Any) -> Any:
        folder = cache_folder() if cache else None
        with global_compiler_lock:
            # Numba reads this while it decorates. Its own folder would miss changes in other files.
            before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                return numba.njit(
                    nogil=True,
                    error_model="numpy",
                    cache=bool(folder),
                    no_cfunc_wrapper=True,
                    _nrt=False,
                    **options,
                )(function)
            finally:
                config.CACHE_DIR = before

    return decorate


# Entry points are called from Python and cached, helpers included. Without reference counting
# (_nrt) a function cannot allocate, but passes arrays for free, and threads share no counter.
entry = _decorator(cache=True)
helper = _decorator(cache=False, no_cpython_wrapper=True)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


@intrinsic
def run_kernel(typing: Any, address: Any, *arguments: Any) -> Any:
    """Call the machine code at `address`. An array is passed as a pointer to its first element."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                passed.append(_data(context, builder, kind, value))
            else:
                wide = types.float64 if isinstance(kind, types.Float) else types.int64
                passed.append(context.cast(builder, value, kind, wide))
        function = ir.FunctionType(_INTEGER, [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

    return types.int64(address, types.StarArgTuple.from_types(arguments)), generate


@intrinsic
def atomic_read(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(_data(context, builder, array, values[0]), [values[1]])
        return builder.load_atomic(pointer, "seq_cst", 8, typ=_INTEGER)

    return types.int64(array, types.int64), generate


@intrinsic
def atomic_increment(typing: Any, array: Any, index: Any) -> Any:
    """Add one, and return the value before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(_data(context, builder, array, values[0]), [values[1]])
        return builder.atomic_rmw("add", pointer, _INTEGER(1), "seq_cst")

    return types.int64(array, types.int64), generate


yield_processor = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)
