"""Compile the engines' loops with Numba: three decorators, and a few basic functions for such code.

    @entry    a function that Python calls. It is cached on disk, with all the helpers that it calls.
    @helper   a function that only compiled code calls.
    @view     a helper that is inlined where it is called, and so may return a view of an array.

All three release the GIL, and turn off Numba's reference counting. So compiled code cannot allocate memory,
but passes arrays for free, and threads share no counter. The caller allocates, usually in a `Struct`.
"""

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
_NEGLIGIBLE = 40.0  # a term that is smaller by this many factors of e changes no bit of a sum


def _cache_in(folder: Path, compiled: Any) -> None:
    """Turn on caching for a compiled function, under `folder`.

    Numba's own cache gets a subfolder for each kind of processor, as two kinds could mix up their entries.
    """
    processor = config.CPU_NAME or binding.get_host_cpu_name()
    with global_compiler_lock, suppress(RuntimeError):  # raised if the folder cannot be written
        before = config.CACHE_DIR
        config.CACHE_DIR = str(folder / processor)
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


entry = _decorator(cache=True, **patches.ENTRY_OPTIONS)
helper = _decorator(cache=False, no_cpython_wrapper=True, **patches.HELPER_OPTIONS)
view = _decorator(cache=False, inline="always")


@helper
def fill(values: Any, value: float) -> None:
    """Set all of a 1-d array to `value`. Slice assignment would need an allocator, and is slow to compile."""
    for i in range(values.size):
        values[i] = value


@helper
def log_add(first: float, second: float) -> float:
    """Return log(exp(first) + exp(second)), at almost no cost if one term is negligible."""
    larger, smaller = max(first, second), min(first, second)
    return larger + math.log1p(math.exp(smaller - larger)) if smaller > larger - _NEGLIGIBLE else larger


@intrinsic
def copy(typing: Any, target: Any, source: Any) -> Any:
    """In compiled code, `copy(target, source)` copies a contiguous 1-d array to the start of another."""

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
    """In compiled code, `atomic_read(array, index)` reads a 64-bit integer that other threads may write."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(_data(context, builder, array, values[0]), [values[1]])
        return builder.load_atomic(pointer, "seq_cst", 8, typ=_INTEGER)

    return types.int64(array, types.int64), generate


@intrinsic
def atomic_increment(typing: Any, array: Any, index: Any) -> Any:
    """In compiled code, `atomic_increment(array, index)` adds one and returns the value before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(_data(context, builder, array, values[0]), [values[1]])
        return builder.atomic_rmw("add", pointer, _INTEGER(1), "seq_cst")

    return types.int64(array, types.int64), generate


# Lets another thread run, while this one waits at a barrier.
yield_processor = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)
