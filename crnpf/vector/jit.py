"""The Numba side: one decorator with the compile options, its cache, and atomic counters."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding, ir
from numba.core import cgutils, config, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from . import patches
from .cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
_INTEGER = ir.IntType(64)
_UNSEEN = 40.0  # a term that is smaller by this many factors of e changes no bit of a sum


def _cache_in(folder: Path, compiled: Any) -> None:
    """Numba's own cache gets a folder for each kind of processor, as they could mix up their entries."""
    processor = config.CPU_NAME or binding.get_host_cpu_name()
    with global_compiler_lock, suppress(RuntimeError):  # raised if the folder cannot be written
        before, config.CACHE_DIR = config.CACHE_DIR, str(folder / processor)
        try:
            compiled.enable_caching()
        finally:
            config.CACHE_DIR = before
        patches.replace_cache(compiled)


def _decorator(cache: bool, **options: Any) -> Callable[[Function], Function]:
    def decorate(function: Any) -> Any:
        options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True, no_rewrites=True, _nrt=False)
        compiled = numba.njit(**options)(function)
        if cache and (folder := cache_folder()):
            _cache_in(folder, compiled)
        return compiled

    return decorate


# Entry points are called from Python and cached, helpers included. Without reference counting
# (_nrt) a function cannot allocate, but passes arrays for free, and threads share no counter.
entry = _decorator(cache=True, **patches.ENTRY_OPTIONS)
helper = _decorator(cache=False, no_cpython_wrapper=True, **patches.HELPER_OPTIONS)
# Nor can it return a view of an array, unless it is written out where it is called.
view = _decorator(cache=False, inline="always")


@helper
def fill(values: Any, value: float) -> None:
    """Slice assignment would need an allocator, and is slow to compile."""
    for i in range(values.size):
        values[i] = value


@helper
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second)), at almost no cost where one of them is nothing."""
    larger, smaller = max(first, second), min(first, second)
    return larger + math.log1p(math.exp(smaller - larger)) if smaller > larger - _UNSEEN else larger


@intrinsic
def copy(typing: Any, target: Any, source: Any) -> Any:
    """All of `source`, to the start of `target`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to, origin = (
            context.make_array(kind)(context, builder, each)
            for kind, each in zip(signature.args, values, strict=True)
        )
        cgutils.raw_memmove(builder, to.data, origin.data, origin.nitems, origin.itemsize)

    fits = all((each.dtype, each.ndim, each.layout) == (source.dtype, 1, "C") for each in (target, source))
    return (types.none(target, source), generate) if fits else None


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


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
