"""The Numba side: one decorator with the compile options, its cache, and atomic counters."""

import gc
import math
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, config, serialize, types
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from .cache import cache_folder, load, save

Function = TypeVar("Function", bound=Callable[..., Any])
_INTEGER = ir.IntType(64)
_UNSEEN = 40.0  # a term that is smaller by this many factors of e changes no bit of a sum


class _CacheFile:
    """Stands in for Numba's index of numbered files, which trusts a torn one.

    With that index, two processors that fill one folder at once can also take the same number, and
    then load each other's code. Here each entry has a name of its own, and a checksum.
    """

    def __init__(self, function: Any) -> None:
        self.name = f"{function.__module__}.{function.__name__} {numba.__version__} {sys.version_info[:2]}"

    def load(self, key: Any) -> Any:
        content = load(f"{self.name} {key}")
        return content and pickle.loads(content)

    def save(self, key: Any, compiled: Any) -> None:
        save(f"{self.name} {key}", serialize.dumps(compiled))


class _HelperCompiler(Compiler):
    """Leaves optimization and machine code to the entry point that links the helper in.

    Numba would otherwise do both again at every level of nesting, which triples the first run's wait.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx = self.state.targetctx.subtarget()
        library = self.state.library = context.codegen().create_library("helper")
        library._optimize_functions = library._optimize_final_module = lambda *_: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        context.get_executable = lambda *_: [].clear  # never called: any distinct built-in serves as its key


class _EntryCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects and little garbage, so the collector would only cost time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def _decorator(cache: bool, **options: Any) -> Callable[[Function], Function]:
    def decorate(function: Any) -> Any:
        options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True, no_rewrites=True, _nrt=False)
        compiled = numba.njit(**options)(function)
        if cache and (folder := cache_folder()):
            with global_compiler_lock, suppress(RuntimeError):  # raised if the folder cannot be written
                before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
                try:
                    compiled.enable_caching()
                finally:
                    config.CACHE_DIR = before
                compiled._cache._cache_file = _CacheFile(function)
                compiled._cache._impl.locator.ensure_cache_path = lambda: None
        return compiled

    return decorate


# Entry points are called from Python and cached, helpers included. Without reference counting
# (_nrt) a function cannot allocate, but passes arrays for free, and threads share no counter.
entry = _decorator(cache=True, pipeline_class=_EntryCompiler)
helper = _decorator(cache=False, no_cpython_wrapper=True, pipeline_class=_HelperCompiler)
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
